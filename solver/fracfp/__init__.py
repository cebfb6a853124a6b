"""A FEniCSx solver for the time-fractional Fokker–Planck equation

    ∂t u − ∇·(κ ∇ ∂t^(1−α) u − F ∂t^(1−α) u) = f.

The names in `__all__` are the public interface; the modules behind them may change.
"""

# ruff: noqa: E402
from importlib.metadata import version as _version

from fracfp.base.environment import require_stack as _require_stack

_require_stack()

from fracfp.base.errors import FracfpError, InputError, Interrupted, OutputError, SolverError
from fracfp.domain.domain import Domain
from fracfp.domain.files import read_mesh
from fracfp.domain.shapes import box, interval, rectangle
from fracfp.fitting.api import fit
from fracfp.fitting.search import Fitted
from fracfp.fitting.task import Curve
from fracfp.model.boundary import (
    Absorbing,
    Influx,
    Membrane,
    Open,
    Periodic,
    Reactive,
    Value,
    ZeroFlux,
)
from fracfp.model.problem import Method, PointMass, PointSource, Problem
from fracfp.model.reactions import Reaction
from fracfp.model.species import Species
from fracfp.results.loading import Stored, load
from fracfp.results.output import Output
from fracfp.run.api import Result, State, march, solve, steady
from fracfp.time.grids import Adaptive, Graded, Nodes

__version__ = _version("fracfp")

__all__ = [
    "Absorbing",
    "Adaptive",
    "Curve",
    "Domain",
    "Fitted",
    "FracfpError",
    "Graded",
    "Influx",
    "InputError",
    "Interrupted",
    "Membrane",
    "Method",
    "Nodes",
    "Open",
    "Output",
    "OutputError",
    "Periodic",
    "PointMass",
    "PointSource",
    "Problem",
    "Reaction",
    "Reactive",
    "Result",
    "SolverError",
    "Species",
    "State",
    "Stored",
    "Value",
    "ZeroFlux",
    "box",
    "fit",
    "interval",
    "load",
    "march",
    "read_mesh",
    "rectangle",
    "solve",
    "steady",
]
