"""Where each run stands to the failure boundary, and the least width that this leaves.

Distances are in units of the reliability index β. The constants are tuned on the
development families of the calibration benchmark.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from .convergence import observed_shortfalls
from .event import Event
from .sample import WeightedSample

# A run is near the boundary if a limit at its output would move β by no more than this,
# and it lies no further than this beyond the likely points of the boundary.
_NEAR, _LIKELY = 0.6, 0.5
# The sampled points this close to the boundary stand for it.
_ON_BOUNDARY = 0.15
# β is uncertain by this share of a wide gap to the nearest run, and may always be within
# the second figure of that run's, plus the third for each standard deviation of its margin.
_GAP_SHARE, _LEAP, _LEAP_PER_SPREAD = 0.8, 0.1, 0.05
# The share is this if runs lie on both sides of the limit, and all were predicted.
_BRACKETED_GAP_SHARE = 0.3
# A run is predicted if its error when left out moves β by this or less. One that is not,
# within the second figure of the boundary, shows that the surface is rough.
_PREDICTED, _RELEVANT = 0.25, 2.0
# A rough surface's β is uncertain by this share of its worst surprise, up to a limit.
_SURPRISE_SHARE, _MOST_SURPRISE = 1.0, 1.2
# A plane in d inputs takes d + 1 runs, and one more tests it.
SPARE_RUNS = 2
# A slight error, in standard deviations of the outputs: near the boundary, and further off.
_SLIGHT = (0.015, 0.08)
# β is uncertain by this much over the number of points near the boundary: on a surface that
# hints at a kink, and on a smooth one.
_FEW_RUNS = (0.5, 0.05)
# The surface may be off by this many standard errors of the nearest runs' errors.
_STANDARD_ERRORS, _LEAST_NEAREST = 3.0, 3
# β is uncertain by this much, if the mesh error was seen at one point only.
_ONE_POINT = 0.25
# Until the boundary is tested, the errors count as those of so many runs.
_UNTESTED_COUNT = 0.6


def _relevant(offsets: np.ndarray) -> Bool[np.ndarray, " n"]:
    """The runs that bear on the boundary."""
    return np.abs(offsets) <= np.abs(offsets).min() + _RELEVANT


class Standing(NamedTuple):
    """Each run, moved to h = 0.

    Attributes:
        margins, errors: In standardised units. The errors are those when left out.
        failing, safe: Whether it is on each side. A random limit may put it on both.
        offsets: How far each run is on the safe side.
        surprises: How far its error, beyond its noise, would move it.
        point: The same number for runs at the same inputs.
        boundary: Which points of the sample lie on the boundary.
        refined_once: Whether some size was changed at one point alone.
        jumps: Whether the surface has two regimes, which always counts as rough.
        strained: Whether a run that bears on the boundary has more than a slight error.
        radii: Each run's distance from the origin.
        beta: The central surface's β.
        unknowns: The slopes of a plane that runs must fix. Gradients leave one to test.
    """

    margins: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, " n"]
    failing: Bool[np.ndarray, " n"]
    safe: Bool[np.ndarray, " n"]
    offsets: Float[np.ndarray, " n"]
    surprises: Float[np.ndarray, " n"]
    near: Bool[np.ndarray, " n"]
    point: np.ndarray
    boundary: Bool[np.ndarray, " k"]
    refined_once: bool
    jumps: bool
    strained: bool
    radii: Float[np.ndarray, " n"]
    beta: float
    unknowns: int

    @classmethod
    def of(cls, event: Event, sample: WeightedSample) -> "Standing":
        z, runs, least, most = event.placed(sample.design_points)
        margins, errors, noise = runs.margins, runs.errors, runs.noise
        offsets, apart = sample.offsets(margins), np.abs(sample.offsets(sample.margin))
        boundary = apart <= max(_ON_BOUNDARY, apart.min())
        radii = np.linalg.norm(event.space.own(sample.z[boundary]), axis=1)
        likely = np.quantile(
            radii, 0.9, weights=sample.weights[boundary], method="inverted_cdf"
        )
        near = (np.abs(offsets) <= _NEAR) & (
            np.linalg.norm(event.z, axis=1) <= likely + _LIKELY
        )
        excess = np.maximum(np.abs(errors) - 2 * noise, 0)
        foreseen = margins - np.sign(errors) * excess
        return cls(
            margins=margins,
            errors=errors,
            failing=least < 0,
            safe=most >= 0,
            offsets=offsets,
            surprises=np.abs(sample.offsets(foreseen) - offsets),
            near=near & (sample.rarer > 0),
            point=np.unique(event.z, axis=0, return_inverse=True)[1],
            boundary=boundary,
            refined_once=event.meshes.refined_once(event.z),
            jumps=event.surface.regimes is not None,
            strained=bool(
                (excess > np.where(near, *_SLIGHT))[_relevant(offsets)].any()
            ),
            radii=np.linalg.norm(z, axis=1),
            beta=sample.beta(np.zeros(1))[0],
            unknowns=event.unknown_slopes,
        )

    def points(self, rows: Bool[np.ndarray, " n"]) -> int:
        """The number of distinct points among some runs."""
        return len(np.unique(self.point[rows]))

    @property
    def predicted(self) -> Bool[np.ndarray, " n"]:
        """Whether each run was foreseen by the others."""
        return self.surprises <= _PREDICTED

    @property
    def roughness(self) -> float:
        """The worst surprise among the runs that bear on the boundary, or 0 if none was."""
        relevant = _relevant(self.offsets)
        return self.surprises[relevant & ~self.predicted].max(
            initial=_PREDICTED * self.jumps
        )

    @property
    def smooth(self) -> bool:
        """Whether no run hints at a kink."""
        return not (self.strained or self.roughness)

    def least_interval(self, sample: WeightedSample) -> tuple[float, float]:
        """The widest of the intervals that the evidence leaves open."""
        # A boundary with only a few runs.
        few = _FEW_RUNS[self.smooth] / max(self.points(self.near), SPARE_RUNS)
        # A rough surface, until runs near the boundary can fix it.
        tested = self.points(self.near & self.predicted) / (self.unknowns + SPARE_RUNS)
        rough = min(_SURPRISE_SHARE * self.roughness, _MOST_SURPRISE)
        rough *= max(1 - tested, 0) ** 0.5
        # A mesh error that one point alone shows, and that may be small there.
        doubt = max(few, rough, _ONE_POINT * self.refined_once)
        even = ndtr(-self.beta - doubt), ndtr(-self.beta + doubt)
        ends = np.array([even, self.by_gap(sample), self.by_errors(sample)])
        return ends[:, 0].min(), ends[:, 1].max()

    def by_gap(self, sample: WeightedSample) -> tuple[float, float]:
        """The least interval for a limit that lies well beyond every run's output.

        A surface ranks the inputs better than it foretells outputs that it has never seen.
        """
        index, closest = self.beta, np.argmin(np.abs(self.margins))
        gap = self.offsets[np.argmin(np.abs(self.offsets))]
        if not self.near.any():
            # The surface may never reach that run's output, but the run itself did.
            gap = self.offsets[closest]
            gap = (
                max(gap, index - self.radii[closest] - _LIKELY)
                if sample.side > 0
                else gap
            )
        leap = _LEAP + _LEAP_PER_SPREAD * abs(self.margins[closest])
        if abs(gap) <= _NEAR:
            leap = np.inf
        bracketed = self.failing.any() and self.safe.any() and not self.roughness
        share = _BRACKETED_GAP_SHARE if bracketed else _GAP_SHARE
        doubt = share * gap**2 / (abs(gap) + 1)
        lower = ndtr(-max(index + doubt, index - gap - leap))
        return lower, ndtr(-min(index - doubt, index - gap + leap))

    def by_errors(
        self, sample: WeightedSample, tested: bool = True
    ) -> tuple[float, float]:
        """The least interval for a surface that is as wrong as the nearest runs found it.

        Their errors are taken to average out only once the boundary is `tested`.
        """
        nearest = self.near.copy()
        nearest[np.argsort(np.abs(self.margins))[:_LEAST_NEAREST]] = True
        count = max(self.points(self.near), 1) if tested else _UNTESTED_COUNT
        shift = _STANDARD_ERRORS * np.sqrt(np.mean(self.errors[nearest] ** 2) / count)
        lower, upper = ndtr(-sample.beta(np.array([-shift, shift])))
        return lower, upper


def by_observed_order(
    event: Event, sample: WeightedSample
) -> Float[np.ndarray, " sizes"]:
    """For each size, how much less margin its observed order would leave at h = 0."""
    if not len(sample.design_points):
        return np.zeros(len(event.meshes.ladders))
    point = min(sample.design_points, key=np.linalg.norm)
    return observed_shortfalls(event.meshes, event.by_mesh(point))
