"""Seeded problems in 1D, 2D and 3D, each with the true value of its columns at any time."""

from dataclasses import dataclass
from math import gamma

import numpy as np

from reacting_references import first_order, nonlinear
from references import Box, Line, rocked_moments

CYCLE = 470  # of so many seeds, 300 have one medium, 100 react, 30 a membrane, and 40 an α(x)


@dataclass
class Trial:
    """`truth(t)` gives each column's value, and the size that its error is measured against."""

    family: str
    tables: dict
    truth: object


def draw(seed):
    rng = np.random.default_rng(seed)
    family = (escape, rocked, escape, plane, fine, escape, plane, rocked, escape, solid)[seed % 10]
    family = family if seed % CYCLE < 300 else (exchange, growth, meeting, dying, growth)[seed % 5]
    family = family if seed % CYCLE < 400 else layered if seed % CYCLE < 430 else uneven
    alpha = 1.0 if rng.random() < 0.15 else round(rng.uniform(0.15, 0.98), 2)
    tables, truth = family(rng, alpha)
    steps = {"steps": int(10 ** rng.uniform(1.3, 2.6))}
    tables["time"] |= (
        steps if rng.random() < 0.6 else {"tolerance": 10.0 ** -int(rng.integers(2, 5))}
    )
    tables["equation"].setdefault("alpha", alpha)
    if rng.random() < 0.4:  # a row that the user asks for, at 3% to 50% of the operational time
        stop = tables["time"]["end"] * 10 ** (rng.uniform(-1.5, -0.3) / alpha)
        tables["time"]["stops"] = [stop]
    if tables["boundary"].get("xmax", "zero-flux") != "zero-flux" and "probes" in tables["output"]:
        tables["output"]["fluxes"] = ["xmax"]
    return Trial(family.__name__, tables, truth)


def _landscape(rng, axis, height):
    a, k, phase, tilt = rng.uniform([0, 2, 0, -height / 2], [height / 4, 9, 6, height / 2])
    return (
        f"{a}*sin({k}*{axis} + {phase}) + {tilt}*{axis}",
        lambda x: a * np.sin(k * x + phase) + tilt * x,
    )


def _start(rng, kind, axis, line):
    """A factor of the initial data, and its masses."""
    centre, width = rng.uniform(0.25, 0.75), rng.uniform(0.06, 0.2)
    if kind == "point":
        return centre, line.point(centre)
    if kind == "bump":
        masses = line.integrals(lambda x: np.exp(-(((x - centre) / width) ** 2)))
        return f"exp(-(({axis} - {centre})/{width})^2)", masses
    edge = round(centre, 2) if kind == "step" else 2
    return f"({axis} < {edge})", line.integrals(lambda x: 1.0 * (x < edge))


def _end(rng, alpha, rate):
    """From a twentieth of the slowest relaxation to a long tail."""
    return float(10 ** rng.uniform(-1.3, 1 if alpha > 0.9 else 2.5) / rate) ** (1 / alpha)


def _wall(rate):
    return "absorbing" if rate == np.inf else {"reactive": float(rate)} if rate else "zero-flux"


def _own(values):
    return {name: (value, abs(value)) for name, value in values.items()}


