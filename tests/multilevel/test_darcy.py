"""The worked example's solver, against flows that are known exactly."""

import darcy
import jax
import numpy as np
from numpy.testing import assert_allclose


def test_layers_in_series_and_in_parallel_and_their_product():
    first, second = np.random.default_rng(0).lognormal(size=(2, 8))
    outflow = jax.jit(darcy.outflow)
    for along, across in ((first, np.ones(8)), (np.ones(8), second), (first, second)):
        exact = across.mean() / np.mean(1 / along)
        assert_allclose(outflow(np.outer(along, across)), exact, rtol=1e-6)


def test_flow_round_an_obstacle_matches_a_dense_solve():
    k = np.random.default_rng(1).lognormal(size=(8, 8))
    matrix = np.zeros((8, 8, 8, 8))
    for cell in np.ndindex(8, 8):
        matrix[*cell, *cell] += 2 * k[cell] * (cell[0] in (0, 7))
        for other in np.ndindex(8, 8):
            if np.abs(np.subtract(cell, other)).sum() == 1:
                face = 2 / (1 / k[cell] + 1 / k[other])
                matrix[*cell, *cell] += face
                matrix[*cell, *other] -= face
    pressure = np.linalg.solve(matrix.reshape(64, 64), np.r_[2 * k[0], np.zeros(56)])
    assert_allclose(jax.jit(darcy.outflow)(k), 2 * k[-1] @ pressure[-8:], rtol=1e-6)
