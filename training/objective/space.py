"""From both domains' features to points that compare across them."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .clustering import mapped
from .moments import common_deviation, moments_of
from .points import Points


class Space:
    """Made from the domains' views, [N, V, D]; an image is the mean of its views.

    Each domain loses its own mean, which is most of the shift. With `caution`, from 0 to 1, the
    target loses the source's instead.

    `components` are centred on the source and scaled already; other features are standardised.
    """

    def __init__(
        self,
        source: Tensor,
        labels: Tensor,
        target: Tensor,
        classes: int,
        *,
        components: bool = False,
        caution: float = 0.0,
    ) -> None:
        self.labels, self.classes, self.views = labels, classes, (source, target)
        self.caution = caution
        moments = [moments_of(views.flatten(0, 1)) for views in (source, target)]
        self.origin = moments[0].mean * (not components)
        self.target_mean = moments[1].mean
        self.deviation = torch.ones_like(self.origin) if components else common_deviation(*moments)

    @property
    def target_origin(self) -> Tensor:
        return self.target_mean.lerp(self.origin, self.caution)

    @cached_property
    def points(self) -> Points:
        source, target = map(self.embed, self.views, (self.origin, self.target_origin))
        return Points(source, self.labels, target, self.classes, self.caution)

    def embed(self, views: Tensor, mean: Tensor) -> Tensor:
        def work(chunk: Tensor) -> Tensor:
            return F.normalize(F.normalize((chunk - mean) / self.deviation, dim=2).mean(1))

        return mapped(work, views)
