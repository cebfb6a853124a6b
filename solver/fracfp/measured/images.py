"""Images and arrays, as values by x, y and z. Nothing here is collective."""

import warnings
from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError

SUFFIXES = (".png", ".tif", ".tiff", ".npy")
MOST_VALUES = 50_000_000
_LUMA = np.array([0.299, 0.587, 0.114])  # of red, green and blue


def read_image(path: Path) -> np.ndarray:
    """Read an image or an array, and return it indexed by x, y and z.

    In the file, the columns run along x, the first row is at the top of y, and the pages run up
    along z.
    """
    try:
        values = _array(path) if path.suffix.lower() == ".npy" else _pixels(path)
    except InputError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise InputError("", f"cannot read it ({getattr(error, 'strerror', 0) or error})") from None
    if not np.isfinite(values).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(values))[0]))
        raise InputError("", f"is not finite at the index [{place}]; fill the gaps")
    return np.ascontiguousarray((np.flip(values, -2) if values.ndim > 1 else values).T)


def _array(path: Path) -> np.ndarray:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    _require_few(array.size)
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 3 or not array.size:
        reason = f"holds {array.dtype} of shape {array.shape}; it needs real numbers on 1 to 3 axes"
        raise InputError("", reason)
    return np.array(array, dtype=float)


def _pixels(path: Path) -> np.ndarray:
    from PIL import Image, ImageSequence

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        with Image.open(path, formats=["PNG", "TIFF"]) as image:
            _require_few(image.width * image.height * getattr(image, "n_frames", 1))
            pages = []
            for page in ImageSequence.Iterator(image):
                # ImageJ keeps measured values in a TIFF, and a palette only to show them by.
                grey = len(page.getbands()) == 1 and (page.mode != "P" or image.format == "TIFF")
                pages.append(np.asarray(page) if grey else np.asarray(page.convert("RGB")) @ _LUMA)
    return np.array(pages[0] if len(pages) == 1 else pages, dtype=float)


def _require_few(count: int) -> None:
    if count > MOST_VALUES:
        raise InputError("", f"has more than the limit of {MOST_VALUES:,} values; bin it")
