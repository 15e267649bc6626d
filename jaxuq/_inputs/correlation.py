"""Between the correlation of inputs and that of their normal scores.

By Mehler's formula, two standardised functions of scores with correlation ρ have the
correlation Σ a_k b_k ρ^k, where a and b are their coefficients in orthonormal Hermite
polynomials. Solving that for ρ is the Nataf transformation.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._errors import Numbers, as_real, is_traced, known, listing, require
from .._numerics.arrays import namespace
from .._numerics.roots import bisect
from .distribution import Distribution
from .listed import Discrete, Empirical

KINDS = ("normal", "pearson", "spearman")
MOST_CORRELATED, MOST_CONVERTED = 5000, 200
# The series of a continuous input ends early. That of a step falls only as k^(-3/2).
_TERMS, _TERMS_WITH_STEPS = 128, 2048
# The trapezoidal rule on these scores is exact to rounding for a smooth quantile, and to
# about 1e-6 at a kink.
_SCORES = np.linspace(-12, 12, 4801)
# The most by which the terms that are left out may change a correlation.
_TOLERANCE = 1e-3
# With more distinct values than this, ties change a rank correlation by under 0.1%.
_FEW_VALUES = 50
_LEAST_FITTED_EIGENVALUE = 1e-6


def checked(
    correlation: Numbers | Mapping[tuple[str, str], Any], names: Sequence[str]
) -> Float[Array, "d d"]:
    """The matrix that was given whole or by pairs, if it is one of correlations."""
    size = len(names)
    require(
        size <= MOST_CORRELATED,
        f"With a correlation there can be at most {MOST_CORRELATED:,} entries, got "
        f"{size:,}. A RandomField describes values on a mesh with far fewer.",
    )
    if isinstance(correlation, Mapping):
        correlation = _from_pairs(correlation, names)
    matrix = as_real(correlation, "correlation")
    require(
        matrix.shape == (size, size),
        f"correlation must have shape ({size}, {size}), a row and a column for each "
        f"entry of x; got {matrix.shape}.",
    )
    if (values := known(matrix)) is not None:
        require(np.isfinite(values), "correlation must not hold NaN or infinity.")
        require(np.abs(values - values.T) < 1e-6, "correlation must be symmetric.")
        require(
            np.abs(np.diag(values) - 1) < 1e-6,
            "correlation must have ones on its diagonal. Divide a covariance matrix by "
            "the standard deviations first.",
        )
    _require_definite(matrix, "correlation")
    return matrix


def _from_pairs(pairs: Mapping[tuple[str, str], Any], names: Sequence[str]) -> Any:
    places: dict[tuple[int, ...], Any] = {}
    for pair, value in pairs.items():
        require(
            isinstance(pair, tuple) and len(pair) == len(set(pair) & set(names)) == 2,
            f"correlation: {pair!r} must be a pair of different names from "
            f"{listing(map(repr, names))}.",
        )
        place = tuple(sorted(map(names.index, pair)))
        require(place not in places, f"correlation gives the pair {pair!r} twice.")
        places[place] = as_real(value, f"correlation[{pair!r}]")
        require(places[place].ndim == 0, f"correlation[{pair!r}] must be one number.")
    rows, columns = np.array(list(places), int).reshape(-1, 2).T
    return _with(np.eye(len(names)), rows, columns, list(places.values()))


def _with(matrix: Any, rows: np.ndarray, columns: np.ndarray, values: Any) -> Any:
    """A symmetric matrix with some entries replaced, in NumPy unless it is traced."""
    if is_traced(matrix, values):
        values = jnp.asarray(values)
        return (
            jnp.asarray(matrix)
            .at[rows, columns]
            .set(values)
            .at[columns, rows]
            .set(values)
        )
    matrix = np.array(matrix)
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix


def _require_definite(matrix: Float[Array, "d d"], label: str) -> None:
    if (values := known(matrix)) is not None:
        least = np.linalg.eigvalsh(values)[0]
        require(
            least > 1e-12,
            f"{label} is not positive definite: its least eigenvalue is {least:.3g}"
            ". Weaken the correlations that contradict each other, or drop an input "
            "that the others determine.",
        )


def _from_ranks(spearman: Any) -> Any:
    """The correlation of the scores of continuous inputs with this rank correlation."""
    normal = 2 * namespace(spearman).sin(np.pi / 6 * spearman)
    return namespace(spearman).where(
        np.eye(len(spearman), dtype=bool), spearman, normal
    )


def of_scores(
    matrix: Float[Array, "d d"],
    kind: str,
    laws: Sequence[Distribution],
    names: Sequence[str],
) -> Float[Array, "d d"]:
    """The correlation of normal scores that gives the inputs this one, of this kind."""
    if kind == "normal":
        return matrix
    if kind == "spearman" and not any(law.discrete for law in laws):
        normal = _from_ranks(matrix)
    else:
        normal = _by_series(matrix, kind, laws, names)
    _require_definite(normal, f"The normal scores' matrix for this {kind} correlation")
    return normal


def _by_series(
    matrix: Any, kind: str, laws: Sequence[Distribution], names: Sequence[str]
) -> Float[Array, "d d"]:
    # An input that is independent of all others needs no series, and may have no variance.
    linked = np.arange(len(matrix))
    if isinstance(matrix, np.ndarray):
        linked = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1)
    if len(linked) < 2:
        return matrix
    require(
        len(linked) <= MOST_CONVERTED,
        f"A {kind} correlation can link at most {MOST_CONVERTED} inputs, got "
        f"{len(linked):,}. Give that of their normal scores instead.",
    )
    laws, names = [laws[int(i)] for i in linked], [names[int(i)] for i in linked]
    if kind == "pearson":
        spreads = (known(law.std) for law in laws)
        wild = [n for n, s in zip(names, spreads, strict=True) if s and not s < np.inf]
        require(
            not wild,
            f"{listing(map(repr, wild))} has no finite variance, and so no Pearson "
            'correlation. Use correlation_kind="spearman".',
        )
    first, second = np.triu_indices(len(linked), 1)
    rows, columns = linked[first], linked[second]
    series = _coefficients(laws, ranks=kind == "spearman")
    wanted = (matrix[rows, columns] + matrix[columns, rows]) / 2
    rho, reach = _solve(series[first], series[second], wanted)
    if (found := known(rho)) is not None and np.isnan(found).any():
        pair = np.flatnonzero(np.isnan(found))[0]
        low, high = np.asarray(lax.stop_gradient(reach))[:, pair]
        raise ValueError(
            f"{names[first[pair]]!r} and {names[second[pair]]!r} cannot be given that "
            f"{kind} correlation. With their distributions it must lie well within "
            f"{low:.3f} to {high:.3f}."
        )
    return _with(matrix, rows, columns, rho)


def fitted(
    columns: Float[np.ndarray, "n d"], names: Sequence[str]
) -> Float[np.ndarray, "d d"] | None:
    """The correlation of normal scores that gives these observations' rank correlation."""
    from scipy.stats import rankdata  # Slow to import.

    n, d = columns.shape
    if d == 1:
        return None
    require(
        n > d, f"The correlation of {d} inputs needs over {d} observations, got {n}."
    )
    ranks = np.corrcoef(rankdata(columns, axis=0).T)
    matrix = _from_ranks(ranks)
    counted = [np.unique(column, return_counts=True) for column in columns.T]
    tied = [len(values) <= min(_FEW_VALUES, n / 2) for values, _ in counted]
    if any(tied):
        laws = [
            Discrete(values, counts / n) if few else Empirical(values)
            for (values, counts), few in zip(counted, tied, strict=True)
        ]
        matrix = _by_series(ranks, "spearman", laws, names)
    # Converted pair by pair, strong correlations can slightly contradict each other.
    values, vectors = np.linalg.eigh(matrix)
    matrix = vectors * np.maximum(values, _LEAST_FITTED_EIGENVALUE) @ vectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def pearson(
    laws: Sequence[Distribution], correlation: Float[Array, "d d"]
) -> Float[Array, "d d"]:
    """The inputs' own correlation, from that of their normal scores."""
    a, rho = _coefficients(laws, ranks=False), jnp.asarray(correlation)

    def horner(rest: Array, column: Array) -> tuple[Array, None]:
        return (rest + jnp.outer(column, column)) * rho, None

    total = lax.scan(horner, jnp.zeros_like(rho), a.T, reverse=True)[0]
    return jnp.where(np.eye(len(rho), dtype=bool), 1, total)


