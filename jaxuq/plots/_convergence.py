"""An output against mesh size."""

from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

from .._assess.result import Assessment
from .._convergence.extrapolate import Extrapolation, extrapolate
from .._convergence.series import Convergence
from .._errors import require
from .._runs.meshes import refined_sizes, size_count
from .._surrogates.process.surface import ProcessSurface
from .._surrogates.surrogate import Surrogate
from ._axes import axes, one_output, one_size, plain, size_axis

# Half of a normal's 95% interval, in standard deviations.
_Z_95 = 1.96


class _Picture(NamedTuple):
    h: np.ndarray
    y: np.ndarray
    grid: np.ndarray
    curve: np.ndarray
    band: Any
    size: str = "h"
    refined: bool = True


def _of_series(result: Convergence) -> _Picture:
    require(result.y.ndim == 1, "convergence draws one series, not a field.")
    h, y = np.asarray(result.h), np.asarray(result.y)
    if isinstance(result, Extrapolation):
        grid = np.unique(np.r_[np.linspace(0, h[-1], 60), h])
        options: Any = {"order": result.stated_order, "confidence": result.confidence}
        along = jax.vmap(lambda at: extrapolate(h, y, at=at, **options))(grid)
        return _Picture(h, y, grid, np.asarray(along.value), along.interval)
    grid = np.linspace(0, h[0], 60)
    order = np.nan_to_num(float(result.order), nan=1)
    curve = result.value + (y[0] - result.value) * (grid / h[0]) ** max(order, 0.1)
    band = [np.full_like(grid, end) for end in result.interval]
    return _Picture(
        h, y, grid, np.asarray(curve), band if np.isfinite(band).all() else None
    )


def _of_surface(
    surface: Surrogate, point: Any, output: int, size: int | str
) -> _Picture:
    runs = surface.runs
    require(runs.h is not None, "convergence needs runs with mesh sizes.")
    (column, name, h), every = one_size(runs, size), np.asarray(runs.h)
    grid = np.linspace(0, h.max(), 200)
    axis = np.eye(size_count(runs))[column].reshape(every.shape[1:])
    along, at_runs = np.multiply.outer(grid, axis), every * axis
    curve, here, there, y = (
        one_output(values, runs.y.shape[1:], output)
        for values in (
            surface(point, along),
            surface(point, at_runs),
            surface(runs.x, every),
            runs.y,
        )
    )
    band, refined = None, column in refined_sizes(runs)
    if isinstance(surface, ProcessSurface) and refined:
        half = _Z_95 * one_output(surface.std(point, along), runs.y.shape[1:], output)
        band = curve - half, curve + half
    return _Picture(h, here + y - there, grid, curve, band, name, refined)


def convergence(
    result: Surrogate | Assessment | Convergence,
    *,
    ax: Axes | None = None,
    output: int = 0,
    size: int | str = 0,
) -> Axes:
    """The output against mesh size, down to h = 0, with its band if it has one.

    It takes a result of `extrapolate`, `gci` or `least_squares_gci`; a surrogate, shown
    at the middle of its inputs' range; or an assessment, shown at its failure point. The
    runs of the last two are at other inputs, so each is drawn at the surface's value for
    the point shown, plus the run's own residual.

    With several sizes, `size` is the name or the index of the one to show, and the others
    are at zero. For one requirement of several, pass it from the assessment's
    `.requirements`.
    """
    if isinstance(result, Convergence):
        picture = _of_series(result)
    elif isinstance(result, Assessment):
        names = result.inputs.names
        seen = [names.index(name) for name in result.surrogate.input_names or names]
        point = np.asarray(result.failure_point)[seen]
        picture = _of_surface(result.surrogate, point, output, size)
    else:
        picture = _of_surface(result, (result.lower + result.upper) / 2, output, size)
    ax = axes(ax, size_axis(picture.size), "output")
    (line,) = ax.plot(picture.grid, picture.curve, label="fit")
    colour = line.get_color()
    if picture.band is not None:
        ax.fill_between(
            picture.grid, *picture.band, color=colour, alpha=0.25, lw=0, label="band"
        )
    ax.plot(picture.h, picture.y, "o", color=colour, label="runs")
    if picture.refined and np.isfinite(limit := picture.curve[0]):
        ax.plot(
            0,
            limit,
            "k*",
            markersize=11,
            label=plain(f"{picture.size} = 0: {limit:.6g}"),
        )
    ax.legend()
    return ax
