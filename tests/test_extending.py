"""A user's own distribution, sampler, surrogate and estimator."""

import ast
import dataclasses
import inspect
import json
import re
import sys
import typing
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr

import jaxuq as uq


def _from_the_manual():
    """The imports and definitions of docs/extending.md."""
    page = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()
    tree = ast.parse("".join(re.findall(r"```python\n(.*?)```", page, re.S)))
    tree.body = [
        n for n in tree.body if not isinstance(n, ast.Expr | ast.Assign | ast.For)
    ]
    scope = {"__name__": "manual"}
    exec(compile(tree, "extending.md", "exec"), scope)
    return scope


MANUAL = _from_the_manual()
Pareto, Kronecker, RadialBasis, RadialSurface, WideSampling = (
    MANUAL[name]
    for name in ("Pareto", "Kronecker", "RadialBasis", "RadialSurface", "WideSampling")
)
NORMALS = uq.Inputs({"a": uq.Normal(1, 0.6), "b": uq.Normal(0, 0.8)})


class Steps(uq.Distribution):
    """Equally likely bins, so a parameter is an array and does not broadcast."""

    edges: jax.Array
    mean = std = 1.0

    @property
    def support(self):
        return self.edges[0], self.edges[-1]

    def density(self, x):
        return jnp.vectorize(jax.grad(lambda x: self.tails(x)[0]))(x)

    def tails(self, x):
        p = jnp.interp(x, self.edges, jnp.linspace(0, 1, len(self.edges)))
        return p, 1 - p

    def inverse_tails(self, p, q):
        return jnp.interp(p, jnp.linspace(0, 1, len(self.edges)), self.edges)


def test_own_distributions_keep_their_own_parameters(key):
    edges = [[0, 1, 5], [2, 3, 4], [0, 1, 2, 9]]
    own = [Pareto(2, 5), Pareto(1, 3), uq.Normal(0, 1), *map(Steps, edges)]
    inputs = uq.Inputs(dict(zip("abcdef", own, strict=True)))
    method = uq.MonteCarlo(64)
    z = np.asarray(method.scores(6, key=key))
    u = ndtr(z).T
    exact = np.c_[
        stats.pareto.ppf(u[0], 5, scale=2),
        stats.pareto.ppf(u[1], 3),
        z[:, 2],
        *(
            np.interp(p, np.linspace(0, 1, len(e)), e)
            for p, e in zip(u[3:], edges, strict=True)
        ),
    ]
    assert_allclose(inputs.sample(method, key=key), exact, rtol=1e-10)
    assert_allclose(inputs.from_normal(z), exact, rtol=1e-10)


def test_own_distribution_has_gradients_and_rules():
    def inputs(scale):
        return uq.Inputs({"a": Pareto(scale, 5), "b": Pareto(1, 3)})

    slope = jax.grad(lambda scale: inputs(scale).from_normal([6.0, 0])[0])(2.0)
    assert_allclose(slope, ndtr(-6) ** -0.2)
    assert np.isnan(jax.jit(lambda scale: Pareto(scale, 5).ppf(0.5))(-1.0))
    with pytest.raises(ValueError, match=r"Pareto\(scale=2.0, shape=1.0\): shape must"):
        Pareto(2, 1)
    with pytest.raises(ValueError, match="its own distribution"):
        Pareto([1, 2], 3)


def test_distributions_with_the_former_methods(key):
    class Power(uq.Distribution):
        a: jax.Array
        mean, std, support = 0.5, 0.2, (0.0, 1.0)

        def __init__(self, a):
            self._set(a=a)

        def _rules(self):
            return [(self.a > 0, "a must be positive")]

        def _density(self, x):
            return self.a * x ** (self.a - 1)

        def _tails(self, x):
            return x**self.a, 1 - x**self.a

        def _quantile(self, p, q):
            return p ** (1 / self.a)

    class Doubled(uq.Exponential):
        def _quantile(self, p, q):
            return 2 * super()._quantile(p, q)

    assert_allclose([Power(2).pdf(0.3), Power(2).cdf(0.3)], [0.6, 0.09])
    x = uq.Inputs({"a": Power(2), "b": Power(3), "c": Doubled(1)}).from_normal(
        [0, 0, 0]
    )
    assert_allclose(x, [0.5**0.5, 0.5 ** (1 / 3), 2 * np.log(2)])
    with pytest.raises(ValueError, match="a must be positive"):
        Power(-1)


