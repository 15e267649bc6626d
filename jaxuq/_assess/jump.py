"""A failure event on a process that has two regimes."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._surrogates.process.regimes import WOBBLE
from .._surrogates.process.surface import ProcessSurface
from .draws import DRAWS, departures
from .event import Event, Limits, Prediction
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

    def __init__(self, surface: ProcessSurface, space: Space, limits: Limits) -> None:
        super().__init__(surface, space, limits)
        assert surface.regimes is not None
        self._regimes, u = surface.regimes, self.posterior.u[:, :-1]
        upper = self._regimes.labels > 0
        within = np.hypot(self.margins[upper].std(), self.margins[~upper].std())
        divide = self._regimes.features(u, None) @ self._regimes.weights
        self._scale = max(within, _LEAST_SPREAD) / divide.std()
        below, above = (
            self._on_surface(_labelled(u, label), None).margin for label in (-1, 1)
        )
        own = self.margins
        self.margins = _either(
            self._scale * divide,
            np.where(upper, below, own),
            np.where(upper, own, above),
        )
        at_divide = (below * above < 0) & (self.margins != own)
        self.errors = np.where(at_divide, 0, self.errors)

    def _divide(
        self, u: np.ndarray, t: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The divide's margin, and its loadings on independent normal scores."""
        features = self._scale * self._regimes.features(u, t)
        return features @ self._regimes.weights, features @ self._regimes.root

    def predict(self, z: Scores, h: np.ndarray | None = None) -> Prediction:
        u, t = self.coded(z), self._scaled(h)
        divide, loadings = self._divide(u, t)
        spread = np.hypot(np.linalg.norm(loadings, axis=1), self._scale * WOBBLE)
        upper = divide > 0
        own, other = (
            self._on_surface(_labelled(u, np.where(upper, s, -s)), t) for s in (1, -1)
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
        return Prediction(
            own.at,
            margin,
            std,
            on_surface * own.inflation,
            np.hstack(
                [on_surface[:, None] * own.loadings, on_divide[:, None] * loadings]
            ),
            np.where(decides, std**2 * (1 / worth - 1), on_surface**2 * own.noise),
        )

    def drawn_margins(
        self, z: Scores, h: np.ndarray | None, rng: np.random.Generator
    ) -> Float[np.ndarray, "k draws"]:
        u, t = self.coded(z), self._scaled(h)
        both = np.vstack([_labelled(u, -1), _labelled(u, 1)])
        found = self._on_surface(both, None if t is None else np.tile(t, 2))
        drawn = departures(self.posterior, found.at, found.inflation, rng)
        margins = self._margin(self.posterior.mean(both, None)[:, None] + drawn)
        loadings = self._divide(u, t)[1]
        divide = self._divide(u, None)[0][:, None] + loadings @ rng.normal(
            size=(loadings.shape[1], DRAWS)
        )
        return _either(
            divide + self._scale * WOBBLE * rng.normal(size=DRAWS),
            *np.split(margins, 2),
        )


def _labelled(u: np.ndarray, labels: np.ndarray | int) -> np.ndarray:
    return np.c_[u, np.broadcast_to(labels, len(u))]
