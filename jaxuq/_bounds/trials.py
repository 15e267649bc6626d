"""The runs that confirm a linearisation: each output's worst corners, and one more.

Opposite corners lie on one line, along which curvature can cancel, as in x0² - x1². So
the last run moves every input by a different share of its radius.
"""

import functools

import numpy as np
from jax import Array
from jaxtyping import Float

from .._errors import require
from .._numerics.arrays import namespace
from .._numerics.golden import EXACT_GOLDEN
from .box import MOST_STORED
from .method import Linearisation, Residual


@functools.lru_cache(maxsize=8)
def _uneven(count: int) -> Float[np.ndarray, " count"]:
    # In 64ths, so that a box of round numbers adds no rounding error.
    return 1 - np.round(128 * (EXACT_GOLDEN * np.arange(count) % 1)) / 64


def trial_offsets(effects: Float[Array, "d m"]) -> Float[Array, "2*m+1 d"]:
    """Each output's highest corner, each lowest, then the uneven point."""
    xp, (inputs, outputs) = namespace(effects), effects.shape
    require(
        2 * outputs**2 <= MOST_STORED,
        f"Confirming takes at most 8,192 outputs, got {outputs:,}. Set confirm=False.",
    )
    signs = xp.where(effects.T < 0, -1, 1)
    return xp.concatenate([signs, -signs, _uneven(inputs)[None]], dtype=effects.dtype)


def describe_trial(row: int, outputs: int) -> str:
    """Words for a row of `trial_offsets`."""
    if row == 2 * outputs:
        return "with each input moved by a different share of its radius"
    end = "highest" if row < outputs else "lowest"
    return f"at the corner where output {row % outputs} should be {end}"


def with_trials(
    found: Linearisation, y: Float[Array, "2*m+1 m"], *, noisy: bool
) -> Linearisation:
    """Add the outputs at `trial_offsets`. If `noisy`, each effect may be off by 2ε."""
    assert found.effects is not None
    inputs, outputs = found.effects.shape
    offsets = _uneven(inputs)
    residual = y[-1] - found.value - offsets @ found.effects
    error_gain = 2 + 2 * noisy * float(abs(offsets).sum())
    return found._replace(
        corners=y[:-1].reshape(2, outputs, outputs).diagonal(axis1=1, axis2=2),
        residuals=(*found.residuals, Residual(residual, error_gain)),
    )
