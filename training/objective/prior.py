"""Estimating the target's class shares without its labels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .propagation import Space

# Mistakes alone skew the predicted shares of a balanced target by up to about this many nats.
_SKEW_FROM_MISTAKES = 0.1
_FLOOR = 0.05
_FEW_CLASSES = 8
_FEW_SHARE = 0.55


def entropy(p: Tensor) -> Tensor:
    return -torch.xlogy(p, p).sum(-1)


def classes_in_use(predicted: Tensor, classes: int) -> float:
    """How many equal classes would spread the labels [N] as widely as they are."""
    return float(entropy(predicted.bincount(minlength=classes) / len(predicted)).exp())


def estimate_prior(predicted: Tensor, classes: int) -> Tensor:
    """Class shares [K] from predicted labels [N]: equal, until the counts are clearly not.

    The counts are shrunk towards equal shares by the part of their skew that mistakes and sampling
    would explain. A class is never given more than an equal share before normalising, and never
    nothing, so that a large class cannot feed on its own estimate and a small one can come back.
    """
    counts = predicted.new_zeros(classes).index_add_(0, predicted, torch.ones_like(predicted))
    shares = F.normalize(counts + 0.5, p=1, dim=0)
    skew = (shares * (shares * classes).log()).sum()
    explained = _SKEW_FROM_MISTAKES + (classes - 1) / (2 * len(predicted))
    trust = 1 - explained / skew.clamp(min=explained)
    return F.normalize((shares * classes).clamp(_FLOOR, 1) ** trust, p=1, dim=0)


def is_narrow(source_views: Tensor, labels: Tensor, target_views: Tensor, classes: int) -> bool:
    """Whether the target shows only a few of the classes.

    Its mean then says more about those classes than about its setting, and taking it out, as
    separate statistics do, would scatter the images over the classes that are absent.
    """

    def closest(shared: bool) -> tuple[Tensor, Tensor]:
        return Space(source_views, labels, target_views, shared=shared).cosines(classes).max(1)

    cosines, guesses = closest(shared=True)
    if classes_in_use(guesses, classes) >= min(_FEW_CLASSES, _FEW_SHARE * classes):
        return False
    # A large shift also crowds the images into a few classes, but there its removal helps.
    return bool(cosines.mean() > closest(shared=False)[0].mean())
