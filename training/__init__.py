"""Adapt a classifier to unlabelled target images."""

from typing import TYPE_CHECKING

from .config import TrainConfig
from .events import EpochDone, Note, Progress

if TYPE_CHECKING:
    from .run.finish import TrainResult
    from .run.train import train

__all__ = ["EpochDone", "Note", "Progress", "TrainConfig", "TrainResult", "train"]


def __getattr__(name: str) -> object:
    """Import torch only for those who train: `srdc predict` uses this package's run folders."""
    if name in ("train", "TrainResult"):
        from .run import train

        return getattr(train, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
