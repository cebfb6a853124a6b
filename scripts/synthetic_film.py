"""A synthetic photobleaching experiment: a cell's mask, and a noisy film of its recovery.

    python scripts/synthetic_film.py     # writes demos/cell.png and demos/bleach.tif

The film comes from a run that is far finer than any fit to it. Lengths are in µm, and times in s.
"""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter

import fracfp

ALPHA, KAPPA, GAIN = 0.7, 1.5, 180.0
WIDTH, BLUR, NOISE = 16.0, 0.25, 15.0
FINER = 7
BLEACHED = "1 - 0.8 * exp(-((x - 6.5)^2 + (y - 8.5)^2) / 4.5)"


def pixel_centres(count):
    """Return x and y by row and column. The first row is at the top."""
    line = (np.arange(count) + 0.5) * WIDTH / count
    return np.meshgrid(line, line[::-1])


def cell_mask(count):
    x, y = pixel_centres(count)
    angle, radius = np.arctan2(y - 8, x - 8), np.hypot(x - 8, y - 8)
    outline = 5.8 + np.cos(2 * angle - 0.6) + 0.6 * np.cos(3 * angle + 1) + 0.25 * np.sin(5 * angle)
    return (255 * (radius < outline)).astype(np.uint8)


def film(mask, times, seed=0):
    cell = fracfp.from_mask(mask, [0, 0], [WIDTH, WIDTH], 0.25)
    walls = {"wall": fracfp.ZeroFlux()}
    problem = fracfp.Problem(cell, ALPHA, kappa=KAPPA, initial=BLEACHED, boundary=walls)
    grid, method = (
        fracfp.Graded(times[-1], 800, stops=times),
        fracfp.Method(degree=3, estimate="never"),
    )
    result = fracfp.solve(problem, grid, method, output=fracfp.Output(times=times))
    # The blur acts on a grid that is finer than the pixels, so that it sees where the walls are.
    finer, middle = FINER * len(mask), slice(FINER // 2, None, FINER)
    u = np.nan_to_num(result.at(np.stack(pixel_centres(finer), axis=-1), times))
    seen = gaussian_filter(u, BLUR * finer / WIDTH, mode="constant", axes=(1, 2))[:, middle, middle]
    return GAIN * seen + np.random.default_rng(seed).normal(0, NOISE, seen.shape)


if __name__ == "__main__":
    demos, mask = Path(__file__).parent.parent / "demos", cell_mask(64)
    Image.fromarray(mask).save(demos / "cell.png")
    frames = film(mask, 0.25 * np.arange(1, 21)).round().clip(0, 255).astype(np.uint8)
    tifffile.imwrite(demos / "bleach.tif", frames, photometric="minisblack", compression="zlib")
