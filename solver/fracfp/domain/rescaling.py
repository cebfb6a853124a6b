"""Rebuilding a shape or a file's mesh at another resolution, after the user may have moved it.

DOLFINx users scale or shift a mesh by changing `mesh.geometry.x` in place. A mesh that is rebuilt
from the original description must then be moved in the same way. All is collective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracfp.base.parallel import Comm, anywhere, extremes, total
from fracfp.domain.domain import Domain

_AFFINE = 1e-10  # a motion is affine if it is so to this fraction of the mesh's extent


def rescalable(domain: Domain, rebuild: Callable[[int], Domain | None]) -> Domain:
    """Attach a function that rebuilds the domain with its edges halved (1) or doubled (-1)."""
    mesh, original = domain.mesh, domain.mesh.geometry.x.copy()

    def rescaled(halvings: int) -> Domain | None:
        if not anywhere(mesh.comm, not np.array_equal(original, mesh.geometry.x)):
            return rebuild(halvings)
        # A finer mesh is better made by dividing the moved cells, which works after any motion.
        motion = _affine_map(mesh.comm, original, mesh.geometry.x) if halvings < 0 else None
        if not motion or not (other := rebuild(halvings)):
            return None
        other.mesh.geometry.x[:] = motion(other.mesh.geometry.x)
        return other

    return replace(domain, _rescaled=rescaled)


def _affine_map(
    comm: Comm, old: np.ndarray, new: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Fit an affine map from the old points to the new ones. Return None if none fits."""
    (start, stop), (low, high) = (
        np.transpose([extremes(comm, c) for c in x.T]) for x in (old, new)
    )

    def basis(x: np.ndarray) -> np.ndarray:
        scaled = (x - start) / np.where(stop > start, stop - start, 1)
        return np.column_stack([np.ones(len(x)), scaled])

    A, slack = basis(old), _AFFINE * (high - low)
    coefficients = np.linalg.lstsq(total(comm, A.T @ A), total(comm, A.T @ (new - low)))[0]

    def motion(x: np.ndarray) -> np.ndarray:
        """Points on the sides of the bounding box stay exactly on them."""
        moved = low + basis(x) @ coefficients
        return np.where(moved - low < slack, low, np.where(high - moved < slack, high, moved))

    return None if anywhere(comm, (abs(motion(old) - new) > slack).any()) else motion
