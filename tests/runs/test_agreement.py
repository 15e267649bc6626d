"""Gradients that disagree with the values are noticed, and honest ones are left alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuq as uq
from jaxuq._runs.agreement import gradient_complaint, gradient_problems

# Functions of one score t, each with its derivative.
HONEST = {
    "smooth": (lambda t: np.exp(t / 4), lambda t: np.exp(t / 4) / 4),
    "steep": (lambda t: np.exp(3 * t), lambda t: 3 * np.exp(3 * t)),
    "kinked": (lambda t: np.minimum(t, 4 - 3 * t), lambda t: np.where(t < 1, 1, -3)),
    "wavy": (lambda t: np.sin(5 * t), lambda t: 5 * np.cos(5 * t)),
    "rippled": (lambda t: t + np.sin(40 * t) / 10, lambda t: 1 + 4 * np.cos(40 * t)),
    "cubic": (lambda t: t**3, lambda t: 3 * t**2),
    "constant": (lambda t: 0 * t, lambda t: 0 * t),
}


def ridge(name, n, d, seed=0):
    x = np.random.default_rng(seed).normal(size=(n, d))
    direction = np.arange(1, d + 1) / np.linalg.norm(np.arange(1, d + 1))
    value, slope = (f(x @ direction) for f in HONEST[name])
    return uq.Runs(x, value, gradient=np.outer(slope, direction))


@given(
    st.sampled_from(list(HONEST)),
    st.integers(1, 60),
    st.sampled_from([1, 2, 5, 30]),
    st.integers(0, 999),
)
def test_honest_gradients_pass(name, n, d, seed):
    assert gradient_complaint(ridge(name, n, d, seed)) is None


def one_run(gradient):
    """The sign of the middle run's. At an end, the same could be an honest kink."""
    middle = np.argsort(gradient[:, 0])[len(gradient) // 2]
    return gradient * np.where(np.arange(len(gradient)) == middle, -1, 1)[:, None]


@pytest.mark.parametrize(("n", "d"), [(30, 3), (10, 20)])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (np.negative, "wrong sign"),
        (lambda g: 1000 * g, r"multiplied by about 0.00(1|09)"),
        (lambda g: g[:, ::-1], "reverse order"),
        (lambda g: np.c_[g[:, :-1], 1e3 * g[:, -1]], r"those by x(2|19) would agree"),
        (np.zeros_like, "no slope among them"),
        (one_run, r"run \d+ .* contradicts"),
    ],
)
def test_mistakes_are_named(spoil, words, n, d):
    runs = ridge("smooth", n, d)
    with pytest.warns(uq.JaxuqWarning, match=f"disagree with the values.*{words}"):
        uq.fit(Reader(), runs.replace(gradient=spoil(runs.gradient)))


class Reader(uq.FitMethod):
    """A method that says that it uses gradients, and costs nothing to fit."""

    uses_gradients = True

    def fit(self, runs):
        return Flat(self, runs, runs.x.min(0), runs.x.max(0))


class Flat(uq.Surrogate):
    method: Reader
    runs: uq.Runs
    lower: np.ndarray
    upper: np.ndarray

    def predict(self, x, h):
        return self.runs.y.mean()


def test_a_bad_value_among_several_outputs():
    runs = ridge("smooth", 20, 2)
    y = np.c_[runs.y, runs.y + 9 * (np.arange(20) == 7)]
    both = uq.Runs(runs.x, y, gradient=np.stack([runs.gradient] * 2, axis=1))
    reason, one_run = gradient_complaint(both)
    assert "of output 1 disagree with the values: run 7 " in reason and one_run


def test_mesh_error_and_gaps_are_no_disagreement():
    runs, h = ridge("smooth", 24, 2), np.tile([0.1, 0.2, 0.4], 8)
    gradient = runs.gradient * (1 + h[:, None])
    gradient[5, 1] = np.nan
    runs = uq.Runs(runs.x, runs.y * (1 + h) + 50 * h, h, gradient=gradient)
    (problem,) = gradient_problems(runs)
    assert "NaN or infinity in 1 of 24 runs: 5 " in problem
