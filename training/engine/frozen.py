"""A frozen backbone's features: computed once, by whichever runtime is faster, and cached."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from serving.preprocess import Pixels

from ..data.cache import Cache
from ..data.domain import Domain
from ..data.strong import Request
from ..model.folding import folded
from ..model.network import Network
from .hardware import Hardware
from .reader import Reader
from .trunks import TrunkSession, identity, trunk_graph

# Tracing the graph takes as long as PyTorch takes over about this many images.
_WORTH_TRACING = 256
_RACED_IMAGES = 8
# PyTorch has to be clearly faster, so that chance seldom decides between two equals.
_CLEAR_LEAD = 1.25
_SAME_FEATURES = 0.99


def centre_key(network_identity: str, device_type: str) -> str:
    """What follows an image's digest in the cache's key for its centre crop's features."""
    return f"{network_identity} {device_type} fp32 0 "


def stored_features(cache: Cache, keys: list[str], width: int) -> tuple[Tensor, list[int]]:
    """A row for each key, and the positions of those that the cache lacks and are left to fill."""
    rows, missing = np.empty((len(keys), width), np.float32), []
    for position, key in enumerate(keys):
        if (entry := cache.get("features", key)) is None:
            missing.append(position)
        else:
            rows[position] = np.frombuffer(entry, np.float32)
    return torch.from_numpy(rows), missing


class Extractor:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._identity = identity(reader.network)
        self._chosen: dict[str, TrunkSession | None] = {}

    def cached(self, domain: Domain, indexes: list[int], view: int) -> Tensor:
        """View 0 is computed in fp32, so that its predictions are the exported model's."""
        reader, cache = self.reader, self.reader.store.cache
        hardware = reader.hardware if view else replace(reader.hardware, precision="fp32")
        recipe = centre_key(self._identity, hardware.device.type)
        if view:
            recipe += f"{hardware.precision} {view} {reader.augment}"
        digests = [domain.digests[index] for index in indexes]
        keys = [digest + recipe for digest in digests]
        rows, missing = stored_features(cache, keys, sum(reader.network.widths))
        if missing:
            # Views are drawn by content, so that runs with any seed share them.
            draws = [int(digests[p][:12], 16) + view for p in missing] if view else None
            rows[missing] = self._compute(hardware, domain, [indexes[p] for p in missing], draws)
            for position in missing:
                cache.put("features", keys[position], rows[position].numpy().tobytes())
        return rows

    def _compute(
        self, hardware: Hardware, domain: Domain, indexes: list[int], draws: list[int] | None
    ) -> Tensor:
        if hardware.device.type == "cpu" and len(domain) >= _WORTH_TRACING:
            if hardware.precision not in self._chosen:
                self._chosen[hardware.precision] = self._race(hardware, domain)
            if session := self._chosen[hardware.precision]:
                return self._run(session, domain, indexes, draws)
        return self.reader.extract(self._network, hardware, domain, indexes, draws).cpu()

    def _run(
        self, session: TrunkSession, domain: Domain, indexes: list[int], draws: list[int] | None
    ) -> Tensor:
        def crop(position: int) -> Pixels:
            return self.reader.crop(domain, indexes[position], draws[position] if draws else None)

        return session.pool(range(len(indexes)), crop)

    def _race(self, hardware: Hardware, domain: Domain) -> TrunkSession | None:
        """ONNX Runtime's session, unless it is slower here or gives other features."""
        if (session := self._session) is None:
            return None
        indexes = [n % len(domain) for n in range(max(_RACED_IMAGES, 2 * torch.get_num_threads()))]
        ours, our_seconds = _timed(lambda: self._run(session, domain, indexes, None))
        theirs, their_seconds = _timed(
            lambda: self.reader.extract(self._network, hardware, domain, indexes)
        )
        if not F.cosine_similarity(ours, theirs).min() > _SAME_FEATURES:
            self._session = None
        return self._session if our_seconds < _CLEAR_LEAD * their_seconds else None

    @cached_property
    def _network(self) -> Network:
        return folded(self.reader.network)

    @cached_property
    def _session(self) -> TrunkSession | None:
        try:
            return TrunkSession(trunk_graph(self.reader.network, self.reader.store.cache))
        except Exception:  # Training can do without it, and export will say what is wrong.
            return None


def _timed(work: Callable[[], Tensor]) -> tuple[Tensor, float]:
    work()  # The first call also sets up memory and kernels.
    start = time.perf_counter()
    return work(), time.perf_counter() - start


class FrozenFeatures:
    def __init__(self, extractor: Extractor, domain: Domain, views: int) -> None:
        reader = extractor.reader
        self._views = reader.allocate(len(domain), views)
        for rows, share in reader.rounds(domain, f"Features of {domain.name}"):
            mine = torch.stack([extractor.cached(domain, share, view) for view in range(views)], 1)
            self._views[rows] = reader.world.gather(
                reader.hardware.send(mine), rows.stop - rows.start
            )
        self._on_host, self._stage = self._views.cpu(), reader.hardware.stage

    def __len__(self) -> int:
        return len(self._views)

    def batches(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        for indexes, draws in requests:
            views = torch.tensor(draws) % self._views.shape[1]
            yield self._stage(self._on_host[torch.tensor(indexes), views])

    def views(self, network: Network, *, exact: bool = False) -> Tensor:
        return self._views
