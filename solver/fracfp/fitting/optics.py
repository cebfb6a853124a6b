"""What a microscope makes of a field: pixels, behind a Gaussian point spread."""

import math

import numpy as np

_REACH = 4  # the point spread is cut off after this many standard deviations
# The samples lie at most this many standard deviations apart, at which the sampled Gaussian has its
# variance to 0.3%. A pixel gets no more than the second number of them along an axis.
_SPACING, _MOST_SAMPLES = 1.4, 5


class Camera:
    """Turns the values of a field at the `samples` into images.

    The images are indexed as a file stores them: by page, row and column, with the first row at the
    top of y. The samples reach beyond the image, since light comes from there too.

    Attributes:
        samples: A row of coordinates for each.
        centres: In the shape of an image, the number of the sample at each pixel's centre.
    """

    def __init__(
        self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray, blur: np.ndarray
    ) -> None:
        lines, centres, self._spreads = [], [], []
        for axis, count in zip(reversed(range(len(shape))), shape, strict=True):
            pixel, sigma = (upper[axis] - lower[axis]) / count, blur[axis]
            # An odd number of samples to a pixel puts one at its centre.
            each = min(math.ceil(pixel / (_SPACING * sigma)) | 1, _MOST_SAMPLES) if sigma else 1
            margin = math.ceil(_REACH * sigma * each / pixel)
            numbers = np.arange(-margin, (count - 1) * each + margin + 1)
            own = (margin + each * np.arange(count))[:: -1 if axis == 1 else 1]
            lines.append(line := lower[axis] + pixel * (0.5 + numbers / each))
            centres.append(own)
            weights = np.exp(-0.5 * ((line - line[own, None]) / (sigma or pixel / 100)) ** 2)
            self._spreads.append(weights / weights.sum(axis=1, keepdims=True))
        self._shape = tuple(map(len, lines))
        self.samples = np.stack(np.meshgrid(*lines, indexing="ij")[::-1], -1).reshape(
            -1, len(shape)
        )
        self.centres = np.ravel_multi_index(np.ix_(*centres), self._shape)

    def images(self, values: np.ndarray) -> np.ndarray:
        """Return an image for each row of values at the samples."""
        images = values.reshape(len(values), *self._shape)
        for spread in self._spreads:  # each product moves the first axis of space to the end
            images = np.tensordot(images, spread, axes=(1, 1))
        return images
