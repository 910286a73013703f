"""What the loop reads a domain through: its images, or its frozen features computed once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from serving.parallel import batched, ordered_map

from ..config import TrainConfig
from ..data.cache import scratch
from ..data.domain import Domain
from ..data.pixels import Augment, PixelStore
from ..events import Listener, Progress
from ..model.folding import folded
from ..model.network import Network
from ..model.weights import weights_digest
from .hardware import Hardware
from .ranks import World

# A CPU is fastest when a batch's activations fit its cache; a GPU, when it is kept full.
_CPU_BATCH_PIXELS = 4 * 260 * 260
_GPU_BATCH_IMAGES = 64
_IMAGES_A_ROUND = 256


class Inputs(Protocol):
    def __len__(self) -> int: ...

    def batch(self, indexes: Sequence[int], draws: Sequence[int]) -> Tensor:
        """Training input on the host. Each image's random `draw` decides its augmentation."""

    def views(self, *, exact: bool = False) -> Tensor:
        """Pooled features on the device, [images, views, width]; `exact` asks for fp32."""


@dataclass(frozen=True, kw_only=True)
class Reader:
    """Opens domains for one network."""

    network: Network
    config: TrainConfig
    store: PixelStore
    hardware: Hardware
    world: World
    listener: Listener

    def open(self, domain: Domain, *, trained_on: bool = True) -> Inputs:
        if self.config.freeze_backbone:
            return FrozenFeatures(self, domain, self.config.views if trained_on else 1)
        return Images(self, domain)

    @cached_property
    def augment(self) -> Augment:
        return Augment(
            crop=self.store.preprocess.crop, zoom=self.config.zoom, flip=self.config.flip
        )

    @cached_property
    def backbone_digest(self) -> str:
        """Of the weights as they were when first asked for."""
        return weights_digest(self.network.backbone)

    def load(self, domain: Domain, indexes: Sequence[int], draws: Sequence[int] | None) -> Tensor:
        """Images as the network takes them: augmented by `draws`, or else centre crops."""
        images = [self.store.image(domain, index) for index in indexes]
        if draws is None:
            crops = [self.store.preprocess.centre(image) for image in images]
        else:
            pairs = zip(images, draws, strict=True)
            crops = [self.augment(image, np.random.default_rng(draw)) for image, draw in pairs]
        return torch.from_numpy(np.stack(crops))

    @torch.no_grad()
    def extract(
        self,
        network: Network,
        hardware: Hardware,
        domain: Domain,
        indexes: Sequence[int],
        draws: Sequence[int] | None = None,
    ) -> Tensor:
        """Pooled features of some images, from a `folded` network."""
        on_cpu = hardware.device.type == "cpu"
        size = max(1, _CPU_BATCH_PIXELS // self.store.preprocess.crop**2)
        size = min(size, _GPU_BATCH_IMAGES) if on_cpu else _GPU_BATCH_IMAGES

        def load(positions: list[int]) -> Tensor:
            # Every batch is full, so that an image's features never depend on its neighbours.
            positions = positions + positions[-1:] * (size - len(positions))
            chosen = draws and [draws[p] for p in positions]
            return hardware.stage(self.load(domain, [indexes[p] for p in positions], chosen))

        workers = 0 if on_cpu else self.config.workers
        batches = ordered_map(load, batched(range(len(indexes)), size), workers)
        with hardware.autocast():
            pooled = [network.pool(hardware.send(batch)).float() for batch in batches]
        return torch.cat(pooled)[: len(indexes)]

    def allocate(self, images: int, views: int) -> Tensor:
        """Room for a domain's features: on the GPU, or mapped from disk for the CPU."""
        shape = (images, views, self.network.head.project.in_features)
        if self.hardware.device.type == "cpu":
            return torch.from_numpy(scratch(shape, np.float32))
        return torch.empty(shape, device=self.hardware.device)

    def rounds(self, domain: Domain, task: str) -> Iterator[tuple[slice, list[int]]]:
        """The rows of each round of a pass over `domain`, and this rank's share of them."""
        for rows in batched(range(len(domain)), _IMAGES_A_ROUND * self.world.size):
            yield slice(rows[0], rows[-1] + 1), self.world.share(rows)
            self.listener(Progress(task, rows[-1] + 1, len(domain)))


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


class FrozenFeatures:
    """View 0 is computed in fp32, so that its predictions are the exported model's."""

    def __init__(self, reader: Reader, domain: Domain, views: int) -> None:
        self._reader, self._domain = reader, domain
        self._views = reader.allocate(len(domain), views)
        for rows, share in reader.rounds(domain, f"Features of {domain.name}"):
            mine = torch.stack([self._cached(share, view) for view in range(views)], 1)
            self._views[rows] = reader.world.gather(
                reader.hardware.send(mine), rows.stop - rows.start
            )
        self._on_host = self._views.cpu()

    def __len__(self) -> int:
        return len(self._domain)

    def batch(self, indexes: Sequence[int], draws: Sequence[int]) -> Tensor:
        return self._on_host[torch.tensor(indexes), torch.tensor(draws) % self._views.shape[1]]

    def views(self, *, exact: bool = False) -> Tensor:
        return self._views

    @cached_property
    def _network(self) -> Network:
        return folded(self._reader.network)

    def _cached(self, indexes: list[int], view: int) -> Tensor:
        reader, cache = self._reader, self._reader.store.cache
        hardware = reader.hardware if view else replace(reader.hardware, precision="fp32")
        recipe = (
            f"{reader.network.architecture} {reader.backbone_digest} {reader.store.preprocess} "
            f"{hardware.device.type} {hardware.precision} {view} {reader.augment if view else ''}"
        )
        digests = [self._domain.digests[index] for index in indexes]
        rows = np.empty((len(indexes), self._views.shape[2]), np.float32)
        missing = []
        for position, digest in enumerate(digests):
            if (entry := cache.get("features", digest + recipe)) is None:
                missing.append(position)
            else:
                rows[position] = np.frombuffer(entry, np.float32)
        if missing:
            # Views are drawn by content, so that runs with any seed share them.
            draws = [int(digests[p][:12], 16) + view for p in missing] if view else None
            wanted = [indexes[p] for p in missing]
            pooled = reader.extract(self._network, hardware, self._domain, wanted, draws)
            rows[missing] = pooled.cpu().numpy()
            for position in missing:
                cache.put("features", digests[position] + recipe, rows[position].tobytes())
        return torch.from_numpy(rows)
