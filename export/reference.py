"""What the checkpoint makes of some images, for the exported file to be compared with."""

import numpy as np
import torch
from torch import Tensor

from serving.parallel import batched
from training.data.cache import Cache
from training.engine.frozen import centre_key
from training.engine.trunks import identity
from training.model.folding import folded
from training.model.network import Network

from .samples import Sample

# Training may have computed its features with the very graph that is being checked.
_ALWAYS_COMPUTED = 32


@torch.no_grad()
def checkpoint_features(network: Network, samples: list[Sample], cache: Cache) -> Tensor:
    """Through PyTorch; after the first images, from the cache where training left them there."""
    key, rows = centre_key(identity(network), "cpu"), {}
    for n, sample in list(enumerate(samples))[_ALWAYS_COMPUTED:]:
        if (entry := cache.get("features", sample.digest + key)) is not None:
            rows[n] = torch.tensor(np.frombuffer(entry, np.float32))
    fast = folded(network).to(memory_format=torch.channels_last)
    for batch in batched((n for n in range(len(samples)) if n not in rows), 4):
        pixels = torch.from_numpy(np.stack([samples[n].pixels for n in batch]))
        rows |= dict(zip(batch, fast.pool(pixels), strict=True))
    return torch.stack([rows[n] for n in range(len(samples))])