def escape(rng, alpha, layer=None):
    """Over a potential of up to 8 κ, with κ that varies; or filling from a wall."""
    slope, (potential, V) = rng.uniform(-0.5, 1), _landscape(rng, "x", 8)
    low, high, drop = layer or (2, 3, 1)
    x = np.unique(
        np.append(np.arange(4001) / 4000, np.linspace(low, high, 41) * bool(layer)).round(9)
    )
    ends = rng.choice([np.inf, np.inf, 3]), rng.choice([0, 0, np.inf, 1])
    line = Line(x, lambda x: (1 + slope * x) * np.where((low < x) & (x < high), drop, 1), V, ends)
    kind = rng.choice(["point", "bump", "bump", "step", "flat"])
    initial, masses = _start(rng, kind, "x", line)
    value = 1.0 * (ends[0] == np.inf and rng.random() < 0.2)
    probe, edge = rng.uniform(0.1, 0.9), round(rng.uniform(0.2, 0.8), 2)
    cells, fitted = int(10 ** rng.uniform(1.2, 2.5)), rng.random() < 0.25
    tables = {
        "mesh": {
            "shape": "interval",
            "cells": cells,
            "degree": 1 + (not fitted and rng.random() < 0.25),
        },
        "equation": {
            "kappa": f"(1 + {slope}*x) * where({low} < x < {high}, {drop}, 1)",
            "potential": potential,
            "initial": {"point": [initial]} if kind == "point" else initial,
        },
        "boundary": {"xmin": {"value": 1} if value else _wall(ends[0]), "xmax": _wall(ends[1])},
        "time": {"end": _end(rng, alpha, line.modes(1)[0][0])},
        "solver": {"drift": "fitted" if fitted else "galerkin"},
        "output": {"probes": {"a": [probe]}, "integrals": {"left": f"u * (x < {edge})"}},
    }

    def truth(t):
        u, (left, right, flux) = line.solve(alpha, masses, t, value)
        mass, first, second = (line.volumes * x**k @ u for k in range(3))
        found = {"mass": mass, "mean_x": first / mass, "var_x": second / mass - (first / mass) ** 2}
        found |= {"probe_a": line.point(probe) @ u}
        found |= {"integral_left": line.integrals(lambda x: 1.0 * (x < edge)) @ u}
        found = _own(found | {"outflow_xmin": left} | ({"outflow_xmax": right} if ends[1] else {}))
        found |= _own({"flux_xmax": flux} if "fluxes" in tables["output"] else {})
        if value:  # this outflow may change sign
            found["outflow_xmin"] = left, max(abs(left), 0.1 * mass)
        return found

    return tables, truth


def fine(rng, alpha):
    """An escape through a layer of low κ, from a hundredth of a cell to several cells thick."""
    low, width = round(rng.uniform(0.1, 0.85), 6), round(10 ** rng.uniform(-4, -1.3), 6)
    return escape(rng, alpha, (low, low + width, min(0.5, width * 10 ** rng.uniform(-1, 1.5))))


def rocked(rng, alpha):
    """Free space under F = A sin ωt, where the moments obey equations of their own."""
    kappa, amplitude, frequency = rng.uniform([0.3, 0.3, 1], [1, 1.5, 6]).tolist()
    end = rng.uniform(1, 40) / frequency
    reach = 4 + 14 * (kappa * end**alpha) ** 0.5 + 3 * amplitude / frequency
    tables = {
        "mesh": {"shape": "interval", "lower": -reach, "upper": reach},
        "equation": {
            "kappa": kappa,
            "force": f"{amplitude}*sin({frequency}*t)",
            "initial": "exp(-x^2)",
        },
        "boundary": {"default": "zero-flux"},
        "time": {"end": end},
    }
    tables["mesh"]["cells"] = int(reach * 10 ** rng.uniform(0.6, 1.4))

    def truth(t):
        mean, spread = rocked_moments(alpha, kappa, amplitude, frequency, t)
        early = min(t, np.pi / frequency)  # by when it has gone furthest, nearly
        swing = amplitude * np.sin(frequency * early / 2) * early**alpha / gamma(1 + alpha) / 10
        found = _own({"mass": np.sqrt(np.pi), "var_x": 0.5 + spread})
        return found | {"mean_x": (mean, max(abs(mean), swing))}

    return tables, truth


