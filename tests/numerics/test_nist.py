"""The least-squares core against NIST's certified values."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxuq._numerics.linear import factor, least_squares
from jaxuq._numerics.marquardt import marquardt


def read(data, name):
    lines = (data / "nist-strd" / f"{name}.dat").read_text().splitlines()
    rows = [
        line.replace("=", "").split()
        for line in lines
        if re.match(r"\s*[bB]\d+\s+[=\d-]", line)
    ]
    return np.array([row[1:] for row in rows], float), np.loadtxt(lines[60:])


@pytest.mark.parametrize(
    "name", ["Filip", "Longley", "Pontius", "Wampler1", "Wampler4"]
)
def test_linear(data, name):
    certified, table = read(data, name)
    y, x = table[:, 0], table[:, 1:]
    matrix = (
        np.c_[np.ones(len(y)), x]
        if name == "Longley"
        else x ** np.arange(len(certified))
    )
    found = least_squares(jnp.asarray(matrix), jnp.asarray(y))
    assert_allclose(found, certified[:, 0], rtol=1e-6)
    sigma = np.linalg.norm(y - matrix @ found) / np.sqrt(len(y) - len(found))
    errors = sigma * np.linalg.norm(factor(jnp.asarray(matrix)).root, axis=1)
    assert_allclose(
        errors, certified[:, 1], rtol=1e-6, atol=1e-8 * (name == "Wampler1")
    )


def rational(b, table):
    y, x = table.T
    if len(b) == 4:
        return b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]) - y
    top, bottom = jnp.split(b, [len(b) // 2 + 1])
    return jnp.polyval(top[::-1], x) / (1 + x * jnp.polyval(bottom[::-1], x)) - y


@pytest.mark.parametrize(
    "name",
    [
        "MGH09",
        "Thurber",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("Hahn1", "Kirby2")),
    ],
)
def test_nonlinear_from_both_starts(data, name):
    values, table = read(data, name)
    for start in values.T[:2]:
        found, converged = marquardt(rational, jnp.asarray(start), jnp.asarray(table))
        assert converged
        assert_allclose(found, values[:, 2], rtol=1e-6)


def test_a_search_that_cannot_end_is_reported():
    assert not marquardt(lambda b, _: jnp.sqrt(b - 5), jnp.ones(1))[1]
