"""Polynomial chaos, against closed forms and independent quadrature."""

import json
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq

NORMAL = uq.Inputs({name: uq.Normal(0, 1) for name in "abc"})
Z = np.random.default_rng(0).normal(size=(60, 3))
A, B, C = Z.T
H = np.tile([0.1, 0.2, 0.4], 20)
# Its variance is 4 from a, 2 from b, and 9 from a and c together.
Y = 5 + 2 * A + (B**2 - 1) + 3 * A * C
FIRST, TOTAL = np.array([[4, 2, 0], [13, 2, 9]]) / 15


def chaos(inputs, *table, gradient=None, **options):
    return uq.fit(
        uq.PolynomialChaos(inputs, **options), uq.Runs(*table, gradient=gradient)
    )


def assert_continuum(surface, atol=1e-10):
    assert_allclose([surface.mean, surface.std], [5, 15**0.5], atol=atol)
    assert_allclose(
        [surface.sobol_first, surface.sobol_total], [FIRST, TOTAL], atol=atol
    )


def test_ishigami_and_a_fit_compiles_nothing(caplog):
    inputs = uq.Inputs({name: uq.Uniform(-np.pi, np.pi) for name in "abc"})
    x = np.random.default_rng(1).uniform(-np.pi, np.pi, (100, 3))
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    first, joint = (
        np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0]),
        8 * np.pi**8 / 22500,
    )
    variance = first.sum() + joint
    with jax.log_compiles():
        surface = chaos(inputs, x, y)
        assert_allclose([surface.mean, surface.std**2], [3.5, variance], rtol=1e-6)
        assert_allclose(surface.sobol_first, first / variance, atol=1e-6)
        assert_allclose(
            surface.sobol_total, (first + np.r_[joint, 0, joint]) / variance, atol=1e-6
        )
        assert "P1(a)*P2(c)" in str(surface.diagnostics)
    assert "Compiling" not in caplog.text


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1e-200, 1.0, 1e200]))
def test_a_sparse_polynomial_is_recovered_at_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 1) for i in range(12)})
    x, (i, j, k, m), c = (
        rng.normal(size=(70, 12)),
        rng.permutation(12)[:4],
        rng.uniform(1, 2, 3),
    )
    y = c @ [x[:, i], x[:, j] * x[:, k], (x[:, m] ** 3 - 3 * x[:, m]) / 6**0.5]
    surface = chaos(inputs, x, scale * y)
    assert_allclose(surface.coefficients / scale, [0, *c], atol=1e-10)


@pytest.mark.parametrize(
    ("law", "reference", "rtol"),
    [
        (uq.Uniform(1, 4), stats.uniform(1, 3), 1e-9),
        (uq.Gumbel(3, np.pi / 6**0.5), stats.gumbel_r(3 - np.euler_gamma), 1e-7),
        (uq.LogUniform(1, 9), stats.loguniform(1, 9), 1e-6),
        (
            uq.LogNormal(np.exp(0.02), np.sqrt(np.exp(0.08) - np.exp(0.04))),
            stats.lognorm(0.2),
            1e-5,
        ),
        (uq.Discrete([1, 2, 3, 4]), stats.randint(1, 5), 1e-9),
        pytest.param(
            uq.Empirical([1, 2, 3, 4]),
            stats.uniform(1, 3),
            1e-7,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            uq.Beta(2, 5, 0, 1), stats.beta(2, 5), 1e-7, marks=pytest.mark.slow
        ),
        pytest.param(
            uq.Weibull(0.5, 1), stats.weibull_min(0.5), 0.1, marks=pytest.mark.slow
        ),
    ],
    ids=lambda v: type(v).__name__,
)
def test_moments_for_each_kind_of_input(law, reference, rtol):
    x = reference.ppf((np.arange(200) + 0.5) / 200)
    power = 3 if rtol < 0.1 else 1
    surface = chaos(uq.Inputs({"x": law}), x, x**power)
    mean = reference.moment(power)
    assert_allclose(
        [surface.mean, surface.std**2],
        [mean, reference.moment(2 * power) - mean**2],
        rtol=rtol,
    )


