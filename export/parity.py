"""Comparing an exported file with the checkpoint."""

import time
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from serving.engine import UNKNOWN_ABOVE, Engine, Floats
from serving.parallel import ordered_map
from serving.preprocess import Pixels

_BATCH_SIZES = (1, 3, 8)
_TIMED_IMAGES = 64


@dataclass(frozen=True)
class Parity:
    agreement: float
    largest_gap: float
    """Between any two corresponding probabilities."""
    images_per_second: float


def compare(engine: Engine, images: list[Pixels], expected: Floats, unknown: Floats) -> Parity:
    """The images go through in batches of several sizes, since a graph can be right for one."""
    batches, start, sizes = [], 0, cycle(_BATCH_SIZES)
    while start < len(images):
        batches.append(np.stack(images[start : (start := start + next(sizes))]))
    outputs = zip(*ordered_map(engine.run, batches, engine.threads), strict=True)
    found, _, flags = map(np.concatenate, outputs)
    turned_away = unknown > UNKNOWN_ABOVE
    # The nearest class of an image that both turn away is anyone's guess, and no one's answer.
    same = (found.argmax(1) == expected.argmax(1)) | turned_away
    same &= (flags > UNKNOWN_ABOVE) == turned_away
    return Parity(
        agreement=100 * float(same.mean()),
        largest_gap=float(np.abs(found - expected).max()),
        images_per_second=_speed(engine, images[0]),
    )


def _speed(engine: Engine, image: Pixels) -> float:
    batch = np.stack([image] * engine.batch_size)
    engine.run(batch)
    count = max(_TIMED_IMAGES // len(batch), 4 * engine.threads)
    start = time.perf_counter()
    for _ in ordered_map(engine.run, [batch] * count, engine.threads):
        pass
    return count * len(batch) / (time.perf_counter() - start)
