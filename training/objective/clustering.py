"""Centroids and k-means, in chunks: memory beyond the features does not grow with their number."""

from collections.abc import Callable, Iterator
from itertools import chain

import torch
import torch.nn.functional as F
from torch import Tensor

from .equations import squared_distances

CHUNK_ROWS = 2048


def chunks(rows: Tensor) -> Iterator[Tensor]:
    """`rows`, which may be stored in half precision or on disk, a float32 slice at a time."""
    return (chunk.float() for chunk in rows.split(CHUNK_ROWS))


def mapped(work: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """A result for each row, found a chunk at a time."""
    return _joined(work, rows, len(rows))


def summed(work: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """The sum of a result for each row, found a chunk at a time."""
    count = max(1, -(-len(rows) // CHUNK_ROWS))
    return _joined(lambda chunk: work(chunk).sum(0, keepdim=True), rows, count).sum(0)


def _joined(work: Callable[[Tensor], Tensor], rows: Tensor, length: int) -> Tensor:
    # Filled in place: results kept between large temporaries would fragment the heap.
    parts = map(work, chunks(rows))
    first = next(parts)
    whole = first.new_empty(length, *first.shape[1:])
    for place, part in zip(whole.split(len(first)), chain([first], parts), strict=True):
        place.copy_(part)
    return whole


def centroids(features: Tensor, labels: Tensor, fallback: Tensor) -> Tensor:
    """The mean of each label's rows; a label with none keeps its row of `fallback` [K, D]."""
    sums = torch.zeros_like(fallback)
    counts = torch.zeros_like(fallback[:, 0])
    for rows, members in zip(chunks(features), labels.split(CHUNK_ROWS), strict=True):
        sums.index_add_(0, members, rows)
        counts.index_add_(0, members, torch.ones_like(rows[:, 0]))
    return torch.where(counts[:, None] > 0, sums / counts[:, None].clamp(min=1), fallback)


def class_centroids(features: Tensor, labels: Tensor, classes: int) -> Tensor:
    zeros = features.new_zeros(classes, features.shape[1], dtype=torch.float32)
    return centroids(features, labels, zeros)


def nearest(features: Tensor, centres: Tensor) -> Tensor:
    return mapped(lambda rows: squared_distances(rows, centres).argmin(1), features)


def kmeans(features: Tensor, centres: Tensor, iterations: int = 5) -> tuple[Tensor, Tensor]:
    """Lloyd's algorithm from `centres`: each row's cluster, and the final centres."""
    for _ in range(iterations):
        labels = nearest(features, centres)
        centres = centroids(features, labels, centres)
    return labels, centres


def cosine_assignment(features: Tensor, centres: Tensor, scale: float) -> Tensor:
    """Equation 4 with a scaled cosine as the similarity, as logs. [N, D], [K, D] -> [N, K]."""
    return (scale * F.normalize(features) @ F.normalize(centres).T).log_softmax(1)
