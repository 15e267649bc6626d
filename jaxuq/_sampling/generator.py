"""Random numbers for work on the host."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray


def generator(key: PRNGKeyArray, *purpose: int) -> np.random.Generator:
    """A NumPy generator that depends only on a concrete key and the purpose."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)), *purpose])
