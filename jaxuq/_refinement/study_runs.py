"""The runs of `run_study`, kept so that none is repeated or lost however it ends."""

import contextlib
import dataclasses

import numpy as np

from .._assess.fits import marked_runs
from .._assess.question import Question
from .._numerics.arrays import finite_rows
from .._progress import Advance
from .._runs.evaluate import design_points, solve_design
from .._runs.fingerprint import digest
from .._runs.runner import Point, Runner
from .._runs.runs import Runs
from ..designs import Design
from .growth import Goal

# A store knows a study by this many digits of its inputs' quantiles, so that a new
# release's rounding does not make it another study.
_DIGITS, _SCORES = 6, (-2.0, 0.0, 2.0)


def failed_rows(runs: Runs) -> np.ndarray:
    """Which runs lack some output."""
    return ~finite_rows(runs.y)


@dataclasses.dataclass
class StudyRuns:
    """A runner, and every run that it has made or that the user brought."""

    runner: Runner
    question: Question
    goal: Goal
    advance: Advance
    runs: Runs | None = None

    def __len__(self) -> int:
        return 0 if self.runs is None else len(self.runs)

    def resume(self, given: Runs | None) -> None:
        """Take the given runs and the stored ones, and make again those that have no output."""
        pending: list[Point] = []
        if given is not None:
            failed = failed_rows(given)
            if not failed.all():
                failed[~failed] = marked_runs(self.question, given.finite())
            if not failed.all():
                self.advance(len(self._keep(given.select(~failed))))
            pending = [
                p
                for row, p in design_points(Design(given.x, given.h)).items()
                if failed[row]
            ]
        store = self.runner.store
        if store is not None:
            pending += [Point(*point) for point in store.added(self._name)]
        made = (
            ()
            if self.runs is None
            else design_points(Design(self.runs.x, self.runs.h)).values()
        )
        keys = {point.key for point in made}
        unique = {point.key: point for point in pending if point.key not in keys}
        free = {key for key in unique if self.runner.stored(key)}
        sizes = self.goal.menu.sizes
        paid = [
            key
            for key, point in unique.items()
            if key not in free and self.goal.menu.offers(point.h)
        ]
        wanted = free.union(paid[: max(self.goal.max_runs - len(self) - len(free), 0)])
        if wanted:
            x, h = zip(
                *(point for key, point in unique.items() if key in wanted), strict=True
            )
            self._solve(
                Design(
                    np.array(x),
                    None if sizes is None else np.array(h),
                    names=self.question.space.names,
                    size_names=sizes and sizes.names,
                )
            )

    def add(self, design: Design) -> Runs:
        """Make more runs, after noting them in the store."""
        if self.runner.store is not None:
            keys = [point.key for point in design_points(design).values()]
            self.runner.store.extend(keys, self._name)
        return self._solve(design)

    def hand_over(self, error: BaseException) -> None:
        """Give an exception every run, with NaN for those that it cut short."""
        if isinstance(cut := getattr(error, "runs", None), Runs):
            if self.runs is not None and np.isnan(cut.y).all():
                blank = np.full((len(cut), *self.runs.y.shape[1:]), np.nan)
                cut = Runs(cut.x, blank, cut.h)
            # The error may be that these outputs do not suit the question.
            with contextlib.suppress(ValueError):
                self._keep(cut)
        if self.runs is not None:
            error.runs = self.runs  # type: ignore[attr-defined]
            error.add_note(
                "Its .runs holds the whole study so far; pass that as runs= to go on."
            )

    @property
    def _name(self) -> str:
        """Studies of the same inputs share their runs, whatever their limits and budgets."""
        space = self.question.space
        x = space.inputs(np.outer(_SCORES, np.ones(space.dimension)))
        x = np.where(np.abs(x) > 10.0**-_DIGITS * np.ptp(x, axis=0), x, 0)
        sizes = self.goal.menu.sizes
        names = sizes.names or () if sizes else ()
        return digest([sizes is None, *names, *(f"{v:.{_DIGITS}g}" for v in x.flat)])

    def _solve(self, design: Design) -> Runs:
        def check(row: int, y: np.ndarray) -> None:
            if self.runs is None:
                self.question.each_requirement(y.shape)
            self.advance(1)

        return self._keep(solve_design(self.runner, design, check))

    def _keep(self, runs: Runs) -> Runs:
        runs = self.question.named(runs)
        self.runs = runs if self.runs is None else self.runs.join(runs)
        return runs
