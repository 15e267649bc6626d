"""The result of `bounds`, and the check of a requirement against it."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._display import show_fields
from .._errors import Numbers, as_real, is_traced, require, warn
from .search import InnerEstimate


class Bounds(eqx.Module):
    """The range of an output over a box of inputs. Arrays have the output's shape.

    Attributes:
        lower, upper: value ∓ (spread + margin + sampling_margin).
        value: The output at the centre of the box.
        spread: The half-width that is due to the inputs.
        margin: The half-width that is due to model error.
        sampling_margin: The allowance for the random error of `CauchyDeviates`; else 0.
        exact_margin: For `Balanced`, the margin from the exact variance; else None.
        contributions: The signed change from raising each input by its radius, of shape
            (d,) or (m, d). None for `CauchyDeviates`.
        reached: (low, high). Somewhere in the box the true output is at most `low`, and
            somewhere it is at least `high`. This is what shows a violation.
        nonlinearity: How far the runs depart from a linear model, beyond what model
            error explains. None if no run tested it.
        nonlinear: Whether that exceeds the tolerance, so that the bounds may not hold.
        inner: With `search=True`, the extremes found: an inner estimate. Else None.
        model_calls: The number of runs. A gradient counts as one.
        confidence: The chance that a statistical margin holds. None for a worst-case one.
    """

    lower: Float[Array, "*outputs"]
    upper: Float[Array, "*outputs"]
    value: Float[Array, "*outputs"]
    spread: Float[Array, "*outputs"]
    margin: Float[Array, "*outputs"]
    sampling_margin: Float[Array, "*outputs"]
    exact_margin: Float[Array, "*outputs"] | None
    contributions: Float[Array, "*outputs d"] | None
    reached: tuple[Float[Array, "*outputs"], Float[Array, "*outputs"]]
    nonlinearity: Float[Array, "*outputs"] | None
    nonlinear: Bool[Array, "*outputs"]
    inner: InnerEstimate | None
    model_calls: int = eqx.field(static=True)
    confidence: float | None = eqx.field(static=True)

    __repr__ = show_fields

    @property
    def margin_kind(self) -> str:
        """Either "worst-case" or "statistical"."""
        return "worst-case" if self.confidence is None else "statistical"

    def check(self, threshold: Numbers, *, at_least: bool = False) -> Any:
        """Whether q ≤ threshold throughout the box; with `at_least`, q ≥ threshold.

        Returns:
            "satisfied" if the bound meets the threshold and the linearisation did not
            fail; "violated" if some inputs break it even after allowing for model error;
            otherwise "cannot be guaranteed". For several outputs or thresholds, a list.
            If no run tested the linearisation, the first two come with a warning.
        """
        limit = as_real(threshold, "threshold")
        require(
            not is_traced(self, limit),
            "check returns text, so call it outside jit, vmap and grad.",
        )
        require(~np.isnan(limit), "threshold must not be NaN.")
        try:
            np.broadcast_shapes(limit.shape, np.shape(self.upper))
        except ValueError:
            raise ValueError(
                f"threshold has shape {limit.shape}, which does not match the output's "
                f"{np.shape(self.upper)}."
            ) from None
        sign = -1 if at_least else 1
        bound = sign * np.asarray(self.lower if at_least else self.upper)
        reached = sign * np.asarray(self.reached[0 if at_least else 1])
        doubt = 0 if self.nonlinearity is None else np.asarray(self.nonlinearity)
        holds = (bound + doubt <= sign * limit) & ~np.asarray(self.nonlinear)
        otherwise = np.where(holds, "satisfied", "cannot be guaranteed")
        broken = reached > sign * limit
        if self.nonlinearity is None and np.any(holds | broken):
            warn(
                "This answer takes the model to be linear over the box, and no run tested "
                "that. Call bounds with confirm=True."
            )
        return np.where(broken, "violated", otherwise).tolist()

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        lines = []
        for i in np.ndindex(np.shape(self.upper)):
            line = (
                f"[{self.lower[i]:.6g}, {self.upper[i]:.6g}] = {self.value[i]:.6g} "
                f"± {self.spread[i]:.4g} (inputs) ± {self.margin[i]:.4g} (model error)"
            )
            if self.sampling_margin[i]:
                line += f" ± {self.sampling_margin[i]:.4g} (sampling)"
            if self.nonlinear[i]:
                line += "; NOT LINEAR, may not hold"
            elif self.nonlinearity is not None and self.nonlinearity[i]:
                line += f"; nonlinearity {self.nonlinearity[i]:.2g}"
            lines.append(line)
            if self.inner is not None:
                found = f"[{self.inner.lower[i]:.6g}, {self.inner.upper[i]:.6g}]"
                lines.append(f"{found} found by search, an inner estimate")
        # Rounded down, so that a statistical margin never reads as certain.
        percent = min(int(1e4 * (self.confidence or 0)), 9999) / 100
        level = "" if self.confidence is None else f" at {percent:g}%"
        notes = [
            f"{self.margin_kind} margin{level}",
            f"{self.model_calls:,} model calls",
        ]
        if self.nonlinearity is None:
            notes.append("linearity not tested")
        return "\n".join([*lines, "; ".join(notes)])
