import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxuq._numerics.autodiff import uses_forward


def looped(a):
    def unfinished(root):
        return jnp.abs(root * root - a) > 1e-14 * a

    return jax.lax.while_loop(unfinished, lambda root: (root + a / root) / 2, a)


@jax.custom_vjp
def ruled(a):
    return jnp.sqrt(a)


ruled.defvjp(lambda a: (jnp.sqrt(a), a), lambda a, t: (t / (2 * jnp.sqrt(a)),))


def solved(adjoint):
    def decay(rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, 1, 0.1, 1.0, rate, adjoint=adjoint
        ).ys[0]

    return decay


@pytest.mark.parametrize(
    ("function", "forward", "reverse"),
    [
        (jnp.sqrt, True, True),
        (looped, True, False),
        (ruled, False, True),
        (jax.jit(ruled), False, True),
        *(
            pytest.param(solved(adjoint), *modes, marks=pytest.mark.slow)
            for adjoint, *modes in [
                (diffrax.RecursiveCheckpointAdjoint(), False, True),
                (diffrax.BacksolveAdjoint(), False, True),
                (diffrax.ForwardMode(), True, False),
                (diffrax.DirectAdjoint(), True, True),
            ]
        ),
    ],
)
def test_the_preferred_mode_is_taken_if_it_exists(function, forward, reverse):
    a = jnp.array(2.0)
    assert uses_forward(function, a, prefer=True, refusal="") == forward
    assert uses_forward(function, a, prefer=False, refusal="") != reverse


def test_a_function_with_neither_mode_is_refused():
    def host(a):
        return jax.pure_callback(np.sqrt, a, a)

    for function in (host, lambda a: looped(ruled(a))):
        with pytest.raises(ValueError, match=r"^Use another\. JAX said: \w"):
            uses_forward(function, jnp.array(2.0), prefer=True, refusal="Use another.")


def test_a_fault_of_the_function_is_its_own():
    with pytest.raises(KeyError):
        uses_forward(lambda a: {}["b"], jnp.array(2.0), prefer=True, refusal="")