class Strata(uq.Sampler):
    """One point at a set place in each stratum."""

    place: float

    def __init__(self, n, place, **options):
        super().__init__(n, **options)
        self.place = place

    def point(self, key, index, size, dimension):
        return jnp.full(dimension, (index + self.place) / size)


def test_own_sampler_gets_each_index_of_each_replicate_once(key):
    unit = uq.Inputs({"u": uq.Uniform(0, 1)})
    method = Strata(23, 0.25, replicates=3, chunk_size=4)
    u = np.concatenate([(np.arange(n) + 0.25) / n for n in (8, 8, 7)])
    found = uq.propagate(jnp.sum, unit, method=method, key=key)
    assert_allclose([found.mean, found.std], [u.mean(), u.std(ddof=1)], rtol=1e-12)
    assert_allclose(unit.sample(method, key=key)[:, 0], (np.arange(23) + 0.25) / 23)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_own_sampler_may_reach_the_faces_of_the_cube(dtype, key):
    for place, sign in ((0.0, -1), (1.0, 1)):
        z = Strata(1, place, dtype=dtype).scores(1, key=key)
        assert z.dtype == dtype
        assert_allclose(z, sign * stats.norm.isf(2.0**-54), rtol=1e-5)


def test_own_sampler_has_honest_intervals(key):
    def interval(key):
        method = Kronecker(1024)
        return uq.failure_probability(jnp.sum, NORMALS, below=0, method=method, key=key)

    found = jax.vmap(interval)(jax.random.split(key, 200))
    lower, upper = found.interval
    assert np.mean((lower < ndtr(-1)) & (ndtr(-1) < upper)) > 0.9
    assert abs(found.value.mean() - ndtr(-1)) < 4 * found.value.std() / 200**0.5
    assert 0.8 < found.std_error.mean() / found.value.std() < 1.25


@pytest.mark.parametrize("sampler", [uq.MonteCarlo, uq.LatinHypercube, uq.Sobol])
def test_built_in_samplers_give_their_points_one_at_a_time(sampler, key):
    method = sampler(7)
    each = jax.jit(jax.vmap(lambda i: method.point(key, i, 7, 2)))(jnp.arange(7))
    assert_allclose(each, ndtr(method.scores(2, key=key)), rtol=1e-11)


