"""One output as a function of normal scores: on its central surface, and on drawn ones."""

import numpy as np
from jaxtyping import Float

from .jump import drawn_regimes
from .output import Output
from .rivals import Rival
from .space import Scores, Space


class Response:
    """A rival's output. A mesh is one for all points or one for each; None is h = 0."""

    def __init__(self, rival: Rival, space: Space) -> None:
        self.weight, self.space, self.output = (
            rival.weight,
            space,
            Output(rival.surface),
        )
        self.in_units = self.output.posterior.output

    def _at(
        self, z: Scores, h: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        each = None if h is None else np.broadcast_to(h, (len(z), h.shape[-1]))
        return self.output.coded(self.space.inputs(z)), self.output.scaled(each)

    def _labelled(self, u: np.ndarray, t: np.ndarray | None) -> np.ndarray:
        regimes = self.output.surface.regimes
        return u if regimes is None else regimes.labelled(u, t)

    def central(
        self, z: Scores, h: np.ndarray | None = None
    ) -> Float[np.ndarray, " k"]:
        """Standardised values on the central surface."""
        u, t = self._at(z, h)
        return self.output.posterior.mean(self._labelled(u, t), t)

    def std(self, z: Scores, h: np.ndarray | None) -> Float[np.ndarray, " k"]:
        """Their spread."""
        u, t = self._at(z, h)
        return self.output.forecast(self._labelled(u, t), t).std

    def drawn(
        self, z: Scores, h: np.ndarray | None, rng: np.random.Generator
    ) -> Float[np.ndarray, "k draws"]:
        """Standardised values at h = 0 on many surfaces, as uncertain as they are on h."""
        u, t = self._at(z, h)
        if self.output.surface.regimes is None:
            return self.output.drawn(self.output.forecast(u, t), rng)
        divide, below, above = drawn_regimes(self.output, u, t, rng)
        return np.where(divide > 0, np.asarray(above), np.asarray(below))
