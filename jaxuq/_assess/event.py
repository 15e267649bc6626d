"""A failure event on a Gaussian process, from the arguments of `assess` or `suggest`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import is_traced, require, require_float64
from .._inputs.inputs import Inputs, require_inputs, require_order
from .._inputs.transform import Transform
from .._reliability.failure import thresholds
from .._runs.runs import Runs, require_usable
from .._sampling.bits import require_key
from .._surrogates.coding import code
from .._surrogates.process.gaussian_process import GaussianProcess, ProcessSurface
from .._surrogates.process.posterior import Posterior


class Event(eqx.Module):
    """The event that the process's continuum value is below or above a limit.

    A missing limit is infinite, so that every event shares one compilation.
    """

    posterior: Posterior
    lower: Array
    upper: Array
    inputs: Transform
    below: Any
    above: Any

    @classmethod
    def on(
        cls, surface: ProcessSurface, inputs: Inputs, below: Any, above: Any
    ) -> "Event":
        limits = (
            -np.inf if below is None else below,
            np.inf if above is None else above,
        )
        posterior = jax.tree.map(lambda leaf: np.asarray(leaf)[0], surface.posteriors)
        return cls(
            posterior,
            surface.lower,
            surface.upper,
            inputs.transform,
            *map(np.float64, limits),
        )

    def coded(self, x: Array) -> Array:
        return code(x, self.lower, self.upper)

    def margin(self, v: Array) -> Array:
        """How far a standardised value is from failing; negative if it fails."""
        p = self.posterior
        logarithmic = p.learned.logarithmic
        sign = jnp.where(logarithmic, p.sign, 1)

        def standard(limit: Array) -> Array:
            value = jnp.where(logarithmic, jnp.log(jnp.maximum(sign * limit, 0)), limit)
            return (value - p.centre) / p.scale

        return jnp.minimum(
            sign * (v - standard(self.below)), sign * (standard(self.above) - v)
        )


def checked_event(
    runs: Runs,
    inputs: Inputs,
    limits: tuple[ArrayLike | None, ArrayLike | None],
    order: float | None,
    key: Array,
    name: str,
) -> tuple[ProcessSurface, Any, Any]:
    """Check the arguments that `assess` and `suggest` share, and fit the process."""
    require_float64(name)
    require_usable(runs)
    require_inputs(inputs)
    require_key(key)
    below, above = thresholds(*limits)
    require(
        not is_traced(runs, inputs, below, above, key),
        f"{name} cannot run under jit, vmap or grad. Use fit and failure_probability there.",
    )
    require(
        runs.y[0].size == 1,
        f"{name} takes one output, but the runs have {runs.y[0].size}. Pick one with "
        "Runs(runs.x, runs.y[:, i], runs.h).",
    )
    require(
        runs.x.shape[1] == len(inputs),
        f"The runs have {runs.x.shape[1]} inputs, but inputs has {len(inputs)}.",
    )
    given = [limit for limit in (below, above) if limit is not None]
    require(
        all(limit.ndim == 0 for limit in given),
        f"{name} takes one threshold. The result's .curve() gives others.",
    )
    require_order(runs.names, inputs)
    y = np.ravel(runs.y)
    # A surface for log |y| could never reach a limit near zero or beyond it.
    logarithm = all(limit * np.sign(y[0]) > 0.25 * np.abs(y).min() for limit in given)
    method = GaussianProcess(order, logarithm=logarithm)
    runs = Runs(runs.x, y, runs.h, names=runs.names or inputs.names)
    return method.fit(runs, _likely_failure(runs, inputs, given)), below, above


def _likely_failure(runs: Runs, inputs: Inputs, limits: list[np.ndarray]) -> np.ndarray:
    """The design point of a plane through the runs, in coded inputs and within their box."""
    x, y = np.asarray(runs.x), np.asarray(runs.y)
    mean, std = (
        np.array([getattr(each, name) for each in inputs.distributions])
        for name in ("mean", "std")
    )
    sizes = (
        np.zeros(len(x)) if runs.h is None else np.asarray(runs.h) / np.min(runs.h) - 1
    )
    centre, _, *slopes = np.linalg.lstsq(
        np.c_[np.ones(len(x)), sizes, (x - mean) / std], y
    )[0]
    correlation = (
        np.eye(len(mean)) if inputs.correlation is None else inputs.correlation
    )
    direction = np.asarray(correlation) @ slopes
    gap = min((limit - centre for limit in limits), key=abs)
    with np.errstate(all="ignore"):
        point = np.nan_to_num(
            gap * direction / (direction @ slopes), posinf=0, neginf=0
        )
    return np.clip(code(mean + std * point, x.min(0), x.max(0)), -1, 1)