def test_a_subclass_of_a_built_in_sampler_uses_its_own_point(key):
    class Antithetic(uq.Sobol):
        def point(self, key, index, size, dimension):
            u = super().point(key, index // 2, size, dimension)
            return jnp.where(index % 2, 1 - u, u)

    z = Antithetic(8).scores(2, key=key)
    assert_allclose(z[::2], -z[1::2], rtol=1e-9)


def test_mistakes_in_a_sampler_are_named(key):
    class Scalar(uq.Sampler):
        def point(self, key, index, size, dimension):
            return 0.5

    with pytest.raises(ValueError, match=r"Scalar.point must return .* shape \(2,\)"):
        uq.propagate(jnp.sum, NORMALS, method=Scalar(64), key=key)
    with pytest.raises(
        ValueError, match=r"Strata\.point must return numbers from 0 to 1"
    ):
        NORMALS.sample(Strata(64, 1.5), key=key)


X = np.random.default_rng(0).uniform(size=(12, 2))
RUNS = uq.Runs(X, np.c_[X.sum(1), X.prod(1)], names=["a", "b"])


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "s.json"
    uq.save(path, uq.fit(RadialBasis(0.5), RUNS))
    return path


def renamed(path, method):
    path.write_text(json.dumps({**json.loads(path.read_text()), "method": method}))
    return path


def test_own_surrogate_is_a_model_and_keeps_every_digit(saved):
    surface, loaded = uq.fit(RadialBasis(0.5), RUNS), uq.load(saved)
    assert (type(loaded), loaded.method) == (RadialSurface, RadialBasis(0.5))
    assert_array_equal(loaded(X + 0.01), surface(X + 0.01))
    assert_allclose(loaded.at(0.1)(X), RUNS.y, atol=1e-9)
    assert loaded.input_names == ("a", "b")
    assert [loaded.outside(x) for x in (X[0], X[0] + 1)] == [False, True]
    off = eqx.tree_at(lambda s: s.runs.y, loaded, RUNS.y + np.array([1, 2]))
    assert_allclose(off.diagnostics.rmse, [1, 2])
    drawn = uq.plots.residuals(off, output=1).lines[-1]
    assert_allclose(drawn.get_ydata(), 2)


def test_frozen_file_of_an_own_surrogate(root):
    surface = uq.load(root / "tests/frozen/surrogate-v1-own.json")
    assert_allclose(surface([0.5]), 3 * np.exp(-0.25) / (1 + np.exp(-1)))


def test_loading_imports_nothing_and_names_what_is_missing(saved, monkeypatch):
    (saved.parent / "mine.py").write_text("class Spline: pass")
    monkeypatch.syspath_prepend(saved.parent)
    with pytest.raises(ValueError, match=r"'mine\.Spline'.* Define or import"):
        uq.load(renamed(saved, "mine.Spline"))
    assert "mine" not in sys.modules
    # A user's class is not taken for jaxuq's of the same name.
    with pytest.raises(ValueError, match="Define or import"):
        uq.load(renamed(saved, "mine.Rational"))


def test_a_class_may_move_or_be_redefined_but_not_be_ambiguous(saved):
    def define(module, name="Bumps"):
        return type(RadialBasis)(name, (RadialBasis,), {"__module__": module})

    first = define("first")
    assert type(uq.load(renamed(saved, "__main__.Bumps")).method) is first
    again, _ = define("first"), define("second")
    with pytest.raises(ValueError, match=r"any of first\.Bumps, second\.Bumps"):
        uq.load(saved)
    assert type(uq.load(renamed(saved, "first.Bumps")).method) is again

    namesake = define("mine", "Polynomial")
    uq.save(saved, uq.fit(namesake(0.5), RUNS))
    assert type(uq.load(saved).method) is namesake


def test_settings_keep_tuples_and_restore_sees_what_the_file_has(saved):
    class Padded(RadialBasis):
        labels: tuple = eqx.field(static=True)

        def restore(self, runs, saved):
            assert ("weights" in saved, "later" in saved) == (True, False)
            assert saved.version == 1
            return super().restore(runs, saved)

    method = Padded(0.5, ("a", (1, None)))
    uq.save(saved, uq.fit(method, RUNS))
    assert uq.load(saved).method == method


class Unsaved(RadialBasis):
    restore = uq.FitMethod.restore


class Forgetful(RadialBasis):
    def restore(self, runs, saved):
        return eqx.tree_at(lambda s: s.weights, super().restore(runs, saved), runs.y)


class Misread(RadialBasis):
    def restore(self, runs, saved):
        return saved.read("wieghts", runs.y.shape)


class WithFunction(RadialBasis):
    kernel: typing.Callable = eqx.field(static=True, default=abs)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (Unsaved, "Unsaved must define restore"),
        (Forgetful, "Nothing was saved.* differ"),
        (Misread, "Nothing was saved.*wieghts"),
        (WithFunction, "Define settings and from_settings"),
    ],
)
def test_a_surrogate_that_could_not_be_loaded_is_not_saved(method, words, saved):
    before = saved.read_text()
    with pytest.raises(ValueError, match=words):
        uq.save(saved, uq.fit(method(0.5), RUNS))
    assert saved.read_text() == before


def test_own_estimator_takes_each_threshold_also_under_jit(key):
    def estimate(limits):
        options = {"below": limits, "method": WideSampling(20_000), "key": key}
        return uq.failure_probability(jnp.sum, NORMALS, **options)

    limits = np.array([-1.0, -3.0])
    found = estimate(limits)
    assert np.all(np.abs(found.value - ndtr(limits - 1)) < 4 * found.std_error)
    assert found.model_calls == 40_000
    assert found.converged.all()
    assert_allclose(jax.jit(estimate)(limits).value, found.value, rtol=1e-12)
    with pytest.raises(ValueError, match="WideSampling gives no gradient"):
        jax.grad(lambda limit: estimate(limit).value)(-1.0)


