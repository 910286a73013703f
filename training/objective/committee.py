"""Adapting several times over, each on a random half of the features.

Where the classes are plain to see, every half finds the same labels. Where the labels hang on
chance, the halves differ, and they are wrong about as often (Jiang et al., ICLR 2022).
"""

import torch
from torch import Tensor

from .answers import follow
from .discriminant import Discriminant
from .points import Points
from .propagation import Neighbourhood

_PAIRS = 3
_NEIGHBOURS = 4
_ROUNDS = 9


def adapted_labels(points: Points, answers: Tensor | None = None) -> Tensor:
    graph, start = Neighbourhood(points, _NEIGHBOURS), points.first_guess()
    labels, graph = Discriminant(points, uneven=True).label(start, graph, _NEIGHBOURS, _ROUNDS)
    if answers is not None:
        labels = follow(points, labels, graph, answers, uneven=True)
    return labels.argmax(1)


def committee(points: Points, answers: Tensor | None = None) -> Tensor:
    """Each member's labels, [members, N]."""
    generator, width = torch.Generator().manual_seed(0), points.source.shape[1]
    votes = []
    for _ in range(_PAIRS):
        turn = torch.linalg.qr(torch.randn(width, width, generator=generator)).Q
        for half in turn.to(points.source.device).chunk(2, 1):
            votes.append(adapted_labels(points.through(half), answers))
    return torch.stack(votes)


def steadiness(points: Points) -> float:
    """How often a half of the features finds the label that all of them do."""
    return float((committee(points) == adapted_labels(points)).float().mean())
