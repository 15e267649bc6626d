"""A fixed-free bar of linear elements, as a solver in plain NumPy."""

import numpy as np


def third_frequency(x: np.ndarray, h: float) -> float:
    """The third axial frequency on 1 / h elements, in five zones of falling size."""
    modulus, density, length = x
    each = round(1 / h / 5)
    sizes = length * np.repeat([5, 4, 3, 2, 1], each) / (15 * each)
    stiffness, mass = np.zeros((2, len(sizes) + 1, len(sizes) + 1))
    for i, size in enumerate(sizes):
        stiffness[i : i + 2, i : i + 2] += modulus / size * np.array([[1, -1], [-1, 1]])
        mass[i : i + 2, i : i + 2] += density * size / 6 * np.array([[2, 1], [1, 2]])
    root = np.linalg.inv(np.linalg.cholesky(mass[1:, 1:]))
    eigenvalues = np.linalg.eigvalsh(root @ stiffness[1:, 1:] @ root.T)
    return np.sqrt(eigenvalues[2]) / (2 * np.pi)
