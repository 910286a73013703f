"""How far to fall back from adaptation towards the source's own classifier, and that classifier.

Adaptation takes the target's mean out as the mark of its setting. But the mean of a target with
only a few classes is mostly the mark of those, and without it the images scatter over the classes
that are absent.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .clustering import CHUNK_ROWS, chunks, class_centroids, mapped
from .prior import classes_in_use
from .schedules import ramp
from .space import Space

# For each sign: about the most that whole targets show, and where those of a few classes begin.
_CROWDED_ALONG_MEAN = 0.04, 0.075
_FIT_WITH_MEAN = 1.25, 1.6
# How well a target fits the source's classes as it is: from far away, to near enough to go by.
_NEARNESS = 0.4, 0.55

_SAMPLED_IMAGES = 8192
_WEIGHT_DECAY = 1e-4
_ITERATIONS = 25
_SHARPNESS = 3


def caution(space: Space) -> float:
    """From 0 to 1, rising smoothly with either of two signs in a space of the backbone's features.

    With its mean left in, a narrow target crowds into a few classes. So does one that is far from
    the source, but there the mean does not point the way of those classes. And a narrow target's
    images fit the source's classes better with their mean than without it. Neither counts where
    the target is so far away that the source's classifier has nothing to say of it.
    """
    # Not through `space.points`, which at the backbone's width would be the run's largest array.
    source, target = space.views
    sums = space.origin.new_zeros(space.classes, len(space.origin))
    for chunk, labels in zip(chunks(source), space.labels.split(CHUNK_ROWS), strict=True):
        sums.index_add_(0, labels, space.embed(chunk, space.origin))
    directions = F.normalize(sums).T

    def fits(views: Tensor, mean: Tensor) -> Tensor:
        return mapped(lambda chunk: space.embed(chunk, mean) @ directions, views)

    cosines, guesses = fits(target, space.origin).max(1)
    crowding = 1 - classes_in_use(guesses, space.classes) / space.classes
    centroids = class_centroids(source[:, 0], space.labels, space.classes)
    mix = guesses.bincount(minlength=space.classes).float() @ centroids / len(guesses)
    mixed, offset = ((x - space.origin) / space.deviation for x in (mix, space.target_mean))
    along = float(F.cosine_similarity(mixed, offset, dim=0).clamp(min=0).square())

    def fit_over_that_of(views: Tensor, mean: Tensor) -> float:
        return float(cosines.mean() / fits(views, mean).amax(1).mean().clamp(min=1e-6))

    first = ramp(crowding * along, *_CROWDED_ALONG_MEAN)
    second = ramp(fit_over_that_of(target, space.target_origin), *_FIT_WITH_MEAN)
    nearness = ramp(fit_over_that_of(source, space.origin), *_NEARNESS)
    return (1 - (1 - first) * (1 - second)) * nearness


def unadapted(source: Tensor, labels: Tensor, target: Tensor, classes: int) -> Tensor:
    """The target's probabilities [N, K] by logistic regression on the source's views, [N, V, D]."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randperm(len(source), generator=generator)[:_SAMPLED_IMAGES].to(labels.device)
    points, labels = source[rows].mean(1), labels[rows]
    mean = points.mean(0)
    points, balance = (
        F.normalize(points - mean),
        1 / labels.bincount(minlength=classes).clamp(min=1),
    )
    weight = points.new_zeros(classes, points.shape[1], requires_grad=True)
    bias = points.new_zeros(classes, requires_grad=True)
    search = torch.optim.LBFGS([weight, bias], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        search.zero_grad()
        value = F.cross_entropy(F.linear(points, weight, bias), labels, balance)
        (value := value + _WEIGHT_DECAY * weight.square().sum()).backward()
        return value

    search.step(loss)
    with torch.no_grad():
        logits = mapped(lambda c: F.linear(F.normalize(c.mean(1) - mean), weight, bias), target)
    return (_SHARPNESS * logits).softmax(1)
