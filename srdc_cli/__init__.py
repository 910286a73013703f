"""The `srdc` command. Its modules import the other packages only when a command runs."""

import atexit
import gc

__all__ = ["main"]


def main() -> None:
    from .app import app

    # Or Python takes a second on its way out to collect what importing torch made.
    atexit.register(gc.freeze)
    # It also spends about that long searching those objects for garbage as they are made.
    gc.set_threshold(20_000)
    app(prog_name="srdc")
