"""Matplotlib figures. Each takes a result and an optional `ax`, and returns the axes."""

from ._lattices import elements, failure_region, surface
from ._output import density, failure_curve, histogram
from ._surfaces import convergence, design, residuals

__all__ = [
    "convergence",
    "density",
    "design",
    "elements",
    "failure_curve",
    "failure_region",
    "histogram",
    "residuals",
    "surface",
]
