"""Named inputs and their joint distribution."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._errors import as_real, known, listing, require
from .distribution import Distribution, Numbers
from .transform import Transform


class ScoreSource(Protocol):
    """A sampling method, such as `MonteCarlo`, as `Inputs` sees it."""

    def scores(self, dimension: int, *, key: PRNGKeyArray) -> Float[Array, "n d"]: ...


class Inputs(eqx.Module):
    """The uncertain inputs of a model, in the order that the model takes them.

    `correlation` is the matrix of a Gaussian copula: the correlation of the normal
    scores Φ⁻¹(F(x)). For normal inputs it equals the Pearson correlation of the inputs.
    For others it does not; a Spearman rank correlation r corresponds to 2 sin(π r / 6).

    Example:
        >>> inputs = uq.Inputs({"load": uq.Gumbel(5, 1), "area": uq.Uniform(1, 2)})
        >>> inputs.sample(uq.Sobol(256), key=jax.random.key(0)).shape
        (256, 2)
    """

    names: tuple[str, ...] = eqx.field(static=True)
    distributions: tuple[Distribution, ...]
    correlation: Float[Array, "d d"] | None

    def __init__(
        self,
        distributions: Mapping[str, Distribution],
        correlation: Numbers | None = None,
    ) -> None:
        if not isinstance(distributions, Mapping) or not distributions:
            raise ValueError(
                "Inputs needs at least one input, in a mapping from name to "
                'distribution such as {"E": Normal(1e7, 1e5)}.'
            )
        for name, distribution in distributions.items():
            require(isinstance(name, str), f"The input name {name!r} must be a string.")
            if not isinstance(distribution, Distribution):
                raise ValueError(
                    f"Input {name!r} must be a jaxuq distribution such as Normal, got "
                    f"{distribution!r}. Put a constant in the model instead."
                )
        self.names = tuple(distributions)
        self.distributions = tuple(distributions.values())
        self.correlation = (
            None if correlation is None else _checked(correlation, len(self.names))
        )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> Distribution:
        if name not in self.names:
            raise KeyError(f"No input {name!r}; the inputs are {listing(self.names)}.")
        return self.distributions[self.names.index(name)]

    @property
    def mean(self) -> Float[Array, " d"]:
        """The mean of each input."""
        return jnp.asarray([each.mean for each in self.distributions])

    @property
    def std(self) -> Float[Array, " d"]:
        """The standard deviation of each input."""
        return jnp.asarray([each.std for each in self.distributions])

    @property
    def discrete(self) -> tuple[str, ...]:
        """The names of the inputs that take only separate values."""
        pairs = zip(self.names, self.distributions, strict=True)
        return tuple(name for name, each in pairs if each.discrete)

    def select(self, names: Iterable[str]) -> "Inputs":
        """The joint distribution of these inputs alone, in the order given."""
        names = [names] if isinstance(names, str) else list(names)
        chosen = {name: self[name] for name in names}
        require(len(chosen) == len(names), f"names repeats an input: {listing(names)}.")
        if self.correlation is None:
            return Inputs(chosen)
        rows = [self.names.index(name) for name in names]
        return Inputs(chosen, self.correlation[np.ix_(rows, rows)])

    def from_normal(self, z: Numbers) -> Float[Array, "*batch d"]:
        """Map independent standard normal scores of shape (..., d) to the inputs."""
        z = jnp.asarray(z, dtype=float)
        require(
            z.shape[-1:] == (len(self),),
            f"z must have shape (..., {len(self)}), got {z.shape}.",
        )
        transform = Transform.of(self.distributions, self.correlation)
        return transform.exact(z.reshape(-1, len(self))).reshape(z.shape)

    def sample(self, method: ScoreSource, *, key: PRNGKeyArray) -> Float[Array, "n d"]:
        """All n points of a sampling method, as one array of shape (n, d).

        `propagate` and `failure_probability` never store their points; prefer them for
        large n.
        """
        if not hasattr(method, "scores") or isinstance(method, type):
            raise ValueError(
                f"method must be a sampler such as MonteCarlo(1000), got {method!r}."
            )
        return self.transform.sampled(method.scores(len(self), key=key))

    @property
    def transform(self) -> Transform:
        """The inputs as the sampling kernels take them."""
        return Transform.of(self.distributions, self.correlation).tabulated()


def require_inputs(inputs: Any) -> None:
    """Refuse anything but `Inputs`."""
    if not isinstance(inputs, Inputs):
        raise ValueError(
            f"inputs must be a jaxuq.Inputs, got {type(inputs).__name__}. Write "
            'Inputs({"name": distribution, ...}).'
        )


def require_continuous(inputs: Inputs, method: str, instead: str) -> None:
    """Refuse discrete inputs on behalf of `method`, and say what to use `instead`."""
    if names := inputs.discrete:
        raise ValueError(
            f"{method} needs continuous inputs, but {listing(map(repr, names))} "
            f"{'is' if len(names) == 1 else 'are'} discrete. Use {instead}."
        )


def require_order(names: tuple[str, ...] | None, inputs: Inputs) -> None:
    """Refuse inputs that have these names, but in another order."""
    if names and names != inputs.names and set(names) == set(inputs.names):
        raise ValueError(
            f"The runs have their inputs in the order {names}, but inputs has them in the "
            f"order {inputs.names}. Reorder inputs."
        )


def _checked(correlation: Numbers, size: int) -> Float[Array, "d d"]:
    matrix = as_real(correlation, "correlation")
    require(
        matrix.shape == (size, size),
        f"correlation must have shape ({size}, {size}), a row and a column for each "
        f"input; got {matrix.shape}.",
    )
    if (values := known(matrix)) is not None:
        require(np.isfinite(values), "correlation must not hold NaN or infinity.")
        require(np.abs(values - values.T) < 1e-6, "correlation must be symmetric.")
        require(
            np.abs(np.diag(values) - 1) < 1e-6,
            "correlation must have ones on its diagonal. Divide a covariance matrix by "
            "the standard deviations first.",
        )
        least = np.linalg.eigvalsh(values)[0]
        require(
            least > 1e-12,
            f"correlation is not positive definite: its least eigenvalue is {least:.3g}"
            ". Weaken the correlations that contradict each other, or drop an input "
            "that the others determine.",
        )
    return matrix
