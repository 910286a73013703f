"""Spreading labels over a graph of nearest neighbours (Zhou et al., NeurIPS 2003).

The graph joins both domains. Where they are close, target images get labelled neighbours and keep
what the source says; where they are far apart, target images only agree with each other.
"""

from collections.abc import Callable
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


Embed = Callable[[Tensor], Tensor]


def comparable(source_views: Tensor, target_views: Tensor) -> tuple[Embed, Embed]:
    """For each domain, a map from views [N, V, D] to unit vectors [N, D] that compare across both.

    Each domain loses its own mean, which is most of the shift, and the features get one scale.
    """
    moments = [moments_of(views.flatten(0, 1)) for views in (source_views, target_views)]
    deviation = ((moments[0][1] + moments[1][1]) / 2).sqrt()
    deviation = deviation + 0.1 * deviation.mean() + 1e-12

    def embed(mean: Tensor) -> Embed:
        return lambda views: F.normalize(F.normalize((views - mean) / deviation, dim=2).mean(1))

    return embed(moments[0][0]), embed(moments[1][0])


class Neighbourhood:
    """The graph over a source and a target, from their backbone features."""

    def __init__(
        self, source_views: Tensor, labels: Tensor, target_views: Tensor, neighbours: int
    ) -> None:
        self._source_views, self._labels, self._target_views = source_views, labels, target_views
        self._embed_source, self._embed_target = comparable(source_views, target_views)
        total = len(source_views) + len(target_views)
        parts = min(-(-total // BLOCK_IMAGES), len(target_views))
        generator = torch.Generator().manual_seed(0)
        sources, targets = (
            torch.randperm(len(views), generator=generator).to(labels.device).tensor_split(parts)
            for views in (source_views, target_views)
        )
        self._blocks = []
        for source, target in zip(sources, targets, strict=True):
            source = source[:BLOCK_IMAGES]
            points = [self._embed_target(target_views[rows]) for rows in target.split(_SEARCH_ROWS)]
            points += [
                self._embed_source(source_views[rows]) for rows in source.split(_SEARCH_ROWS)
            ]
            self._blocks.append((source, target, neighbour_graph(torch.cat(points), neighbours)))

    def first_guess(self, classes: int) -> Tensor:
        """Target class probabilities from the source centroids alone, before any training."""
        sums = self._source_views.new_zeros(classes, self._source_views.shape[2])
        pairs = zip(
            self._source_views.split(CHUNK_ROWS), self._labels.split(CHUNK_ROWS), strict=True
        )
        for views, labels in pairs:
            sums.index_add_(0, labels, self._embed_source(views))
        cosines = [self._embed_target(v) @ F.normalize(sums).T for v in chunks(self._target_views)]
        return (30 * torch.cat(cosines)).softmax(1)

    def propagate(self, probabilities: Tensor) -> Tensor:
        """The target's `probabilities` [N, K], smoothed by its neighbours in both domains."""
        smoothed = torch.empty_like(probabilities)
        for source, target, graph in self._blocks:
            known = F.one_hot(self._labels[source], probabilities.shape[1])
            seeds = torch.cat([probabilities[target], known])
            smoothed[target] = graph.spread(seeds)[: len(target)]
        return smoothed
