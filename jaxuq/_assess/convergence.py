"""What the meshes show at a point, and which sizes an answer covers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._convergence.orders import order_of_each
from .._runs.ladders import Mesh, Meshes, with_size
from .._surrogates.process.surface import ProcessSurface
from .doubt import Doubt
from .shares import Shares

# The observed order confirms the stated one within this share of it. Chosen by judgement.
_SAME_ORDER = 0.1
# Derived: the prior holds no order below this, so slower data count as not converging.
_SLOWEST_ORDER = 0.35
# Derived: a smaller change, in the outputs' spreads, is the rounding error of the process.
_UNCHANGED = 1e-6
# An observed order is believed within this range. The factor of safety is Roache's 1.25
# from order 1.5 up, and 1.5 from order 0.7 down, where the range is seldom asymptotic.
_ORDERS = np.geomspace(0.5, 8, 64)
_SAFETY = np.interp(_ORDERS, [0.7, 1.5], [1.5, 1.25])

REFINED_ONCE = (
    "only one point was run on several meshes, which cannot show how the mesh error "
    "varies with the inputs"
)

# The values at one point, on each of some meshes.
ByMesh = Callable[[Float[np.ndarray, "k sizes"]], Float[np.ndarray, " k"]]


def observed_shortfalls(meshes: Meshes, predict: ByMesh) -> Float[np.ndarray, " sizes"]:
    """The value at h = 0, less what it would be if each size's observed order held to the end.

    The prior takes a low order for a passing phase, but at a singularity it is not one. An
    entry is 0 unless the order on the three finest meshes calls for a larger correction.
    """
    shortfalls = np.zeros(len(meshes.ladders))
    for j, ladder in meshes.refined.items():
        if len(sizes := ladder.sizes[:3]) < 3:
            continue
        limit, fine, middle, coarse = predict(
            with_size(0 * shortfalls, j, np.r_[0, sizes])
        )
        if (middle - fine) * (coarse - middle) <= 0:
            continue
        powers = (sizes / sizes[0]) ** _ORDERS[:, None]
        ratios = (powers[:, 2] - powers[:, 1]) / (powers[:, 1] - 1)
        factor = np.interp(
            (coarse - middle) / (middle - fine), ratios, _SAFETY / (powers[:, 1] - 1)
        )
        if abs(correction := factor * (middle - fine)) > abs(limit - fine):
            shortfalls[j] = limit - (fine - correction)
    return shortfalls


def either_way(shifts: Float[np.ndarray, " sizes"]) -> Float[np.ndarray, " 2"]:
    """The sum of the negative shifts and that of the positive, since they may not cancel."""
    return np.array([shifts.clip(max=0).sum(), shifts.clip(min=0).sum()])


def _diverges(sizes: Float[np.ndarray, " 3"], values: Float[np.ndarray, " 3"]) -> bool:
    """Whether the values on three meshes, from fine to coarse, fail to converge."""
    steps = np.diff(values) / np.diff(np.log(sizes))
    slowest = (sizes[2] / sizes[0]) ** (_SLOWEST_ORDER / 2)
    return bool(slowest * abs(steps[0]) >= max(abs(steps[1]), _UNCHANGED))


def finer_mesh(meshes: Meshes, j: int) -> Mesh:
    """The usual mesh, with one size twice as fine as it has been."""
    return with_size(meshes.main, j, meshes.finest[j] / 2)


def go_finer(meshes: Meshes, j: int) -> str:
    """The advice to refine one size."""
    name, size = meshes.ladders[j].name, meshes.finest[j] / 2
    where = f"with a finer {name}" if len(meshes.ladders) > 1 else "on a finer mesh"
    return f"Add a run or two {where}, such as {name} = {size:.3g}."


class MeshFindings(NamedTuple):
    """The doubts about the meshes, and further remarks."""

    doubts: list[Doubt]
    notes: list[str]


def judge_meshes(
    surface: ProcessSurface,
    shares: Shares,
    point: Float[np.ndarray, " d"],
    predict: ByMesh,
) -> MeshFindings:
    """Judge each size at the point with these scores."""
    meshes, found = Meshes.of(surface.runs), MeshFindings([], [])
    stated = order_of_each(surface.method.settings()["order"], len(meshes.ladders))
    observed = surface.posterior.learned.mesh_error.order
    for order, (j, ladder) in zip(observed, meshes.refined.items(), strict=False):
        sizes, plural, reason = ladder.sizes[:3], meshes.plural(j), None
        of = f" in {ladder.name}" if meshes.named else ""
        if len(sizes) == 2:
            reason = f"two {plural} cannot confirm an order of convergence"
        elif not shares.matters(j):
            continue
        elif _diverges(sizes, predict(with_size(meshes.main, j, sizes))):
            reason = f"the {plural} are too coarse to show convergence"
        elif (given := stated[j]) is None:
            found.notes.append(
                f"If the solver's order{of} is known, stating it may narrow the interval."
            )
        elif abs(order / given - 1) > _SAME_ORDER:
            found.notes.append(f"The runs do not confirm order {given:g}{of}.")
        if reason is not None:
            found.doubts.append(
                Doubt(reason, go_finer(meshes, j), point[None], finer_mesh(meshes, j))
            )
    return found


def coverage(meshes: Meshes) -> str:
    """What was refined, and so what the interval does not cover."""
    if not meshes.refined:
        cause = "are all on one mesh" if meshes.given else "have no mesh sizes"
        return (
            f"Mesh error is not covered, since the runs {cause}; run on three meshes to "
            "cover it."
        )
    refined = [ladder.name for ladder in meshes.refined.values()]
    if fixed := [each.name for each in meshes.ladders if each.name not in refined]:
        return (
            f"Only {_were(refined)} refined. The error from {' and '.join(fixed)} is not "
            "covered; run three values of each size to cover it."
        )
    example = "" if meshes.named else ", such as a fixed time step,"
    return (
        f"Only {_were(refined if meshes.named else ['the mesh size h'])} refined, so any "
        f"other discretisation{example} is not covered."
    )


def _were(names: list[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last} were" if first else f"{last} was"
