"""Which images to ask about."""

import random
import warnings
from collections.abc import Collection

import numpy as np

from .material import Material

QUESTIONS_A_CLASS = 3
AUDITED_IMAGES = 100


def worth_asking(material: Material, count: int, settled: Collection[str]) -> list[int]:
    """The middle image of each of `count` groups that has no `settled` one, largest group first.

    An answer there names a whole group. The least certain images are a poor choice: they are odd,
    and stand for nothing but themselves.
    """
    from sklearn.cluster import KMeans

    is_settled = np.array([path in settled for path in material.paths])
    given = sum(path in material.given for path in material.paths)
    wanted = count - (int(is_settled.sum()) - given)
    if wanted <= 0 or is_settled.all():
        return []
    # The model's opinion joins each image's place, so that no group spans its classes.
    opinions = np.zeros((len(material.paths), len(material.classes)), np.float32)
    np.put_along_axis(opinions, material.likeliest, material.likelihoods, 1)
    points = np.hstack([material.places.astype(np.float32), opinions])
    with warnings.catch_warnings(action="ignore"):  # Of copies, which make some groups empty.
        groups = KMeans(min(count + given, len(points)), n_init=3, random_state=0).fit(points)
    middles = []
    for group in np.argsort(-np.bincount(groups.labels_), kind="stable"):
        members = np.flatnonzero(groups.labels_ == group)
        if len(members) and not is_settled[members].any():
            distances = np.square(points[members] - groups.cluster_centers_[group]).sum(1)
            middles.append(int(members[distances.argmin()]))
    return middles[:wanted]


def audited(material: Material, count: int) -> list[int]:
    """A uniform sample of the images whose classes training was not given. It only ever grows."""
    rows = [n for n, path in enumerate(material.paths) if path not in material.given]
    return random.Random(0).sample(rows, len(rows))[:count]
