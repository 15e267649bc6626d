"""Inputs by mean and coefficient of variation, and samples of them."""

from typing import Any

import numpy as np
from scipy import special

Input = dict[str, Any]

# Enough to place an event of probability 1e-3 within a factor of about 1.5.
PILOT_SIZE = 20_000


def normal(mean: float, cov: float) -> Input:
    return {"dist": "normal", "mean": mean, "std": mean * cov}


def lognormal(mean: float, cov: float) -> Input:
    return {"dist": "lognormal", "mean": mean, "std": mean * cov}


def gumbel(mean: float, cov: float) -> Input:
    return {"dist": "gumbel", "mean": mean, "std": mean * cov}


def uniform(mean: float, cov: float) -> Input:
    half = 3**0.5 * mean * cov
    return {"dist": "uniform", "lower": mean - half, "upper": mean + half}


def weibull(mean: float, cov: float) -> Input:
    shape = cov**-1.086  # Justus's approximation
    scale = mean / float(special.gamma(1 + 1 / shape))
    return {"dist": "weibull", "shape": shape, "scale": scale}


def from_scores(inputs: list[Input], scores: np.ndarray) -> np.ndarray:
    """The points, of shape (k, d), that have these normal scores."""
    columns = []
    for spec, z in zip(inputs, scores.T, strict=True):
        match spec:
            case {"dist": "normal", "mean": mean, "std": std}:
                column = mean + std * z
            case {"dist": "lognormal", "mean": mean, "std": std}:
                variance = np.log1p((std / mean) ** 2)
                column = mean * np.exp(np.sqrt(variance) * z - variance / 2)
            case {"dist": "gumbel", "mean": mean, "std": std}:
                reduced = -np.log(-special.log_ndtr(z))
                column = mean + std * np.sqrt(6) / np.pi * (reduced - np.euler_gamma)
            case {"dist": "uniform", "lower": lower, "upper": upper}:
                column = lower + (upper - lower) * special.ndtr(z)
            case {"dist": "weibull", "shape": shape, "scale": scale}:
                column = scale * (-special.log_ndtr(-z)) ** (1 / shape)
            case _:
                raise ValueError(f"Unknown input: {spec}")
        columns.append(column)
    return np.stack(columns, axis=1)


def pilot(inputs: list[Input], rng: np.random.Generator) -> np.ndarray:
    """A sample with which to size a part, so that an event is as rare as was drawn."""
    return from_scores(inputs, rng.standard_normal((PILOT_SIZE, len(inputs))))
