"""Results show their numbers."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxuq._display import show_fields


class Result(eqx.Module):
    value: jax.Array
    interval: tuple
    absent: None = None
    _private: int = 7
    hidden: int = eqx.field(repr=False, default=8)

    @property
    def sign(self):
        return "positive" if np.all(self.value > 0) else "negative"

    def __repr__(self):
        return show_fields(self, "sign")


def test_numbers_stand_in_place_of_shapes():
    shown = repr(Result(jnp.array(1e-25 / 3), (np.float32(0.5), jnp.arange(2))))
    assert shown == "Result(value=3.33333e-26, interval=(0.5, [0, 1]), sign='positive')"


def test_a_large_field_shows_its_ends():
    shown = repr(Result(np.arange(10.0**6).reshape(1000, -1), ()))
    assert "999999" in shown
    assert len(shown) < 500


def test_a_traced_result_shows_its_shapes():
    shown = []
    jax.eval_shape(lambda x: shown.append(repr(Result(x, ()))), jnp.ones(3))
    assert shown == ["Result(value=f64[3], interval=())"]


def test_a_named_tuple():
    class Pair(NamedTuple):
        budget: dict

        __repr__ = show_fields

    assert repr(Pair({"mesh": jnp.array(0.25)})) == "Pair(budget={'mesh': 0.25})"
