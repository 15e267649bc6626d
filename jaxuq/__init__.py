"""Differentiable surrogates for uncertainty quantification of mesh-based simulations."""

import importlib
from typing import Any

from . import designs, models
from ._assess.lattices import climb_lattice, refine_lattice
from ._errors import JaxuqWarning
from ._inputs.closed_form import (
    Exponential,
    Gumbel,
    LogNormal,
    Normal,
    Triangular,
    Uniform,
    Weibull,
)
from ._inputs.distribution import Distribution
from ._inputs.gamma_beta import Beta, Gamma
from ._inputs.inputs import Inputs
from ._inputs.truncated import TruncatedNormal
from ._reliability.estimate import Estimate
from ._reliability.failure import failure_probability
from ._runs.evaluate import evaluate
from ._runs.runs import Runs
from ._sampling.latin import LatinHypercube
from ._sampling.monte_carlo import MonteCarlo
from ._sampling.propagate import Propagation, propagate
from ._sampling.sobol import Sobol
from ._surrogates.files import load, save
from ._surrogates.lattice import Lattice
from ._surrogates.order import verify_order
from ._surrogates.polynomial import Polynomial
from ._surrogates.rational import Rational
from ._surrogates.richardson import Richardson
from ._surrogates.surrogate import Surrogate, fit
from .designs import Design

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "Design",
    "Distribution",
    "Estimate",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Inputs",
    "JaxuqWarning",
    "LatinHypercube",
    "Lattice",
    "LogNormal",
    "MonteCarlo",
    "Normal",
    "Polynomial",
    "Propagation",
    "Rational",
    "Richardson",
    "Runs",
    "Sobol",
    "Surrogate",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "climb_lattice",
    "designs",
    "evaluate",
    "failure_probability",
    "fit",
    "load",
    "models",
    "propagate",
    "refine_lattice",
    "save",
    "verify_order",
]


def __getattr__(name: str) -> Any:
    # Matplotlib is slow to import, so it loads on the first use of `jaxuq.plots`.
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