@jax.jit
def _solve(
    a: Float[Array, "pairs terms"],
    b: Float[Array, "pairs terms"],
    wanted: Float[Array, " pairs"],
) -> tuple[Float[Array, " pairs"], Float[Array, "2 pairs"]]:
    """Each ρ, or NaN where there is none; and the least and greatest correlations."""

    def series(rho: Array) -> Array:
        return rho * jnp.polyval((a * b).T[::-1], rho, unroll=1)

    one = jnp.ones_like(wanted)
    rho = bisect(lambda rho: series(rho) - wanted, -one, one)
    rest = jnp.sqrt(jnp.abs((1 - (a * a).sum(1)) * (1 - (b * b).sum(1))))
    converged = rest * jnp.abs(rho) ** a.shape[1] < _TOLERANCE
    return jnp.where(converged, rho, jnp.nan), jnp.stack([series(-one), series(one)])


def _coefficients(laws: Sequence[Distribution], ranks: bool) -> Float[Array, "d terms"]:
    """Hermite coefficients, from the first on, of each standardised input or its rank."""
    terms = _TERMS_WITH_STEPS if any(law.discrete for law in laws) else _TERMS
    rows = []
    for law in laws:
        if isinstance(law, Discrete):
            steps = law.steps()
            if ranks:  # Equal values share their middle rank.
                middles = law.cdf(law.values) - law.pdf(law.values) / 2
                law = Discrete(middles, law.probabilities)
            rows.append(_of_steps(steps, jnp.diff(law.values) / law.std, terms))
        elif ranks:
            rows.append(_of_curve(12**0.5 * jax.scipy.special.ndtr(_SCORES), terms))
        else:
            rows.append(
                _of_curve((law.from_normal(_SCORES) - law.mean) / law.std, terms)
            )
    return jnp.stack(rows)


