"""The statistics of a lognormal output, whose continuum is known in closed form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

KEY = jax.random.key(0)
PLANE = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"})
DESIGN = uq.designs.space_filling(PLANE, mesh_sizes=(0.4, 0.2, 0.1), key=KEY)
EXACT = stats.lognorm(0.25, scale=5)


def drag(x, h):
    return 5 * np.exp(0.2 * x[0] + 0.15 * x[1]) * (1 + h**2 + 0.5 * h**3)


def assess(solver, design=DESIGN, **options):
    return uq.assess_output(uq.evaluate(solver, design), PLANE, key=KEY, **options)


def holds(statistic, truth):
    return np.all((statistic.interval[0] <= truth) & (truth <= statistic.interval[1]))


@pytest.fixture(scope="module")
def result():
    return assess(drag, order=2)


def test_moments_and_uncertainties(result):
    assert result.trusted
    assert holds(result.mean, EXACT.mean()) and holds(result.std, EXACT.std())
    # The finest mesh's own mean is outside the interval, which the mesh decides.
    assert not holds(result.mean, 1.0105 * EXACT.mean())
    assert_allclose(result.mesh_bias, 0.0105 * EXACT.mean(), rtol=0.2)
    assert result.mean.budget.mesh > 0.5
    assert result.input_uncertainty == result.std.value
    doubt = np.hypot(result.numerical_uncertainty, result.surrogate_uncertainty)
    assert_allclose(2 * 1.96 * doubt, np.ptp(np.array(result.mean.interval)), rtol=1e-3)


def test_quantiles_out_to_the_tails(result):
    levels = [1e-5, 0.5, 0.99]
    found = result.quantile(levels)
    assert holds(found, EXACT.ppf(levels))
    assert_allclose(found.value, EXACT.ppf(levels), rtol=0.01)
    widths = (found.interval[1] - found.interval[0]) / found.value
    assert widths[1] < 0.03 < widths[0]
    with pytest.raises(ValueError, match="between"):
        result.quantile(95)


def test_several_outputs_and_a_constant_one():
    result = assess(lambda x, h: np.array([1e-30 * drag(x, h), 7.0]))
    assert result.trusted and result.mean.value.shape == (2,)
    assert_allclose(result.mean.value, [1e-30 * EXACT.mean(), 7], rtol=0.005)
    assert result.std.interval[1][1] < 1e-6
    assert "y[1]" in str(result)


def test_a_jump_is_followed():
    design = uq.designs.space_filling(PLANE, 40, mesh_sizes=(0.4, 0.2, 0.1), key=KEY)
    result = assess(lambda x, h: 0.2 * x[1] + 3.0 * (x[0] > 0.5) + h**2, design)
    share = stats.norm.sf(0.5)
    assert holds(result.mean, 3 * share)
    assert holds(result.std, (0.04 + 9 * share * (1 - share)) ** 0.5)


@pytest.mark.parametrize(
    ("solver", "design", "words"),
    [
        (lambda x: drag(x, 0.1), uq.Design(DESIGN.x[:12]), "Mesh error is not covered"),
        (lambda x, h: drag(x, 0) + np.log(h), DESIGN, "too coarse to show convergence"),
        (
            drag,
            uq.designs.box_behnken(PLANE, mesh_sizes=(0.4, 0.2, 0.1)),
            "Provisional",
        ),
        (drag, uq.Design(DESIGN.x / 3, DESIGN.h), "kink in the tails"),
        (lambda x, h: np.sin(9 * x[0] + 7 * x[1]), DESIGN, "each run from the others"),
        (lambda x, h: 1e30 if x[0] > 3 else drag(x, h), DESIGN, "marker"),
    ],
)
def test_what_is_not_trusted(solver, design, words):
    result = assess(solver, design)
    assert not result.trusted and words in result.verdict
    assert np.isnan(result.numerical_uncertainty) == (design.h is None)
