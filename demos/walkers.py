"""A continuous-time random walk. It shares no code with the solver.

A walker waits for a Mittag-Leffler time of scale τ and then jumps, by F τ^α on average, with a
mean square of 2κ τ^α. It feels the force when it jumps, not while it waits: this is why F stands
outside the fractional derivative. For a force that is linear in x, the walkers' mean and variance
obey the equation exactly, whatever τ is.
"""

import numpy as np


def walk(alpha, kappa, force, start, times, count, seed, scale=0.02, tempering=0):
    """The positions of `count` walkers at each of `times`; `scale` is τ^α."""
    rng = np.random.default_rng(seed)

    def waits(n):
        if tempering:
            return tempered(rng, alpha, tempering, scale * rng.exponential(size=n))
        shape = np.sin(alpha * np.pi) / np.tan(alpha * np.pi * rng.random(n)) - np.cos(
            alpha * np.pi
        )
        return rng.exponential(size=n) * (scale * shape) ** (1 / alpha)

    x, next_jump, positions = np.full(count, float(start)), waits(count), []
    for t in times:
        due = np.flatnonzero(next_jump <= t)
        while due.size:
            drift = scale * force(x[due], next_jump[due])
            x[due] += rng.normal(drift, np.sqrt(2 * kappa * scale - drift**2))
            next_jump[due] += waits(due.size)
            due = due[next_jump[due] <= t]
        positions.append(x.copy())
    return np.array(positions)


def tempered(rng, alpha, rate, lengths):
    """The times that a tempered stable clock takes for these lengths.

    Kanter's formula gives a stable time, and each is kept with the chance e^(−rate × time).
    """
    times, left = np.empty(len(lengths)), np.arange(len(lengths))
    while left.size:
        angle, ratio = np.pi * rng.random(left.size), (1 - alpha) / alpha
        stable = np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha)
        stable *= (np.sin((1 - alpha) * angle) / rng.exponential(size=left.size)) ** ratio
        times[left] = lengths[left] ** (1 / alpha) * stable
        left = left[rng.random(left.size) > np.exp(-rate * times[left])]
    return times


def moments(positions):
    """The mean and the variance at each time, each with its standard error."""
    squares = (positions - positions.mean(axis=1, keepdims=True)) ** 2
    root = np.sqrt(positions.shape[1])
    return [(values.mean(axis=1), values.std(axis=1) / root) for values in (positions, squares)]
