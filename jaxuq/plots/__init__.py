"""Matplotlib figures. Each takes a result and an optional `ax`, and returns the axes."""

from ._output import density, failure_curve, histogram
from ._surfaces import convergence, design, residuals

__all__ = [
    "convergence",
    "density",
    "design",
    "failure_curve",
    "histogram",
    "residuals",
]
