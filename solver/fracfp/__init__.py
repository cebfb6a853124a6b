"""A FEniCSx solver for the time-fractional Fokker–Planck equation

    ∂t u − ∇·(κ ∇ ∂t^(1−α) u − F ∂t^(1−α) u) = f.

The names in `__all__` are the public interface; the modules behind them may change.
"""

# ruff: noqa: E402
from importlib.metadata import version as _version

from fracfp.base.environment import require_stack as _require_stack

_require_stack()

from fracfp.base.errors import FracfpError, InputError, Interrupted, OutputError, SolverError
from fracfp.case.running import run
from fracfp.domain.domain import Domain
from fracfp.domain.files import read_mesh
from fracfp.domain.shapes import box, interval, rectangle
from fracfp.domain.unstructured import ball, disc, polygon
from fracfp.fitting.api import fit
from fracfp.fitting.fitted import Fitted
from fracfp.fitting.measurements import Curve, Film, Profile
from fracfp.measured.masks import from_mask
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
from fracfp.results.loading import load
from fracfp.results.output import Output
from fracfp.results.stored import Stored
from fracfp.runs.api import march, solve, steady
from fracfp.runs.result import Result, State
from fracfp.time.grids import Adaptive, Graded, Nodes

__version__ = _version("fracfp")

__all__ = [
    "Absorbing",
    "Adaptive",
    "Curve",
    "Domain",
    "Film",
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
    "Profile",
    "Reaction",
    "Reactive",
    "Result",
    "SolverError",
    "Species",
    "State",
    "Stored",
    "Value",
    "ZeroFlux",
    "ball",
    "box",
    "disc",
    "fit",
    "from_mask",
    "interval",
    "load",
    "march",
    "polygon",
    "read_mesh",
    "rectangle",
    "run",
    "solve",
    "steady",
]
