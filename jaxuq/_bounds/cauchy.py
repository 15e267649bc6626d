"""Bounds from Cauchy deviates, at a cost that does not depend on the number of inputs."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._errors import as_count, as_positive, is_traced
from .._numerics.arrays import namespace
from .._numerics.roots import bisect
from .._sampling.bits import require_key
from .box import Box
from .method import Linearisation, Method, Residual
from .model_runs import ModelRuns

# The most inputs for which a plane is fitted to the runs.
_MOST_FITTED = 500
# Derived from float32's range: exp overflows at 88, and 1e-30 is still a normal number.
_MOST_EXPONENT, _LEAST_SIZE = 80, 1e-30
# The search for log Δ starts just below the logarithm of that least size.
_LEAST_LOG = -70
# The standard errors by which Δ may be low by chance: that happens once in 3 million.
_MOST_BAD_LUCK = 5.0


class CauchyDeviates(Method):
    """The spread as the scale of a Cauchy sample, from n + 1 runs (Kreinovich et al.).

    If each input deviates by a Cauchy variable whose scale is its radius, a linear
    output deviates by one whose scale is the spread Δ. The likeliest Δ solves
    Σk 1/(1 + (δk/Δ)²) = N/2, with a relative standard error of √(2/N) for any number
    of inputs. Prefer it to `Balanced` when the inputs far outnumber the runs.

    Each deviate is shrunk into the box and its difference δk scaled back. That scales up
    the model error too, so ε should be well below a typical input's effect. Two of the n
    runs are at opposite corners, to test the linearisation.

    Args:
        n: The number of runs besides the nominal one. 200 gives Δ within 20%, 95% of the
            time.
        improved: Take differences from the mean of all the runs (eq. 50), which has far
            less model error than the nominal run. One run goes to balancing the others.
        sigmas: How many standard errors of Δ the bounds include.
    """

    n: int = eqx.field(static=True)
    improved: bool = eqx.field(static=True)
    sigmas: float = eqx.field(static=True)

    def __init__(self, n: int, *, improved: bool = False, sigmas: float = 3.0) -> None:
        self.n, self.improved = as_count(n, "n", least=5, most=2**24), bool(improved)
        self.sigmas = as_positive(sigmas, "sigmas")

    def linearise(
        self, run: ModelRuns, box: Box, key: Array | None, confirm: bool | None
    ) -> Linearisation:
        require_key(key)
        box.require_room(self.n + 1)
        count, d = self.n - 2 - self.improved, len(box.nominal)
        draws = _host(jax.random.cauchy(key, (self.n - 2, d)))  # type: ignore[arg-type]
        xp = namespace(draws, box)
        deviates = draws[:count] * (box.radius > 0)
        if self.improved:
            shrunk = _shrink(deviates)[0]
            deviates = xp.concatenate([deviates, -shrunk.sum(axis=0, keepdims=True)])
        offsets, factors = _shrink(deviates)
        fixed = np.array([[0], [1], [-1]]).repeat(d, axis=1)
        places = (
            "at the nominal point",
            "with every input raised",
            "with every input lowered",
        )
        y = run(
            box.at(xp.concatenate([fixed, offsets])),
            lambda row: places[row] if row < 3 else "at a random point of the box",
        )

        xp, changes, error = namespace(y, factors, run.error), y - y[0], run.error
        shift = xp.zeros_like(y[0])
        if self.improved:
            # The last run stands for `factor` runs, which brings the offsets' sum to zero.
            total = changes[:-1].sum(axis=0) + factors[-1] * changes[-1]
            shift = total / (self.n + factors[-1])
        sizes = abs(changes[3 : 3 + count] - shift)
        # The estimate rises with every |δk|, so moving them all by the most that model
        # error can brackets the estimate that an exact model would have given.
        cases = xp.stack(
            [sizes, sizes + 2 * error, xp.maximum(sizes - 2 * error, 0)], 1
        )
        spread, most, least = _scale(cases * factors[:count, :, None])
        # log Δ is symmetric and close to normal. N - 1 allows for small samples.
        widen, widest = (
            math.exp(min(sigmas * math.sqrt(2 / (count - 1)), _MOST_EXPONENT))
            for sigmas in (self.sigmas, max(self.sigmas, _MOST_BAD_LUCK))
        )
        margin = error + (most - spread) * widen
        # A run beyond the bounds may only show that this sample's Δ came out low.
        shortfall = abs(changes - shift).max(axis=0) - spread - margin
        residuals = [Residual((changes[1] + changes[2]) / 2, 2.0)]
        if d < min(self.n / 2, _MOST_FITTED):
            residuals.append(Residual(_off_plane(offsets, changes[3:]), 1.0))
        return Linearisation(
            y[0] + shift,
            spread,
            margin,
            least / widen - error,
            residuals=tuple(residuals),
            sampling_margin=xp.clip(
                shortfall, spread * (widen - 1), spread * (widest - 1)
            ),
        )


def _host(array: Array) -> Any:
    return array if is_traced(array) else np.asarray(array, np.float64)


def _shrink(
    deviates: Float[Array, "n d"],
) -> tuple[Float[Array, "n d"], Float[Array, "n 1"]]:
    """Each row divided by its largest component, and those divisors as a column."""
    largest = abs(deviates).max(axis=1, keepdims=True)
    factors = namespace(deviates).where(largest > 0, largest, 1)
    return deviates / factors, factors


def _off_plane(
    offsets: Float[Array, "n d"], y: Float[Array, "n m"]
) -> Float[Array, " m"]:
    """The root-mean-square residual of the plane that fits the runs best."""
    xp = namespace(offsets, y)
    basis = xp.linalg.qr(xp.column_stack([xp.ones(len(y)), offsets]))[0]
    with jax.default_matmul_precision("highest"):
        residuals = y - basis @ (basis.T @ y)
    # Relative to the largest, no choice of units can overflow the squares.
    largest = abs(residuals).max(axis=0)
    return largest * xp.sqrt(
        ((residuals / xp.where(largest > 0, largest, 1)) ** 2).mean(axis=0)
    )


def _scale(sizes: Float[Array, " n *rest"]) -> Float[Array, "*rest"]:
    """The maximum-likelihood Cauchy scale of the sizes along the first axis."""
    largest = sizes.max(axis=0)
    relative = sizes / namespace(sizes).where(largest > 0, largest, 1)
    return largest * _host(_relative_scale(relative))


@jax.jit
def _relative_scale(sizes: Float[Array, " n *rest"]) -> Float[Array, "*rest"]:
    # In logarithms, the likelihood equation is Σk tanh(log Δ - log|δk|) = 0.
    logs = jnp.log(jnp.maximum(sizes, _LEAST_SIZE))
    one = jnp.ones_like(logs[0])
    return jnp.exp(
        bisect(lambda t: jnp.tanh(t - logs).sum(axis=0), _LEAST_LOG * one, one)
    )
