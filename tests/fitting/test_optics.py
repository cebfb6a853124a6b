"""The blur of a film against closed forms, wherever the walls cross the pixels."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.special import erf
from scipy.stats import ncx2

import fracfp
from fracfp.fitting.optics import Camera, pixel_centres


def seen(domain, degree, u, shape, upper, blur):
    """Return the image of u, and the coordinates of its pixels."""
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", degree)))
    function.interpolate(u)
    lines = pixel_centres(shape, np.zeros(len(shape)), np.array(upper))
    camera = Camera(function.function_space, lines, np.resize(blur, len(shape)))
    return camera.images(function.x.array[None])[0], np.meshgrid(*lines[::-1], indexing="ij")[::-1]


def blurred(k, low, high, sigma, x):
    """The Gaussian blur of cos(k x) between low and high, and 0 outside."""
    ends = [erf((x - end + sigma**2 * k * 1j) / (sigma * 2**0.5)) for end in (low, high)]
    return (np.exp(1j * k * x - (sigma * k) ** 2 / 2) * (ends[0] - ends[1]) / 2).real


@pytest.mark.parametrize("sigma", [0.005, 0.15, 1])
@pytest.mark.parametrize(("wall", "cells", "k"), [(1, 1, 0), (1.05, 30, 2), (1.097, 400, 2)])
def test_a_wall_may_lie_anywhere_in_a_pixel(wall, cells, k, sigma):
    """The pixels are 0.2 wide. The mesh reaches beyond the image, and light comes from there."""
    line = fracfp.interval(wall, 7, cells)
    image, [x] = seen(line, 3, lambda x: np.cos(k * x[0]), (30,), [6], sigma)
    assert abs(image - blurred(k, wall, 7, sigma, x)).max() < 1.5e-3


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_each_axis_has_its_own_blur_and_the_first_row_is_at_the_top(cell_type):
    plate = fracfp.rectangle([0.33, 0.21], [2.5, 0.9], [12, 5], cell_type=cell_type)
    u = lambda x: np.cos(3 * x[0]) * np.cos(2 * x[1])  # noqa: E731
    image, (x, y) = seen(plate, 3, u, (10, 25), [2, 1], [0.03, 0.1])
    exact = blurred(3, 0.33, 2.5, 0.03, x) * blurred(2, 0.21, 0.9, 0.1, y)
    assert abs(image - exact).max() < 2e-3 and y[0, 0] == pytest.approx(0.95)


def test_a_curved_wall():
    disc = fracfp.disc(2.5, 0.8, centre=[4, 3])
    image, (x, y) = seen(disc, 2, lambda x: 1 + 0 * x[0], (30, 40), [8, 6], 0.15)
    exact = ncx2.cdf((2.5 / 0.15) ** 2, 2, ((x - 4) ** 2 + (y - 3) ** 2) / 0.15**2)
    assert abs(image - exact).max() < 3e-3


@pytest.mark.parametrize("pages", [1, 4])
def test_a_plane_or_a_stack_of_a_body(pages):
    box = fracfp.box([0.1, 0.2, 0.3], [1, 0.9, 0.7], [3, 3, 2])
    image, (x, y, z) = seen(box, 1, lambda x: 1 + 0 * x[0], (pages, 6, 8), [1, 1, 1], 0.1)
    exact = blurred(0, 0.1, 1, 0.1, x) * blurred(0, 0.2, 0.9, 0.1, y) * blurred(0, 0.3, 0.7, 0.1, z)
    assert abs(image - exact).max() < 3e-3
