import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq._convergence.student import student_cdf

H = np.array([1.0, 2, 4])


def width(result):
    return result.interval[1] - result.interval[0]


def holds(result, truth):
    return (result.interval[0] <= truth) & (truth <= result.interval[1])


def bar(elements):
    angle = 2.5 * np.pi / np.array(elements)
    return 15351.1152 * np.sqrt(6 * (1 - np.cos(angle)) / (2 + np.cos(angle))) / angle


def test_student_cdf():
    t = np.linspace(-30, 30, 61)
    for freedom in (1, 2, 3, 4, 9, 30):
        assert_allclose(student_cdf(t, freedom), stats.t.cdf(t, freedom), atol=1e-14)


def test_a_confirmed_order_tightens_and_a_contradicted_one_does_not():
    h, y = 1 / np.array([10, 20, 40]), bar([10, 20, 40])
    confirmed = uq.extrapolate(h, y, order=2)
    assert holds(confirmed, 15351.1152)
    assert width(confirmed) < min(10, width(uq.extrapolate(h, y)) / 5)
    for true_order in (0.7, 1, 1.5, 3):
        y = np.pi + H**true_order
        contradicted = uq.extrapolate(H, y, order=2)
        assert width(contradicted) > 0.9 * width(uq.extrapolate(H, y))
        assert holds(contradicted, np.pi)


@pytest.mark.parametrize(
    "elements",
    [(3, 4, 5), (3, 6, 12), (20, 40), (3, 6, 12, 24), (3, 4, 6, 9, 14, 20, 40, 80)],
)
def test_the_bar_on_any_meshes(elements):
    assert holds(
        uq.extrapolate(1 / np.array(elements), bar(elements), order=2), 15351.1152
    )


def test_a_coarse_mesh_does_not_spoil_the_fine_ones():
    elements = np.array([3, 6, 12, 24])
    assert width(uq.extrapolate(1 / elements, bar(elements), order=2)) < 40


def test_coverage_with_second_terms_and_remeshing_noise():
    rng = np.random.default_rng(0)
    order, t = rng.uniform(0.8, 3, 600), H[:, None] / 4
    noise = rng.choice([0, 0.05, 0.3], 600) * rng.normal(size=(3, 600))
    y = t**order * (1 + rng.normal(0, 0.3, 600) * t + noise)
    assert holds(uq.extrapolate(H, y), 0).mean() >= 0.95 - 3 * np.sqrt(
        0.95 * 0.05 / 600
    )


@given(
    st.floats(-20, 20),
    st.floats(-20, 20),
    st.floats(-100, 100),
    st.permutations([0, 1, 2]),
)
def test_units_and_row_order_do_not_matter(log_h, log_y, offset, rows):
    y, unit = np.array([np.e, np.pi, 4.2**1.1]), np.exp(log_y)
    usual, moved = (
        uq.extrapolate(H, y),
        uq.extrapolate(np.exp(log_h) * H[rows], unit * (offset - y[rows])),
    )
    assert_allclose(
        offset - np.array(moved.interval[::-1]) / unit, usual.interval, rtol=1e-6
    )


def test_at_a_mesh_that_was_run_and_at_other_levels():
    y = np.array([np.e, np.pi, 4.7])
    there = uq.extrapolate(H, y, at=2)
    assert_allclose([there.value, *there.interval], np.pi, rtol=1e-6)
    assert width(uq.extrapolate(H, y, confidence=0.5)) < width(uq.extrapolate(H, y)) / 2


@pytest.mark.slow
def test_vmap_jit_and_grad():
    field = np.pi + np.outer([1.1, -2.3, np.nan], H**1.3)
    batch = jax.jit(jax.vmap(uq.extrapolate, (None, 0)))(H, field)
    assert list(batch.behaviour) == ["monotone", "monotone", "invalid"]
    assert_allclose(
        batch.value, [*uq.extrapolate(H, field[:2].T).value, np.nan], rtol=1e-9
    )

    def upper(y):
        return uq.extrapolate(H, y).interval[1]

    steps = 1e-4 * np.eye(3)
    differences = [(upper(field[0] + s) - upper(field[0] - s)) / 2e-4 for s in steps]
    assert_allclose(jax.grad(upper)(jnp.asarray(field[0])), differences, rtol=1e-4)


def test_needs_float64():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        uq.extrapolate(H, H)
