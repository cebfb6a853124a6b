"""Restarting a full reduced basis by proper orthogonal decomposition (POD).

The POD modes of some snapshots are their singular vectors, which span them best for a given number
of vectors. The snapshots here are coordinates in an orthonormal basis, so each decomposition is the
SVD of a small matrix and needs no work on the mesh.
"""

import numpy as np

from fracfp.reduced.basis import ROUNDOFF, Basis

TRUNCATION = 0.1  # the error that a state vector may take on, as a fraction of a solve's tolerance
_FEWEST_SNAPSHOTS = 32  # a restart always takes account of at least this many


def restart_directions(
    basis: Basis, pinned: int, state: np.ndarray, snapshots: np.ndarray, tolerance: float, room: int
) -> np.ndarray:
    """Return Q, with orthonormal rows, such that Q V is the basis to go on with.

    The new basis holds, in this order:

    1. the first `pinned` vectors of the old one;
    2. all that is needed to represent the rows of `state`, of which the first is U. Their Dirichlet
       values are kept exactly, and the rest to a fraction of the `tolerance`;
    3. the leading POD modes of what the `snapshots` have beyond that, up to `room` vectors in all.

    If the first two groups exceed the `room`, Q has more rows than that.
    """
    k, pieces = basis.size, np.equal.outer(np.arange(basis.count), basis.V.pieces)
    state, snapshots = state[:, :k], snapshots[:, :k]
    lifts = pieces & np.isin(np.arange(k), basis.lifts)
    free, noise = pieces & ~lifts & (np.arange(k) >= pinned), ROUNDOFF * abs(state).max() / 10
    exact = np.vstack([np.eye(k)[:pinned], _modes(state, lifts, noise)])
    needed = _modes(state, free, max(TRUNCATION * tolerance * np.linalg.norm(state[0]), noise))
    room = max(room - len(exact) - len(needed), 0)

    for _ in range(2):  # Gram–Schmidt needs a second pass where most of a vector cancels
        snapshots = snapshots - snapshots @ needed.T @ needed
    # It is better to represent the latest snapshots to the tolerance than all of them roughly.
    while len(snapshots) > _FEWEST_SNAPSHOTS and len(_modes(snapshots, free, tolerance)) > room:
        snapshots = snapshots[len(snapshots) // 3 :]
    modes = np.vstack([needed, _modes(snapshots, free, ROUNDOFF)[:room]])
    # Modes with very different singular values are orthogonal to only a few digits.
    for columns in free:
        own = np.ix_(modes[:, columns].any(axis=1), columns)
        modes[own] = np.linalg.qr(modes[own].T)[0].T
    return np.vstack([exact, modes])


def restricted(y: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Convert coordinates, or rows of them, from the basis V to the basis Q V."""
    result = np.zeros(y.shape)
    result[..., : len(Q)] = y[..., : Q.shape[1]] @ Q.T
    return result


def _modes(snapshots: np.ndarray, groups: np.ndarray, threshold: float) -> np.ndarray:
    """Return the POD modes down to this singular value, as full-length rows, the largest first.

    Each row of `groups` is a mask of columns, which has its own modes.
    """
    sizes, found = [], []
    for columns in groups:
        _, singular_values, modes = np.linalg.svd(snapshots[:, columns], full_matrices=False)
        sizes.append(singular_values[singular_values > threshold])
        found.append(np.zeros((len(sizes[-1]), len(columns))))
        found[-1][:, columns] = modes[: len(sizes[-1])]
    return np.vstack(found)[np.argsort(-np.concatenate(sizes), kind="stable")]
