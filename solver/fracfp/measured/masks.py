"""A domain from a mask: an image whose pixels that are not 0 are inside."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm, on_root
from fracfp.domain.domain import Domain
from fracfp.domain.mesher import Line
from fracfp.domain.outlines import outlines
from fracfp.domain.unstructured import outlined
from fracfp.measured.images import Channel, by_axes, checked_box, read_image

MOST_REGIONS = 64  # an image with more values than this is taken for a photograph


def from_mask(
    mask: str | os.PathLike | np.ndarray,
    lower: Sequence[float],
    upper: Sequence[float],
    size: float | None = None,
    *,
    channel: Channel = None,
    refine: int = 0,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """The pixels of an image that are not 0, as triangles within a smooth outline. Collective.

    The whole boundary is named wall. Each value in the mask becomes a region, which has that number
    for its name.

    Args:
        mask: A PNG, TIFF or .npy file, or an array of rows. The first row is at the top of y.
        lower, upper: The corners of the whole image, in units of length.
        size: The edge of a cell. The default is a fortieth of the outline's extent.
        channel: One colour or channel of the file, by its name or its number from 1.
        refine: How often to halve every edge.
        comm: The ranks that share the mesh.
    """
    low, high = checked_box("", lower, upper, 2)
    named = isinstance(mask, str | os.PathLike)

    def trace() -> tuple[list[Line], float, list[str]]:
        pixels = read_image(Path(mask), channel) if named else by_axes(mask)  # type: ignore[arg-type]
        names, labels = _labels(pixels)
        pixel = (high - low) / labels.shape

        def placed(line: Line) -> Line:
            return replace(line, points=(low + line.points * pixel).clip(low, high))

        return [*map(placed, outlines(labels))], np.count_nonzero(labels) * pixel.prod(), names

    try:
        lines, area, names = on_root(comm, trace)
    except InputError as error:
        raise InputError("mask", f"{mask}: {error}" if named else str(error)) from None
    return outlined(lines, area, size, refine, comm, names)


def _labels(pixels: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the name of each value but 0, and the pixels with those values numbered from 1."""
    if pixels.ndim != 2:
        raise InputError("", f"has {pixels.ndim} axes, and a mask needs 2; save one page")
    values = np.unique(pixels[pixels != 0])
    if not len(values):
        raise InputError("", "has no pixel inside, as all of them are 0")
    if len(values) > MOST_REGIONS:
        reason = f"has {len(values):,} values, and a mask at most {MOST_REGIONS}; threshold it"
        raise InputError("", reason)
    labels = np.where(pixels != 0, values.searchsorted(pixels) + 1, 0)
    return [f"{value:.10g}" for value in values.tolist()], labels
