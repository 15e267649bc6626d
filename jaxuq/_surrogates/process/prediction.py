"""Covariances with the runs times their weights, in the form that samples fastest.

Under `vmap`, XLA would store several arrays of runs times samples for the matrices of
`kernel`. Here its polynomial and additive terms are summed over the runs once, when the process
is fitted. The others are added run by run, in fused loops that store nothing but the total.
A test holds the two forms together.

The covariance with a slope is the derivative of that with a value, by the run's place. So a
run with slopes adds the derivative of its term along their weights.
"""

import functools
from collections.abc import Callable, Iterable
from operator import add, mul, sub
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._numerics.arrays import namespace
from ..._numerics.exponential import decay
from ..._numerics.unrolled import running_sum
from . import kernel
from .additive import Additive
from .kernel import Hyperparameters, Scalar, Sizes, variogram, variogram_slope

Point = Float[Array, " d"]
Points = Float[Any, "n d"]
Weights = Float[Any, " n"]
# One entry for each input. XLA fuses these, but would store an array of them.
Entries = Iterable[Any]

# The runs in one pass over the samples. More gain little speed, and compile for longer.
_BLOCK = 2
# With more inputs the program is kept short: the quadratic term is a matrix product in place
# of straight-line code, and a pass takes one run.
_FEW_INPUTS = 8
# Derived: the ridge is zero in float64 long before this, and its exponential is still finite.
_FAR_ALONG = 600.0

_sum = functools.partial(functools.reduce, add)


def _square(entries: Entries) -> Any:
    return _sum(each * each for each in entries)


class Rows(NamedTuple):
    """What a term needs of each run, with rows of zeros to fill the last block.

    Attributes:
        moves: The derivative of `values` along the weights of the slopes, if there are any.
    """

    weights: Weights
    values: Any
    moves: Any

    @classmethod
    def of(cls, weights: Weights, values: Any, moves: Any) -> "Rows":
        def padded(x: Any) -> Any:
            zeros = np.zeros((-len(x) % _BLOCK, *x.shape[1:]))
            return namespace(x).concatenate([x, zeros])

        return jax.tree.map(padded, cls(weights, values, moves))

    def added(
        self, term: Callable[[Any], Scalar], start: Scalar, inputs: int
    ) -> Scalar:
        """`start`, plus each row's `term` times its weight, plus its derivative along `moves`."""

        def weighted(weight: Scalar, row: Any, move: Any) -> Scalar:
            if move is None:
                return weight * term(row)
            value, change = jax.jvp(term, (row,), (move,))
            return weight * value + change

        return running_sum(
            weighted, start, self, _BLOCK if inputs <= _FEW_INPUTS else 1
        )


