"""From a run folder to a checked ONNX file."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .exporter import ExportResult, export_onnx

__all__ = ["ExportResult", "export_onnx"]


def __getattr__(name: str) -> object:
    """Import torch only when there is something to export."""
    if name in __all__:
        from . import exporter

        return getattr(exporter, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
