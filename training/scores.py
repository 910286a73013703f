"""Accuracy and calibration, for reporting. The only code that reads a target's labels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from serving.errors import some

from .data.domain import Domain

_CALIBRATION_BINS = 15


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Percentages, over the images whose class the model knows."""

    accuracy: float
    mean_class_accuracy: float
    per_class: dict[str, float]
    calibration_error: float
    images: int


def label_indexes(domain: Domain, classes: Sequence[str]) -> NDArray[np.int64]:
    """Each image's class by name; -1 where it has none, or one that is not among `classes`."""
    index: dict[str | None, int] = {name: k for k, name in enumerate(classes)}
    return np.array([index.get(label, -1) for label in domain.labels], np.int64)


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


def unknown_classes(domain: Domain, classes: Sequence[str]) -> dict[str, int]:
    """The number of images in each class that the model does not have."""
    known = {None, *classes}
    return dict(sorted(Counter(str(x) for x in domain.labels if x not in known).items()))


def unscored_note(domain: Domain, classes: Sequence[str]) -> str | None:
    """What to tell the user about the images of a labelled domain that cannot be scored."""
    parts = []
    if unknown := unknown_classes(domain, classes):
        parts.append(
            f"{sum(unknown.values())} in classes unknown to the model ({some(list(unknown), 20)})"
        )
    if missing := domain.labels.count(None):
        parts.append(f"{missing} with no class")
    return f"Images of {domain.name} that are not scored: {'; '.join(parts)}." if parts else None
