"""Reacting species on (0, 1) with reflecting walls, by methods that share no code with fracfp."""

from math import gamma

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.sparse.linalg import splu


def first_order(x, alphas, kappas, rates, initial, t, caputo=False, sources=0.0):
    """Species that turn into each other, by finite volumes on x and Talbot's contour in time.

    `rates[i][j]` is the rate of i → j as a number or nodal values, and `rates[i][i]` that of decay.
    Return the volumes, and the nodal values of each species.
    """
    h, count = np.diff(x), len(alphas)
    volumes = (np.append(h, 0) + np.append(0, h)) / 2
    slope = sparse.diags([-1.0, 1.0], [0, 1], (len(h), len(x)))
    minus_laplace = sparse.diags(1 / volumes) @ slope.T @ sparse.diags(1 / h) @ slope
    deaths = [sum(row) + 0 * x for row in rates]
    n, result = 24, 0
    for theta in (np.arange(n // 2) + 0.5) * 2 * np.pi / n:
        cot = 1 / np.tan(0.6407 * theta)
        z = n / t * (0.5017 * theta * cot - 0.6122 + 0.2645j * theta)
        dz = n / t * (0.5017 * (cot - 0.6407 * theta * (1 + cot**2)) + 0.2645j)
        blocks = [[sparse.diags(-rates[j][i] + 0 * x) for j in range(count)] for i in range(count)]
        symbols = [z**alpha if caputo else z for alpha in alphas]
        for i, (alpha, kappa, r) in enumerate(zip(alphas, kappas, deaths, strict=True)):
            memory = sparse.diags(1 + 0 * r if caputo else (z + r) ** (1 - alpha))
            blocks[i][i] = sparse.diags(symbols[i] + r) + kappa * minus_laplace.tocsr() @ memory
        load = (np.array(symbols)[:, None] * initial + sources) / z
        u = splu(sparse.bmat(blocks, "csc")).solve(load.ravel())
        result = result + 2 / n * (np.exp(z * t) * dz * u).imag
    return volumes, result.reshape(count, -1)


def nonlinear(x, alphas, kappas, kinetics, initial, t, caputo=False, steps=150):
    """Any births and deaths that are not stiff, by cosine collocation and the whole history.

    `kinetics(u)` returns the births and the death rate of each species, and `initial(x)` the
    species. Return their values at the points x, extrapolated from two numbers of steps.
    """
    k = np.arange(n := 64)[:, None]
    cosines = dct(np.eye(n), norm="ortho", axis=0)
    spectrum = -np.array(kappas)[:, None] * (np.pi * k.T) ** 2
    u0 = np.array(initial((np.arange(n) + 0.5) / n))
    coarse, fine = (
        _product_rule(
            alphas, spectrum, cosines, kinetics, u0, t * np.linspace(0, 1, m + 1) ** 3.5, caputo
        )
        for m in (steps, 2 * steps)
    )
    return (
        (4 * fine - coarse) / 3 @ cosines.T @ (np.sqrt((1 + (k > 0)) / n) * np.cos(np.pi * k * x))
    )


def _product_rule(alphas, spectrum, cosines, kinetics, u0, t, caputo):
    """The product trapezoidal rule for I^α, with a fixed-point iteration in each step.

    The Caputo form is u = u0 + I^α (L u + c − r u). The other is (u − L Q)′ = c − r u + L r Q,
    where Q is I^α of u times the fraction that has survived since.
    """

    def L(u):
        return (u @ cosines.T * spectrum) @ cosines

    def solved(w, b):  # (1 − w L) u = b
        return (b @ cosines.T / (1 - w * spectrum)) @ cosines

    u, (c, r) = u0, kinetics(u0)
    past, v, slope = [L(u) + c - r * u if caputo else u], u0, c - r * u
    for n, tau in enumerate(np.diff(t), 1):
        weights = np.array([_weights(alpha, t[: n + 1]) for alpha in alphas])
        memory, w = np.einsum("sj,jsx->sx", weights[:, :-1], past), weights[:, -1:]
        r_before, new = r, u
        for _ in range(400):
            u, (c, r) = new, kinetics(new)
            survival = np.exp(-tau * (r + r_before) / 2)
            Q = survival * memory + w * u
            if caputo:
                new = (u + solved(w, u0 + memory + w * (c - r * u))) / 2
            else:
                v_new = v + tau / 2 * (slope + c - r * u + L(r * Q))
                new = solved(w, v_new + L(survival * memory))
            if abs(new - u).max() < 1e-11:
                break
        else:
            raise ArithmeticError("the reference needs more steps")
        if caputo:
            past.append(L(u) + c - r * u)
        else:
            past, v, slope = [*(survival * np.array(past)), u], v_new, c - r * u + L(r * Q)
    return u


def _weights(alpha, t):
    """Of the nodal values of a piecewise linear function, in its I^α at the last node."""
    gap, tau = (t[-1] - t).astype(np.longdouble), np.diff(t)
    with np.errstate(divide="ignore"):  # the mean of ω_(α+1) over each step, without cancellation
        means = (
            -(gap[:-1] ** (alpha + 1))
            * np.expm1((alpha + 1) * np.log1p(-np.minimum(tau / gap[:-1], 1)))
            / tau
        )
    ends = np.concatenate([[(alpha + 1) * gap[0] ** alpha], means, [0]])
    return (-np.diff(ends) / gamma(alpha + 2)).astype(float)
