import contextlib
import functools
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxuq as uq
from jaxuq._runs.store import RunStore

DESIGN = uq.Design(np.arange(6.0), [0.5, 0.25] * 3)
EXPECTED = DESIGN.x[:, 0] + DESIGN.h


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.sqlite"


@pytest.mark.parametrize("jobs", [None, 3])
def test_no_run_is_made_twice(store, jobs):
    calls, counts = [], {"n": 0}

    def solver(x, h):
        calls.append(h)
        counts["n"] += 1
        return x[0] + h

    with ThreadPoolExecutor(jobs) if jobs else contextlib.nullcontext() as pool:
        uq.evaluate(solver, DESIGN, store=store, executor=pool)
        finer = uq.Design(np.r_[DESIGN.x[:, 0], 1, 1], np.r_[DESIGN.h, 0.125, 0.125])
        runs = uq.evaluate(solver, finer, store=store, executor=pool)
    assert len(calls) == 7
    assert_array_equal(runs.y, [*EXPECTED, 1.125, 1.125])


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, OSError, None])
@pytest.mark.filterwarnings("ignore:The solver gave NaN")
def test_only_unfinished_runs_are_retried(store, trouble):
    calls = []

    def solver(x, h):
        calls.append(x[0])
        if len(calls) == 4 and trouble:
            raise trouble
        return np.nan if len(calls) == 4 else x[0] + h

    with pytest.raises(trouble) if trouble else contextlib.nullcontext():
        uq.evaluate(solver, DESIGN, store=store)
    assert_array_equal(uq.evaluate(solver, DESIGN, store=store).y, EXPECTED)
    assert sorted(calls) == [0, 1, 2, 3, 3, 4, 5]


class Scaled:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, x, h):
        return self.scale * x[0]


def with_global(k):
    scope = {}
    exec(f"def helper(): return {k}\ndef f(x, h): return helper() * x[0]", scope)
    return scope["f"]


def closed_over(value, pick):
    return lambda x, h: pick(value) * x[0]


@pytest.mark.parametrize(
    "make",
    [
        Scaled,
        with_global,
        lambda k: Scaled(k).__call__,
        lambda k: eval(f"lambda x, h: {k} * x[0]"),
        lambda k: lambda x, h, k=k: k * x[0],
        lambda k: functools.partial(lambda k, x, h: k * x[0], k),
        lambda k: closed_over({"a": [k]}, lambda v: v["a"][0]),
        lambda k: closed_over(np.r_[np.zeros(2000), k, np.zeros(2000)], np.sum),
        lambda k: jax.jit(lambda x, h: k * x[0]),
    ],
)
def test_a_changed_solver_is_noticed(store, make):
    for k in (2, 3, 2):
        assert_array_equal(
            uq.evaluate(make(k), DESIGN, store=store).y, k * np.arange(6)
        )
    with contextlib.closing(sqlite3.connect(store)) as db:
        assert db.execute("SELECT count(*) FROM runs").fetchone() == (12,)


def test_batches_and_vectors(store):
    for design in (uq.Design(DESIGN.x[:2], 0.5), uq.Design(DESIGN.x, 0.5)):
        runs = uq.evaluate(lambda x, h: x * np.ones(2), design, store=store, batch=True)
        assert_array_equal(runs.y, design.x * np.ones(2))


def test_a_killed_process_loses_only_its_last_run(tmp_path):
    script = """
import os, jaxuq as uq
def solver(x):
    print(int(x[0]), flush=True)
    if x[0] == 3 and not os.path.exists("died"):
        os.mkdir("died")
        os.kill(os.getpid(), 9)
    return x[0]
uq.evaluate(solver, uq.Design(range(5)), store="s")
"""
    printed = [
        subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, capture_output=True
        ).stdout
        for _ in range(2)
    ]
    assert [each.split() for each in printed] == [
        [b"0", b"1", b"2", b"3"],
        [b"3", b"4"],
    ]


def test_version_1_still_opens(root, store):
    shutil.copy(root / "tests/frozen/runs-v1.sqlite", store)
    runs = uq.evaluate(lambda x, h: 1 / 0, DESIGN, store=store, version="frozen")
    assert_array_equal(runs.y, EXPECTED)


def test_refusals(store):
    def attempt(words):
        with pytest.raises(ValueError, match=words):
            uq.evaluate(lambda x, h: 1, DESIGN, store=store)

    with RunStore(store, {"a": "b"}):
        attempt("in use")
    with pytest.raises(ValueError, match="not derivatives"):
        jax.grad(lambda k: uq.evaluate(lambda x, h: k, DESIGN, store=store).y[0])(1.0)
    for pragma, words in [
        ("user_version = 2", "Upgrade"),
        ("application_id = 1", "not a run"),
    ]:
        with contextlib.closing(sqlite3.connect(store)) as db:
            db.execute(f"PRAGMA {pragma}")
        attempt(words)
    store.write_text("my thesis")
    attempt("cannot be used as a run store")
    assert store.read_text() == "my thesis"