class Given(uq.Estimator):
    outcome: typing.Any

    def estimate(self, limit, key, confidence):
        return self.outcome(limit)


def test_own_estimator_may_have_a_gradient(key):
    class Plane(Given):
        differentiable = True

    def plane(limit):
        margin, slopes = jax.value_and_grad(limit)(jnp.zeros(limit.dimension))
        value = jax.scipy.special.ndtr(-margin / jnp.linalg.norm(slopes))
        return uq.Outcome(value, jnp.nan, 0, 1, 1)

    def probability(above):
        options = {"above": above, "method": Plane(plane), "key": key}
        return uq.failure_probability(jnp.sum, NORMALS, **options).value

    found = jax.value_and_grad(probability)(3.0)
    assert_allclose(found, [ndtr(-2), -stats.norm.pdf(2)])


def test_what_an_estimator_returns_is_checked_and_warned_of(key):
    def run(outcome):
        method = Given(outcome if callable(outcome) else lambda _: outcome)
        return uq.failure_probability(jnp.sum, NORMALS, below=0, method=method, key=key)

    sound = uq.Outcome(0.1, 0.01, 0.08, 0.12, 100)
    with pytest.warns(uq.JaxuqWarning, match="NaN at 3 of 100"):
        run(sound._replace(nan_count=3))
    with pytest.warns(uq.JaxuqWarning, match="tolerance"):
        late = run(sound._replace(status=uq.EstimateStatus.TOLERANCE_NOT_MET))
    assert not late.converged
    assert "No failure" in run(sound._replace(value=0)).problems[0]
    for outcome, words in [
        (0.1, "must return an Outcome, got float"),
        (sound._replace(upper=np.ones(2)), "one number as upper"),
        (lambda limit: limit(np.zeros((2, 5))), r"shape \(\.\.\., 2\)"),
    ]:
        with pytest.raises(ValueError, match=words):
            run(outcome)


def _classes(annotation):
    """The classes of jaxuq that an annotation mentions."""
    if isinstance(annotation, list | tuple):
        return {kind for each in annotation for kind in _classes(each)}
    own = inspect.isclass(annotation) and annotation.__module__.startswith("jaxuq.")
    return {annotation} if own else _classes(typing.get_args(annotation) or [])


def _returned(function):
    function = inspect.unwrap(getattr(function, "fget", function))
    found = getattr(function, "__annotations__", {}).get("return")
    return eval(found, function.__globals__) if isinstance(found, str) else found


def test_every_type_that_a_user_is_handed_is_exported(root):
    manual = "".join(page.read_text() for page in (root / "docs").glob("*.md"))
    modules = (uq, uq.designs, uq.models, uq.plots)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    handed = {}
    # A member is public if it is documented. The others are a class's workings.
    for item in public:
        if inspect.isfunction(inspect.unwrap(item)) and not inspect.isclass(item):
            handed[item.__name__] = _returned(item)
        elif inspect.isclass(item) and not issubclass(item, Exception):
            for name in dir(item):
                member = inspect.getattr_static(item, name, None)
                if re.search(rf"[.`]{name}\b", manual):
                    handed[f"{item.__name__}.{name}"] = _returned(member)
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            for field in fields:
                if re.search(rf"^ +(\w+, )*{field.name}[,:]", item.__doc__ or "", re.M):
                    handed[f"{item.__name__}.{field.name}"] = field.type
    assert _classes(handed["bounds"]) == {uq.Bounds}
    assert _classes(handed["Rational.fit"]) == {uq.ResponseSurface}
    assert _classes(handed["LatticeResult.history"]) == {uq.LatticeStep}
    missing = {
        (where, kind.__name__)
        for where, annotation in handed.items()
        for kind in _classes(annotation)
        if getattr(uq, kind.__name__, None) is not kind
    }
    assert missing == set()
