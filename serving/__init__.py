"""Label images with an exported model through ONNX Runtime. Never imports torch."""

from .errors import InputError, SrdcError
from .predictor import Prediction, Predictor

__all__ = ["InputError", "Prediction", "Predictor", "SrdcError"]
