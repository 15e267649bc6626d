"""The benchmark's distributions, written without jaxuq so that they can judge it."""

from typing import Any

import numpy as np
from scipy.special import gamma, log_ndtr, ndtr

Marginal = dict[str, Any]

DISTRIBUTIONS = ("normal", "lognormal", "gumbel", "uniform", "weibull")
# A normal input with more scatter than this nears zero within 7 scores.
WIDEST_NORMAL = 0.12


def to_inputs(inputs: list[Marginal], z: np.ndarray) -> np.ndarray:
    """Map normal scores of shape (..., d) to inputs, keeping the digits of both tails."""
    z = np.asarray(z, float)
    if z.shape[-1:] != (len(inputs),):
        raise ValueError(f"z must have shape (..., {len(inputs)}), not {z.shape}.")
    return np.stack([_quantile(m, z[..., i]) for i, m in enumerate(inputs)], axis=-1)


def _quantile(m: Marginal, z: np.ndarray) -> np.ndarray:
    match m["dist"]:
        case "normal":
            return m["mean"] + m["std"] * z
        case "lognormal":
            variance = np.log1p((m["std"] / m["mean"]) ** 2)
            return m["mean"] * np.exp(np.sqrt(variance) * z - variance / 2)
        case "gumbel":
            scale = m["std"] * np.sqrt(6) / np.pi
            return m["mean"] - scale * (np.euler_gamma + np.log(-log_ndtr(z)))
        case "uniform":
            inset = (m["upper"] - m["lower"]) * ndtr(-np.abs(z))
            return np.where(z < 0, m["lower"] + inset, m["upper"] - inset)
        case "weibull":
            return m["scale"] * (-log_ndtr(-z)) ** (1 / m["shape"])
    raise ValueError(f"dist must be one of {DISTRIBUTIONS}, not {m['dist']!r}.")


def scattered(
    rng: np.random.Generator, mean: float, least: float, most: float, *dists: str
) -> Marginal:
    """A positive input, with a coefficient of variation log-uniform in [least, most].

    Its distribution is drawn from `dists`, or from all that suit that scatter.
    """
    cov = least * (most / least) ** rng.random()
    dist = str(rng.choice(dists or DISTRIBUTIONS[cov > WIDEST_NORMAL :]))
    if dist == "uniform":
        half = 3**0.5 * cov * mean
        return {"dist": dist, "lower": mean - half, "upper": mean + half}
    if dist == "weibull":
        shape = cov**-1.086  # Justus's approximation.
        return {"dist": dist, "shape": shape, "scale": mean / gamma(1 + 1 / shape)}
    return {"dist": dist, "mean": mean, "std": cov * mean}
