"""Whether to trust an assessment, and what to run next, in plain words."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._surrogates.coding import code
from .._surrogates.process.gaussian_process import ONE_MESH, ProcessSurface, has_meshes
from .._surrogates.process.posterior import Posterior
from .band import Band

# An interval whose ends are within this factor is narrow enough to act on.
NARROW = 2.0
_FAR_OUTSIDE = 0.5
# The prior holds no order below this, so slower data count as not converging.
_SLOWEST_ORDER = 0.35


class _Meshes(NamedTuple):
    """What the finest meshes show at the failure boundary."""

    sizes: np.ndarray
    diverge: bool
    order: float


def distinct_meshes(h: np.ndarray) -> np.ndarray:
    """The mesh sizes from fine to coarse, with nearly equal ones taken as one."""
    sizes = [float(np.min(h))]
    for size in np.sort(h):
        if size > ONE_MESH * sizes[-1]:
            sizes.append(float(size))
    return np.array(sizes)


@eqx.filter_jit
def _on_meshes(posteriors: Posterior, u: np.ndarray, t: np.ndarray) -> Array:
    """The surface at one point on several meshes. Its shapes ignore the number of runs."""
    p = jax.tree.map(lambda leaf: leaf[0], posteriors)
    return p.output(p.mean(jnp.tile(u, (len(t), 1)), jnp.asarray(t)))


def _meshes(surface: ProcessSurface, point: np.ndarray) -> _Meshes:
    sizes = distinct_meshes(np.asarray(surface.runs.h))
    diverge = False
    if len(sizes) > 2:
        u = code(point, np.asarray(surface.lower), np.asarray(surface.upper))
        values = _on_meshes(
            surface.posteriors, u, sizes[:3] / float(surface.mesh_scale)
        )
        steps = np.diff(np.asarray(values)) / np.diff(np.log(sizes[:3]))
        slowest = (sizes[2] / sizes[0]) ** (_SLOWEST_ORDER / 2)
        diverge = bool(slowest * abs(steps[0]) >= abs(steps[1]))
    return _Meshes(
        sizes, diverge, float(np.asarray(surface.posteriors.learned.order)[0])
    )


def verdict(surface: ProcessSurface, found: Band) -> tuple[str, bool]:
    """The verdict, and whether it is to trust the answer."""
    lower, upper = float(found.lower), float(found.upper)
    mesh_share, surrogate_share, _ = np.asarray(found.shares)
    subject, interval = "the probability", "the interval"
    if lower > 0.5:  # It is then the chance of survival that needs its digits.
        lower, upper = 1 - upper, 1 - lower
        subject, interval = "the chance of survival", "the interval of 1 - P"
    narrow = upper <= NARROW * lower
    span = (
        f"{interval} spans a factor of {upper / lower:.3g}"
        if upper < 1000 * lower
        else f"{subject} could be anything up to {upper:.2g}"
    )
    # Each doubt is a reason and a remedy.
    doubts: list[tuple[str, str]] = []
    notes = []
    more_runs = "Add runs near the failure boundary; suggest can choose them."
    further = more_runs

    if has_meshes(surface.runs):
        meshes = _meshes(surface, np.asarray(found.point))
        finer = (
            f"Add a run or two on a finer mesh, such as h = {meshes.sizes[0] / 2:.3g}."
        )
        stated = surface.method.order
        further = finer if mesh_share > surrogate_share else more_runs
        if len(meshes.sizes) == 2:
            doubts.append(("two meshes cannot confirm an order of convergence", finer))
        elif meshes.diverge and mesh_share > 0.25:
            doubts.append(("the meshes are too coarse to show convergence", finer))
        elif not narrow and mesh_share > surrogate_share:
            doubts.append(("the meshes are too coarse", finer))
        if len(meshes.sizes) > 2 and mesh_share > 0.25:
            if stated is None and not meshes.diverge:
                notes.append(
                    "If the solver's order is known, stating it may narrow the interval."
                )
            elif stated is not None and abs(meshes.order / stated - 1) > 0.1:
                notes.append(f"The runs do not confirm order {stated:g}.")

    if float(found.value) == 1 and upper < 1e-3:
        doubts.append(
            (
                "every point of the surface fails",
                "Check the threshold's side and units.",
            )
        )
    elif float(found.value) == 0 and upper < 1e-3:
        doubts.append(
            ("no failure was found on the surface", "Rely on the upper bound only.")
        )
    elif float(found.overreach) > _FAR_OUTSIDE:
        doubts.append(("failure lies well outside the range of the runs", more_runs))
    elif not narrow and not doubts:
        doubts.append(
            ("the runs say too little about the surface near failure", more_runs)
        )

    if not has_meshes(surface.runs):
        cause = (
            "have no mesh sizes" if surface.runs.h is None else "are all on one mesh"
        )
        notes.append(
            f"Mesh error is not covered, since the runs {cause}; run on three meshes to cover it."
        )
    if doubts:
        reasons, remedies = (
            list(dict.fromkeys(column)) for column in zip(*doubts, strict=True)
        )
        link = "although" if narrow else "and"
        words = [
            f"Do not rely on this value: {', '.join(reasons)}, {link} {span}.",
            *remedies,
        ]
    elif not has_meshes(surface.runs):
        words = [f"Trust this for the solver as it was run: {span}."]
    else:
        words = [f"Trust this: {span}, mesh error included."]
        if upper > 1.2 * lower:
            words.append(f"To narrow it: {further[0].lower()}{further[1:]}")
        else:
            words, notes = [*words, "No more runs are needed."], []
    return " ".join(words + notes), not doubts and has_meshes(surface.runs)
