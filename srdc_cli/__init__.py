"""The `srdc` command. Its modules import the other packages only when a command runs."""

__all__ = ["main"]


def main() -> None:
    from .app import app

    app(prog_name="srdc")
