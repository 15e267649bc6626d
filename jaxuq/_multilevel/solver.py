"""The user's solver, and the checks on it."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._errors import outermost, require, warn
from .._inputs.inputs import Inputs
from .._sampling.first_trace import Findings, first_trace
from .._sampling.host import median_point
from .._sampling.model import call_model

_ADVICE = "use run_study, which takes any solver. Multilevel passes h as a Python float"


class _OnMesh(eqx.Module):
    """The user's function on one mesh. Unlike a closure, it lets `jit` reuse a trace."""

    function: Any
    h: float = eqx.field(static=True)

    def __call__(self, x: Float[Any, " d"]) -> Any:
        return self.function(x, self.h)


def _doubt_a_constant(model: _OnMesh, inputs: Inputs) -> None:
    """Refuse a solver whose traced output is not its real one, or warn if that is unproven."""
    message = (
        f"At h = {model.h:g} the solver ignores a traced point, so one output would serve "
        f"every sample. If it catches JAX's exceptions, rewrite it or {_ADVICE}."
    )
    if outermost():
        x = median_point(inputs)
        traced = jax.jit(lambda x: jnp.asarray(model(x)))(x)
        require(np.array_equal(traced, model(x), equal_nan=True), message)
    warn(message)


class Solver(eqx.Module):
    """The user's `function(x, h)`, with its mesh sizes from coarse to fine."""

    function: Any
    h: tuple[float, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, " d"], mesh: int = 0) -> Float[Array, "*m"]:
        y = call_model(lambda x: self.function(x, self.h[mesh]), x, _ADVICE)
        return y.astype(x.dtype)

    def report_mistakes(self, inputs: Inputs) -> None:
        """Refuse, or warn of, what JAX would let pass on any mesh."""
        models = [_OnMesh(self.function, h) for h in self.h]
        each = [first_trace(model, len(inputs)) for model in models]
        strays = (found.stray_index for found in each if found.stray_index is not None)
        impure = any(found.impure for found in each)
        Findings(stray_index=next(strays, None), impure=impure).report(inputs)
        for model, found in zip(models, each, strict=True):
            if found.plain_output:
                return _doubt_a_constant(model, inputs)

    def output_shape(self, dimension: int) -> tuple[int, ...]:
        """The shape of the output, which must not depend on the mesh."""
        shapes = [
            jax.eval_shape(partial(self, mesh=mesh), jnp.zeros(dimension)).shape
            for mesh in range(len(self.h))
        ]
        require(
            len(set(shapes)) == 1,
            f"The solver's output must have one shape on every mesh, got {shapes}. "
            "Return a functional of the solution, or its values at fixed points.",
        )
        return shapes[0]
