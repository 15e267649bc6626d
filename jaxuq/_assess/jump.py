"""A failure event on a process that has two regimes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._surrogates.process.regimes import WOBBLE
from .draws import DRAWS
from .event import AtRuns, Event, Prediction
from .gauges import Gauge
from .output import Output
from .space import Scores, Space

# The divide's margin varies as much as the output does within the regimes, but by no less
# than this share of the output's whole spread. It only guides searches.
_LEAST_SPREAD = 0.1
# Further than this many spreads from the divide, a run is sure of its regime.
_SURE = 6.0


def _either(divide: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """A continuous margin, negative where the margin of the point's own regime is."""
    return np.minimum(np.maximum(divide, below), np.maximum(-divide, above))


class JumpEvent(Event):
    """A point fails if its own regime's surface does, so the divide may be the boundary."""

    def __init__(self, outputs: Sequence[Output], space: Space, gauge: Gauge) -> None:
        (self._output,) = outputs
        assert self._output.surface.regimes is not None
        self._regimes, u = (
            self._output.surface.regimes,
            self._output.posterior.u[:, :-1],
        )
        self._upper = upper = self._regimes.labels > 0
        z = space.padded(space.scores(np.asarray(self._output.surface.runs.x)))
        margins = gauge.margin(z, [self._output.values])
        within = np.hypot(margins[upper].std(), margins[~upper].std())
        divide = self._regimes.features(u, None) @ self._regimes.weights
        self._scale = max(within, _LEAST_SPREAD) / divide.std()
        self._run_divide = self._scale * divide
        self._run_values = [
            self._output.posterior.mean(_labelled(u, label), None) for label in (-1, 1)
        ]
        super().__init__(outputs, space, gauge)

    def _at_runs(self, z: Scores) -> AtRuns:
        runs, upper = super()._at_runs(z), self._upper
        below, above = (self.gauge.margin(z, [each]) for each in self._run_values)
        own = runs.margins
        margins = _either(
            self._run_divide, np.where(upper, below, own), np.where(upper, own, above)
        )
        at_divide = (below * above < 0) & (margins != own)
        return runs._replace(
            margins=margins, errors=np.where(at_divide, 0, runs.errors)
        )

    def _divide(
        self, u: np.ndarray, t: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The divide's margin, and its loadings on independent normal scores."""
        features = self._scale * self._regimes.features(u, t)
        return features @ self._regimes.weights, features @ self._regimes.root

    def predict(self, z: Scores, h: np.ndarray | None = None) -> Prediction:
        u, t = self.coded(z), self._output.scaled(h)
        divide, loadings = self._divide(u, t)
        spread = np.hypot(np.linalg.norm(loadings, axis=1), self._scale * WOBBLE)
        upper = divide > 0
        own, other = (
            self._gauged(z, [self._output.forecast(_labelled(u, labels), t)])
            for labels in np.where(upper, [[1], [-1]], [[-1], [1]])
        )

        def combined(
            divide: np.ndarray, own: np.ndarray, other: np.ndarray
        ) -> np.ndarray:
            return _either(
                divide, np.where(upper, other, own), np.where(upper, own, other)
            )

        margin = combined(divide, own.margin, other.margin)
        sureness = divide / spread
        distance = combined(sureness, own.margin / own.std, other.margin / other.std)
        std = (np.abs(margin) + 1e-100) / (np.abs(distance) + 1e-100)
        # A run tells of the divide or of its own surface, whichever leaves more doubt.
        decides = (own.margin * other.margin < 0) & (
            np.abs(sureness) < np.abs(own.margin / own.std)
        )
        on_divide, on_surface = decides * std / spread, ~decides * std / own.std
        # It gives only the divide's sign, which is worth this share of its value.
        sureness = np.minimum(np.abs(sureness), _SURE)
        worth = np.exp(-(sureness**2)) / (2 * np.pi * ndtr(sureness) * ndtr(-sureness))
        part, slope = own.parts[0], on_surface * own.slopes[0]
        part = part._replace(
            inflation=slope * part.inflation,
            loadings=np.hstack(
                [slope[:, None] * part.loadings, on_divide[:, None] * loadings]
            ),
        )
        noise = np.where(decides, std**2 * (1 / worth - 1), on_surface**2 * own.noise)
        return Prediction(margin, std, noise, [part], [np.ones(len(z))])

    def drawn_margins(
        self, z: Scores, h: np.ndarray | None, rng: np.random.Generator
    ) -> Float[np.ndarray, "k draws"]:
        u, t = self.coded(z), self._output.scaled(h)
        divide, *values = drawn_regimes(self._output, u, t, rng)
        margins = (self.gauge.margin(z, [each]) for each in values)
        return _either(self._scale * divide, *margins)


def drawn_regimes(
    output: Output, u: np.ndarray, t: np.ndarray | None, rng: np.random.Generator
) -> Float[np.ndarray, "3 k draws"]:
    """The divide on many surfaces, and the output's value below it and above it."""
    regimes = output.surface.regimes
    assert regimes is not None
    both = np.vstack([_labelled(u, -1), _labelled(u, 1)])
    found = output.forecast(both, None if t is None else np.tile(t, (2, 1)))
    values = np.split(output.drawn(found, rng), 2)
    loadings = regimes.features(u, t) @ regimes.root
    divide = (regimes.features(u, None) @ regimes.weights)[:, None]
    divide = divide + loadings @ rng.normal(size=(loadings.shape[1], DRAWS))
    return np.array([divide + WOBBLE * rng.normal(size=DRAWS), *values])


def _labelled(u: np.ndarray, labels: np.ndarray | int) -> np.ndarray:
    return np.c_[u, np.broadcast_to(labels, len(u))]
