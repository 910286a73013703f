"""Spreading labels over a graph of nearest neighbours (Zhou et al., NeurIPS 2003).

The graph joins both domains. Where they are close, target images get labelled neighbours and keep
what the source says; where they are far apart, target images only agree with each other.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .clustering import CHUNK_ROWS, chunks, moments_of

# Neighbours are sought within random blocks of at most this many images: time stays linear.
BLOCK_IMAGES = 8192
_SPREAD = 0.9
_ITERATIONS = 20
_ONE_WAY_WEIGHT = 0.05
_SEARCH_ROWS = 512
_GUESS_SCALE = 30


@dataclass(frozen=True)
class Graph:
    """A symmetrically normalised affinity matrix, in compressed sparse rows."""

    starts: Tensor
    columns: Tensor
    weights: Tensor

    def spread(self, seeds: Tensor) -> Tensor:
        """Class probabilities after diffusion from `seeds`. [N, K] -> [N, K]."""
        scores = seeds
        for _ in range(_ITERATIONS):
            # A sparse product that every device has.
            around = F.embedding_bag(
                self.columns, scores, self.starts, mode="sum", per_sample_weights=self.weights
            )
            scores = _SPREAD * around + (1 - _SPREAD) * seeds
        return F.normalize(scores, p=1)


def neighbour_graph(points: Tensor, neighbours: int) -> Graph:
    """Links each unit vector to its nearest; links that are returned count for most."""
    count, k = len(points), min(neighbours, len(points) - 1)
    own = torch.arange(count, device=points.device)
    found = [
        (points[rows] @ points.T).scatter_(1, rows[:, None], -2.0).topk(k)
        for rows in own.split(_SEARCH_ROWS)
    ]
    cosines, nearest = (torch.cat(parts) for parts in zip(*found, strict=True))  # [N, k]
    mutual = (nearest[nearest] == own[:, None, None]).any(2)
    weights = (cosines.clamp(min=0) ** 3 * (_ONE_WAY_WEIGHT + mutual / 2)).flatten().repeat(2)
    tails, heads = own.repeat_interleave(k), nearest.flatten()
    rows, columns = torch.cat([tails, heads]), torch.cat([heads, tails])
    scale = points.new_zeros(count).index_add_(0, rows, weights).clamp(min=1e-9).rsqrt()
    order = rows.argsort(stable=True)
    return Graph(
        starts=torch.searchsorted(rows[order], own),
        columns=columns[order],
        weights=(scale[rows] * weights * scale[columns])[order],
    )


class Space:
    """Both domains' views, [N, V, D], as unit vectors that compare across them.

    The features get one scale. Each domain loses its own mean, which is most of the shift, or
    with `shared` both lose the source's.
    """

    def __init__(self, source: Tensor, labels: Tensor, target: Tensor, *, shared: bool) -> None:
        self.source, self.labels, self.target = source, labels, target
        self._source_mean, source_variance = moments_of(source.flatten(0, 1))
        target_mean, target_variance = moments_of(target.flatten(0, 1))
        self._target_mean = self._source_mean if shared else target_mean
        deviation = ((source_variance + target_variance) / 2).sqrt()
        self._deviation = deviation + 0.1 * deviation.mean() + 1e-12

    def points(self, source_rows: Tensor, target_rows: Tensor) -> Tensor:
        """The target's rows, then the source's."""
        parts = (
            (self.target, target_rows, self._target_mean),
            (self.source, source_rows, self._source_mean),
        )
        return torch.cat(
            [
                self._embed(views[some], mean)
                for views, rows, mean in parts
                for some in rows.split(_SEARCH_ROWS)
            ]
        )

    def first_guess(self, classes: int) -> Tensor:
        """Target class probabilities from the source centroids alone, before any training."""
        return (_GUESS_SCALE * self.cosines(classes)).softmax(1)

    def cosines(self, classes: int) -> Tensor:
        """Between each target image and each source class's centroid, [N, K]."""
        sums = self.source.new_zeros(classes, self.source.shape[2])
        for views, labels in zip(chunks(self.source), self.labels.split(CHUNK_ROWS), strict=True):
            sums.index_add_(0, labels, self._embed(views, self._source_mean))
        centroids = F.normalize(sums).T
        return torch.cat(
            [self._embed(v, self._target_mean) @ centroids for v in chunks(self.target)]
        )

    def _embed(self, views: Tensor, mean: Tensor) -> Tensor:
        return F.normalize(F.normalize((views - mean) / self._deviation, dim=2).mean(1))


class Neighbourhood:
    """The graph over a source and a target."""

    def __init__(self, space: Space, neighbours: int) -> None:
        self.space = space
        sizes = len(space.source), len(space.target)
        parts = min(-(-sum(sizes) // BLOCK_IMAGES), len(space.target))
        generator = torch.Generator().manual_seed(0)
        sources, targets = (
            torch.randperm(size, generator=generator).to(space.labels.device).tensor_split(parts)
            for size in sizes
        )
        self._blocks = []
        for source, target in zip(sources, targets, strict=True):
            source = source[:BLOCK_IMAGES]
            graph = neighbour_graph(space.points(source, target), neighbours)
            self._blocks.append((source, target, graph))

    def propagate(self, probabilities: Tensor) -> Tensor:
        """The target's `probabilities` [N, K], smoothed by its neighbours in both domains."""
        smoothed = torch.empty_like(probabilities)
        for source, target, graph in self._blocks:
            known = F.one_hot(self.space.labels[source], probabilities.shape[1])
            seeds = torch.cat([probabilities[target], known])
            smoothed[target] = graph.spread(seeds)[: len(target)]
        return smoothed
