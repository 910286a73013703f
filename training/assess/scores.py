"""Accuracy and calibration, for reporting. The only code that reads a target's labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.domain import Domain
from ..data.labels import label_indexes

_CALIBRATION_BINS = 15


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Percentages, over the images whose class the model knows."""

    accuracy: float
    mean_class_accuracy: float
    per_class: dict[str, float]
    calibration_error: float
    images: int


def score(probabilities: NDArray[Any], domain: Domain, classes: Sequence[str]) -> Scores | None:
    truth = label_indexes(domain, classes)
    known = truth >= 0
    if not known.any():
        return None
    truth = truth[known]
    right = probabilities.argmax(1)[known] == truth
    per_class = {classes[k]: 100 * float(right[truth == k].mean()) for k in np.unique(truth)}
    return Scores(
        accuracy=100 * float(right.mean()),
        mean_class_accuracy=float(np.mean(list(per_class.values()))),
        per_class=per_class,
        calibration_error=calibration_error(probabilities.max(1)[known], right),
        images=len(truth),
    )


def calibration_error(confidences: NDArray[Any], right: NDArray[np.bool_]) -> float:
    """Expected calibration error: the mean gap between confidence and accuracy, over bins."""
    bins = np.minimum((confidences * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
    return 100 * float(np.abs(np.bincount(bins, confidences - right)).sum()) / len(right)
