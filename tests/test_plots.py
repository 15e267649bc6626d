import io

import numpy as np
import pytest
from bars import KAMMER
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxuq as uq


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())


@pytest.fixture(scope="module")
def surface(kammer_runs):
    return uq.fit(uq.Richardson(terms=2), kammer_runs(3, 6, 12))


def test_density_and_histogram(ax, surface, key):
    result = uq.propagate(surface, KAMMER, method=uq.Sobol(4096), key=key)
    y, density = (
        uq.plots.density(result, ax=ax, label=r"cost $\oops{ $").lines[0].get_data()
    )
    assert_allclose(np.trapezoid(density, y), 1, atol=2e-3)
    assert_allclose(
        uq.plots.histogram(result, ax=ax).patches[0].get_data().values.sum(), 4096
    )


def test_failure_curve(ax, surface, key):
    pf = uq.failure_probability(
        surface, KAMMER, below=[15300, 15000], method=uq.Sobol(4096), key=key
    )
    assert_allclose(
        uq.plots.failure_curve(pf, ax=ax).lines[0].get_data(),
        [[15000, 15300], pf.value[::-1]],
    )


def test_convergence_ends_at_the_continuum(ax, surface):
    curve = uq.plots.convergence(surface, ax=ax).lines[0]
    assert_allclose(curve.get_xydata()[0], [0, 15320.09], atol=0.02)


def test_residuals(ax, surface):
    points = uq.plots.residuals(surface, ax=ax).lines[-1]
    assert_allclose(points.get_ydata(), surface.diagnostics.loo_residuals)
    with pytest.raises(ValueError, match="output must be at most 0"):
        uq.plots.residuals(surface, ax=ax, output=1)


def test_design(ax, surface):
    uq.plots.design(surface.runs, ax=ax, columns=(0, 2))
    assert [len(line.get_xdata()) for line in ax.lines] == [6, 13, 6]
    assert ax.get_ylabel() == "L"
