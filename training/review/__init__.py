"""Asking the user about a run's images: which ones, the page, and the file of answers."""