def plane(rng, alpha, dim=2):
    """A rectangle or a box, with a potential that is a sum over the axes."""
    axes, x = "xyz"[:dim], np.arange(1601) / 1600
    landscapes = [_landscape(rng, axis, 5) for axis in axes]
    ends = rng.choice([0, 0, np.inf], (dim, 2))
    ends[0, 0] = np.inf
    lines = [Line(x, np.ones_like, V, e) for (_, V), e in zip(landscapes, ends, strict=True)]
    kind = rng.choice(["point", "bump", "bump", "flat"])
    factors, masses = zip(
        *(_start(rng, kind, a, line) for a, line in zip(axes, lines, strict=True)), strict=True
    )
    box, degree = Box(lines, masses, alpha), 1 + (rng.random() < 0.25)
    cells = int(10 ** rng.uniform(*((0.9, 1.8) if dim == 2 else (0.75, 1.25))) / degree)
    simplex = rng.random() < 0.8
    sides = [axis + side for axis in axes for side in ("min", "max")]
    tables = {
        "mesh": {"shape": ("rectangle", "box")[dim - 2], "cells": [cells] * dim, "degree": degree},
        "equation": {
            "potential": " + ".join(text for text, _ in landscapes),
            "initial": {"point": list(factors)} if kind == "point" else "*".join(factors),
        },
        "boundary": {s: "zero-flux" for s, e in zip(sides, ends.flat, strict=True) if not e},
        "time": {"end": _end(rng, alpha, box.rates.min())},
        "solver": {
            "drift": "fitted" if simplex and degree == 1 and rng.random() < 0.2 else "galerkin"
        },
        "output": {"integrals": {"xy": "u * x * y"}},
    }
    tables["boundary"]["default"] = "absorbing"
    tables["mesh"] |= {} if simplex else {"cell_type": ("quadrilateral", "hexahedron")[dim - 2]}

    def truth(t):
        unit = np.eye(dim, dtype=int)
        powers = [0 * unit[0], unit[0] + unit[1], *unit, *2 * unit]
        weights = [[line.volumes * x**k for line, k in zip(lines, p, strict=True)] for p in powers]
        mass, xy, *moments = box.functionals(t, weights)
        found = {"mass": mass, "integral_xy": xy}
        found["outflow_default"] = np.prod([m.sum() for m in masses]) - mass
        for i, axis in enumerate(axes):
            found[f"mean_{axis}"] = mean = moments[i] / mass
            found[f"var_{axis}"] = moments[dim + i] / mass - mean**2
        return _own(found)

    return tables, truth


def solid(rng, alpha):
    return plane(rng, alpha, 3)


def _reacting(rng, end, equation, species=None, reactions=()):
    """The tables of a problem on (0, 1) with reflecting walls, in either form."""
    tables = {
        "mesh": {
            "shape": "interval",
            "cells": int(10 ** rng.uniform(0.9, 2.2)),
            "degree": 1 + (rng.random() < 0.25),
        },
        "equation": equation | {"form": "caputo" if rng.random() < 0.4 else "fokker-planck"},
        "boundary": {"default": "zero-flux"},
        "time": {"end": float(end)},
        "output": {"probes": {"a": [rng.uniform(0.1, 0.9)]}},
        "species": species or {},
        "reactions": {str(i): {"equation": e, "rate": k} for i, (e, k) in enumerate(reactions, 1)},
    }
    return tables, tables["equation"]["form"] == "caputo"


def _columns(tables, x, volumes, species):
    found = {}
    for name, u in zip(tables["species"] or [""], species, strict=True):
        mass, first, second = (volumes * x**k @ u for k in range(3))
        own = {"mass": mass, "mean_x": first / mass, "var_x": second / mass - (first / mass) ** 2}
        own["probe_a"] = np.interp(tables["output"]["probes"]["a"][0], x, u)
        found |= {f"{key}_{name}".rstrip("_"): value for key, value in own.items() if mass > 1e-6}
    return _own(found)


def _smooth(tables, caputo, alphas, kappas, kinetics, initial):
    x = np.arange(2001) / 2000
    volumes = np.append(np.append(0.5, np.ones(1999)), 0.5) / 2000
    return lambda t: _columns(
        tables, x, volumes, nonlinear(x, alphas, kappas, kinetics, initial, t, caputo)
    )


