import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from jaxuq import designs

MESHES = (0.1, 0.4, 0.2)
SELECTORS = [designs.effective_independence, designs.subset_selection]


def coded(d):
    return uq.Inputs({f"x{i}": uq.Normal(0, 0.5) for i in range(d)})


def matrix(design):
    x, h = design.x, design.h
    pairs = itertools.combinations_with_replacement(np.c_[np.ones(len(x)), x].T, 2)
    columns = [a * b for a, b in pairs]
    return np.array(columns if h is None else [*columns, h**2, h**4, *(x.T * h**2)]).T


def test_box_behnken_run_counts():
    counts = [len(designs.box_behnken(coded(d))) for d in range(1, 9)]
    assert counts == [3, 9, 13, 25, 41, 49, 57, 113]


def test_alvins_table_3():
    design = designs.box_behnken(coded(3), mesh_sizes=MESHES)
    moved = np.abs(design.x).sum(axis=1)
    assert sorted(moved[design.h == 0.2]) == [0] + [2] * 12
    assert list(moved[design.h == 0.1]) == list(moved[design.h == 0.4]) == [1] * 6
    assert len(np.unique(np.c_[design.x, design.h], axis=0)) == 25


@pytest.mark.parametrize(
    "make", [designs.box_behnken, designs.central_composite, *SELECTORS]
)
@pytest.mark.parametrize("d", [1, 2, 3, 5, 6, 7, 10])
def test_designs_determine_their_surface(make, d):
    for meshes, spare in ((None, 0), (MESHES, 0), ((0.4, 0.2), 1), ((8, 4, 2, 1), 0)):
        design = make(coded(d), mesh_sizes=meshes)
        terms = matrix(design)
        assert np.linalg.matrix_rank(terms) == terms.shape[1] - spare
        assert meshes is None or set(design.h) == set(meshes)
        assert np.abs(design.x).max() == pytest.approx(1)


def test_central_composite_is_rotatable():
    x = designs.central_composite(coded(5)).x
    assert len(x) == 16 + 10 + 1
    assert_allclose(np.sum(x[:, 0] ** 4), 3 * np.sum((x[:, 0] * x[:, 4]) ** 2))


@pytest.mark.parametrize(
    "make", [designs.box_behnken, designs.central_composite, *SELECTORS]
)
def test_points_stay_inside_the_support(make):
    members = [
        uq.Uniform(1, 2),
        uq.LogNormal(1, 3),
        uq.Exponential(1),
        uq.Beta(0.05, 0.05),
        uq.Gamma(0.01, 1),
    ]
    design = make(uq.Inputs({str(i): each for i, each in enumerate(members)}), spread=3)
    for each, column in zip(members, design.x.T, strict=True):
        assert (
            each.support[0] < column.min() < each.mean < column.max() < each.support[1]
        )


def test_latin_hypercube(key):
    design = designs.latin_hypercube(coded(2), 20, mesh_sizes=MESHES, key=key)
    strata = np.floor(20 * uq.Normal(0, 0.5).cdf(design.x))
    assert_array_equal(np.sort(strata, axis=0).T, [np.arange(20)] * 2)
    assert [np.sum(design.h == h) for h in (0.4, 0.2, 0.1)] == [7, 7, 6]


@pytest.mark.parametrize("select", SELECTORS)
def test_selection_beats_chance_and_ignores_units(select):
    rng = np.random.default_rng(0)
    candidates = rng.uniform(-1, 1, (200, 3))

    def information(x):
        return np.linalg.slogdet(matrix(uq.Design(x)).T @ matrix(uq.Design(x)))[1]

    chosen = select(coded(3), 14, candidates=candidates).x
    assert len(np.unique(chosen, axis=0)) == 14
    assert information(chosen) > max(
        information(rng.permutation(candidates)[:14]) for _ in range(500)
    )
    other = uq.Inputs({name: uq.Normal(1e7, 50) for name in "abc"})
    assert_allclose(
        (select(other, 14).x - 1e7) / 100, select(coded(3), 14).x, atol=1e-9
    )


def test_a_design_follows_traced_parameters():
    def highest(std):
        return designs.box_behnken(uq.Inputs({"a": uq.LogNormal(1, std)})).x.max()

    assert_allclose(jax.jit(jax.grad(highest))(0.1), 2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: designs.box_behnken(coded(2), mesh_sizes=(0.1, 0, 0.2)), "positive"),
        (lambda: designs.box_behnken(coded(2), mesh_sizes=(0.1, 0.1, 0.2)), "repeats"),
        (lambda: designs.box_behnken(coded(2), spread=-1), "spread"),
        (lambda: designs.box_behnken(coded(800)), "limit"),
        (lambda: designs.central_composite(coded(51)), "at most 50"),
        (lambda: designs.subset_selection(coded(3), 5), "between the 10 terms"),
        (
            lambda: designs.subset_selection(coded(2), candidates=np.ones((9, 2))),
            "rank-deficient",
        ),
        (
            lambda: designs.subset_selection(
                uq.Inputs({"a": uq.Uniform(0, 1)}), candidates=[0, 1, 2]
            ),
            "support",
        ),
        (lambda: uq.Design([1, 2], [0.1, -0.1]), "h must be a positive.*run 1"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize(
    ("law", "words"),
    [(uq.Discrete([0, 1, 3]), "is discrete"), (uq.StudentT(2, 0, 1), "no finite one")],
)
def test_a_classical_design_refuses_inputs_that_have_no_steps(law, words):
    with pytest.raises(ValueError, match=words):
        designs.box_behnken(uq.Inputs({"a": uq.Normal(0, 1), "b": law}))
