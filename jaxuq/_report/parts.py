"""What the report shows of each output, and of each requirement."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from .. import plots
from .._assess.result import Assessment
from .._inputs.inputs import Inputs
from .._runs.ladders import Meshes
from .._sampling.generator import generator
from .._sensitivity.local import LocalSensitivity, local_sensitivity
from .._sensitivity.sobol import SobolIndices
from .._study.evidence import Evidence
from .._study.limits import Limits
from .._surrogates.process.surface import ProcessDiagnostics, ProcessSurface
from ..plots._axes import plain
from .figures import distribution, figure
from .sampled import sample, variance_shares

QUANTILES = (0.001, 0.01, 0.05, 0.5, 0.95, 0.99, 0.999)

Sensitivity = SobolIndices | LocalSensitivity | None


class Convergence(NamedTuple):
    """One output against one size."""

    size: str
    order: float
    stated: float | None
    figure: str


class OutputPart(NamedTuple):
    """One output's surface, in figures and numbers."""

    label: str
    convergence: list[Convergence]
    mean: float
    std: float
    quantiles: Float[np.ndarray, " levels"]
    distribution: str
    fit: ProcessDiagnostics
    scatter: float
    residuals: str


def output_part(
    evidence: Evidence, name: str, surface: ProcessSurface, at: Assessment | None
) -> OutputPart:
    """Its convergence is shown `at` a failure point, or else in the middle of the runs."""
    study, fit = evidence.study, surface.diagnostics
    label, inputs = study.label(name), study.inputs(evidence.names)
    y = np.asarray(surface(sample(inputs, generator(study.key))))
    convergence = []
    for j in Meshes.of(surface.runs).refined:
        size = evidence.run_table.sizes[j]

        def draw(ax: Any, j: int = j) -> None:
            plots.convergence(at or surface, ax=ax, size=j).set_ylabel(plain(label))

        order = np.ravel(fit.order)[j]
        convergence.append(
            Convergence(size.name, order, size.section.order, figure(draw))
        )
    own = [each for each in study.requirements if each.output == name]
    values = {}
    if any(each.inputs for each in own):
        x = sample(study.inputs(), generator(study.key))
        values = dict(zip(study.names, x.T, strict=True))
    limits = [limit(values) for each in own for limit in each.sides.values()]
    return OutputPart(
        label,
        convergence,
        y.mean(),
        y.std(),
        np.quantile(y, QUANTILES),
        distribution(y, label, limits),
        fit,
        float(np.std(np.asarray(surface.runs.y))),
        figure(lambda ax: plots.residuals(surface, ax=ax).set_xlabel(plain(label))),
    )


class _Margin(eqx.Module):
    """A requirement's margin on the fitted surface, as a model of all the inputs."""

    surface: ProcessSurface
    limits: Limits = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    seen: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Any, "*k d"]) -> Float[Array, "*k"]:
        y = self.surface(x[..., np.array(self.seen)])
        return self.limits.least_margin(dict(zip(self.names, x.T, strict=True)), y)


def sensitivity(
    evidence: Evidence, surface: ProcessSurface, limits: Limits | None
) -> Sensitivity:
    """That of an output; or with random `limits`, of the margin between them."""
    study = evidence.study
    if limits is None:
        return _sensitivity(surface, study.inputs(evidence.names), study.key)
    seen = tuple(map(study.names.index, evidence.names))
    model = _Margin(surface, limits, tuple(study.names), seen)
    return _sensitivity(model, study.inputs(), study.key)


def _sensitivity(model: Any, inputs: Inputs, key: Array) -> Sensitivity:
    """Sobol indices; or for correlated inputs, which have none, the slopes at the mean."""
    if inputs.correlation is None:
        return variance_shares(model, inputs, generator(key))
    try:
        return local_sensitivity(model, inputs)
    except ValueError:  # An input has no slope.
        return None


class Ranking(NamedTuple):
    """The inputs by their effect. Only Sobol indices have a figure."""

    rows: list[tuple[str, float, float]]
    figure: str | None
    converged: bool = True


def ranking(found: Sensitivity) -> Ranking:
    if found is None:
        return Ranking([], None)
    chart, converged = None, True
    if isinstance(found, SobolIndices):
        columns, height = (
            (found.first, found.total),
            1.2 + 0.4 * min(len(found.names), 20),
        )
        converged = bool(found.converged)
        chart = figure(lambda ax: plots.sobol_indices(found, ax=ax), height)
    else:
        columns = found.gradient, found.scaled
    rows: Any = zip(found.names, *map(np.asarray, columns), strict=True)
    return Ranking(sorted(rows, key=lambda row: -abs(row[2])), chart, converged)
