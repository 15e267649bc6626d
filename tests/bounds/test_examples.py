"""The examples of bounds and local sensitivity run, and agree with independent answers."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from tomography import CELLS, STATIONS, Ground


def numbers(printed, label):
    """The numbers in each table row that starts with this label."""
    rows = re.findall(rf"^ +{re.escape(label)}  +(.*)$", printed, re.M)
    return np.array([row.split() for row in rows], float)


def test_rays_obey_snells_law():
    ground = Ground(3 * CELLS)
    times = ground.times(np.where(ground.x < 3 / 7, 1.0, 0.5)).reshape(STATIONS, -1)
    drop = 1 - 1 / STATIONS
    bent = minimize_scalar(lambda z: np.hypot(3 / 7, z) + np.hypot(4 / 7, drop - z) / 2)
    assert_allclose(times[0, 0], 5 / 7)
    assert bent.fun <= times[0, -1] < 1.01 * bent.fun < 5 / 7 * np.hypot(1, drop)


@pytest.mark.slow
def test_tomography(root, python, tmp_path):
    printed = python(root / "examples/kreinovich_tomography.py", "--quick")
    assert "SYNTHETIC data: 441 travel times" in printed
    ground = Ground(CELLS)
    first_guess = 1e3 * np.std(ground.truth() - ground.background())
    assert np.all(numbers(printed, "RMS slowness error x 1000") < 0.8 * first_guess)
    ratios = numbers(printed, "Spread / spread with fixed rays, median cell")
    assert_allclose(ratios[0], [1, 1], atol=0.3)
    assert (tmp_path / "output/kreinovich_tomography.png").exists()


@pytest.mark.slow
def test_nonlinear_system_and_ode_are_solved_once(root, python):
    printed = python(root / "examples/kreinovich_sensitivity.py")
    for model in ("Radiating fin", "Hardening spring"):
        [[_, solves, _, error]] = numbers(printed, model)
        assert solves == 1 and error < 1e-5


@pytest.mark.slow
def test_averaging_against_refining(root, python):
    block, ellipsoid = numbers(python(root / "examples/kreinovich.py", "--quick"), "64")
    assert_allclose(block, [4, 4, 8, 8], rtol=0.3)
    assert ellipsoid[0] > ellipsoid[2] > 2


@pytest.mark.slow
def test_benchmark_runs(root, python):
    printed = python(root / "examples/benchmarks/bounds.py", "--quick")
    true, *found = np.array(re.findall(r"\[(\S+), (\S+)\] Hz", printed), float)
    assert_allclose(found, [true, true], rtol=1e-4)
