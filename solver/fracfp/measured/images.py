"""Images and arrays, as values by x, y and z. Nothing here is collective."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracfp.base.errors import InputError, require_numbers
from fracfp.base.logs import filtered

SUFFIXES = (".png", ".tif", ".tiff", ".npy")
MOST_VALUES = 50_000_000

type Channel = int | str | None

_LUMA = (0.299, 0.587, 0.114)  # of red, green and blue
_COLOURS = ("red", "green", "blue", "alpha")
_PNG = b"\x89PNG\r\n\x1a\n"
_MOST_PAGES = 100_000
# For each value of a TIFF's orientation tag: whether to swap the rows with the columns, and the
# axes to reverse after that.
_ORIENTATIONS = {
    2: (False, [-1]),
    3: (False, [-2, -1]),
    4: (False, [-2]),
    5: (True, []),
    6: (True, [-1]),
    7: (True, [-2, -1]),
    8: (True, [-2]),
}


class _Image(NamedTuple):
    """Values by channel, page, row and column.

    Attributes:
        names: Those of the channels, where they are known.
        shown: How many channels make the picture if none is chosen: 3 for colours, 1 for grey with
            transparency, and 0 if the user must choose.
    """

    values: np.ndarray
    names: tuple[str, ...]
    shown: int


def read_image(path: Path, channel: Channel = None) -> np.ndarray:
    """Read an image or an array, and return it indexed by x, y and z."""
    return by_axes(read_pixels(path, channel))


def read_pixels(path: Path, channel: Channel = None) -> np.ndarray:
    """Read an image or an array as it is stored: by page, row and column."""
    try:
        with path.open("rb") as file:
            start = file.read(len(_PNG))
        if path.suffix.lower() == ".npy":
            return _array(path, channel)
        return _chosen(_png(path) if start == _PNG else _tiff(path), channel)
    except InputError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise InputError("", f"cannot read it ({getattr(error, 'strerror', 0) or error})") from None


def by_axes(pixels: Any) -> np.ndarray:
    """Check an array of pixels, and return it indexed by x, y and z.

    As it is given, the columns run along x, the first row is at the top of y, and the pages run up
    along z. The values keep their type, since that may take an eighth of the memory.
    """
    try:
        values = np.asarray(pixels)
    except ValueError:
        raise InputError("", "has rows of unequal lengths") from None
    if values.dtype.kind not in "biuf" or not 1 <= values.ndim <= 3 or not values.size:
        reason = (
            f"holds {values.dtype} of shape {values.shape}; it needs real numbers on 1 to 3 axes"
        )
        raise InputError("", reason)
    if not np.isfinite(values).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(values))[0]))
        raise InputError("", f"is not finite at the index [{place}]; fill the gaps")
    kind = np.result_type(values, np.float32 if values.dtype.kind == "f" else np.uint8)
    kind = kind if kind.itemsize <= 8 else np.dtype(float)
    return (np.flip(values, -2) if values.ndim > 1 else values).T.astype(kind, order="C")


def checked_box(key: str, lower: object, upper: object, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Check the corners of the box that the pixels fill. `key` begins their names in a message."""
    names = [f"{key}.{name}".lstrip(".") for name in ("lower", "upper")]
    low, high = (
        np.array(require_numbers(*pair)) for pair in zip(names, (lower, upper), strict=True)
    )
    if not len(low) == len(high) == axes:
        reason = f"has {axes} axes; give lower and upper a number for each"
        if key:
            raise InputError(key, reason)
        raise InputError("upper", f"has {len(high)} coordinates, and lower has {len(low)}")
    if not (low < high).all():
        raise InputError(names[1], "must exceed lower on each axis")
    return low, high


def _array(path: Path, channel: Channel) -> np.ndarray:
    if channel is not None:
        raise InputError("", "is an array, which has no channels; leave channel out")
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    _require_few(array.size)
    return np.asarray(array)


def _chosen(image: _Image, channel: Channel) -> np.ndarray:
    values, names, shown = image
    values, count = values[:, 0] if values.shape[1] == 1 else values, len(values)
    if channel is None and (count == 1 or shown == 1):
        return values[0]
    if channel is None and shown == len(_LUMA):
        luma = np.zeros(values.shape[1:])
        for weight, colour in zip(_LUMA, values, strict=False):
            for sums, rows in zip(luma, colour, strict=True):  # which needs no second array
                sums += weight * rows.astype(float)
        return luma
    folded = [name.casefold() for name in names]
    if isinstance(channel, str) and channel.casefold() in folded:
        return values[folded.index(channel.casefold())]
    if isinstance(channel, int) and 1 <= channel <= count:
        return values[channel - 1]
    listed = f" ({', '.join(names)})" * bool(names)
    fault = "" if channel is None else f", and no channel {channel}"
    remedy = "choose one by its number from 1, as in channel = 1" + ", or by name" * bool(names)
    raise InputError("", f"has {count} channel{'s' * (count > 1)}{listed}{fault}; {remedy}")