def test_correlated_inputs_have_the_indices_of_their_conditional_variances():
    r = np.array([[1, 0.6, -0.3, 0], [0.6, 1, 0.2, 0], [-0.3, 0.2, 1, 0], [0, 0, 0, 1]])
    inputs = uq.Inputs({name: uq.Normal(1, 2) for name in "abcd"}, r)
    z = np.random.default_rng(2).multivariate_normal(np.zeros(4), r, 40)
    b, q = np.array([1.0, 0, -2, 1]), np.diag([0.5, 0, 0, 0])
    q[1, 2] = q[2, 1] = q[0, 3] = q[3, 0] = 0.7

    def variance(covariance):
        """That of the mean of b z + z q z, given a part of z with this covariance."""
        return b @ covariance @ b + 2 * np.trace(q @ covariance @ q @ covariance)

    p = np.linalg.inv(r)
    first = [variance(np.outer(row, row)) / variance(r) for row in r]
    total = [
        1 - variance(r - np.outer(e, e) / (e @ p @ e)) / variance(r) for e in np.eye(4)
    ]
    y, gradient = z @ b + np.sum(z @ q * z, axis=1), (b + 2 * z @ q) / 2
    for surface in (
        chaos(inputs, 1 + 2 * z, y),
        chaos(inputs, 1 + 2 * z[:8], y[:8], gradient=gradient[:8]),
    ):
        assert_allclose([surface.mean, surface.std**2], [np.trace(q @ r), variance(r)])
        assert_allclose([surface.sobol_first, surface.sobol_total], [first, total])


def copula():
    """The sum of two correlated inputs' normal scores, whose variance is 3."""
    inputs = uq.Inputs(
        {"a": uq.Uniform(0, 1), "b": uq.LogNormal(np.e**0.5, (np.e**2 - np.e) ** 0.5)},
        [[1, 0.5], [0.5, 1]],
    )
    z = Z[:20, :2] @ np.linalg.cholesky(inputs.correlation).T
    x = np.c_[stats.norm.cdf(z[:, 0]), np.exp(z[:, 1])]
    gradient = np.c_[1 / stats.norm.pdf(z[:, 0]), 1 / x[:, 1]]
    return chaos(inputs, x, z.sum(1) + H[:20] ** 2, H[:20], gradient=gradient, degree=2)


