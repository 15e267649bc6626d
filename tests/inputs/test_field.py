import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, spatial, special

import jaxuq as uq

RNG = np.random.default_rng(0)
SQUARE = RNG.random((30, 2))


def unit_field(d=2, **options):
    return uq.RandomField([0] * d, [1] * d, **{"mean": 0, "std": 1, **options})


def matern(r, smoothness):
    s = np.sqrt(2 * smoothness) * np.maximum(r, 1e-12)
    scale = 2 ** (1 - smoothness) / special.gamma(smoothness)
    return scale * s**smoothness * special.kv(smoothness, s)


def test_exponential_kernel_has_its_known_eigenvalues():
    length, terms = 0.3, 8

    def equation(w):
        return (length**2 * w**2 - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    ends = np.pi * np.arange(terms + 1) + 1e-9
    w = np.array([optimize.brentq(equation, *ends[i : i + 2]) for i in range(terms)])
    exact = 2 * length / (1 + (length * w) ** 2)
    field = unit_field(1, length=length, kernel="exponential", terms=terms)
    modes = field(np.eye(terms), (np.arange(999) + 0.5) / 999)
    assert_allclose(np.linalg.eigvalsh(modes @ modes.T / 999)[::-1], exact, rtol=1e-3)
    assert_allclose(field.variance_kept, exact.sum(), rtol=1e-4)
    assert_allclose((modes**2).mean(1), exact, rtol=0.15)


@pytest.mark.parametrize(
    ("kernel", "exact", "length"),
    [
        ("matern32", lambda r: matern(r, 1.5), [2.0, 0.7]),
        ("matern52", lambda r: matern(r, 2.5), [2.0, 3.0, 1.5]),
        ("gaussian", lambda r: np.exp(-r * r / 2), [0.2]),
    ],
)
def test_covariance_is_the_kernels_less_what_is_reported(kernel, exact, length):
    lower, upper = np.array([[-1, 2, 0], [3, 3, 2]])[:, : len(length)]
    field = uq.RandomField(lower, upper, mean=7, std=2, length=length, kernel=kernel)
    points = np.random.default_rng(1).uniform(lower, upper, (600, len(length)))
    modes = (np.asarray(field(np.eye(field.terms), points)) - 7) / 2
    lost = exact(spatial.distance.cdist(points / length, points / length))
    lost -= modes.T @ modes
    assert np.linalg.eigvalsh(lost)[0] > -1e-8
    assert 0.99 <= field.variance_kept < 0.997
    error = lost.diagonal().std() / np.sqrt(len(points))
    assert abs(lost.diagonal().mean() - (1 - field.variance_kept)) < 4 * error


@pytest.mark.parametrize(
    ("kernel", "length", "terms"),
    [
        ("matern32", 0.3, 12),
        ("matern32", [0.3, 0.3], 2),  # The cut falls between equal eigenvalues.
        ("gaussian", [0.3, 0.3], 12),
        ("gaussian", 0.8, 13),  # A term is orthogonal to the leading cosines.
        ("gaussian", 2.0, 60),  # Most eigenvalues are rounding error.
    ],
)
@pytest.mark.slow
def test_gradient_matches_differences_on_a_square(kernel, length, terms):
    xi = np.random.default_rng(2).normal(size=terms)

    def values(mean, std, length):
        options = {"kernel": kernel, "terms": terms, "lognormal": True}
        return unit_field(mean=mean, std=std, length=length, **options)(xi, SQUARE)

    point = 2.0, 0.5, np.array(length)
    step = 0.3, -0.2, np.array([1.0, -0.5]) if np.ndim(length) else np.array(1.0)
    ahead, behind = (
        values(*(x + h * dx for x, dx in zip(point, step, strict=True)))
        for h in (1e-6, -1e-6)
    )
    slope = jax.jvp(values, point, step)[1]
    assert_allclose(slope, (ahead - behind) / 2e-6, atol=2e-3 if terms > 50 else 1e-5)


def test_a_draw_changes_smoothly_as_eigenvalues_cross():
    xi = np.random.default_rng(3).normal(size=64)
    lengths = np.geomspace(0.25, 0.5, 25)
    draws = np.array(
        [unit_field(length=each, terms=64)(xi, SQUARE) for each in lengths]
    )
    bends = np.abs(np.diff(draws, 2, axis=0)).max()
    assert bends < 0.05 * np.ptp(draws, axis=0).max()


@pytest.mark.slow
def test_every_way_of_differentiating_agrees():
    xi = np.linspace(-1, 1, 9)

    def total(field):
        return field(xi, SQUARE).sum()

    def of_length(length):
        return total(unit_field(length=length, terms=9))

    slope = jax.grad(of_length)(0.4)
    field = unit_field(length=0.4, terms=9)
    assert_allclose(jax.jit(jax.grad(of_length))(0.4), slope)
    assert_allclose(jax.jit(jax.grad(total))(field).length, slope)
    with pytest.raises(ValueError, match="no second derivative"):
        jax.hessian(of_length)(0.4)
    stale = eqx.tree_at(lambda field: field.length, field, np.array(0.5))
    assert np.isnan(jax.jit(total)(stale))
    with pytest.raises(ValueError, match="Build a new RandomField"):
        total(stale)


@pytest.mark.slow
def test_lognormal_field_in_a_sampled_model(key):
    field = unit_field(mean=3, std=1.5, length=0.4, lognormal=True, terms=40)
    inputs = uq.Inputs({"load": uq.Normal(2, 0.1), "k": field})
    points = np.array([[0.5, 0.5], [0.0, 1.0]])

    def model(x):
        named = inputs.unpack(x)
        return named["load"] * named["k"](points)

    assert len(inputs) == 41 and inputs["k"] is field
    result = uq.propagate(model, inputs, method=uq.Sobol(2**15), key=key)
    assert_allclose(result.mean, 6, rtol=3e-3)
    assert_allclose(result.std[0], np.sqrt(4.01 * 11.25 - 36), rtol=0.02)


@pytest.mark.slow
def test_large_and_traced_meshes_give_the_same_values():
    field, xi = unit_field(length=0.3, terms=5), np.arange(10.0).reshape(2, 5)
    mesh = np.random.default_rng(4).random((100, 90, 2))
    values = field(xi, mesh)
    assert values.shape == (2, 100, 90)
    assert_allclose(values[1, -1, -3:], field(xi[1], mesh[-1, -3:]))
    assert_allclose(jax.jit(lambda mesh: field(xi, mesh))(mesh), values, atol=1e-12)
    assert jnp.isnan(jax.jit(lambda point: field(xi[0], point))(jnp.array([0.5, 1.1])))


@pytest.mark.slow
def test_default_terms_warn_when_the_most_allowed_keep_too_little():
    with pytest.warns(uq.JaxuqWarning, match="1000 terms, the most allowed, keep only"):
        field = unit_field(3, length=0.1, kernel="exponential")
    assert field.terms == 1000 and 0.5 < field.variance_kept < 0.9


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: unit_field(4, length=1), "1 to 3 coordinates"),
        (lambda: uq.RandomField(1, 0, mean=0, std=1, length=1), "less than upper"),
        (lambda: unit_field(length=[1, 2, 3]), "each of the 2 axes"),
        (lambda: unit_field(length=[1, 0]), "length must be positive"),
        (lambda: unit_field(length=1, std=[1, 2]), "one number"),
        (lambda: unit_field(length=1, lognormal=True), "mean must be positive"),
        (lambda: unit_field(length=1, kernel="cubic"), "'matern32'"),
        (lambda: unit_field(length=1, terms=1001), "at most 1,000"),
        (lambda: jax.jit(lambda a: unit_field(length=a))(1.0), "give terms"),
        (lambda: unit_field(length=1, terms=1)([0], [0.5, 1.1]), "outside the field's"),
        (lambda: unit_field(length=1, terms=1)([0], [0.5]), r"\(\.\.\., 2\)"),
        (
            lambda: uq.Inputs(
                {"k": unit_field(length=1, terms=2)}, {("k[0]", "k[1]"): 0.5}
            ),
            "must not be correlated",
        ),
    ],
)
def test_bad_fields_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
