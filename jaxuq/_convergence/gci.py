"""The grid convergence index, in the two forms that engineers are asked to report."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._display import show_fields
from .._errors import Numbers, is_traced
from .._numerics.linear import least_squares
from .._numerics.roots import bisect
from .series import (
    Behaviour,
    Convergence,
    checked_series,
    classify,
    observed_order,
    over_field,
    resolution,
)

# Published, by Celik et al. (2008) and by Eça and Hoekstra (2014): the safety factor.
_SAFETY = 1.25
# Published, by Eça and Hoekstra: the orders at which the fit of a free order is used, the
# order from which it is doubted, and the safety factor for doubted or scattered data.
_LEAST_ORDER, _MOST_ORDER, _DOUBTED_ORDER, _DOUBTED_SAFETY = 0.5, 2, 2.1, 3
# Numerical: an exact order on one of those limits is found only to about this.
_ORDER_TOLERANCE = 1e-9
# Chosen: few schemes in use are beyond fourth order, and an observed order that is more
# than one above the scheme's is chance.
_HIGHEST_USUAL_ORDER, _ORDER_EXCESS = 4, 1


class _Band(NamedTuple):
    """A limit, the half-width about the finest value, the order and the `Behaviour`."""

    value: Float[Array, "*field"]
    half_width: Float[Array, "*field"]
    order: Float[Array, "*field"]
    code: Int[Array, "*field"]


class GridConvergence(Convergence):
    """A grid convergence index. `interval` is centred on the finest value.

    Attributes:
        value: The extrapolated limit, or NaN if there is none.
        gci: The interval's half-width as a fraction of the finest value. It is infinite
            if that value is zero.
    """

    gci: Float[Array, "*field"]
    _three_grid: bool = eqx.field(static=True, default=False, repr=False)

    @property
    def caution(self) -> str | None:
        """Why a three-grid index may be far too small, or None. Not for use under `jit`."""
        return caution(self)

    def __repr__(self) -> str:
        return show_fields(self, "behaviour", "caution")

    def __str__(self) -> str:
        plain = super().__str__()
        if is_traced(self) or self.gci.ndim:
            return plain
        return "\n".join(filter(None, [f"{plain}, GCI {self.gci:.3%}", self.caution]))


def caution(result: GridConvergence, formal_order: float | None = None) -> str | None:
    """Why the three-grid index may be far too small, for a scheme of this order."""
    order = np.asarray(result.order)
    steep = order > (formal_order or _HIGHEST_USUAL_ORDER) + _ORDER_EXCESS
    swings = np.isfinite(order) & (np.asarray(result.code) == Behaviour.OSCILLATORY)
    if not (result._three_grid and np.any(steep | swings)):
        return None
    if steep.any():
        scheme = f"the scheme's {formal_order:g}" if formal_order else "most schemes'"
        cause = (
            f"an order of {order[steep].max():.3g} is well above {scheme}, so the two "
            "finest meshes may agree by chance"
        )
    else:
        cause = "the meshes oscillate, so their order says little about the error"
    place = f"at {np.sum(steep | swings)} of {order.size} points, " * bool(order.ndim)
    return (
        f"Caution: {place}{cause}. The three-grid GCI follows the published formula, but "
        "may be far too small."
    )


def gci(h: Numbers, y: Numbers) -> GridConvergence:
    """The three-grid GCI of Celik et al. (2008), for any refinement ratios.

    With the observed order p, the limit is y1 - e21 / (r21^p - 1), and the band is 1.25
    times its distance from y1. Diverging data get no limit and an unbounded band. The
    band is customary, not calibrated; prefer `extrapolate` for a decision. `caution`
    says when oscillation or an implausible order may have made it far too narrow.

    Args:
        h: Three mesh sizes or more, in any order. The finest three are used.
        y: The value on each mesh, along the first axis.

    Example:
        >>> print(uq.gci([1, 2, 4], [2, 5, 17]))
        1 in [0.75, 3.25]; monotone, order 2, GCI 62.500%
    """
    return _index(_three_grid, *checked_series(h, y, 3, "gci"))


def least_squares_gci(h: Numbers, y: Numbers) -> GridConvergence:
    """The least-squares uncertainty of Eça and Hoekstra (2014), for the finest mesh.

    It fits y0 + a h^p to four meshes or more, and falls back to fixed orders and a
    safety factor of 3 if p is implausible. `order` is that fitted p. Prefer it to `gci`
    for scattered data. The arguments are the same.
    """
    series = checked_series(h, y, 4, "least_squares_gci", " With three, use gci.")
    return _index(_least_squares, *series)


@eqx.filter_jit
def _index(
    method: Callable[..., _Band], h: Float[Array, " n"], y: Float[Array, " n *field"]
) -> GridConvergence:
    def one(y: Float[Array, " n"]) -> _Band:
        step = resolution(y)
        value, half, order, code = method(h, y, classify(h, y, step))
        poison = jnp.where(code == Behaviour.INVALID, jnp.nan, 0)
        half = jnp.maximum(half, jnp.maximum(step / 2, np.finfo(float).tiny))
        return _Band(value + poison, half + poison, order + poison, code)

    value, half, order, code = over_field(one, y)
    nothing = (y[0] == 0) & (half <= np.finfo(float).tiny)
    share = jnp.where(nothing, 0, half / jnp.abs(y[0]))
    band = (y[0] - half, y[0] + half)
    return GridConvergence(value, band, order, code, h, y, share, method is _three_grid)


def _oscillating_order(
    h: Float[Array, " n"], ratio: Float[Array, ""]
) -> Float[Array, ""]:
    """The least p with p ln r21 = |ln|ratio| + ln((r21^p + 1) / (r32^p + 1))|."""
    fine, coarse = jnp.log(h[1] / h[0]), jnp.log(h[2] / h[1])

    def excess(p: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
        shift = jnp.logaddexp(0, p * fine) - jnp.logaddexp(0, p * coarse)
        return p * fine - jnp.abs(jnp.log(jnp.abs(ratio)) + shift)

    grid = jnp.r_[0, jnp.geomspace(0.01, 1000, 200)]
    first = jnp.maximum(jnp.argmax(excess(grid) >= 0), 1)
    return bisect(excess, grid[first - 1], grid[first])


def _three_grid(
    h: Float[Array, " n"], y: Float[Array, " n"], code: Int[Array, ""]
) -> _Band:
    swings, steady = code == Behaviour.OSCILLATORY, code == Behaviour.MONOTONE
    fine = y[1] - y[0]
    # Each branch gets harmless data when it is not taken, to keep gradients finite.
    ratio = jnp.where(swings, y[2] - y[1], -2) / jnp.where(swings, fine, 1)
    order = jnp.where(
        swings,
        _oscillating_order(h, ratio),
        observed_order(h, jnp.where(steady, y[:3], h[:3])),
    )
    # Swings that do not shrink have no limit, although the formula would give one.
    shrinks = steady | (swings & (ratio < -1) & (order > 0))
    error = fine / jnp.expm1(jnp.where(shrinks, order, 1) * jnp.log(h[1] / h[0]))
    settled = code == Behaviour.CONVERGED
    # Two equal values may be luck, so the third still sets the band.
    band = _SAFETY * jnp.ptp(y[:3]) / jnp.minimum(h[1] / h[0] - 1, 1)
    value = jnp.where(shrinks, y[0] - error, jnp.where(settled, y[0], jnp.nan))
    half = jnp.where(
        shrinks, _SAFETY * jnp.abs(error), jnp.where(settled, band, jnp.inf)
    )
    return _Band(value, half, jnp.where(shrinks, order, jnp.nan), code)


def _fit(
    t: Float[Array, " n"],
    y: Float[Array, " n"],
    weights: Float[Array, " n"],
    powers: Float[Array, " terms"],
    count: int,
) -> Float[Array, "3"]:
    """y0, the fit on the finest mesh, and the standard deviation for `count` unknowns."""
    matrix, root = t[:, None] ** jnp.r_[0, powers], jnp.sqrt(weights)
    coefficients = least_squares(matrix * root[:, None], y * root)
    fitted = matrix @ coefficients
    variance = len(y) * weights @ (y - fitted) ** 2 / (len(y) - count)
    return jnp.array([coefficients[0], fitted[0], jnp.sqrt(variance + 1e-300)])


def _free_order(
    t: Float[Array, " n"], y: Float[Array, " n"], weights: Float[Array, " n"]
) -> Float[Array, ""]:
    """The p that minimises the weighted squares of y0 + a t^p."""

    def misfit(p: Float[Array, ""]) -> Float[Array, ""]:
        column = jnp.expm1(p * jnp.log(t)) / p
        column, centred = column - weights @ column, y - weights @ y
        slope = weights @ (column * centred) / (weights @ column**2)
        return weights @ (centred - slope * column) ** 2

    grid = jnp.linspace(-8.03, 16.02, 482)
    best = jnp.argmin(jax.vmap(misfit)(grid))
    inner = jnp.clip(best, 1, len(grid) - 2)
    root = bisect(jax.grad(misfit), grid[inner - 1], grid[inner + 1])
    return jnp.where(jnp.isnan(root), grid[best], root)


def _least_squares(
    h: Float[Array, " n"], y: Float[Array, " n"], code: Int[Array, ""]
) -> _Band:
    spread = jnp.ptp(y)
    scale = lax.stop_gradient(jnp.where(spread > 0, spread, 1))
    t, v = h / h[-1], (y - y[0]) / scale
    both = jnp.stack([jnp.full_like(t, 1 / len(t)), (1 / t) / jnp.sum(1 / t)])

    def fits(powers: list[float]) -> Float[Array, "2 3"]:
        return jax.vmap(lambda w: _fit(t, v, w, jnp.array(powers), len(powers) + 1))(
            both
        )

    orders = jax.vmap(lambda w: _free_order(t, v, w))(both)
    free = jax.vmap(lambda w, p: _fit(t, v, w, p[None], 3))(both, orders)
    # A fit of negative order has no limit, so the other one is preferred.
    better = jnp.argmin(
        free[:, 2] + jnp.where((orders <= 0) & (orders.max() > 0), jnp.inf, 0)
    )
    order = orders[better]
    fixed = jnp.vstack([fits([1.0]), fits([2.0]), fits([1.0, 2.0])])
    allowed = (jnp.arange(6) < 4) | (order < _LEAST_ORDER)
    fallback = fixed[jnp.argmin(jnp.where(allowed, fixed[:, 2], jnp.inf))]
    fast_enough = order >= _LEAST_ORDER - _ORDER_TOLERANCE
    plausible = fast_enough & (order <= _MOST_ORDER + _ORDER_TOLERANCE)
    limit, fitted, sigma = jnp.where(plausible, free[better], fallback)

    step = jnp.ptp(v) / (len(v) - 1)
    error, residual = jnp.abs(fitted - limit), jnp.abs(fitted)
    safety = jnp.where(fast_enough & (order < _DOUBTED_ORDER), _SAFETY, _DOUBTED_SAFETY)
    scattered = (
        _DOUBTED_SAFETY
        * sigma
        / jnp.where(step > 0, step, 1)
        * (error + sigma + residual)
    )
    half = jnp.where(sigma < step, safety * error + sigma + residual, scattered)
    order = jnp.where(spread > 0, order, jnp.nan)
    return _Band(y[0] + scale * limit, scale * half, order, code)
