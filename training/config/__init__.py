"""What a run is asked to do: `TrainConfig`, the presets, and settings as text."""

from .schema import METHODS, TrainConfig

__all__ = ["METHODS", "TrainConfig"]
