"""Differentiable surrogates for uncertainty quantification of mesh-based simulations."""

import importlib
from typing import Any

from . import designs, models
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
from ._surrogates.order import verify_order
from ._surrogates.polynomial import Polynomial
from ._surrogates.rational import Rational
from ._surrogates.richardson import Richardson
from ._surrogates.surrogate import Surrogate, fit
from .designs import Design
from ._intervals import Autodiff, Balanced, CauchyDeviates, OneAtATime, bounds, denoise
from ._sensitivity.local import local_sensitivity

__version__ = "0.1.0"

__all__ = ["local_sensitivity", "Autodiff", "Balanced", "CauchyDeviates", "OneAtATime", "bounds", "denoise", 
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
    "designs",
    "evaluate",
    "failure_probability",
    "fit",
    "load",
    "models",
    "propagate",
    "save",
    "verify_order",
]


def __getattr__(name: str) -> Any:
    # Matplotlib is slow to import, so it loads on the first use of `jaxuq.plots`.
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
