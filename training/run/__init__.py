"""The run folder and its files, and `train` and `evaluate`, which join the other steps."""
