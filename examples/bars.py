"""The two finite-element bars of the papers, with exact answers to compare against."""

import jax
import numpy as np
from scipy.special import ndtr

import jaxuq as uq


def bar_inputs(density: float, length: float) -> uq.Inputs:
    """Modulus, density and length, each normal with a 1% standard deviation."""
    means = {"E": 1e7, "rho": density, "L": length}
    return uq.Inputs(
        {name: uq.Normal(mean, mean / 100) for name, mean in means.items()}
    )


ALVIN = bar_inputs(2.59e-4, 15.0)
KAMMER = bar_inputs(0.1 / 386.1, 16.0)


def graded_bar(x: jax.Array, h: float) -> jax.Array:
    """Alvin's bar: the third frequency on 1/h elements, in five zones of falling size."""
    each = round(1 / h / 5)
    shares = np.repeat([5, 4, 3, 2, 1], each) / (15 * each)
    return uq.models.bar_frequency(x[0], x[1], x[2] * shares)


def uniform_bar(x: jax.Array, h: float) -> jax.Array:
    """Kammer's bar: the third frequency on 1/h equal elements."""
    count = round(1 / h)
    return uq.models.bar_frequency(x[0], x[1], x[2] * np.full(count, 1 / count))


def exact_bar(x: jax.Array) -> jax.Array:
    """The third frequency of the continuum."""
    return uq.models.bar_frequency_exact(x[0], x[1], x[2])


def exact_probability(inputs: uq.Inputs, below: float | np.ndarray) -> np.ndarray:
    """P(f3 < below) for the continuum, by quadrature over density and length."""
    z, w = np.polynomial.hermite_e.hermegauss(60)
    mean, std = np.asarray(inputs.mean), np.asarray(inputs.std)
    density, length = mean[1] + std[1] * z[:, None], mean[2] + std[2] * z
    modulus = density * (0.8 * length * np.asarray(below)[..., None, None]) ** 2
    return ndtr((modulus - mean[0]) / std[0]) @ w @ w / (2 * np.pi)
