"""Random fields on a box."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from .._errors import (
    Numbers,
    as_count,
    as_real,
    is_traced,
    known,
    listing,
    require,
    warn,
)
from .._numerics.arrays import constant, namespace
from .._numerics.undifferentiable import undifferentiable
from . import karhunen_loeve as kl
from .distribution import Rule, finite, positive

MOST_DIMENSIONS = 3
# The share of the variance that the default terms keep, and the least without a warning.
_DEFAULT_SHARE, _WORRYING_SHARE = 0.99, 0.9
# A point may be this far outside, as a share of the side: a mesh file's rounding.
_MARGIN = 1e-4
# The most values of the kernel that are held at once.
_BLOCK = 2**22
_SYNONYMS = {"matern12": "exponential", "squared_exponential": "gaussian"}


class RandomField(eqx.Module):
    """A stationary Gaussian or lognormal field on a box, by Karhunen-Loève expansion.

    In `Inputs` it fills `terms` entries of x with standard normal coefficients, which
    `Inputs.unpack` turns into a function of position. So the same draw can be evaluated on
    every mesh. It is differentiable in `mean` and `std`, and has a first derivative in
    `length`. See docs/inputs.md.

    Args:
        lower, upper: Opposite corners of the box, in one to three dimensions.
        mean, std: Those of the field itself at a point, even if it is lognormal.
        length: The correlation length, or one for each axis.
        kernel: The correlation at a distance of r lengths. "exponential" is exp(-r),
            "matern32" and "matern52" are smoother, and "gaussian" is exp(-r² / 2).
        lognormal: Whether it is the field's logarithm that is Gaussian, with this kernel.
        terms: At most 1000. The default is the fewest that keep 99% of the variance.

    Example:
        >>> field = uq.RandomField(0, 1, mean=5, std=1, length=0.5)
        >>> print(field.terms, round(field.variance_kept, 3))
        5 0.993
        >>> inputs = uq.Inputs({"k": field})
        >>> print(inputs.unpack(inputs.mean)["k"]([[0.0], [0.3]]))
        [5. 5.]
    """

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)
    mean: Scalar
    std: Scalar
    length: Float[Array, "*d"]
    kernel: str = eqx.field(static=True)
    lognormal: bool = eqx.field(static=True)
    terms: int = eqx.field(static=True)
    _expansion: kl.Expansion
    _expanded_length: Float[Array, "*d"]

    def __init__(
        self,
        lower: Numbers,
        upper: Numbers,
        *,
        mean: Numbers,
        std: Numbers,
        length: Numbers,
        kernel: str = "matern32",
        lognormal: bool = False,
        terms: int | None = None,
    ) -> None:
        self.lower, self.upper = _corners(lower, upper)
        self.mean = as_real(mean, "RandomField: mean")
        self.std = as_real(std, "RandomField: std")
        self.length = as_real(length, "RandomField: length")
        require(
            self.mean.shape == self.std.shape == (),
            "RandomField: mean and std must each be one number. For a trend, scale and "
            "shift the field in the model.",
        )
        require(
            self.length.shape in ((), (len(self.lower),)),
            f"RandomField: length must be one number, or one for each of the "
            f"{len(self.lower)} axes; got shape {self.length.shape}.",
        )
        require(
            kernel in (*kl.KERNELS, *_SYNONYMS),
            f"RandomField: kernel must be one of {listing(map(repr, kl.KERNELS))}; got "
            f"{kernel!r}.",
        )
        self.kernel, self.lognormal = _SYNONYMS.get(kernel, kernel), bool(lognormal)
        for holds, words in _rules(self.mean, self.std, self.length, self.lognormal):
            require(holds, f"RandomField: {words}.")
        sides, value = np.subtract(self.upper, self.lower), known(self.length)
        if terms is not None:
            self.terms = as_count(terms, "RandomField: terms", most=kl.MOST_TERMS)
        elif value is not None:
            self.terms = kl.terms_for(_DEFAULT_SHARE, self.kernel, value / sides)
        else:
            raise ValueError(
                "RandomField: give terms, since under jit or vmap the length cannot set "
                "the number of inputs. A field built outside them has .terms to copy."
            )
        self._expanded_length = as_real(constant(self.length), "length")
        self._expansion = _expand(self.kernel, sides, self.terms, self._expanded_length)
        capped = terms is None and self.terms == kl.MOST_TERMS
        if capped and (kept := float(constant(self.variance_kept))) < _WORRYING_SHARE:
            warn(
                f"The field's {self.terms} terms, the most allowed, keep only {kept:.0%} "
                "of its variance. Use a smaller box, or a smoother kernel."
            )

    @property
    def variance_kept(self) -> Scalar:
        """The share of the Gaussian field's variance in the terms, averaged over the box."""
        modes = self._modes(kl.quadrature_points(len(self.lower)))
        return (modes**2).sum(-1).mean()

    def __call__(self, coefficients: Numbers, points: Numbers) -> Float[Array, "..."]:
        """The field for coefficients of shape (*draws, terms) at points (*mesh, dimension).

        The result has shape (*draws, *mesh). A point outside the box raises, or gives NaN
        if it is traced.
        """
        xi = jnp.asarray(as_real(coefficients, "coefficients"))
        require(
            xi.shape[-1:] == (self.terms,),
            f"coefficients must have shape (..., {self.terms}), got {xi.shape}.",
        )
        unit = self._in_unit_box(points)
        flat, rows = unit.reshape(-1, len(self.lower)), len(self._expansion.nodes)
        if len(flat) * rows <= _BLOCK or not is_traced(
            flat, self.length, self._expansion
        ):
            blocks = np.arange(0, max(len(flat), 1), _BLOCK // rows)
            parts = [self._at(xi, flat[i : i + _BLOCK // rows]) for i in blocks]
            values = jnp.concatenate(parts, axis=-1)
        else:
            at = jax.checkpoint(lambda point: self._at(xi, point[None])[..., 0])
            values = jnp.moveaxis(lax.map(at, flat, batch_size=_BLOCK // rows), 0, -1)
        return values.reshape(*xi.shape[:-1], *unit.shape[:-1])

    def _at(
        self, xi: Float[Array, "*draws terms"], unit: Float[Any, "k d"]
    ) -> Float[Array, "*draws k"]:
        modes, xp = self._modes(unit), namespace(self, unit)
        rules = _rules(self.mean, self.std, self.length, self.lognormal)
        valid = xp.stack([holds for holds, _ in rules]).all() & _inside(unit)
        mean = xp.where(valid, self.mean, np.nan).astype(xi.dtype)
        gaussian = jnp.matmul(xi, modes.T.astype(xi.dtype), precision="highest")
        if not self.lognormal:
            return mean + self.std.astype(xi.dtype) * gaussian
        variance = xp.log1p((self.std / self.mean) ** 2).astype(xi.dtype)
        # With the variance that is kept at each point, truncation leaves the mean alone.
        kept = (modes**2).sum(-1).astype(xi.dtype)
        return mean * jnp.exp(xp.sqrt(variance) * gaussian - variance * kept / 2)

    def _modes(self, unit: Float[Any, "k d"]) -> Float[Any, "k terms"]:
        """Each term at some points. Concrete ones use NumPy, and so stay out of a kernel."""
        # A length that was rounded to float32 on the way is still the same length.
        current = abs(self.length / constant(self._expanded_length) - 1) < 1e-6
        require(
            current,
            "This field's length was replaced after its terms were computed. Build a new "
            "RandomField for each length.",
        )
        length = self.length / np.subtract(self.upper, self.lower)
        nodes, weights, slopes = constant(self._expansion)
        if not is_traced(unit, length, weights):
            return kl.correlation(self.kernel, unit, nodes, length) @ weights
        if is_traced(length):
            weights = _following(weights, slopes, jnp.log(length))
            weights += jnp.where(current.all(), 0, jnp.nan)
        near = kl.correlation(self.kernel, unit, nodes, length)
        return jnp.matmul(near, weights, precision="highest")

    def _in_unit_box(self, points: Numbers) -> Float[Any, "*mesh d"]:
        array, dimension = as_real(points, "points"), len(self.lower)
        if dimension == 1 and array.shape[-1:] != (1,):
            array = array[..., None]
        require(
            array.shape[-1:] == (dimension,),
            f"points must have shape (..., {dimension}), got {array.shape}.",
        )
        unit = (array - np.array(self.lower)) / np.subtract(self.upper, self.lower)
        require(
            _inside(unit),
            f"A point lies outside the field's box, from {self.lower} to {self.upper}. "
            "Make the box cover the mesh, in the same units.",
        )
        return unit

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in ("mean", "std", "length")}
        if not is_traced(self):
            shown = {name: np.asarray(value).tolist() for name, value in shown.items()}
        shown |= {
            name: getattr(self, name) for name in ("kernel", "lognormal", "terms")
        }
        arguments = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"RandomField({self.lower}, {self.upper}, {arguments})"


def _inside(unit: Float[Any, "*mesh d"]) -> Any:
    return (abs(unit - 0.5) <= 0.5 + _MARGIN).all(-1)


def _rules(mean: Any, std: Any, length: Any, lognormal: bool) -> list[Rule]:
    return [
        (positive if lognormal else finite)(mean, "mean"),
        positive(std, "std"),
        positive(length.min(), "length"),
        positive(length.max(), "length"),
    ]


def _corners(lower: Numbers, upper: Numbers) -> tuple[tuple[float, ...], ...]:
    require(
        not is_traced(lower, upper),
        "RandomField: lower and upper cannot be traced. Give a fixed box that covers "
        "every shape of the domain.",
    )
    low = np.atleast_1d(as_real(lower, "RandomField: lower"))
    high = np.atleast_1d(as_real(upper, "RandomField: upper"))
    require(
        low.shape == high.shape and low.ndim == 1 and 1 <= len(low) <= MOST_DIMENSIONS,
        f"RandomField: lower and upper must each hold 1 to {MOST_DIMENSIONS} coordinates, "
        f"and as many as the other; got shapes {low.shape} and {high.shape}.",
    )
    require(
        (-np.inf < low) & (low < high) & (high < np.inf),
        "RandomField: lower must be less than upper on every axis, and both finite.",
    )
    return tuple(low.tolist()), tuple(high.tolist())


def _expand(kernel: str, sides: np.ndarray, terms: int, length: Any) -> kl.Expansion:
    """The expansion in float64 on the host, which a traced length calls back to."""
    if not is_traced(length):
        return kl.expand(kernel, length / sides, sides, terms)
    rows, d = kl.node_count(terms), len(sides)
    shapes = (rows, d), (rows, terms), (d, rows, terms)

    def host(value: Any) -> kl.Expansion:
        # `_at` gives NaN for a length that is not valid.
        usable = np.where((value > 0) & (value < np.inf), value, 1.0)
        found = kl.expand(kernel, usable / sides, sides, terms)
        return jax.tree.map(partial(np.asarray, dtype=value.dtype), found)

    result = kl.Expansion(*(jax.ShapeDtypeStruct(s, length.dtype) for s in shapes))
    return jax.pure_callback(host, result, length, vmap_method="sequential")


@jax.custom_jvp
def _following(weights: Array, slopes: Array, log_length: Array) -> Array:
    """The weights, with these derivatives in the logarithm of the length."""
    return weights


@_following.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, slopes, _ = undifferentiable(
        primals, "A RandomField has no second derivative in its length."
    )
    change = jnp.tensordot(tangents[2], slopes, 1, precision="highest")
    return _following(*primals), change.astype(primals[0].dtype)
