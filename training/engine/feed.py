"""What the loop reads a domain through: its images, or its frozen features computed once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

from torch import Tensor

from ..data.domain import Domain
from ..model.folding import folded
from .frozen import Extractor, FrozenFeatures
from .reader import Reader


class Inputs(Protocol):
    def __len__(self) -> int: ...

    def batch(self, indexes: Sequence[int], draws: Sequence[int]) -> Tensor:
        """Training input on the host. Each image's random `draw` decides its augmentation."""

    def views(self, *, exact: bool = False) -> Tensor:
        """Pooled features on the device, [images, views, width]; `exact` asks for fp32."""


class Feed:
    """Opens domains for one network."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader

    def open(self, domain: Domain, *, trained_on: bool = True) -> Inputs:
        config = self.reader.config
        if config.freeze_backbone:
            return FrozenFeatures(self._extractor, domain, config.views if trained_on else 1)
        return Images(self.reader, domain)

    @cached_property
    def _extractor(self) -> Extractor:
        return Extractor(self.reader)


class Images:
    def __init__(self, reader: Reader, domain: Domain) -> None:
        self._reader, self._domain = reader, domain

    def __len__(self) -> int:
        return len(self._domain)

    def batch(self, indexes: Sequence[int], draws: Sequence[int]) -> Tensor:
        return self._reader.load(self._domain, indexes, draws)

    def views(self, *, exact: bool = False) -> Tensor:
        reader, domain = self._reader, self._domain
        hardware = replace(reader.hardware, precision="fp32") if exact else reader.hardware
        network, views = folded(reader.network), reader.allocate(len(domain), 1)
        for rows, share in reader.rounds(domain, f"Features of {domain.name}"):
            pooled = reader.extract(network, hardware, domain, share)
            views[rows, 0] = reader.world.gather(pooled, rows.stop - rows.start)
        return views
