"""The options that speed up a CPU's kernels must not change their numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxuq._sampling.stages import tuned_jit

NAMES = (
    "sin cos tan arcsin arccos sinh cosh tanh arcsinh arctanh exp exp2 expm1 log log1p"
)
FUNCTIONS = [
    *(getattr(jnp, name) for name in [*NAMES.split(), "sqrt", "cbrt", "rint"]),
    *(getattr(special, name) for name in ("erf", "erfc", "erfinv", "expit", "gammaln")),
    lambda x: x ** (1 - x),
]
ANGLES = [jnp.arctan, lambda x: jnp.arctan2(x, 1.0), lambda x: jnp.log(1 + 1j * x).imag]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_in_wide_vectors(dtype):
    x = np.linspace(0.05, 0.9, 4096, dtype=dtype)
    for angle in ANGLES:
        found = tuned_jit(lambda x, f=angle: 2 * f(x) + x)(x)
        assert_allclose(found, 2 * np.arctan(x) + x, rtol=1e-5)

    def each(x):
        return [2 * function(x) + 9 for function in FUNCTIONS]

    assert_allclose(tuned_jit(each)(x), each(x), rtol=1e-5)


@pytest.mark.slow
def test_the_mean_of_an_arctangent(python):
    script = """
import jax, jax.numpy as jnp, jaxuq as uq
inputs, key = uq.Inputs({"a": uq.Uniform(0, 1)}), jax.random.key(0)
print(uq.propagate(lambda x: jnp.arctan(x[0]), inputs, key=key).mean)
"""
    assert_allclose(float(python("-c", script)), np.pi / 4 - np.log(2) / 2, rtol=1e-5)
