"""The part of a model that says "none of these"."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

SHARPNESS = 20.0
_FLOOR_QUANTILE = 0.02
# As a share of a typical image's likeness. In a target of near copies, all are alike.
_HIGHEST_FLOOR = 0.5


class Gate(nn.Module):
    """Turns away what is more like the target's strangers than like anything known.

    Being less like anything known than the `floor` does too, so that strangers of a kind that the
    target never held are turned away as well.
    """

    origin: Tensor
    deviation: Tensor
    known: Tensor
    strangers: Tensor
    floor: Tensor

    def __init__(self, width: int, known: int, strangers: int) -> None:
        super().__init__()
        self.register_buffer("origin", torch.zeros(width))
        self.register_buffer("deviation", torch.ones(width))
        self.register_buffer("known", torch.zeros(known, width))
        self.register_buffer("strangers", torch.zeros(strangers, width))
        self.register_buffer("floor", torch.zeros(1))

    @classmethod
    def of(
        cls, origin: Tensor, deviation: Tensor, known: Tensor, strangers: Tensor, images: Tensor
    ) -> Self:
        """From each side's prototypes, and the unit vectors of the known `images`."""
        gate = cls(len(origin), len(known), len(strangers))
        # An image helped to make its nearest prototype; a new one is more like the second nearest.
        first, second = (images @ known.T).topk(2).values.unbind(1)
        floor = second.quantile(_FLOOR_QUANTILE).minimum(_HIGHEST_FLOOR * first.median())[None]
        parts = {"origin": origin, "deviation": deviation, "known": known, "strangers": strangers}
        gate.load_state_dict(parts | {"floor": floor})
        return gate.to(origin.device)

    def forward(self, pooled: Tensor) -> Tensor:
        """From 0 to 1, and above 0.5 for "none of these". [N, D] -> [N]."""
        unit = F.normalize((pooled - self.origin) / self.deviation)
        against = (unit @ self.strangers.T).amax(1).maximum(self.floor)
        return (SHARPNESS * (against - (unit @ self.known.T).amax(1))).sigmoid()
