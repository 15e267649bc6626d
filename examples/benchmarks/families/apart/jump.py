"""An output that is discontinuous in the inputs."""

import numpy as np

from ..problem import Problem
from .elements import second_difference
from .inputs import gumbel, lognormal, normal, pilot


def snapping_arch(rng: np.random.Generator) -> Problem:
    """Crown deflection of a pinned shallow sine arch under a rising sine load.

    In radii of gyration, the rise e falls to the largest root a of
    p = e - a + a (e² - a²) / 4. Central differences scale p, so the mesh moves the
    jump. The arch stays symmetric, and snaps with a probability from 0.0005 to 0.1.
    """
    thickness = rng.uniform(2, 6)
    inputs = [
        gumbel(1.0, rng.uniform(0.06, 0.2)),  # load over its mean
        normal(thickness * rng.uniform(0.85, 1.2), rng.uniform(0.02, 0.05)),  # rise, mm
        normal(thickness, rng.uniform(0.01, 0.03)),  # mm
        lognormal(1.0, rng.uniform(0.02, 0.06)),  # modulus over its mean
    ]

    def rise_and_load(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        load, rise, depth, modulus = x.T
        return np.sqrt(12) * rise / depth, load / (modulus * (depth / thickness) ** 4)

    e, p = rise_and_load(pilot(inputs, rng))
    limit = e + (np.maximum(e * e - 4, 0) / 3) ** 1.5 / 2
    level = np.quantile(limit / p, 10 ** rng.uniform(-3.3, -1))

    def deflection(x: np.ndarray, h: float) -> np.ndarray:
        e, p = rise_and_load(x)
        p = level * p * (np.pi**2 / second_difference(np.pi, h)) ** 2
        # Cardano's formula for a³ = 3 s a + 2 t.
        s, t = (e * e - 4) / 3, 2 * (e - p)
        discriminant = t * t - s**3
        root = np.sqrt(np.abs(discriminant))
        single = np.cbrt(t + root) + np.cbrt(t - root)
        largest = 2 * np.sqrt(np.abs(s)) * np.cos(np.arctan2(root, t) / 3)
        return (e - np.where(discriminant > 0, single, largest)) * x.T[2] / np.sqrt(12)

    return Problem(
        inputs,
        lambda x, h: float(deflection(x, 1 / round(1 / h))),
        lambda x: deflection(x, 0.0),
        "above",
        1 / int(rng.integers(4, 7)),
        2.0,
        True,
    )
