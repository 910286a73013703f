"""Any pixel format to 8-bit sRGB: bit depth, colour profile and transparency."""

import io
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms


def to_srgb(image: Image.Image) -> Image.Image:
    """An RGB image with the colours that a viewer shows, on white where it is transparent."""
    profile = image.info.get("icc_profile")
    alpha = None
    if image.mode.startswith(("I", "F")):
        # Pillow's own conversion clips these to white.
        values = np.asarray(image)
        if "transparency" in image.info:
            alpha = Image.fromarray(values != image.info["transparency"])
        image = Image.fromarray(to_bytes(values))
    elif image.has_transparency_data:
        grey = image.mode in ("1", "L", "LA", "La")
        image = image.convert("LA" if grey else "RGBA")
        alpha = image.getchannel("A")
        image = image.convert("L" if grey else "RGB")
    elif image.mode not in ("RGB", "L", "CMYK"):
        image = image.convert("RGB")

    if isinstance(profile, bytes) and (transform := _transform(profile, image.mode)):
        image = transform.apply(image)
    if image.mode != "RGB":
        image = image.convert("RGB")
    if alpha is None:
        return image
    return Image.composite(image, Image.new("RGB", image.size, "white"), alpha)


def to_bytes(values: NDArray[Any]) -> NDArray[np.uint8]:
    """Samples of any depth as 0 to 255. Where the type does not fix white, the values do."""
    if values.dtype == np.uint8:
        return values
    scaled = np.nan_to_num(values.astype(np.float32), copy=False, posinf=0, neginf=0)
    peak = float(scaled.max(initial=0))
    if values.dtype.kind == "u" and values.dtype.itemsize == 2:
        white = 65535.0
    elif values.dtype.kind in "fb" and peak <= 2:  # Resampling overshoots 1 a little.
        white = 1.0
    else:
        white = next((full for full in (255.0, 65535.0) if peak <= full), peak)
    eight_bit: NDArray[np.uint8] = (scaled * (255 / white)).clip(0, 255).round().astype(np.uint8)
    return eight_bit


@lru_cache(maxsize=8)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """The conversion from an embedded profile; None if it is damaged or for another mode."""
    try:
        embedded = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.buildTransform(embedded, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (ImageCms.PyCMSError, OSError, ValueError):
        return None