def _png(path: Path) -> _Image:
    import imagecodecs  # slow to import

    content = path.read_bytes()
    width, height, depth, colour_type = struct.unpack_from(">IIBB", content, 16)
    animation = content.find(b"acTL", 0, content.find(b"IDAT"))
    frames = struct.unpack_from(">I", content, animation + 4)[0] if animation > 0 else 1
    _require_few(width * height * frames)
    values = (imagecodecs.apng_decode if frames > 1 else imagecodecs.png_decode)(content)
    values = values.reshape(-1, height, width, values.size // (frames * height * width))
    if colour_type == 0 and depth < 8:  # the decoder has stretched these to 8 bits
        values = values // (255 // (2**depth - 1))
    count = values.shape[-1]
    names = _COLOURS[:count] if count > 2 else ("grey", "alpha")[:count]
    return _Image(np.moveaxis(values, -1, 0), names, 3 if count > 2 else 1)


def _tiff(path: Path) -> _Image:
    import tifffile  # slow to import

    with _strictly(), tifffile.TiffFile(path) as file:
        if len(file.pages) > _MOST_PAGES:
            raise InputError("", f"has more than the limit of {_MOST_PAGES:,} pages; thin it out")
        # A thumbnail is no part of the data.
        series: list[Any] = [s for s in file.series if not s.keyframe.is_reduced] or file.series[:1]
        if len(series) > 1 and series[0].kind == "generic":  # pages that are merely stored unalike
            series = [page for page in file.pages if not page.keyframe.is_reduced]
        first, page = series[0], series[0].keyframe
        if other := next((s for s in series if s.keyframe.shape != page.shape), None):
            sizes = (f"{p.imagewidth} x {p.imagelength}" for p in (page, other.keyframe))
            reason = f"has pages of unequal sizes ({' and '.join(sizes)})"
            raise InputError("", f"{reason}; save one image or one stack to a file")
        if len(series) > 1 and any(s.shape != page.shape for s in series):
            raise InputError("", f"holds {len(series)} separate stacks; save one to a file")
        axes, shape = "I" + first.axes, (len(series), *first.shape)
        colours = [i for i, axis in enumerate(axes) if axis in "CS" and shape[i] > 1]
        pages = [i for i, axis in enumerate(axes) if axis not in "CSYX" and shape[i] > 1]
        if len(pages) > 1 or len(colours) > 1:
            sizes = (f"{shape[i]} along {axes[i]}" for i in sorted(pages + colours))
            raise InputError("", f"has too many axes ({', '.join(sizes)}); save one stack of it")
        _require_few(max(prod(shape) // len(_COLOURS), prod(page.chunks) // len(_COLOURS)))
        _require_few(prod(shape) // prod(shape[i] for i in colours))
        values = (
            first.asarray()[None] if len(series) == 1 else np.array([s.asarray() for s in series])
        )
        names, shown = _channels(file, page, axes[colours[0]] if colours else "")
        swap, reverse = _ORIENTATIONS.get(page.tags.valueof("Orientation"), (False, []))
    values = np.moveaxis(
        values, [*colours, axes.index("Y"), axes.index("X")], [*[0] * len(colours), -2, -1]
    )
    values = values.reshape(prod(shape[i] for i in colours), -1, *values.shape[-2:])
    if page.photometric == tifffile.PHOTOMETRIC.SEPARATED and values.dtype == np.uint8:
        values, names, shown = _from_inks(values), _COLOURS[:3], 3
    return _Image(
        np.flip(values.swapaxes(-2, -1) if swap else values, tuple(reverse)), names, shown
    )


def _from_inks(cmyk: np.ndarray) -> np.ndarray:
    """Convert cyan, magenta, yellow and black to red, green and blue."""
    paper = 255 - cmyk[3].astype(np.uint16)
    return np.array([(((255 - ink) * paper + 127) // 255).astype(np.uint8) for ink in cmyk[:3]])


def _channels(file: Any, page: Any, axis: str) -> tuple[tuple[str, ...], int]:
    """Return the `names` and `shown` of a TIFF's image, whose channels run along this axis.

    A palette is ignored: ImageJ keeps measured values in a TIFF, and a palette only to show them.
    """
    from xml.etree import ElementTree

    from tifffile import EXTRASAMPLE, PHOTOMETRIC

    if axis == "C" and file.is_ome:
        channels = ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Channel")
        names = tuple(channel.get("Name", "") for channel in channels)
        return names if all(names) else (), 0
    decoded = page.photometric == PHOTOMETRIC.YCBCR and page.compression.name.endswith("JPEG")
    if axis == "S" and (page.photometric == PHOTOMETRIC.RGB or decoded):
        return _COLOURS[: page.samplesperpixel], 3
    transparent = page.samplesperpixel == 2 and EXTRASAMPLE.UNSPECIFIED not in page.extrasamples
    return (("grey", "alpha"), 1) if axis == "S" and transparent else ((), 0)


@contextmanager
def _strictly() -> Iterator[None]:
    """Refuse a TIFF whose pages are damaged. tifffile only logs that, and drops or zeroes them."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if "TiffTag" not in (message := record.getMessage()) and record.levelno >= logging.WARNING:
            faults.extend([message] * any(w in message for w in ("series", "offset", "corrupt")))
        return False

    with filtered("tifffile", note):
        yield
    if faults:
        raise InputError("", f"is damaged ({faults[0]}); save or copy it again")


def _require_few(count: int) -> None:
    if count > MOST_VALUES:
        raise InputError("", f"has more than the limit of {MOST_VALUES:,} values; bin it")
