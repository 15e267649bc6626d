"""Local sensitivity against closed forms, and its plot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bars import KAMMER, exact_bar
from common import figure
from numpy.testing import assert_allclose

import jaxuq as uq

ONE = uq.Inputs({"a": uq.Normal(4, 0.5)})


def test_bar():
    result = uq.local_sensitivity(exact_bar, KAMMER)
    powers = np.array([0.5, -0.5, -1])
    assert_allclose(result.gradient, 15351.1152 * powers / KAMMER.mean, rtol=1e-8)
    assert_allclose(result.scaled, 153.511152 * powers, rtol=1e-8)
    assert_allclose(result.std, 153.511152 * np.sqrt(1.5), rtol=1e-8)
    assert str(result).splitlines()[1].split()[0] == "L"


def test_vector_output_of_correlated_lognormals():
    each = uq.LogNormal(1, 1)
    inputs = uq.Inputs({"a": each, "b": each}, [[1, -0.6], [-0.6, 1]])
    matrix, pearson = np.array([[1.0, 1], [1, -1], [0, 0]]), 2**-0.6 - 1
    result = uq.local_sensitivity(lambda x: matrix @ x, inputs)
    assert_allclose(result.gradient, matrix)
    assert_allclose(result.std**2, [2 + 2 * pearson, 2 - 2 * pearson, 0], rtol=1e-8)


def test_models_with_only_one_mode_of_autodiff():
    def root(x):
        return jax.lax.while_loop(
            lambda r: abs(r * r - x[0]) > 1e-14, lambda r: (r + x[0] / r) / 2, x[0]
        )

    twice = jax.custom_vjp(lambda x: jnp.tile(x, 2))
    twice.defvjp(lambda x: (twice(x), None), lambda _, g: (g.sum(keepdims=True),))
    assert_allclose(uq.local_sensitivity(root, ONE).gradient, [0.25])
    assert_allclose(uq.local_sensitivity(twice, ONE).gradient, [[1], [1]])
    assert_allclose(uq.bounds(root, [4], 0.1).spread, 0.025)
    assert_allclose(uq.bounds(twice, [4], 0.1).spread, [0.1, 0.1])


def test_jit_vmap_and_grad():
    def std(mean):
        inputs = uq.Inputs({"a": uq.Normal(mean, 0.5)})
        return uq.local_sensitivity(lambda x: x[0] ** 3, inputs).std

    assert_allclose(jax.jit(jax.vmap(jax.grad(std)))(jnp.array([1.0, 2.0])), [3, 6])


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (lambda x: float(x[0]), ONE, "cannot trace"),
        (jnp.sum, uq.Inputs({"n": uq.Discrete([1, 4])}), "'n' is discrete"),
        (jnp.sum, uq.Inputs({"t": uq.StudentT(2)}), "tails of 't' are too heavy"),
        (lambda x: jnp.log(-x[0]), ONE, "NaN or infinity at the mean"),
        (lambda x: jnp.sqrt(x[0] - 4), ONE, "infinite for 'a'"),
        (lambda x: jnp.outer(x, x), ONE, "scalar or 1-D"),
        (jnp.sum, [4.0], "inputs must be"),
    ],
)
def test_bad_input(model, inputs, message):
    with pytest.raises(ValueError, match=message):
        uq.local_sensitivity(model, inputs)


def test_tornado(key):
    inputs = uq.Inputs({name: uq.Normal(0, 1) for name in ("a", "$b^$", "c")})
    matrix = np.array([[9.0, 0, 0], [1, -3, 2]])
    result = uq.local_sensitivity(lambda x: matrix @ x + 5, inputs)
    ax = uq.plots.tornado(result, ax=figure(), output=1, most=2)
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$b^\$", "c"]
    assert [(bar.get_x(), bar.get_width()) for bar in ax.containers[1]] == [
        (5, -3),
        (5, 2),
    ]

    box = (lambda x: matrix[1] @ x, np.zeros(3), 2)
    ax = uq.plots.tornado(uq.bounds(*box, method=uq.OneAtATime()), ax=figure())
    assert [bar.get_width() for bar in ax.containers[1]] == [-6, 4, 2]
    with pytest.raises(ValueError, match="other than CauchyDeviates"):
        uq.plots.tornado(uq.bounds(*box, method=uq.CauchyDeviates(9), key=key))