def exchange(rng, alpha):
    """A ⇌ B at rates from 0.1 to 1e7, where B has its own α, may be immobile, and decays."""
    on = float(10 ** rng.uniform(-1, 7 if rng.random() < 0.5 else 2))
    off, loss, other = (
        on * 10 ** rng.uniform(-1, 1),
        rng.uniform(0, 2),
        round(rng.uniform(0.3, 1), 2),
    )
    centre, width, x = rng.uniform(0.2, 0.8), rng.uniform(0.08, 0.2), np.arange(1501) / 1500
    species = {
        "A": {"initial": f"exp(-((x - {centre})/{width})^2)"},
        "B": {"initial": 0, "decay": loss},
    }
    tables, caputo = _reacting(
        rng, 10 ** rng.uniform(-1, 0.5), {}, species, [("A <-> B", [on, off])]
    )
    alphas = [alpha, alpha if caputo else other]
    kappas = [10 ** rng.uniform(-2, -0.5) / (1 + on * (not caputo)) ** (1 - a) for a in alphas]
    kappas[1] *= rng.random() < 0.5
    for own, a, kappa in zip(species.values(), alphas, kappas, strict=True):
        own |= {"alpha": a, "kappa": kappa}
    start, rates = [np.exp(-(((x - centre) / width) ** 2)), 0 * x], [[0, on], [off, loss]]
    return tables, lambda t: _columns(
        tables, x, *first_order(x, alphas, kappas, rates, start, t, caputo)
    )


def dying(rng, alpha):
    """A source, and deaths at a rate of up to 1e5 that varies in x."""
    rate, least, kappa = 10 ** rng.uniform([0, -2, -2], [5, 0, 0])
    equation = {
        "kappa": kappa,
        "decay": f"{rate} * ({least} + x^2)",
        "source": rate / 2,
        "initial": 1,
    }
    (tables, caputo), x = (
        _reacting(rng, 10 ** rng.uniform(-1.5, 0.5), equation),
        np.arange(3001) / 3000,
    )
    data = [alpha], [kappa], [[rate * (least + x**2)]], [1 + 0 * x]
    return tables, lambda t: _columns(tables, x, *first_order(x, *data, t, caputo, rate / 2))


def growth(rng, alpha):
    """A front that invades: Fisher's, with deaths at the rate a u; or Allen–Cahn's, with a u²."""
    a, kappa, height, power = (
        rng.uniform(1, 3),
        10 ** rng.uniform(-2.5, -1.3),
        rng.uniform(0.05, 1),
        int(rng.integers(1, 3)),
    )
    equation = {"kappa": kappa, "source": f"{a} * u", "decay": f"{a} * u^{power}"}
    equation["initial"] = f"{height} * cos(pi*x/2)^12"
    tables, caputo = _reacting(rng, rng.uniform(0.3, 3), equation)
    return tables, _smooth(
        tables,
        caputo,
        [alpha],
        [kappa],
        lambda u: (a * u, a * u**power),
        lambda x: [height * np.cos(np.pi * x / 2) ** 12],
    )


def meeting(rng, alpha):
    """A + B → C, from the two ends."""
    rate, kappas = 10 ** rng.uniform(0, 1.2), [*10 ** rng.uniform(-2, -0.7, 2), 0.003]
    starts = {"A": "cos(pi*x/2)^6", "B": "sin(pi*x/2)^6 / 2", "C": 0}
    species = {
        name: {"kappa": k, "initial": u}
        for (name, u), k in zip(starts.items(), kappas, strict=True)
    }
    tables, caputo = _reacting(rng, rng.uniform(0.3, 3), {}, species, [("A + B -> C", rate)])

    def kinetics(u):
        return rate * np.array([0 * u[0], 0 * u[0], u[0] * u[1]]), rate * np.array(
            [u[1], u[0], 0 * u[0]]
        )

    def initial(x):
        return [np.cos(np.pi * x / 2) ** 6, np.sin(np.pi * x / 2) ** 6 / 2, 0 * x]

    return tables, _smooth(tables, caputo, [alpha] * 3, kappas, kinetics, initial)


