"""Which images to ask about."""

import random
from collections.abc import Collection

import numpy as np

from ..assess.groups import ranked_groups
from .material import Material

QUESTIONS_A_CLASS = 3
AUDITED_IMAGES = 100


def worth_asking(material: Material, count: int, settled: Collection[str]) -> list[int]:
    """The middle image of each of `count` groups that has no `settled` one, largest group first.

    An answer there names a whole group. The least certain images are a poor choice: they are odd,
    and stand for nothing but themselves.
    """
    is_settled = np.array([path in settled for path in material.paths])
    given = sum(path in material.given for path in material.paths)
    wanted = count - (int(is_settled.sum()) - given)
    if wanted <= 0 or is_settled.all():
        return []
    # The model's opinion joins each image's place, so that no group spans its classes.
    opinions = np.zeros((len(material.paths), len(material.classes)), np.float32)
    np.put_along_axis(opinions, material.likeliest, material.likelihoods, 1)
    points = np.hstack([material.places.astype(np.float32), opinions])
    groups = ranked_groups(points, min(count + given, len(points)))
    return [int(members[0]) for members in groups if not is_settled[members].any()][:wanted]


def audited(material: Material, count: int) -> list[int]:
    """A uniform sample of the images whose classes training was not given. It only ever grows."""
    rows = [n for n, path in enumerate(material.paths) if path not in material.given]
    return random.Random(0).sample(rows, len(rows))[:count]
