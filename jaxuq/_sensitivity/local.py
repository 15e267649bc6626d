"""Sensitivity at the mean of the inputs, by automatic differentiation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import show_fields
from .._errors import is_traced, known, listing, require
from .._inputs.correlation import pearson
from .._inputs.inputs import Inputs, require_continuous
from .._sampling.memory import as_chunk_size, naming_the_chunk
from .._sampling.model import Model, require_model, traceable
from .jacobian import value_and_jacobian

_ADVICE = (
    "in place of local_sensitivity use sobol_indices, or bounds with OneAtATime(), which "
    "only run it"
)


class LocalSensitivity(eqx.Module):
    """A model's linearisation at the mean of its inputs.

    Attributes:
        value: The output at the mean, of shape () or (m,).
        gradient: ∂y/∂x in the user's units, of shape (d,) or (m, d).
        scaled: The gradient times each input's standard deviation. It has the units of
            the output, so inputs can be compared.
        std: The linearised output's standard deviation, including any correlation.
        names: The name of each input.
    """

    value: Float[Array, "*m"]
    gradient: Float[Array, "*m d"]
    scaled: Float[Array, "*m d"]
    std: Float[Array, "*m"]
    names: tuple[str, ...] = eqx.field(static=True)

    __repr__ = show_fields

    def __str__(self) -> str:
        if is_traced(self) or self.gradient.ndim > 2:
            return repr(self)
        width = max(map(len, self.names))
        gradients, changes = np.atleast_2d(self.gradient, self.scaled)
        lines = []
        for value, std, gradient, scaled in zip(
            np.ravel(self.value), np.ravel(self.std), gradients, changes, strict=True
        ):
            lines.append(f"{value:.6g}, linearised standard deviation {std:.4g}")
            lines += [
                f"  {self.names[i]:{width}}  gradient {gradient[i]:10.4g}"
                f"  scaled {scaled[i]:10.4g}"
                for i in np.argsort(-np.abs(scaled), kind="stable")
            ]
        return "\n".join(lines)


def local_sensitivity(
    model: Model, inputs: Inputs, *, chunk_size: int | None = None
) -> LocalSensitivity:
    """The gradient of a JAX model at the mean of its inputs, and each input's effect.

    The model is solved once, however many inputs it has. A model built on an Optimistix
    solver or an ODE integrator is differentiated through its linearised equations
    (Kreinovich et al., eq. 13 to 20). The result describes the model near the mean
    only: an input that acts through a square or a product may show no effect.

    `chunk_size` is the number of derivatives taken at once, by default as memory allows.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Normal(2, 0.1), "b": uq.Normal(3, 0.5)})
        >>> print(uq.local_sensitivity(lambda x: x[0] * x[1], inputs).scaled)
        [0.3 1. ]
    """
    require_model(model, inputs)
    require_continuous(inputs, "local_sensitivity", "sobol_indices")
    if (stds := known(inputs.std)) is not None:
        wide = [
            name for name, s in zip(inputs.names, stds, strict=True) if not s < np.inf
        ]
        require(
            not wide,
            "local_sensitivity needs finite standard deviations, but the tails of "
            f"{listing(map(repr, wide))} are too heavy to have one. Use sobol_indices.",
        )
    with naming_the_chunk("local_sensitivity(..., chunk_size=1)"):
        value, gradient = jax.block_until_ready(
            value_and_jacobian(
                traceable(model, _ADVICE),
                inputs.mean,
                _ADVICE,
                as_chunk_size(chunk_size),
            )
        )
    require(
        jnp.isfinite(value), "The model gave NaN or infinity at the mean of the inputs."
    )
    if (slopes := known(gradient)) is not None:
        bad = np.flatnonzero(~np.isfinite(np.atleast_2d(slopes)).all(axis=0))
        require(
            not bad.size,
            "The model's derivative at the mean is NaN or infinite for "
            f"{listing(repr(inputs.names[i]) for i in bad)}. Look for a square root or "
            "a norm at zero, or a NaN in the unused branch of a jnp.where.",
        )
    scaled = gradient * inputs.std
    # Relative to the largest effect, no choice of units can overflow the squares.
    size = jnp.max(jnp.abs(scaled), axis=-1, keepdims=True)
    unit = scaled / jnp.where(size > 0, size, 1)
    mixed = unit
    if inputs.correlation is not None:
        mixed = unit @ pearson(inputs.distributions, inputs.correlation)
    std = size[..., 0] * jnp.sqrt(jnp.sum(mixed * unit, axis=-1))
    return LocalSensitivity(value, gradient, scaled, std, inputs.names)
