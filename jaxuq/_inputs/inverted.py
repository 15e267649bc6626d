"""Distributions whose quantile is found by iteration, and tabulated for sampling."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._errors import known
from .distribution import Distribution, Values
from .special import normal_tails

# The table covers normal scores this large, which no sampler or estimator passes.
_MOST_SCORE = 10.0
_PIECES = 128
_TERMS = 10


class InvertedDistribution(Distribution):
    """A distribution with a log-concave density in some coordinate v(x).

    Both log tails are then concave in v, so Newton's method converges from any start.
    """

    @abc.abstractmethod
    def _coordinate(self, x: Values) -> Values:
        """v(x), increasing."""

    @abc.abstractmethod
    def _value(self, v: Values) -> Values:
        """x(v)."""

    @abc.abstractmethod
    def _log_weight(self, v: Values) -> Values:
        """The log density of v."""

    @abc.abstractmethod
    def _log_tails(self, v: Values) -> tuple[Values, Values]:
        """log P(V < v) and log P(V > v)."""

    @abc.abstractmethod
    def _search(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        """A first guess for the quantile in v, and a lower and an upper limit."""

    def tails(self, x: Values) -> tuple[Values, Values]:
        log_p, log_q = self._log_tails(self._coordinate(x))
        return jnp.exp(log_p), jnp.exp(log_q)

    def inverse_tails(self, p: Values, q: Values) -> Values:
        return self._value(self._solve(p, q))

    def _solve(self, p: Values, q: Values) -> Values:
        low = p < q
        target = jnp.log(jnp.where(low, p, q))
        start, least, most = lax.stop_gradient(self._search(p, q))
        eps = jnp.finfo(p.dtype).eps

        def residual(v: Array) -> Array:
            return jnp.where(low, *self._log_tails(v)) - target

        def newton(function: Callable[[Array], Array], v: Array) -> Array:
            def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
                v, _, count = state
                miss = function(v)
                move = miss * jnp.exp(miss + target - self._log_weight(v))
                move = jnp.where(jnp.isfinite(move), jnp.where(low, -move, move), 0)
                new = jnp.clip(v + move, least, most)
                busy = (jnp.abs(miss) > eps**0.5) & (jnp.abs(new - v) > eps * abs(v))
                return new, busy.any(), count + 1

            state = (v, jnp.array(True), 0)
            return lax.while_loop(lambda s: s[1] & (s[2] < 100), step, state)[0]

        start = jnp.clip(jnp.broadcast_to(start, p.shape), least, most).astype(p.dtype)
        return lax.custom_root(
            residual, start, newton, lambda slope, y: y / slope(jnp.ones_like(y))
        )

    def sampling_map(self) -> Callable[[Array], Array]:
        return self.tabulated().sampling_map()

    def tabulated(self) -> "Tabulated":
        """The distribution with its table, which is built once and not in every kernel."""
        table, accurate = self._table()
        return Tabulated(self, table, None if known(accurate) else accurate)

    @eqx.filter_jit
    def _table(self) -> tuple[Float[Array, "terms pieces *batch"], Bool[Array, ""]]:
        dtype = jnp.result_type(float)
        nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
        scores = (2 * np.arange(_PIECES) + 1 + nodes[:, None]) / _PIECES - 1
        scores = scores.reshape(*scores.shape, *[1] * len(self.batch_shape))
        values = self._solve(*normal_tails(self._argument(_MOST_SCORE * scores)))
        analysis = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _TERMS - 1))
        table = jnp.tensordot(analysis.astype(dtype), values, 1, precision="highest")
        eps = jnp.finfo(dtype).eps
        allowed = 8 * eps**0.5 * jnp.abs(table[1]) + 64 * eps * jnp.abs(table[0])
        return table, jnp.all(jnp.abs(table[-2:]) <= allowed)


class Tabulated(eqx.Module):
    """Piecewise Chebyshev interpolation of v(z), so that sampling needs no search.

    Where the last coefficients show that the table is too coarse, as they do for extreme
    shapes, each sample is solved for after all. `accurate` is None if known to be true.
    """

    distribution: InvertedDistribution
    table: Float[Array, "terms pieces *batch"]
    accurate: Bool[Array, ""] | None

    def _interpolate(self, z: Array) -> Array:
        position = (jnp.clip(z, -_MOST_SCORE, _MOST_SCORE) + _MOST_SCORE) * (
            _PIECES / (2 * _MOST_SCORE)
        )
        piece = jnp.clip(position.astype(jnp.int32), 0, _PIECES - 1)
        t = 2 * (position - piece) - 1
        if batch := self.table.shape[2:]:
            piece = piece * math.prod(batch) + np.arange(math.prod(batch)).reshape(
                batch
            )
        rows = [
            row.ravel().at[piece].get(mode="promise_in_bounds") for row in self.table
        ]
        first, second = rows[-1], jnp.zeros_like(z)
        for row in rows[-2:0:-1]:
            first, second = row + 2 * t * first - second, first
        return rows[0] + t * first - second

    def sampling_map(self) -> Callable[[Array], Array]:
        own, invalid = self.distribution, self.distribution._nan_if_invalid()

        def coordinate(z: Array) -> Array:
            if self.accurate is None:
                return self._interpolate(z)
            return lax.cond(
                self.accurate,
                lambda: self._interpolate(z),
                lambda: own._solve(*normal_tails(z)),
            )

        return lambda z: own._value(coordinate(z)) + invalid
