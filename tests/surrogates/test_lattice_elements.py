"""The geometry of lattice surfaces, through the shape function of every node."""

import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path
from numpy.testing import assert_allclose

import jaxuq as uq

BATCH = 1024  # One shape for every call, so that each surface compiles once.
PLANE = [(2, level) for level in range(1, 9)]
EVERY = [*PLANE, (1, 2), (1, 6), (3, 2), (3, 4), (3, 5), (5, 3)]
seeds = st.integers(0, 2**32 - 1)


def nodes(dimension, level):
    inputs = uq.Inputs({f"x{i}": uq.Uniform(0, 1) for i in range(dimension)})
    return uq.designs.lattice(inputs, level).x


def through(level, x, y, **settings):
    surface = uq.fit(uq.Lattice(level, **settings), uq.Runs(x, y))

    def batched(at):
        padded = np.resize(at, (-(-len(at) // BATCH), BATCH, at.shape[1]))
        return np.concatenate([surface(each) for each in padded])[: len(at)]

    return batched


@functools.cache
def outlines(level):
    x = nodes(2, level)
    return uq.fit(uq.Lattice(level), uq.Runs(x, x[:, 0])).elements.outlines()


def lagrange(s):
    return np.array([s * (s - 1) / 2, 1 - s**2, s * (s + 1) / 2])


def report(level, value, point):
    """Appendix C, one element at a time, from a function that gives nodal values."""
    corners = next(c for c in outlines(level) if Path(c).contains_point(point))
    if len(corners) == 4:
        middle, sides = corners.mean(0), (corners[[1, 3]] - corners[0]) / 2
        local = np.linalg.solve(sides.T, point - middle)
        a, b = (
            np.array([1 - s, 0, 1 + s]) / 2 if level == 1 else lagrange(s)
            for s in local
        )
        steps = itertools.product(range(3), repeat=2)
        return sum(
            a[i] * b[j] * value(middle + [i - 1, j - 1] @ sides) for i, j in steps
        )
    a, b, c = np.linalg.solve(np.c_[corners, np.ones(3)].T, [*point, 1])
    p, q, r = corners
    if level == 2:
        terms = [(a, p), (b, q), (c, r)]
    elif np.isin(p, (0, 1)).all():
        terms = [
            (a, p),
            (b * (1 - 2 * c), q),
            (c * (1 - 2 * b), r),
            (4 * b * c, (q + r) / 2),
        ]
    else:
        ends = [(a, p), (b, q), (c, r)]
        terms = [(w * (2 * w - 1), v) for w, v in ends] + [
            (4 * w * z, (u + v) / 2)
            for (w, u), (z, v) in itertools.combinations(ends, 2)
        ]
    return sum(weight * value(node) for weight, node in terms)


def test_nodes_are_numbered_as_in_the_report():
    x = nodes(2, 6)
    listed = {
        1: (1, 1),
        2: (0, 1),
        4: (1, 0),
        6: (1, 0.5),
        9: (0.5, 0),
        11: (0.25, 0.75),
    }
    listed |= {14: (1, 0.75), 19: (0.25, 0), 22: (0.75, 0.5), 25: (0.5, 0.25)}
    listed |= {
        27: (0.625, 0.875),
        31: (0.125, 0.375),
        37: (0.875, 0.625),
        41: (0.625, 0.375),
    }
    assert {number: tuple(x[number - 1]) for number in listed} == listed
    assert [len(nodes(2, k)) for k in range(1, 10)] == [
        4,
        5,
        9,
        13,
        25,
        41,
        81,
        145,
        289,
    ]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_each_level_starts_with_the_one_before(dimension):
    for low, high in itertools.pairwise(nodes(dimension, k) for k in range(1, 10)):
        assert np.array_equal(high[: len(low)], low)
        assert len(np.unique(high, axis=0)) == len(high)


def test_elements_tile_the_square():
    counts = {
        1: (1, 0),
        2: (0, 4),
        3: (1, 0),
        4: (1, 4),
        5: (4, 0),
        6: (5, 8),
        8: (25, 16),
    }
    points = np.random.default_rng(0).random((500, 2))
    for level, expected in counts.items():
        sides = [len(each) for each in outlines(level)]
        assert (sides.count(4), sides.count(3)) == expected
        assert np.all(
            sum(Path(c).contains_points(points) for c in outlines(level)) == 1
        )


@pytest.mark.parametrize("level", range(1, 9))
def test_surface_is_that_of_the_reports_shape_functions(level):
    def rough(x):
        return np.sin(37 * x[..., 0] + 91 * x[..., 1] ** 2)

    x, points = nodes(2, level), np.random.default_rng(level).random((100, 2))
    expected = [report(level, rough, point) for point in points]
    assert_allclose(through(level, x, rough(x))(points), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "level"), EVERY)
@given(seed=seeds)
def test_interpolation_and_partition_of_unity(dimension, level, seed):
    rng, x = np.random.default_rng(seed), nodes(dimension, level)
    y, points = rng.normal(size=len(x)), rng.uniform(-0.3, 1.3, (50, dimension))
    assert_allclose(through(level, x, y)(x), y, atol=1e-12)
    assert_allclose(through(level, x, np.ones(len(x)))(points), 1, atol=1e-12)


def largest_jump(surface, points, rng):
    step = 1e-10 * rng.normal(size=points.shape)
    sides = np.array([surface(points + k * step) for k in (-1, 0, 1)])
    return np.ptp(sides, axis=0).max()


@pytest.mark.parametrize("level", range(1, 9))
@given(seed=seeds, along=st.floats(0, 1))
def test_continuous_across_every_edge(level, seed, along):
    rng, x = np.random.default_rng(seed), nodes(2, level)
    edges = [along * c + (1 - along) * np.roll(c, 1, 0) for c in outlines(level)]
    points = np.vstack([*edges, x])
    assert largest_jump(through(level, x, rng.normal(size=len(x))), points, rng) < 1e-6


@pytest.mark.parametrize(("dimension", "level"), EVERY)
def test_continuous_on_grid_planes_inside_and_outside(dimension, level):
    rng, x = np.random.default_rng(0), nodes(dimension, level)
    points = rng.uniform(-0.25, 1.25, (BATCH, dimension))
    points = np.where(rng.random(points.shape) < 0.5, np.round(8 * points) / 8, points)
    assert largest_jump(through(level, x, rng.normal(size=len(x))), points, rng) < 1e-5


@pytest.mark.parametrize(
    ("dimension", "level"), [(1, 3), (2, 1), (2, 5), (2, 6), (3, 3)]
)
def test_any_set_of_finer_nodes_is_interpolated_continuously(dimension, level):
    rng, own = np.random.default_rng(level), nodes(dimension, level)
    finer = nodes(dimension, 9)[len(own) :]
    x = np.vstack([own, rng.permutation(finer)[:12]])
    y = rng.normal(size=len(x))
    surface = through(level, x, y, local=True)
    assert_allclose(surface(x), y, atol=1e-12)
    points = rng.uniform(-0.1, 1.1, (8 * BATCH, dimension))
    points = np.where(rng.random(points.shape) < 0.5, np.round(8 * points) / 8, points)
    assert largest_jump(surface, points, rng) < 1e-5


def test_refining_everywhere_gives_the_higher_level():
    rng, x = np.random.default_rng(0), nodes(2, 7)
    y, points = rng.normal(size=len(x)), rng.uniform(-0.2, 1.2, (200, 2))
    assert_allclose(
        through(3, x, y, local=True)(points), through(7, x, y)(points), atol=1e-11
    )


def polynomial(powers, rng):
    weights = rng.normal(size=len(powers))
    return lambda x: (x[:, None] ** np.array(powers)).prod(-1) @ weights


@pytest.mark.parametrize(
    ("dimension", "level"), [c for c in EVERY if c[1] % 2 or c[0] != 2]
)
@given(seed=seeds)
def test_boxes_are_exact_for_products_of_quadratics(dimension, level, seed):
    rng, x = np.random.default_rng(seed), nodes(dimension, level)
    degrees = range(2 if level < 3 else 3)
    exact = polynomial(list(itertools.product(degrees, repeat=dimension)), rng)
    points = rng.uniform(-0.3, 1.3, (50, dimension))
    assert_allclose(through(level, x, exact(x))(points), exact(points), atol=1e-9)


@pytest.mark.parametrize("level", [2, 4, 6, 8])
@given(seed=seeds)
def test_each_diamond_and_triangle_is_exact_for_what_it_spans(level, seed):
    rng, x = np.random.default_rng(seed), nodes(2, level)
    corners = outlines(level)[rng.integers(len(outlines(level)))]
    linear = [(0, 0), (1, 0), (0, 1)]
    if len(corners) == 4:
        powers, axes = list(itertools.product(range(3), repeat=2)), [[1, 1], [1, -1]]
    elif level == 2:
        powers, axes = linear, np.eye(2)
    elif np.isin(corners[0], (0, 1)).all():
        powers, axes = [*linear, (1, 1)], np.eye(2)
    else:
        powers, axes = [*linear, (1, 1), (2, 0), (0, 2)], np.eye(2)
    exact, points = (
        polynomial(powers, rng),
        rng.dirichlet(np.ones(len(corners)), 20) @ corners,
    )
    found = through(level, x, exact(x @ axes))(points)
    assert_allclose(found, exact(points @ axes), atol=1e-11)


@pytest.mark.parametrize(("dimension", "level"), [(1, 9), (2, 9), (2, 12), (3, 7)])
def test_third_order_convergence(dimension, level):
    def smooth(x):
        return np.exp(x[:, 0]) * np.sin(1 + x.sum(1))

    points = np.random.default_rng(0).random((16 * BATCH, dimension))
    errors = []
    for each in (level, level + 2):
        x = nodes(dimension, each)
        errors.append(
            np.abs(through(each, x, smooth(x))(points) - smooth(points)).mean()
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(("dimension", "level"), [(2, 2), (2, 5), (2, 6), (4, 2)])
def test_gradient_on_nodes_and_edges(dimension, level):
    x, slope = nodes(dimension, level), np.arange(1.0, dimension + 1)
    surface = uq.fit(uq.Lattice(level), uq.Runs(x, x @ slope))
    points = np.vstack([nodes(dimension, level + 3), 2 * x - 0.5])
    gradients = jax.jit(jax.vmap(jax.grad(surface)))(points)
    assert_allclose(gradients, np.broadcast_to(slope, points.shape), atol=1e-11)
