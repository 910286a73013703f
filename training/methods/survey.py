"""The pass over both domains between epochs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.network import Head, Outputs
from ..objective.clustering import chunks


@dataclass(frozen=True)
class Seen:
    """What the network makes of a whole domain."""

    views: Tensor
    """Pooled features, [images, views, width]. View 0 is the centre crop."""
    outputs: Outputs
    """Of view 0."""
    averaged: Tensor | None = None
    """Class probabilities, averaged over the views if there are several."""

    @property
    def consensus(self) -> Tensor:
        return self.outputs.logits.softmax(1) if self.averaged is None else self.averaged

    @property
    def predicted(self) -> Tensor:
        return self.outputs.logits.argmax(1)


@dataclass(frozen=True)
class Survey:
    source: Seen
    source_labels: Tensor
    target: Seen
    narrow: bool = False
    """Whether the target has too few classes to be given statistics of its own."""


@torch.no_grad()
def see(head: Head, views: Tensor, *, own_statistics: bool = False) -> Seen:
    """Apply `head`. With `own_statistics` it first takes, and keeps, this domain's statistics."""
    head.eval()
    if own_statistics and len(views) > 1:
        _adopt_statistics(head, views.flatten(0, 1))
    embedding = views.new_empty(len(views), head.norm.num_features)
    logits = views.new_empty(len(views), head.classifier.out_features)
    averaged, start = torch.empty_like(logits) if views.shape[1] > 1 else None, 0
    for chunk in chunks(views):
        rows, start = slice(start, start + len(chunk)), start + len(chunk)
        each = [head(view) for view in chunk.unbind(1)]
        embedding[rows], logits[rows] = each[0].embedding, each[0].logits
        if averaged is not None:
            averaged[rows] = torch.stack([view.logits.softmax(1) for view in each]).mean(0)
    return Seen(views, Outputs(views[:, 0], embedding, logits), averaged)


def _adopt_statistics(head: Head, pooled: Tensor) -> None:
    """Adaptive batch normalisation (Li et al., 2016), of the bottleneck."""
    mean = head.project(torch.stack([rows.sum(0) for rows in chunks(pooled)]).sum(0) / len(pooled))
    squares = [(head.project(rows) - mean).square().sum(0) for rows in chunks(pooled)]
    assert head.norm.running_mean is not None and head.norm.running_var is not None
    head.norm.running_mean.copy_(mean)
    head.norm.running_var.copy_(torch.stack(squares).sum(0) / len(pooled))
