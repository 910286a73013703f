"""The one evaluation preprocessing: short side to `resize`, then the centre `crop`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .decode import ImageSource, decode
from .depth import ADAPTIVE, SCALINGS

Pixels = NDArray[np.uint8]

_FILTERS = {"bilinear": Image.Resampling.BILINEAR, "bicubic": Image.Resampling.BICUBIC}
_MAX_ASPECT = 2
_MAX_SIDE = 4096


@dataclass(frozen=True, kw_only=True)
class Preprocess:
    """How an image becomes the network's input. Sizes are in pixels."""

    resize: int
    crop: int
    interpolation: str
    scaling: str = ADAPTIVE
    """How samples of more than 8 bits become 0 to 255."""

    def __post_init__(self) -> None:
        if not (isinstance(self.crop, int) and isinstance(self.resize, int)):
            raise ValueError("resize and crop must be whole numbers")
        is_known = self.interpolation in _FILTERS and self.scaling in SCALINGS
        if not (is_known and 0 < self.crop <= self.resize <= _MAX_SIDE):
            raise ValueError(f"unusable preprocessing {self}")

    def load(self, source: ImageSource) -> Pixels:
        """The network's input for one image, [crop, crop, 3]."""
        return self.centre(self.resized(source))

    def resized(self, source: ImageSource) -> Pixels:
        """The image with its short side at `resize`. Of a panorama, only the middle is kept."""
        image = decode(source, self.resize, self.scaling)
        scale = self.resize / min(image.size)
        (width, left, right), (height, top, bottom) = (
            self._window(side, scale) for side in image.size
        )
        box = (left, top, right, bottom)
        return np.asarray(image.resize((width, height), _FILTERS[self.interpolation], box))

    def centre(self, pixels: Pixels) -> Pixels:
        """The centre crop of a `resized` image."""
        top, left = ((side - self.crop) // 2 for side in pixels.shape[:2])
        return pixels[top : top + self.crop, left : left + self.crop]

    def _window(self, side: int, scale: float) -> tuple[int, float, float]:
        """Along one axis: the resized length that is kept, and where it starts and ends."""
        full = round(side * scale)
        margin = max(0, full - _MAX_ASPECT * self.resize) // 2
        start = margin * side / full
        return full - 2 * margin, start, side - start
