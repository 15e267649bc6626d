"""Plots over the plane of two inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from .._errors import as_count, require
from .._inputs.inputs import Inputs
from .._reliability.failure import thresholds
from .._sampling.loop import Model
from .._surrogates.lattice.lattice import LatticeSurface
from .._surrogates.surrogate import OnMesh, Surrogate
from ..designs._lattice import box, place
from ._axes import axes, input_names, one_output


def surface(
    model: Model,
    inputs: Inputs | None = None,
    *,
    ax: Axes | None = None,
    output: int = 0,
    resolution: int = 201,
    levels: int | ArrayLike = 12,
) -> Axes:
    """Filled contours of a model of two inputs, or its relief on 3-D axes.

    Args:
        model: A surrogate, or any JAX function of one point.
        inputs: Sets the box, as for `designs.lattice`. A surrogate has its own.
        ax: The axes to draw on.
        output: Which output of a vector to show.
        resolution: The points along each axis.
        levels: The contours, or roughly how many.
    """
    ax, p, q, y = _on_grid(model, inputs, ax, output, resolution)
    if hasattr(ax, "plot_surface"):
        ax.plot_surface(p, q, y, cmap="viridis")
    else:
        filled = ax.contourf(p, q, y, levels=levels, extend="both")
        ax.figure.colorbar(filled, ax=ax, label="output")
    return ax


def failure_region(
    model: Model,
    inputs: Inputs | None = None,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    ax: Axes | None = None,
    output: int = 0,
    resolution: int = 201,
    color: str = "C3",
    fill: bool = True,
) -> Axes:
    """Shade where a model of two inputs fails. NaN counts as failure, as in sampling.

    Args:
        below, above: One limit or both, each a single number.
        color: The colour of the region and of its boundary.
        fill: False draws only the boundary, to lay one model over another.

    The other arguments are as for `surface`.
    """
    low, high = thresholds(below, above)
    require(
        all(limit is None or limit.size == 1 for limit in (low, high)),
        "failure_region takes one number for below or above. Call it once for each.",
    )
    ax, p, q, y = _on_grid(model, inputs, ax, output, resolution)
    margin = np.maximum(
        -np.inf if low is None else low.item() - y,
        -np.inf if high is None else y - high.item(),
    )
    reach = np.abs(margin[np.isfinite(margin)]).max(initial=0) or 1.0
    margin = np.nan_to_num(margin, nan=reach, posinf=reach, neginf=-reach)
    # A plateau exactly on the limit fails above it, but not below it.
    on_upper = False if high is None else y == high.item()
    margin = np.where(margin == 0, np.where(on_upper, 1e-9, -1e-9) * reach, margin)
    if fill and margin.max() > 0:
        ax.contourf(p, q, margin, levels=[0, 2 * reach], colors=[color], alpha=0.35)
    if margin.min() < 0 < margin.max():
        ax.contour(p, q, margin, levels=[0], colors=[color], linewidths=1.2)
    return ax


def elements(
    result: Surrogate, *, ax: Axes | None = None, numbers: bool = False
) -> Axes:
    """The elements and nodes of a lattice of two inputs, with `numbers` counting from 1."""
    if not isinstance(result, LatticeSurface) or result.lower.shape != (2,):
        raise ValueError(
            "elements takes the result of fit(Lattice(...)) with 2 inputs."
        )
    lower, upper = np.asarray(result.lower), np.asarray(result.upper)
    ax = axes(ax, *input_names(result.input_names, 2))
    ax.grid(False)
    outlines = [place(each, lower, upper) for each in result.elements.outlines()]
    ax.add_collection(
        PolyCollection(outlines, facecolors="none", edgecolors="0.35", linewidths=0.7)
    )
    nodes = place(np.asarray(result.nodes), lower, upper)
    ax.plot(*nodes.T, "ko", markersize=3 if len(nodes) < 300 else 1, clip_on=False)
    for number, node in enumerate(nodes if numbers else [], 1):
        ax.annotate(str(number), node, (3, 3), textcoords="offset points", fontsize=7)
    return ax


class _Grid(NamedTuple):
    """Labelled axes, a grid over the box, and one output on it."""

    ax: Any
    p: np.ndarray
    q: np.ndarray
    values: np.ndarray


def _on_grid(
    model: Model, inputs: Inputs | None, ax: Axes | None, output: int, resolution: int
) -> _Grid:
    require(callable(model), f"model must be a function of one point, got {model!r}.")
    fitted = model.surrogate if isinstance(model, OnMesh) else model
    names = getattr(model, "input_names", None)
    if inputs is not None:
        lower, upper = box(inputs, 3.0)
        require(
            not names or names == inputs.names or set(names) != set(inputs.names),
            f"The surrogate takes its inputs in the order {names}. Reorder inputs.",
        )
        names = inputs.names
    elif isinstance(fitted, Surrogate):
        lower, upper = np.asarray(fitted.lower), np.asarray(fitted.upper)
    else:
        raise ValueError("Only a surrogate knows its own box. Pass inputs as well.")
    require(lower.shape == (2,), f"This plot takes 2 inputs, got {lower.size}.")
    count = as_count(resolution, "resolution", 2, 2001)
    p, q = np.meshgrid(*np.linspace(lower, upper, count).T)
    x = np.c_[p.ravel(), q.ravel()]
    # A surrogate batches itself, with code that it has compiled already.
    batched = isinstance(fitted, Surrogate)
    y = model(x) if batched else jax.vmap(lambda x: jnp.asarray(model(x)))(x)
    require(y.ndim <= 2, "The model must return a scalar or a 1-D array for one point.")
    values = one_output(y, y.shape[1:], output).reshape(p.shape).astype(float)
    ax = axes(ax, *input_names(names, 2))
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    return _Grid(ax, p, q, values)
