"""The finite-element / lattice-sampling surface of Romero and Bankston."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Scalar

from ..._errors import as_count, as_positive, is_traced, known, require, warn
from ..._runs.runs import Runs
from ..._runs.sizes import require_plain_sizes
from ...designs._lattice import (
    MOST_LEVEL,
    distinct,
    node_count,
    unit_nodes,
)
from ..response_surface.richardson import MOST_MESH_TERMS, series
from ..saved import SavedFit
from ..surrogate import FitMethod, Surrogate
from .boxes import Boxes, build_boxes
from .diagnostics import LatticeDiagnostics, LatticeStatus, check_order, problems
from .diamonds import Diamonds, build_diamonds
from .matching import Match, match, snap

_USUAL_MESH_TERMS = 3
# Both chosen by judgement. A run is warned of this share of the spacing from its node, and
# meshes if extrapolation multiplies errors in the runs this many times.
_WORRYING_OFFSET = 0.02
_WORRYING_GROWTH = 1000


class Lattice(FitMethod):
    """Continuous finite elements through the runs of `designs.lattice`.

    It passes through their values, and ignores their gradients.

    Prefer it to `Polynomial` for a few inputs and an output that no quadratic follows.
    The runs may come in any order. Outside the range of inputs that they span, the nearest
    element is extrapolated, and samplers count such points in `outside_share`.

    If the nodes were run on several meshes, each is extrapolated by its own series
    y = y0 + a1 h^q + a2 h^2q + ..., and the elements interpolate every coefficient.

    Args:
        level: From 1 to 25. Runs on nodes of higher levels are not fitted, but their
            errors are in `diagnostics.residuals`.
        local: Use those finer nodes too, by halving the elements that they touch. The
            elements are then boxes at every level.
        order: The solver's order of convergence q.
        terms: The number of powers of h. By default it is one less than the number of
            meshes, and at most three. With more meshes than that needs, the series is
            fitted by least squares.
        step: As for `Richardson`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Uniform(0, 1), "b": uq.Uniform(0, 1)})
        >>> runs = uq.evaluate(uq.models.multimodal, uq.designs.lattice(inputs, 6))
        >>> surface = uq.fit(uq.Lattice(6), runs)
        >>> print(f"{surface([0.6, 0.7]):.2f} {uq.models.multimodal([0.6, 0.7]):.2f}")
        0.55 0.53
    """

    level: int = eqx.field(static=True)
    local: bool = eqx.field(static=True)
    order: float = eqx.field(static=True)
    terms: int | None = eqx.field(static=True)
    step: float = eqx.field(static=True)

    def __init__(
        self,
        level: int,
        *,
        local: bool = False,
        order: float = 2,
        terms: int | None = None,
        step: float | None = None,
    ) -> None:
        self.level = as_count(level, "level", 1, MOST_LEVEL)
        require(isinstance(local, bool), f"local must be True or False, got {local!r}.")
        self.local = local
        self.order = as_positive(order, "order")
        self.terms = (
            None if terms is None else as_count(terms, "terms", 1, MOST_MESH_TERMS)
        )
        self.step = self.order if step is None else as_positive(step, "step")

    def fit(self, runs: Runs) -> "LatticeSurface":
        require_plain_sizes(runs, "Lattice")
        found = match(self.level, self.local, runs)
        count = len(found.sizes)
        terms = self.terms or min(count - 1, _USUAL_MESH_TERMS)
        require(
            count > terms,
            f"Lattice with {terms} term(s) in h needs runs on at least {terms + 1} "
            f"meshes, but they are on {count}. Give the design more mesh_sizes.",
        )
        xp: Any = jnp if is_traced(runs) else np
        y = _on_nodes(xp.asarray(runs.y, dtype=float), found)
        weights = _series_weights(found.sizes, series(self.order, self.step, terms))
        observed, wrong = check_order(_frozen(y), _frozen(found.sizes), self.order)
        bad = ~xp.isfinite(y).all(axis=(0, 1))
        status = (
            bad * LatticeStatus.BAD_RUNS.value
            + (found.offset > _WORRYING_OFFSET) * LatticeStatus.OFF_NODE.value
            + found.stray * LatticeStatus.STRAY_RUNS.value
            + wrong * LatticeStatus.WRONG_ORDER.value
            + (abs(weights[0]).sum() > _WORRYING_GROWTH)
            * LatticeStatus.CLOSE_MESHES.value
        )
        if (flags := known(status)) is not None:
            for problem in problems(flags):
                warn(problem)
        values = xp.einsum("tm,nm...->nt...", weights, y) + xp.where(bad, np.nan, 0)
        return self._surface(
            runs,
            lower=runs.x.min(0),
            upper=runs.x.max(0),
            mesh_sizes=found.sizes,
            nodes=found.nodes,
            values=values,
            node_of_run=found.node.astype(np.int32),
            observed_order=observed,
            status=xp.asarray(status, dtype=np.int32),
        )

    def _surface(self, runs: Runs, **arrays: Any) -> "LatticeSurface":
        elements = _elements(self.level, self.local, arrays["nodes"], arrays["values"])
        return LatticeSurface(method=self, runs=runs, elements=elements, **arrays)

    def restore(self, runs: Runs, saved: SavedFit) -> "LatticeSurface":
        inputs, outputs = runs.x.shape[1:], runs.y.shape[1:]
        own = unit_nodes(inputs[0], self.level)
        nodes = saved.read("nodes", (None, *inputs))
        require(
            np.array_equal(nodes[: len(own)] if self.local else nodes, own)
            and np.array_equal(distinct(snap(nodes)[0]), nodes),
            f"nodes must be those of level {self.level}, then any distinct finer ones.",
        )
        observed = saved.read("observed_order", outputs)
        surface = self._surface(
            runs,
            lower=saved.read("lower", inputs),
            upper=saved.read("upper", inputs),
            mesh_sizes=saved.read("mesh_sizes", (None,)),
            nodes=nodes,
            values=saved.read("values", (len(nodes), None, *outputs)),
            node_of_run=saved.read("node_of_run", (len(runs),), np.int32),
            observed_order=np.where(observed > 0, observed, np.nan),
            status=saved.read("status", outputs, np.int32),
        )
        require(surface.lower < surface.upper, "the box is reversed.")
        require(
            0 < surface.values.shape[1] <= len(surface.mesh_sizes)
            and np.all(np.diff(surface.mesh_sizes, prepend=0) > 0),
            "mesh_sizes must be positive and rising, one or more for each term.",
        )
        require(
            surface.status & ~sum(LatticeStatus) == 0, "status holds an unknown flag."
        )
        return surface


class LatticeSurface(Surrogate):
    """Finite elements over a lattice. With m outputs, `values` ends in an axis of m.

    Attributes:
        mesh_sizes: From fine to coarse, or just 1 for runs without meshes.
        nodes: Of shape (n, d), from 0 at `lower` to 1 at `upper`.
        values: Of shape (n, 1 + terms). At each node, the continuum value and then the
            coefficient of each power of h over the coarsest mesh size.
        node_of_run: The node of each run, or -1 if it is not used.
        observed_order, status: As in `diagnostics`.
    """

    method: Lattice = eqx.field(static=True)
    runs: Runs = eqx.field(repr=False)
    elements: Boxes | Diamonds = eqx.field(repr=False)
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    mesh_sizes: Float[Array, " meshes"]
    nodes: Float[Array, "nodes d"]
    values: Float[Array, "nodes terms *m"]
    node_of_run: Int[Array, " n"]
    observed_order: Float[Array, "*m"]
    status: Int[Array, "*m"]

    @property
    def diagnostics(self) -> LatticeDiagnostics:
        """Residuals, the error of the level below and mesh checks, on each access."""
        return _diagnose(self)

    def arrays(self) -> dict[str, Array]:
        arrays = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)[3:]}
        # JSON has no NaN.
        return {**arrays, "observed_order": np.nan_to_num(self.observed_order)}

    def predict(self, x: Float[Array, " d"], h: Scalar | None) -> Float[Array, "*m"]:
        point = list((x - self.lower) / (self.upper - self.lower))
        total = self.elements(point, 0)
        if h is not None:
            for term, power in enumerate(self._powers(h), 1):
                total = total + power * self.elements(point, term)
        return total

    def _powers(self, h: Array) -> list[Array]:
        terms = self.values.shape[1] - 1
        # A whole power is a product, which has a derivative at h = 0.
        return [
            (h / self.mesh_sizes[-1]) ** (int(q) if q.is_integer() else q)
            for q in series(self.method.order, self.method.step, terms)
        ]


def _elements(level: int, local: bool, nodes: Any, values: Any) -> Boxes | Diamonds:
    diamonds = nodes.shape[1] == 2 and level % 2 == 0 and not local
    return (build_diamonds if diamonds else build_boxes)(level, nodes, values)


def _frozen(array: Any) -> Any:
    return lax.stop_gradient(array) if is_traced(array) else array


def _on_nodes(y: Float[Any, " n *m"], found: Match) -> Float[Any, "nodes meshes *m"]:
    """The mean output of each node on each mesh, or NaN where there is none."""
    shape = (len(found.nodes), len(found.sizes))
    # Unused runs, of node -1, go to a spare last row.
    at, spare = (found.node, found.mesh), (shape[0] + 1, shape[1])
    if is_traced(y, found.node):
        sums: Any = jnp.zeros(spare + y.shape[1:]).at[at].add(y)
        counts: Any = jnp.zeros(spare).at[at].add(1)
    else:
        sums, counts = np.zeros(spare + y.shape[1:]), np.zeros(spare)
        np.add.at(sums, at, y)
        np.add.at(counts, at, 1)
    return (sums[:-1].T / counts[:-1].T).T


def _series_weights(
    sizes: Float[Any, " meshes"], powers: tuple[float, ...]
) -> Float[Any, "terms meshes"]:
    """From the values on each mesh to the coefficients of the series."""
    xp: Any = jnp if is_traced(sizes) else np
    terms = (sizes[:, None] / sizes[-1]) ** np.array([0, *powers])
    q, r = xp.linalg.qr(terms)
    return xp.linalg.solve(r, q.T)


@eqx.filter_jit
def _diagnose(surface: LatticeSurface) -> LatticeDiagnostics:
    runs, dimension = surface.runs, len(surface.lower)
    h = 0.0 if runs.h is None else runs.h
    residuals = runs.y - surface(runs.x, h)
    loo = jnp.full_like(residuals, jnp.nan)
    coarser = [
        level
        for level in range(1, surface.method.level + 1)
        if node_count(dimension, level) < len(surface.nodes)
    ]
    if coarser:
        nodes = unit_nodes(dimension, coarser[-1])
        values = surface.values[: len(nodes)]
        elements = _elements(coarser[-1], surface.method.local, nodes, values)
        below = dataclasses.replace(surface, elements=elements)
        newest = surface.node_of_run >= len(nodes)
        loo = jnp.where(newest, (runs.y - below(runs.x, h)).T, jnp.nan).T
    powers = jnp.array(surface._powers(surface.mesh_sizes[0]))
    correction = jnp.einsum("t,nt...->n...", powers, surface.values[:, 1:])
    return LatticeDiagnostics(
        residuals=residuals,
        rmse=jnp.sqrt(jnp.mean(residuals**2, axis=0)),
        used=surface.node_of_run >= 0,
        loo_residuals=loo,
        loo_error=jnp.sqrt(jnp.nanmean(loo**2, axis=0)),
        mesh_correction=jnp.abs(correction).max(axis=0),
        observed_order=surface.observed_order,
        status=surface.status,
    )
