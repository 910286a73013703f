"""Which images of a large domain the report's maps show."""

import numpy as np

MAP_POINTS = 700


def sample(images: int) -> list[int]:
    """The rows of a domain that a map shows."""
    return list(np.random.default_rng(0).permutation(images)[:MAP_POINTS].tolist())