def _moments(z: Array, weights: Array, count: int) -> Float[Array, " count"]:
    """Σ weights φ(z) h_k(z), for the orthonormal Hermite polynomials from h_0 on."""

    def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        last, this = pair
        following = (z * this - jnp.sqrt(k) * last) / jnp.sqrt(k + 1)
        return (this, following), jnp.sum(weights * this)

    start = jnp.zeros_like(z), jax.scipy.stats.norm.pdf(z)
    return lax.scan(step, start, jnp.arange(count, dtype=z.dtype))[1]


@jax.jit(static_argnums=1)
def _of_curve(values: Array, terms: int) -> Float[Array, " terms"]:
    weights = jnp.nan_to_num(values, posinf=0, neginf=0) * (_SCORES[1] - _SCORES[0])
    return _moments(jnp.asarray(_SCORES), weights, terms + 1)[1:]


@jax.jit(static_argnums=2)
def _of_steps(scores: Array, jumps: Array, terms: int) -> Float[Array, " terms"]:
    """By parts, the integral of g h_k φ is that of g' h_(k-1) φ / √k."""
    scores = jnp.clip(scores, -_SCORES[-1], _SCORES[-1])
    return _moments(scores, jumps, terms) / jnp.sqrt(jnp.arange(1, terms + 1))
