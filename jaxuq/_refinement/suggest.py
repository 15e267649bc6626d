"""The runs that would confirm an assessment, or narrow it most for their cost."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .._assess.analysis import NEGLIGIBLE, Analysis, Finding, analyse
from .._assess.band import span
from .._assess.doubt import Doubt
from .._assess.exploration import LEAST_EXPLORED, unexplored
from .._assess.question import Question
from .._assess.requirements import LimitFunction
from .._assess.verdict import NARROW, mesh_findings, verdict
from .._convergence.orders import OrdersLike
from .._errors import Numbers, as_count
from .._inputs.inputs import Inputs
from .._numerics.resources import tuned_numpy
from .._progress import working
from .._runs.ladders import Mesh, Meshes
from .._runs.meshes import PRINTED_MESH
from .._runs.runs import Runs
from ..designs._design import Design, MeshSizes
from .menu import Cost, Menu, Offer, nearest
from .narrowing import narrowing_runs

MOST_SUGGESTED = 100
# Points this close in normal scores are the same point.
_SAME_POINT = 1e-6
# Exploration goes on while it could lower the upper end by this factor. Chosen by judgement.
_HIDDEN_MATTERS = 1.03
# A run that is safe this far beyond the β of some probability rules that probability out.
# Derived: the least interval leaves half a score beyond the furthest run in doubt.
_BEYOND = 1.0

Run = tuple[Float[np.ndarray, " d"], Mesh]


def suggest(
    runs: Runs,
    inputs: Inputs,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
    limit_state: LimitFunction | None = None,
    n: int = 1,
    mesh_sizes: MeshSizes | None = None,
    cost: Cost | None = None,
    order: OrdersLike = None,
    key: Array,
    failed_values: Sequence[float] | None = None,
) -> Design:
    """The next runs, in x and h, that confirm the answer of `assess` or narrow it.

    Runs that test the surface alternate with those that narrow the interval most for
    their cost. Small batches do best, since each learns from the last. A batch opens
    at most one mesh that has not been run. Requirements that are still open take turns.

    Args:
        runs, inputs, below, above, limit_state, order, failed_values: As for `assess`.
        n: The number of runs to suggest, at most 100.
        mesh_sizes: The meshes that can be run, or for several sizes a mapping from each
            name to its values. The default is those of the runs, and one twice as fine
            as the finest.
        cost: The cost of a run, as a function of h. The default is h^-3, and for several
            sizes that of the first over the product of the others.
        key: A JAX random key.
    """
    n, menu = as_count(n, "n", most=MOST_SUGGESTED), Menu.checked(mesh_sizes, cost)
    question = Question.asked(
        "suggest",
        inputs,
        below,
        above,
        limit_state,
        getattr(runs, "names", None),
        order=order,
        key=key,
        failed_values=failed_values,
    )
    runs = question.checked_runs(runs)
    menu.require_suits(runs)
    return next_runs(analyse(question, runs), n, menu)


def open_findings(
    analysis: Analysis, target: float, undecided: Mapping[int, float]
) -> list[tuple[Finding, float]]:
    """The requirements that need runs, the neediest first, and the probability that matters.

    `undecided` holds the allowed probability of those that must also be decided, by index.
    """
    whole, found = analysis.band.value, {}
    for i, each in analysis.bearing.items():
        settled = not each.untested and verdict(analysis, each).confirmed
        if not settled or span(each.band.lower, each.band.upper) > target:
            found[i] = each, whole
    found |= {i: (analysis.findings[i], min(whole, p)) for i, p in undecided.items()}
    wanted = list(found.values()) or [
        (each, whole) for each in analysis.bearing.values()
    ]
    return sorted(wanted, key=lambda pair: pair[0].band.lower - pair[0].band.upper)


@working("Choosing runs")
def next_runs(
    analysis: Analysis,
    n: int,
    menu: Menu,
    target: float = NARROW,
    undecided: Mapping[int, float] | None = None,
) -> Design:
    """n runs. Once the interval spans `target` or less, the tests of the surface come first."""
    runs, space = analysis.runs, analysis.question.space
    meshes = analysis.band.best.event.meshes
    offer, x = menu.offer(meshes), np.asarray(runs.x)
    z, h = space.scores(x), Meshes.of(runs).h
    with tuned_numpy(len(runs)):
        wanted = open_findings(analysis, target, undecided or {})
        queues = [_queue(analysis, *each, offer, target) for each in wanted]
        rest = _narrowing(
            analysis, max(analysis.findings, key=lambda f: f.band.upper), offer
        )
        for scores, mesh in itertools.chain(_in_turn(queues), rest):
            (point,) = space.snapped(scores[None])
            same = np.abs(z - point).max(axis=1) < _SAME_POINT
            if not (same & (np.abs(h / mesh - 1) < PRINTED_MESH).all(axis=1)).any():
                # A repeated point keeps every digit, so that the meshes alone differ.
                row = x[same][:1] if same.any() else space.inputs(point[None])
                x, z, h = (
                    np.vstack([x, row]),
                    np.vstack([z, point]),
                    np.vstack([h, mesh]),
                )
            if len(x) == len(runs) + n:
                break
    sizes = h[len(runs) :] if meshes.named else h[len(runs) :, 0]
    return Design(
        x[len(runs) :],
        sizes if meshes.given else None,
        names=space.names,
        size_names=runs.size_names,
    )


def _narrowing(analysis: Analysis, finding: Finding, offer: Offer) -> Iterator[Run]:
    return narrowing_runs(finding.band, offer, analysis.question.generator(1))


def _queue(
    analysis: Analysis, finding: Finding, matters: float, offer: Offer, target: float
) -> Iterator[Run]:
    """The runs for one requirement, where a probability of `matters` is what counts."""
    band, main = finding.band, finding.band.best.event.meshes.main

    def tests(doubts: list[Doubt]) -> Iterator[Run]:
        return _in_turn([iter(placed(doubt)) for doubt in doubts])

    def placed(doubt: Doubt) -> list[Run]:
        mesh = nearest(offer.levels, main if doubt.mesh is None else doubt.mesh)
        return [
            (point, mesh) for point in (() if doubt.points is None else doubt.points)
        ]

    rng, narrowing = (
        analysis.question.generator(2),
        _narrowing(analysis, finding, offer),
    )
    reach = _BEYOND - ndtri(max(NEGLIGIBLE * matters, LEAST_EXPLORED))
    negligible = finding.negligible(matters)
    # Only its own tests can settle a rough surface, however far out they lie.
    far = band.value < (ndtr(-reach) if band.standing.smooth else LEAST_EXPLORED)
    if negligible or (far and band.value < NEGLIGIBLE * matters):
        # Its own boundary lies further out than matters, where a solver may well break down.
        yield from tests(finding.gaps + unexplored(band, rng, matters))
        for point, mesh in () if negligible else narrowing:
            yield point / max(np.linalg.norm(point) / reach, 1.0), mesh
        return
    doubts = [*mesh_findings(band).doubts, *finding.untested]
    if not finding.untested and band.upper > _HIDDEN_MATTERS * band.seen[1]:
        # Unseen ways to fail raise the upper end, and only exploring lowers it again.
        doubts += unexplored(band, rng, band.value, _HIDDEN_MATTERS - 1)
    wide = span(*band.seen) > target
    yield from _in_turn([narrowing, tests(doubts)]) if wide else tests(doubts)
    if len(analysis.findings) == 1 or not finding.untested:
        yield from narrowing


def _in_turn(sources: list[Iterator[Run]]) -> Iterator[Run]:
    """One from each source, again and again, until all are empty."""
    rounds = itertools.zip_longest(*sources)
    return (run for each in rounds for run in each if run is not None)
