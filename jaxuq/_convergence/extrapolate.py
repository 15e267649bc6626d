"""A value at any mesh size, with a calibrated interval."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from .._errors import Numbers, as_confidence, as_positive, as_real, require
from .hypotheses import Hypotheses, hypotheses, reference_size
from .series import (
    SETTLED_STEPS,
    Behaviour,
    Convergence,
    checked_series,
    classify,
    over_field,
    resolution,
)
from .student import mixture_quantiles

# Derived: the variance of an error spread evenly over one step of the last digit.
_ROUNDING_VARIANCE = 1 / 12
# Numerical: floors for a variance at a mesh that was run, and for the step of zeros.
_LEAST_VARIANCE, _LEAST_STEP = 1e-30, 1e-150


class Posterior(NamedTuple):
    """The quantiles of the value, the median order, and the code of the `Behaviour`."""

    lower: Float[Array, "*field"]
    median: Float[Array, "*field"]
    upper: Float[Array, "*field"]
    order: Float[Array, "*field"]
    code: Int[Array, "*field"]


class Extrapolation(Convergence):
    """The result of `extrapolate`. `value` and `order` are posterior medians.

    Attributes:
        at: The mesh size that `value` is for.
        stated_order, confidence: As they were asked for.
    """

    at: Float[Array, ""]
    stated_order: float | None = eqx.field(static=True)
    confidence: float = eqx.field(static=True)


def as_order(order: float | None) -> float | None:
    """A stated order of convergence, or None."""
    if order is not None:
        order = as_positive(order, "order")
        require(
            0.1 <= order <= 12, f"order must lie between 0.1 and 12, got {order:g}."
        )
    return order


def extrapolate(
    h: Numbers,
    y: Numbers,
    *,
    order: float | None = None,
    at: Numbers = 0.0,
    confidence: float = 0.95,
) -> Extrapolation:
    """The value at mesh size `at`, with an interval that allows for an unknown error law.

    It averages over orders, power-series and rational forms, terms of opposite sign,
    remeshing noise and scatter, each weighted by how well it explains the data. It works
    under `jit`, `vmap` and `grad`. Data that diverge get a wide interval, which holds
    only if they do converge on finer meshes; so look at `behaviour` too.

    Args:
        h: Three mesh sizes or more, in any order; or two, if `order` is given.
        y: The value on each mesh, along the first axis. Further axes are a field, each
            point of which is treated alone.
        order: The scheme's formal order. It tightens the interval only as far as the
            data agree with it.
        at: The mesh size to predict, 0 for the continuum.
        confidence: The level of the interval.

    Example:
        >>> result = uq.extrapolate([0.1, 0.2, 0.4], [3.01, 3.04, 3.16], order=2)
        >>> print(f"{result.value:.3f}, {result.behaviour}")
        3.000, monotone
    """
    order = as_order(order)
    hint = " Two will do if you state order=." * (order is None)
    sizes, values = checked_series(h, y, 3 if order is None else 2, "extrapolate", hint)
    size = as_real(at, "at")
    require(
        size.ndim == 0 and (size >= 0) & (size < np.inf),
        "at must be one mesh size, or 0 for the continuum. Use jax.vmap for several.",
    )
    return _extrapolate(sizes, values, size, order, as_confidence(confidence))


@eqx.filter_jit
def _extrapolate(
    h: Float[Array, " n"],
    y: Float[Array, " n *field"],
    at: Float[Array, ""],
    order: float | None,
    confidence: float,
) -> Extrapolation:
    lower, value, upper, found, code = posterior(
        h, y, at, hypotheses(order), confidence
    )
    return Extrapolation(
        value, (lower, upper), found, code, h, y, at, order, confidence
    )


def posterior(
    h: Float[Array, " n"],
    y: Float[Array, " n *field"],
    at: Float[Array, ""],
    prior: Hypotheses,
    confidence: float,
) -> Posterior:
    """The value at mesh size `at`, averaged over the hypotheses.

    The limit and σ have flat priors, in y and in log σ. Under each hypothesis the
    prediction is then Student's t, from the differences between neighbouring meshes.
    """
    n = len(h)
    freedom = n - 1
    # Rows: each mesh minus the next finer, then the target minus the finest mesh.
    contrast = np.diff(np.eye(n + 1), axis=0)
    contrast[-1] = np.eye(n + 1)[n] - np.eye(n + 1)[0]
    joint = contrast @ prior.covariance(jnp.r_[h, at] / reference_size(h)) @ contrast.T
    factor = jnp.linalg.cholesky(joint[:, :-1, :-1])
    whiten = solve_triangular(
        factor, jnp.broadcast_to(jnp.eye(freedom), factor.shape), lower=True
    )
    regression = jnp.einsum("kij,kj->ki", whiten, joint[:, -1, :-1])
    conditional_variance = jnp.maximum(
        joint[:, -1, -1] - jnp.sum(regression**2, axis=1), _LEAST_VARIANCE
    )
    log_prior = jnp.log(prior.probability)
    log_prior += jnp.log(jnp.diagonal(whiten, 0, 1, 2)).sum(axis=1)
    # Hypotheses whose covariance is singular in floating point are left out.
    usable = jnp.isfinite(log_prior + conditional_variance)
    log_prior, conditional_variance = (
        jnp.where(usable, log_prior, -jnp.inf),
        jnp.where(usable, conditional_variance, 1),
    )
    whiten, regression = jnp.nan_to_num(whiten), jnp.nan_to_num(regression)
    # What a unit variance of rounding in y adds to the squares, under each hypothesis.
    rounding_gain = jnp.sum((whiten @ contrast[:-1, :-1]) ** 2, axis=(1, 2))
    levels = jnp.array([1 - confidence, 1, 1 + confidence]) / 2
    by_order = np.argsort(prior.order)

    def one(y: Float[Array, " n"]) -> Posterior:
        step = jnp.maximum(resolution(y), _LEAST_STEP)
        unit = lax.stop_gradient(jnp.maximum(jnp.ptp(y), step))
        whitened = jnp.sum(whiten * (jnp.diff(y) / unit), axis=-1)
        rounding = _ROUNDING_VARIANCE * (step / unit) ** 2
        squares = jnp.sum(whitened**2, axis=1) + rounding_gain * rounding
        weights = jax.nn.softmax(log_prior - freedom / 2 * jnp.log(squares))
        scales = jnp.sqrt(conditional_variance * squares / freedom + rounding)
        centres = jnp.sum(regression * whitened, axis=1)
        code = classify(h, y, step)
        found = y[0] + unit * mixture_quantiles(
            levels, weights, centres, scales, freedom
        )
        found += jnp.where(code == Behaviour.INVALID, jnp.nan, 0)
        middle = jnp.argmax(jnp.cumsum(weights[by_order]) >= 0.5)
        order = jnp.asarray(prior.order[by_order])[middle]
        order = jnp.where(jnp.ptp(y) > SETTLED_STEPS * step, order, jnp.nan)
        return Posterior(found[0], found[1], found[2], order, code)

    return over_field(one, y)
