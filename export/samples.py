"""The target images that an export is calibrated and checked on."""

import csv
import random
from contextlib import suppress
from pathlib import Path

import numpy as np

from serving.errors import ImageError
from serving.folders import require_images
from serving.preprocess import Pixels, Preprocess
from training.files.tables import unguard
from training.run.folder import Run


def target_images(run: Run, folder: Path | None, preprocess: Preprocess, most: int) -> list[Pixels]:
    """Up to `most` readable images, in a fixed random order, from `folder` or the run's target."""
    paths = list(require_images([str(folder)])) if folder else _trained_on(run)
    random.Random(0).shuffle(paths)
    images: list[Pixels] = []
    for path in paths:
        with suppress(ImageError):
            images.append(preprocess.load(path))
        if len(images) == most:
            break
    return images


def made_up_images(preprocess: Preprocess, count: int) -> list[Pixels]:
    """Smooth random colours, for a run that has been parted from its data."""
    rng = np.random.default_rng(0)
    return [
        preprocess.load(rng.integers(256, size=(8, 8, 3), dtype=np.uint8)) for _ in range(count)
    ]


def _trained_on(run: Run) -> list[str]:
    try:
        with run.predictions.open(
            encoding="utf-8-sig", errors="surrogateescape", newline=""
        ) as file:
            return [unguard(row[0]) for row in csv.reader(file) if row][1:]
    except (OSError, csv.Error):
        return []
