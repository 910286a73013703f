"""What training tells its listener. It prints nothing itself."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """A sentence for the user."""

    text: str
    warning: bool = True


@dataclass(frozen=True)
class Progress:
    task: str
    done: int
    total: int | None


@dataclass(frozen=True)
class EpochDone:
    epochs: int
    row: dict[str, float]
    """The epoch's row of `metrics.csv`."""


Event = Note | Progress | EpochDone
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener for callers who want no events."""
