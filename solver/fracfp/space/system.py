"""All the species of a problem, as the one system that a run advances. All is collective.

A problem without species has one, whose name is empty. A vector of the system holds the unknowns
of the first species, then those of the second, and so on.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from fracfp.base import ram
from fracfp.base.algebra import Operator
from fracfp.coefficients.sequences import GOLDEN
from fracfp.coefficients.timeline import Timeline
from fracfp.domain.domain import cell_count
from fracfp.domain.measures import lattice_axes
from fracfp.linear.coordinates import Coordinates
from fracfp.linear.multigrid import Lattice
from fracfp.model.species import qualified
from fracfp.space.discretisation import Discretisation
from fracfp.space.elements import diffusion
from fracfp.space.kinetics import Kinetics
from fracfp.space.samples import DataSamples
from fracfp.time.kernel import Kernel, mean_exponent

type Solved = fem.Function | dict[str, fem.Function]
"""The solution as the user gets it: one Function, or one for each species by name."""


class System:
    """The discretised `species`, which share a mesh, a space and the times at which data jump.

    Attributes:
        kinetics: The terms that couple the species node by node, or None for one linear species,
            which needs no Newton's method.
        kernel: The kernel that needs the most graded steps.
        exponent: Some species may change like t^exponent at the start.
        first_exponent: The largest exponent near t = 0, whose linear steps oscillate the most.
        timelines: By key, the jumps and the variation in time of each field that varies.
        earliest: The first time at which the coefficients are sampled (see `DataSamples`).
    """

    def __init__(self, species: Sequence[Discretisation]) -> None:
        first, samples = species[0], [part.samples for part in species]
        self.species, self.names = list(species), [part.data.name for part in species]
        self.comm, self.space, self.prolongation = first.comm, first.space, first.prolongation
        self.jumps, self.within = first.jumps, first.within
        self.volume, self.width = first.volume, first.width
        self.kinetics = (
            Kinetics([part.data for part in species], GOLDEN * samples[0].end)
            if first.data.coupled
            else None
        )
        self.kernel, self.timelines = slowest_kernel(samples), all_timelines(samples)
        self.exponent = min(part.exponent for part in species)
        self.first_exponent = max(k.first_exponent for p in species for k in p.kernels.members)
        self.earliest = max(own.earliest for own in samples)
        self.unknowns = len(species) * self.space.unknowns

    @property
    def averaged(self) -> Sequence[float]:
        """As for a `Discretisation`."""
        return self.species[0].averaged

    @averaged.setter
    def averaged(self, window: Sequence[float]) -> None:
        for part in self.species:
            part.averaged = window

    def description(self) -> dict[str, Any]:
        """Return its entries for a run's summary.

        A node at which u jumps counts as one unknown. An infinite Péclet number is given as None.
        """
        alphas = {part.data.name: part.data.waits.description() for part in self.species}
        peclet = max(part.samples.peclet for part in self.species)
        return (
            ({"alpha": alphas, "species": self.names} if self.names[0] else {"alpha": alphas[""]})
            | {
                "unknowns": len(self.species) * self.space.whole.unknowns,
                "degree": self.space.degree,
                "ranks": self.comm.size,
                "peclet": peclet if peclet < np.inf else None,
            }
            | ({"curved": True} if self.space.mesh.geometry.cmaps[0].degree > 1 else {})
        )

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the signs of the data guarantee that no species is ever negative."""
        return all(part.samples.nonnegative for part in self.species)

    def split(self, X: np.ndarray) -> list[np.ndarray]:
        """Return views of each species' part of a vector, or of the rows of an array."""
        size = X.shape[-1] // len(self.species)
        return [X[..., i * size : (i + 1) * size] for i in range(len(self.species))]

    def squares(self, coordinates: Coordinates, X: np.ndarray) -> np.ndarray:
        """Return the squared L2 norm of each species (first axis) in each row of X."""
        parts = zip(self.species, self.split(X), strict=True)
        return abs(np.array([coordinates.energies(part.M, rows) for part, rows in parts]))

    def function(self, U: np.ndarray) -> Solved:
        """Return u for these nodal values."""
        functions = [self.prolongation.function(values) for values in self.split(U)]
        for name, function in zip(self.names, functions, strict=True):
            function.name = name or function.name
        return dict(zip(self.names, functions, strict=True)) if self.names[0] else functions[0]

    def lattice(self) -> Lattice | None:
        """Tell where the unknowns lie, if geometric multigrid suits the system."""
        data, space, count = self.species[0].data, self.space, len(self.species)
        even = all(part.samples.diffuses_evenly for part in self.species if part.data.diffuses)
        if data.period or not even or not (axes := lattice_axes(space.mesh)):
            return None
        return Lattice(axes, space.V.tabulate_dof_coordinates()[: space.size], space.degree, count)

    def laplacian(self) -> Operator:
        """Assemble ⟨∇u, ∇v⟩, with as much of the mass matrix as makes it regular."""
        space, first = self.space, self.species[0]
        matrix = space.matrix(space.integral(diffusion(1, space.u, space.v)), like=first.mass)
        return Operator([(1.0, matrix)]) + self.width**-2 * first.M

    def boundary_jumps(self, t0: float, t1: float) -> bool:
        """Tell whether any wall's values jump at the start of this step."""
        return any(part.boundary_jumps(t0, t1) for part in self.species)

    def precompute(self, nodes: np.ndarray) -> None:
        for part in self.species:
            part.precompute(nodes)

    def deviation(self, t0: float, t1: float) -> float:
        """Return how far any datum is from linear in t over a step, relative to its size."""
        traces = (trace for line in self.timelines.values() for trace in line.traces)
        return max((trace.deviation(t0, t1) for trace in traces), default=0.0)

    def bytes_needed(self, growth: float) -> float:
        """Estimate the peak memory of a run on a mesh with `growth` times as many cells."""
        space = self.space
        cells, nodes = growth * cell_count(space.mesh), growth * space.unknowns
        return ram.needed(cells, nodes, space.dim, space.degree, len(self.species))


def slowest_kernel(samples: Sequence[DataSamples]) -> Kernel:
    kernels = (kernel for own in samples for kernel in own.data.kernels.members)
    return min(kernels, key=lambda k: mean_exponent(k, samples[0].end))


def all_timelines(samples: Sequence[DataSamples]) -> dict[str, Timeline]:
    return {qualified(s.data.name, key): line for s in samples for key, line in s.timelines.items()}