def layered(rng, alpha):
    """Two media with a membrane between them, which need not lie on a node."""
    edge, p, kappa, theta = (
        round(rng.uniform(0.2, 0.8), 1),
        *10 ** rng.uniform([-1, -1, -0.7], [2, 0.5, 0.5]),
    )
    x = np.union1d((np.arange(4001) / 4000).round(9), [edge + 1e-6])
    line = Line(
        x,
        lambda x: np.select([x < edge, x < edge + 1e-6], [kappa, p * 1e-6], 1),
        np.zeros_like,
        (0, np.inf),
    )
    line.volumes = line.integrals(lambda x: np.where(x < edge, theta, 1))
    inside = line.volumes * (x <= edge)
    tables = {
        "mesh": {
            "shape": "interval",
            "cells": int(10 ** rng.uniform(1, 2.3)),
            "degree": 1 + (rng.random() < 0.25),
        },
        "regions": {"left": f"x < {edge}"},
        "equation": {
            "kappa": {"left": kappa, "default": 1},
            "capacity": {"left": theta, "default": 1},
            "initial": f"x < {edge}",
        },
        "boundary": {
            "skin": {"membrane": p, "between": ["left", "default"]},
            "xmin": "zero-flux",
            "xmax": "absorbing",
        },
        "time": {
            "end": _end(rng, alpha, 1 / (theta * edge * (1 / p + 1 - edge + edge / kappa / 3)))
        },
        "output": {"masses": ["left"], "fluxes": ["skin"]},
    }

    def truth(t):
        u, (_, right, _) = line.solve(alpha, inside, t)
        found = {"mass": line.volumes @ u, "mass_left": inside @ u, "outflow_xmax": right}
        return _own(
            found
            | {
                "crossed_skin": inside.sum() - inside @ u,
            }
        )

    return tables, truth


def uneven(rng, alpha):
    """An α that jumps at a place which need not be a node, or that varies smoothly."""
    other, edge = round(rng.uniform(0.25, 1), 2), round(rng.uniform(0.2, 0.8), 1)
    smooth, kappa, slope = rng.random() < 0.4, 10 ** rng.uniform(-1, 0.5), rng.uniform(-2, 2)
    x, ends = (np.arange(4001) / 4000).round(9), (0, rng.choice([0, 2, np.inf]))
    line = Line(x, lambda x: np.where(x < edge, kappa, 1), lambda x: slope * x, ends)
    sides = x + np.array([[-1e-9], [1e-9]])
    alphas = other + (alpha - other) * (sides if smooth else sides > edge)
    centre = rng.uniform(0.2, 0.8)
    masses = line.integrals(lambda x: 0.2 + np.exp(-(((x - centre) / 0.2) ** 2)))
    tables = {
        "mesh": {"shape": "interval", "cells": int(10 ** rng.uniform(1, 2.3))},
        "regions": {"left": f"x < {edge}"},
        "equation": {
            "alpha": f"{other} + {alpha - other}*x"
            if smooth
            else {"left": other, "default": alpha},
            "kappa": {"left": kappa, "default": 1},
            "potential": f"{slope}*x",
            "initial": f"0.2 + exp(-((x - {centre})/0.2)^2)",
        },
        "boundary": {"xmin": "zero-flux", "xmax": _wall(ends[1])},
        "time": {"end": 10 ** rng.uniform(-1.5, 0.7 if max(alpha, other) > 0.9 else 4)},
        "output": {"masses": ["left"], "probes": {"a": [rng.uniform(0.1, 0.9)]}},
    }
    tables["mesh"]["degree"] = 1 + (rng.random() < 0.25)

    def truth(t):
        u, (_, right, flux) = line.solve(alphas, masses, t)
        mass, first = line.volumes @ u, line.volumes * x @ u
        left, last = line.integrals(lambda x: 1.0 * (x < edge)), x.searchsorted(edge)
        found = {"mass": mass, "mean_x": first / mass}
        found["var_x"] = line.volumes * x**2 @ u / mass - found["mean_x"] ** 2
        found["mass_left"] = left @ u + left[last] * (2 * u[last - 1] - u[last - 2] - u[last])
        found["probe_a"] = line.point(tables["output"]["probes"]["a"][0]) @ u
        return _own(found | ({"outflow_xmax": right, "flux_xmax": flux} if ends[1] else {}))

    return tables, truth