def test_a_copula_is_saved_with_no_distribution(root, tmp_path):
    surface = copula()
    uq.save(tmp_path / "s.json", surface)
    loaded = uq.load(tmp_path / "s.json")
    assert_array_equal(loaded.coefficients, surface.coefficients)
    assert str(loaded.diagnostics) == str(surface.diagnostics)
    assert_allclose(uq.fit(loaded.method, loaded.runs).std, 3**0.5, rtol=1e-3)
    frozen = uq.load(root / "tests/frozen/surrogate-v3-chaos.json")
    assert_allclose(frozen([stats.norm.cdf(1), np.e], 0.5), 2.25, rtol=1e-3)
    assert_allclose(frozen.sobol_total, 0.25, rtol=1e-3)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d["fit"]["terms"][1].__setitem__(0, 99),
        lambda d: d["fit"]["coefficients"].pop(),
        lambda d: d["settings"]["basis"].update(correlated=[0, 7]),
        lambda d: d["settings"]["basis"].pop("tables"),
    ],
)
def test_damaged_files(root, tmp_path, spoil):
    document = json.loads((root / "tests/frozen/surrogate-v3-chaos.json").read_text())
    spoil(document)
    (tmp_path / "s.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        uq.load(tmp_path / "s.json")


def test_mesh_error_is_removed_from_values_and_gradients():
    y = Y + H**2 * (9 + 4 * C + A * C) + H**4
    gradient = np.c_[2 + (3 + H**2) * C, 2 * B, 3 * A + H**2 * (4 + A)]
    surface = chaos(NORMAL, Z, y, H)
    assert_continuum(surface)
    assert_allclose(surface(Z, H), y)
    assert_allclose(surface(Z), Y)
    assert_continuum(chaos(NORMAL, Z[:9], y[:9], H[:9], gradient=gradient[:9]))


def test_several_sizes_with_most_runs_on_one_mesh(key):
    sizes = {"dx": (0.4, 0.2, 0.1), "dt": (0.2, 0.1, 0.05)}
    design = uq.designs.space_filling(NORMAL, 50, mesh_sizes=sizes, key=key)
    (a, b, c), (dx, dt) = design.x.T, design.h.T
    y = 5 + 2 * a + (b**2 - 1) + 3 * a * c + dx**2 * (3 + a) - 2 * dt + dx**2 * dt
    assert_continuum(chaos(NORMAL, design.x, y, design.h, order=(2, 1)))
    with pytest.raises(ValueError, match="one order for each"):
        chaos(NORMAL, design.x, y, design.h)


def test_each_output_has_its_own_terms(tmp_path):
    surface = chaos(NORMAL, Z, np.c_[Y, C, 0 * C + 7])
    assert_allclose(surface.std, [15**0.5, 1, 0], atol=1e-12)
    assert_allclose(surface.sobol_total[:2], [TOTAL, [0, 0, 1]], atol=1e-12)
    assert np.isnan(surface.sobol_first[2]).all()
    uq.save(tmp_path / "s.json", surface)
    assert_allclose(uq.load(tmp_path / "s.json")(Z), surface.runs.y, atol=1e-12)


def test_a_large_expansion_is_evaluated_from_a_table():
    y = np.outer(Y, np.arange(1, 121))
    assert_allclose(chaos(NORMAL, Z, y)(Z[:5]), y[:5])


def test_gradients_find_more_inputs_than_there_are_runs():
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 1) for i in range(40)})
    x, slope = np.random.default_rng(3).normal(size=(6, 40)), np.linspace(1, 2, 40)
    gradient = slope + np.c_[x[:, 1::-1], 0 * x[:, 2:]]
    gradient[2, 5] = np.nan
    with pytest.warns(uq.JaxuqWarning, match="NaN or infinity in 1 of 6"):
        surface = chaos(inputs, x, x @ slope + x[:, 0] * x[:, 1], gradient=gradient)
    assert_allclose(surface.std**2, slope @ slope + 1)


def test_a_term_of_high_degree_with_none_below_it():
    inputs = uq.Inputs({name: uq.Uniform(-1, 1) for name in "ab"})
    x = np.random.default_rng(4).uniform(-1, 1, (50, 2))
    surface = chaos(inputs, x, x[:, 0] + np.polynomial.Legendre.basis(11)(x[:, 1]))
    assert_allclose(surface.std**2, 1 / 3 + 1 / 23)
    assert surface.degree == 11


def test_a_design_with_three_levels():
    x = np.asarray(uq.designs.box_behnken(NORMAL).x)
    a, b, c = x.T
    assert_continuum(chaos(NORMAL, x, 5 + 2 * a + (b**2 - 1) + 3 * a * c))


def test_leaving_out_matches_a_refit():
    surface = chaos(NORMAL, Z, np.exp(A / 2 + B * C / 9))
    without = surface.refit(surface.runs.select(np.arange(1, 60)))
    assert_allclose(
        surface.diagnostics.loo_residuals[0], surface.runs.y[0] - without(Z[0])
    )


