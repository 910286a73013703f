"""The loop and what it runs on: one update, its inputs, devices and ranks."""
