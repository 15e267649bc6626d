"""Assembly of two-node elements on a line."""

import numpy as np
from scipy import linalg


def solve_chain(
    left: np.ndarray, coupling: np.ndarray, right: np.ndarray, load: np.ndarray
) -> np.ndarray:
    """The n + 1 nodal values of n elements [[left, coupling], [coupling, right]]."""
    bands = np.zeros((3, len(load)), dtype=coupling.dtype)
    bands[0, 1:] = bands[2, :-1] = coupling
    bands[1, :-1] += left
    bands[1, 1:] += right
    return linalg.solve_banded((1, 1), bands, load)


def second_difference(wavenumber: float | np.ndarray, h: float) -> float | np.ndarray:
    """The eigenvalue of the central difference for -u'' on a sine. At h = 0 it is k²."""
    return (wavenumber * np.sinc(wavenumber * h / (2 * np.pi))) ** 2
