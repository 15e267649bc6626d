"""The families on which the method may be tuned."""

from . import modes, noisy, peaks, piecewise, smooth

FAMILIES = [
    *smooth.FAMILIES,
    *piecewise.FAMILIES,
    *modes.FAMILIES,
    *peaks.FAMILIES,
    *noisy.FAMILIES,
]
