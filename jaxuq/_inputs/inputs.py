"""Named inputs and their joint distribution."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._errors import Numbers, as_real, is_traced, listing, require
from .._numerics.arrays import namespace
from . import correlation as correlations
from .distribution import Distribution
from .entries import Entries, Slot, as_variable
from .field import RandomField
from .listed import Empirical
from .transform import Transform

MOST_ENTRIES = 100_000
_MOST_SHOWN = 24


class ScoreSource(Protocol):
    """A sampling method, such as `MonteCarlo`, as `Inputs` sees it."""

    def scores(self, dimension: int, *, key: PRNGKeyArray) -> Float[Array, "n d"]: ...


class Inputs(eqx.Module):
    """The uncertain inputs of a model, in the order that the model takes them.

    A model's point x is flat. An array or a field fills several of its entries, and
    `unpack` gives them back by name. See docs/inputs.md.

    Args:
        distributions: For each name a distribution of jaxuq, SciPy or NumPyro, a list of
            them, or a `RandomField`. Array parameters make an array. The limit is 100,000
            entries in all.
        correlation: A matrix with a row for each entry of x, or a mapping from pairs of
            their names to numbers. The entries are joined by a Gaussian copula.
        correlation_kind: Whether those numbers are the correlation of the normal scores
            Φ⁻¹(F(x)) ("normal"), of the inputs ("pearson"), or of their ranks ("spearman").

    Attributes:
        names, distributions: One for each entry of x. An array's are "u[0]", "u[1]", ...
        correlation: The normal scores' correlation matrix, whichever kind was given; or None.

    Example:
        >>> inputs = uq.Inputs({"load": uq.Gumbel(5, 1), "area": uq.Uniform(1, 2)})
        >>> inputs.sample(uq.Sobol(256), key=jax.random.key(0)).shape
        (256, 2)
    """

    names: tuple[str, ...] = eqx.field(static=True)
    distributions: Sequence[Distribution]
    correlation: Float[Array, "d d"] | None

    def __init__(
        self,
        distributions: Mapping[str, Any],
        correlation: Numbers | Mapping[tuple[str, str], Any] | None = None,
        correlation_kind: Literal["normal", "pearson", "spearman"] = "normal",
    ) -> None:
        entries = _entries(distributions)
        self.names = tuple(name for slot in entries.slots for name in slot.names)
        _require_distinct([*self.names, *(s.name for s in entries.slots if s.shape)])
        # Stored runs know a solver by what it closes over, so scalars stay a plain tuple.
        self.distributions = entries if any(entries.shapes) else tuple(entries)
        require(
            correlation_kind in correlations.KINDS,
            f"correlation_kind must be one of {listing(map(repr, correlations.KINDS))}; "
            f"got {correlation_kind!r}.",
        )
        if correlation is None:
            self.correlation = None
            return
        matrix = correlations.checked(correlation, self.names)
        for slot in entries.slots:
            if isinstance(slot.variable, RandomField):
                require(
                    matrix[np.ix_(slot.rows, slot.rows)] == np.eye(len(slot.rows)),
                    f"The terms of the field {slot.name!r} must not be correlated with "
                    "each other. Its kernel and length set its correlation in space.",
                )
        self.correlation = correlations.of_scores(
            matrix, correlation_kind, self.distributions, self.names
        )

    @classmethod
    def from_samples(cls, samples: Mapping[str, Numbers]) -> "Inputs":
        """`Empirical` inputs with the rank correlation of these joint observations.

        Each array has a row for each observation, and any further axes make an array
        input. No draw leaves the range that was observed.
        """
        require(
            hasattr(samples, "keys") and len(samples.keys()) > 0,
            "samples must be a mapping from each input's name to its observed values.",
        )
        require(
            not is_traced(samples), "from_samples cannot be under jit, vmap or grad."
        )
        arrays = {name: as_real(x, f"samples[{name!r}]") for name, x in samples.items()}
        lengths = {name: len(x) if x.ndim else 1 for name, x in arrays.items()}
        require(
            len(set(lengths.values())) == 1 and min(lengths.values()) > 1,
            "samples must hold equally many joint observations of each input, two or "
            f"more; got {lengths}. For separate measurements, give Inputs an Empirical "
            "of each.",
        )
        laws = {name: _empirical(name, x) for name, x in arrays.items()}
        columns = np.hstack([x.reshape(len(x), -1) for x in arrays.values()])
        return cls(laws, correlations.fitted(columns, cls(laws).names))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        items = listing(
            (f"{s.name!r}: {s.variable!r}" for s in self._slots), _MOST_SHOWN
        )
        matrix = (
            "" if self.correlation is None else f", correlation=\n{self.correlation}"
        )
        return f"Inputs({{{items}}}{matrix})"

    def __getitem__(self, name: str) -> Any:
        """The distribution or field of this name, or the distribution of one entry."""
        return self._slot(name).variable

    @property
    def _slots(self) -> list[Slot]:
        if isinstance(self.distributions, Entries):
            return list(self.distributions.slots)
        pairs = enumerate(zip(self.names, self.distributions, strict=True))
        return [Slot(name, law, (), range(i, i + 1)) for i, (name, law) in pairs]

    def _slot(self, name: str) -> Slot:
        if name in self.names:
            row = self.names.index(name)
            return Slot(name, self.distributions[row], (), range(row, row + 1))
        slots = {slot.name: slot for slot in self._slots}
        if name not in slots:
            raise KeyError(f"No input {name!r}; the inputs are {listing(slots)}.")
        return slots[name]

    @property
    def _laws(self) -> list[Distribution]:
        """The distributions in order, with each array as one."""
        return [law for slot in self._slots for law in slot.laws]

    @property
    def mean(self) -> Float[Array, " d"]:
        """The mean of each entry."""
        return _joined([law.mean for law in self._laws])

    @property
    def std(self) -> Float[Array, " d"]:
        """The standard deviation of each entry."""
        return _joined([law.std for law in self._laws])

    @property
    def discrete(self) -> tuple[str, ...]:
        """The names of the entries that take only separate values."""
        flags = (
            law.discrete for law in self._laws for _ in np.ndindex(law.batch_shape)
        )
        return tuple(name for name, flag in zip(self.names, flags, strict=True) if flag)

    def select(self, names: Iterable[str]) -> "Inputs":
        """The joint distribution of these inputs or entries alone, in the order given."""
        slots = [self._slot(n) for n in ([names] if isinstance(names, str) else names)]
        rows = [row for slot in slots for row in slot.rows]
        _require_distinct([self.names[row] for row in rows])
        chosen = {
            slot.name: np.array(slot.variable, object).reshape(slot.shape)
            if isinstance(slot.variable, tuple)
            else slot.variable
            for slot in slots
        }
        if self.correlation is None:
            return Inputs(chosen)
        return Inputs(chosen, self.correlation[np.ix_(rows, rows)])

    def unpack(self, x: Numbers) -> dict[str, Any]:
        """A point of shape (..., d) by name: scalars, arrays, and a function for a field.

        The function takes points of shape (..., dimension), and gives the field there.
        """
        point = x if isinstance(x, Array) else as_real(x, "x")
        require(
            point.shape[-1:] == (len(self),),
            f"x must have shape (..., {len(self)}), got {point.shape}.",
        )
        return {slot.name: slot.value(point) for slot in self._slots}

    def from_normal(self, z: Numbers) -> Float[Array, "*batch d"]:
        """Map independent standard normal scores of shape (..., d) to the inputs."""
        z = jnp.asarray(z, dtype=float)
        require(
            z.shape[-1:] == (len(self),),
            f"z must have shape (..., {len(self)}), got {z.shape}.",
        )
        transform = Transform.of(self._laws, self.correlation)
        return transform.exact(z.reshape(-1, len(self))).reshape(z.shape)

    def sample(self, method: ScoreSource, *, key: PRNGKeyArray) -> Float[Array, "n d"]:
        """All n points of a sampling method, as one array of shape (n, d).

        `propagate` and `failure_probability` never store their points; prefer them for
        large n. Correlation mixes the points' coordinates, so it disturbs the strata of a
        Latin hypercube; `designs.latin_hypercube` can keep them.
        """
        if not hasattr(method, "scores") or isinstance(method, type):
            raise ValueError(
                f"method must be a sampler such as MonteCarlo(1000), got {method!r}."
            )
        return self.transform.sampled(method.scores(len(self), key=key))

    @property
    def transform(self) -> Transform:
        """The inputs as the sampling kernels take them."""
        return Transform.of(self._laws, self.correlation).tabulated()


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


def _entries(distributions: Mapping[str, Any]) -> Entries:
    if not isinstance(distributions, Mapping) or not distributions:
        raise ValueError(
            "Inputs needs at least one input, in a mapping from name to "
            'distribution such as {"E": Normal(1e7, 1e5)}.'
        )
    for name in distributions:
        require(isinstance(name, str), f"The input name {name!r} must be a string.")
    pairs = [as_variable(name, given) for name, given in distributions.items()]
    entries = Entries(tuple(distributions), *zip(*pairs, strict=True))
    require(
        len(entries) <= MOST_ENTRIES,
        f"Inputs takes at most {MOST_ENTRIES:,} entries in all, got {len(entries):,}. "
        "A RandomField describes values on a mesh with far fewer.",
    )
    return entries


def _require_distinct(names: Sequence[str]) -> None:
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    require(not repeated, f"The list of inputs repeats {listing(repeated)}.")


def _empirical(name: str, observed: Float[np.ndarray, " n *shape"]) -> Any:
    laws = np.empty(observed.shape[1:], object)
    for index in np.ndindex(laws.shape):
        try:
            laws[index] = Empirical(observed[:, *index])
        except ValueError as error:
            raise ValueError(f"samples[{name!r}]: {error}") from None
    return laws[()]


def _joined(parts: Sequence[Any]) -> Float[Array, " d"]:
    xp = namespace(parts)
    return jnp.asarray(xp.concatenate([xp.ravel(part) for part in parts]))
