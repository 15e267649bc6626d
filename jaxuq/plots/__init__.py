"""Matplotlib figures. Each takes a result and an optional `ax`, and returns the axes."""

from ._convergence import convergence
from ._indices import sobol_indices
from ._lattices import elements, failure_region, surface
from ._levels import levels
from ._output import budget, density, failure_curve, histogram
from ._surfaces import design, residuals
from ._tornado import tornado

__all__ = [
    "budget",
    "convergence",
    "density",
    "design",
    "elements",
    "failure_curve",
    "failure_region",
    "histogram",
    "levels",
    "residuals",
    "sobol_indices",
    "surface",
    "tornado",
]