@pytest.mark.parametrize(
    ("table", "flag", "words"),
    [
        ((Z, np.sin(1e3 * A)), 1, "not sparse"),
        ((Z, Y + 5 * H, H), 2, "does not follow h.order"),
        ((Z * [1, 1, 0], A), 4, "cover too little"),
    ],
)
def test_statuses(table, flag, words):
    with pytest.warns(uq.JaxuqWarning, match=words):
        surface = chaos(NORMAL, *table)
    assert surface.status == flag and len(surface.diagnostics.problems) == 1


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(25, 80))
def test_noise_is_not_taken_for_a_sparse_response(seed, n):
    rng = np.random.default_rng(seed)
    inputs = uq.Inputs({f"x{i}": uq.Uniform(0, 1) for i in range(10)})
    with warnings.catch_warnings(action="ignore"):
        assert chaos(inputs, rng.random((n, 10)), rng.normal(size=n)).status & 1


TIED = [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: uq.PolynomialChaos({"a": uq.Normal(0, 1)}), "must be a jaxuq.Inputs"),
        (lambda: uq.PolynomialChaos(NORMAL, 21), "degree must be at most 20"),
        (lambda: uq.PolynomialChaos(NORMAL, order=0), "order must be"),
        (lambda: chaos(NORMAL, Z[:, :2], Y), "has the inputs a, b, c, but"),
        (
            lambda: uq.fit(uq.PolynomialChaos(NORMAL), uq.Runs(Z, Y, names=[*"cab"])),
            "order",
        ),
        (lambda: chaos(NORMAL, Z[:2], Y[:2]), "needs more runs than 2"),
        (lambda: chaos(NORMAL, np.ones((100_001, 3)), np.ones(100_001)), "too many"),
        (
            lambda: chaos(uq.Inputs({"k": uq.LogNormal(1, 1)}), A, Y),
            "k is not positive",
        ),
        (
            lambda: jax.eval_shape(lambda y: chaos(NORMAL, Z, y), Y),
            r"refit\(runs\) inside",
        ),
        (lambda: chaos(NORMAL, Z, Y, H).refit(uq.Runs(Z, Y, 0.1)), "as many meshes"),
        (lambda: chaos(NORMAL, Z, Y).refit(uq.Runs(Z[:3], Y[:3])), "too few"),
        (
            lambda: uq.PolynomialChaos(
                uq.Inputs({"a": uq.Normal(0, 1), "n": uq.Discrete([1, 2, 3, 4])}, TIED)
            ),
            "score of 'n'",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_refit_is_differentiable_in_everything_that_the_runs_hold():
    surface = copula()
    rng = np.random.default_rng(0)
    step = jax.tree.map(lambda a: 1e-7 * a * rng.normal(size=a.shape), surface.runs)

    def statistic(runs):
        new = surface.refit(runs)
        return new.mean + new.std + new.sobol_first[0] + new.sobol_total[1]

    up, down = (
        statistic(jax.tree.map(lambda a, s, k=k: a + k * s, surface.runs, step))
        for k in (1, -1)
    )
    gradient = jax.jit(jax.grad(statistic))(surface.runs)
    change = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, step)))
    assert_allclose(change, (up - down) / 2, rtol=1e-4)


@pytest.mark.slow
def test_fit_under_grad_and_refit_under_vmap():
    slope = jax.grad(lambda s: chaos(NORMAL, Z, s * Y).std)(2.0)
    assert_allclose(slope, 15**0.5)
    surface = chaos(NORMAL, Z, Y)
    means = jax.vmap(lambda y: surface.refit(uq.Runs(Z, y)).mean)(np.stack([Y, 2 * Y]))
    assert_allclose(means, [5, 10])


@pytest.mark.slow
def test_it_samples_in_float32_and_exports_for_cuda(key):
    method = uq.Sobol(2**14, dtype="float32")
    output = uq.propagate(chaos(NORMAL, Z, Y), NORMAL, method=method, key=key)
    assert_allclose([output.mean, output.std], [5, 15**0.5], rtol=0.01)
    surface = copula()
    exported = jax.export.export(jax.jit(surface.__call__), platforms=["cuda"])(
        Z[:, :2]
    )
    assert "custom_call" not in exported.mlir_module().replace("custom_call @mhlo", "")