class Continuum(NamedTuple):
    """`kernel.continuum(hyper, u[None], runs) @ weights + offset`, as a function of u.

    Attributes:
        smooth, kinks, jumps: The variances of those terms.
        inverse_lengths, roughness: One over the lengths, and over the rough terms' own.
        radial: For each run, its place over the lengths times -2, and that place's square.
        ridge: For each run, its distance along the ridge, and the ridge's variance times the
            exponentials of plus and minus that distance.
        flat_ridge: The ridge's whole part, if it has no direction.
    """

    smooth: Scalar
    kinks: Scalar
    jumps: Scalar
    inverse_lengths: Float[Any, " d"]
    roughness: Scalar
    direction: Float[Any, " d"]
    constant: Scalar
    linear: Float[Any, " d"]
    quadratic: Float[Any, "d d"]
    additive: Additive
    total_weight: Scalar
    radial: Rows
    ridge: Rows
    flat_ridge: Scalar

    @classmethod
    def of(
        cls,
        hyper: Hyperparameters,
        runs: Points,
        weights: Weights,
        slope_weights: Points | None,
        offset: Scalar,
    ) -> "Continuum":
        xp, d = namespace(hyper, runs, weights), runs.shape[1]
        variance = Hyperparameters._make(xp.exp(2 * each) for each in hyper)
        inverse = xp.exp(-hyper.lengths)
        smooth = variance.smooth * kernel.unit_slope(1 / inverse, d)
        places, signs = runs * inverse, np.array([1, -1])
        squares = (places * places).sum(1)
        along = (runs * hyper.direction).sum(1)[:, None]
        ridge = variance.ridge * xp.exp(along * signs)
        constant = offset + weights @ (kernel.CONSTANT + smooth * variogram(squares))
        first, moves = runs * weights[:, None], [None, None]
        moments = kernel.inner(first.T, runs.T)
        if slope_weights is not None:
            shifts = slope_weights * inverse
            outward = (places * shifts).sum(1)
            constant += 2 * smooth * variogram_slope(squares) @ outward
            mixed = kernel.inner(slope_weights.T, runs.T)
            first, moments = first + slope_weights, moments + mixed + mixed.T
            move = (slope_weights * hyper.direction).sum(1)[:, None]
            moves = [
                xp.hstack([-2 * shifts, 2 * outward[:, None]]),
                xp.hstack([move, move * ridge * signs]),
            ]
        return cls(
            smooth,
            variance.kinks,
            variance.jumps,
            inverse,
            xp.exp(-hyper.rough_length),
            hyper.direction,
            constant,
            variance.linear / d * first.sum(0),
            2 * variance.interaction * kernel.pair_scale(d) * xp.tril(moments, -1),
            Additive.of(hyper, runs, weights, slope_weights),
            weights.sum(),
            Rows.of(weights, xp.hstack([-2 * places, squares[:, None]]), moves[0]),
            Rows.of(weights, xp.hstack([along, ridge]), moves[1]),
            variance.ridge * weights.sum(),
        )

    def __call__(self, u: Point) -> Scalar:
        point, place = list(u), list(map(mul, u, self.inverse_lengths))
        own = _square(place)

        def term(row: Float[Array, " d+1"]) -> Scalar:
            *run, square = row
            # Rounding may take this below zero, but never by as much as the cusp.
            between = sum(map(mul, place, run), own + square)
            rough = jnp.sqrt(between + kernel.ROUNDED_CUSP) * self.roughness
            cusps = (self.kinks * rough + (self.kinks + self.jumps)) * decay(rough)
            return cusps - self.smooth * variogram(between)

        if len(point) <= _FEW_INPUTS:
            slopes = [
                sum(map(mul, point[:i], row), own)
                for i, (own, row) in enumerate(
                    zip(self.linear, self.quadratic, strict=True)
                )
            ]
        else:
            slopes = self.linear + kernel.inner(self.quadratic, u)
        start = self.constant + _sum(map(mul, point, slopes)) + self.additive(u)
        start += self.total_weight * self.smooth * variogram(own)
        start += lax.cond(
            self.direction.any(),
            self._along_ridge,
            lambda _: self.flat_ridge + 0 * own,
            point,
        )
        return self.radial.added(term, start, len(u))

    def _along_ridge(self, point: Entries) -> Scalar:
        along = _sum(map(mul, point, self.direction))
        # exp(-|a - b|) is a product of two exponentials, which need no loop.
        near = jnp.clip(along, -_FAR_ALONG, _FAR_ALONG)
        rise, fall = jnp.exp(near), jnp.exp(-near)

        def term(row: Float[Array, " 3"]) -> Scalar:
            at, up, down = row
            gap = along - at
            return (1 + abs(gap)) * jnp.where(gap >= 0, fall * up, rise * down)

        return self.ridge.added(term, 0 * along, 1)


def coupling(
    hyper: Hyperparameters,
    anchor: Point,
    u: Point,
    s: Float[Array, "1 sizes"],
    runs: Points,
    t: Sizes,
    weights: Weights,
    slope_weights: Points | None,
) -> Scalar:
    """`kernel.coupling(hyper, anchor, u[None], s, runs, t) @ weights`."""
    point, inverse = list(u), jnp.exp(-2 * hyper.coupling_length)
    (smooth,), (meshed,) = kernel.coupling_amplitudes(hyper, s, t, len(u))

    def apart(gaps: Entries) -> Scalar:
        return variogram(_square(gaps) * inverse)

    own = apart(u - anchor)

    def term(row: tuple[Point, Scalar, Scalar]) -> Scalar:
        run, smooth, meshed = row
        both = list(map(mul, point, run))
        pairs = (_sum(both) ** 2 - _square(both)) * kernel.pair_scale(len(u))
        anchored = own + apart(run - anchor) - apart(map(sub, point, run))
        return smooth * anchored + meshed * pairs

    moves = None if slope_weights is None else (slope_weights, 0 * smooth, 0 * meshed)
    return Rows.of(weights, (runs, smooth, meshed), moves).added(term, 0 * own, len(u))
