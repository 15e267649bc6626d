"""One contract for every way of making runs."""

import contextlib
import multiprocessing
import os
import signal
import threading
from concurrent.futures import (
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from tests.runs.solvers import Logged, Together, has_jaxuq, noise, preallocates, until

# Dask leaves sockets and tasks to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore")
WORKERS, COUNT = 2, 24
DESIGN = uq.Design(np.arange(float(COUNT)))
RADIUS = np.arange(1.0, COUNT)
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@contextlib.contextmanager
def dask_client(**options):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_port=0,
            **options,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def process_pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module", params=["none", "threads", "processes", "dask"])
def executor(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv(PREALLOCATE, raising=False)
        if request.param == "none":
            yield None
        elif request.param == "dask":
            with dask_client(n_workers=1, threads_per_worker=WORKERS) as client:
                yield client.get_executor()
        else:
            make = ThreadPoolExecutor if request.param == "threads" else process_pool
            with make(WORKERS) as pool:
                yield pool


@pytest.fixture(autouse=True)
def interruptible():
    """A shell's background job ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def evaluate(solver, **options):
    assert_array_equal(uq.evaluate(solver, DESIGN, **options).y, np.arange(COUNT))


def bounds(solver, **options):
    """Its runs have the same sums of x as those of `evaluate`."""
    result = uq.bounds(solver, 0 * RADIUS, RADIUS, method=uq.OneAtATime(), **options)
    assert_allclose(result.contributions, RADIUS)
    assert (result.upper, result.model_calls) == (RADIUS.sum(), COUNT)


@pytest.mark.parametrize("verb", [evaluate, bounds])
def test_each_run_is_made_once_and_lands_in_its_row(executor, verb, tmp_path):
    solver = Logged(tmp_path)
    verb(solver, executor=executor)
    assert solver.seen("started") == list(range(COUNT))


def test_replicates_stay_distinct(executor):
    runs = uq.evaluate(noise, uq.Design(np.ones(6)), executor=executor)
    assert len(set(runs.y)) == 6


@pytest.mark.parametrize("verb", [evaluate, bounds])
@pytest.mark.parametrize(
    ("trouble", "error"),
    [
        ("raise", ZeroDivisionError),
        ("nonsense", ValueError),
        ("interrupt", KeyboardInterrupt),
    ],
)
def test_trouble_stops_new_runs_and_loses_none(
    executor, verb, trouble, error, tmp_path
):
    solver = Logged(tmp_path, trouble, WORKERS if executor else 1)
    options = {"executor": executor, "store": tmp_path / "store", "version": "1"}
    with pytest.raises(error) as caught:
        verb(solver, **options)
    started, ended = solver.seen("started"), solver.seen("ended")
    assert len(started) < COUNT / 2
    if executor:
        assert len(ended) == len(started) - (trouble != "interrupt") > 0
        assert sorted(caught.value.runs.finite().y) == ended
    verb(Logged(tmp_path), **options)
    assert solver.seen("ended") == list(range(COUNT))


def test_an_interrupt_while_a_run_is_handed_over_does_not_lose_it():
    class Interrupted(ThreadPoolExecutor):
        def submit(self, *arguments, **options):
            future = super().submit(*arguments, **options)
            future.result()
            signal.raise_signal(signal.SIGINT)
            return future

    with Interrupted(1) as pool, pytest.raises(KeyboardInterrupt) as caught:
        uq.evaluate(sum, DESIGN, executor=pool)
    assert caught.value.runs.y[0] == 0
    assert len(caught.value.runs.finite()) == 1


def test_only_other_processes_are_told_to_share_the_gpu(executor):
    runs = uq.evaluate(preallocates, uq.Design([1.0, 2.0]), executor=executor)
    here = executor is None or isinstance(executor, ThreadPoolExecutor)
    assert set(runs.y) == {here}
    assert PREALLOCATE not in os.environ


def test_workers_need_not_have_jaxuq(executor):
    here = executor is None or isinstance(executor, ThreadPoolExecutor)
    assert uq.evaluate(has_jaxuq, uq.Design([1.0]), executor=executor).y == here


@pytest.mark.parametrize("name", [PREALLOCATE, "XLA_PYTHON_CLIENT_MEM_FRACTION"])
def test_the_users_gpu_setting_is_kept(name, monkeypatch):
    monkeypatch.setenv(name, "1")
    with process_pool(1) as pool:
        assert uq.evaluate(preallocates, uq.Design([1.0]), executor=pool).y == 1


def test_a_cluster_that_grows_from_nothing_is_kept_full(tmp_path):
    solver = Together(tmp_path, workers=COUNT)
    with dask_client(n_workers=0, threads_per_worker=8, processes=False) as client:

        def grow():
            until(lambda: len(client.cluster.scheduler.tasks) == COUNT)
            for workers in (1, 2, 3):
                client.cluster.scale(workers)
                until(lambda n=8 * workers: len(solver.seen("started")) >= n)

        with ThreadPoolExecutor(1) as pool:
            growing = pool.submit(grow)
            evaluate(solver, executor=client.get_executor())
            growing.result()


def test_ctrl_c_does_not_wait_for_a_cluster_with_no_workers():
    with dask_client(n_workers=0, processes=False) as client:
        tasks = client.cluster.scheduler.tasks

        def interrupt():
            until(lambda: len(tasks) == COUNT)
            os.kill(os.getpid(), signal.SIGINT)

        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            uq.evaluate(noise, DESIGN, executor=client.get_executor())
        until(lambda: len(tasks) <= 1)


class Wrapped(Executor):
    """An executor that hides what it is."""

    def __init__(self, inner):
        self.submit = inner.submit


def test_a_hidden_dask_executor_loses_nothing_either(tmp_path):
    with dask_client(n_workers=1, threads_per_worker=4, processes=False) as client:
        hidden = Wrapped(client.get_executor())
        assert len(set(uq.evaluate(noise, uq.Design([1] * 6), executor=hidden).y)) == 6
        with pytest.raises(ZeroDivisionError) as caught:
            solver = Logged(tmp_path, "raise", 4)
            uq.evaluate(solver, uq.Design(range(4)), executor=hidden)
    assert len(caught.value.runs.finite()) == 3


def test_a_second_ctrl_c_abandons_the_runs_in_flight(capsys):
    release, printed = threading.Event(), []

    def told():
        printed.append(capsys.readouterr().err)
        return "Interrupt again" in "".join(printed)

    def solver(x):
        if x[0] == 1:
            until(lambda: len(submitted) == COUNT)
            os.kill(os.getpid(), signal.SIGINT)
            until(told)
            os.kill(os.getpid(), signal.SIGINT)
            release.wait(60)
        return x[0]

    submitted = []

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            submitted.append(super().submit(*arguments))
            return submitted[-1]

    with Counting(1) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            uq.evaluate(solver, DESIGN, executor=pool)
        release.set()
    assert_array_equal(caught.value.runs.finite().y, [0])


def test_an_executor_that_breaks_or_cancels_keeps_what_it_made():
    class Failing(Executor):
        def __init__(self, cancels):
            self.cancels = cancels

        def submit(self, solver, x):
            future = Future()
            if x[0] < 3:
                future.set_result(solver(x))
            elif self.cancels:
                future.cancel()
                future.set_running_or_notify_cancel()
            else:
                raise RuntimeError("shut down")
            return future

    for cancels, words in [(False, "shut down"), (True, "cancelled some")]:
        with pytest.raises((RuntimeError, ValueError), match=words) as caught:
            uq.evaluate(sum, DESIGN, executor=Failing(cancels))
        assert_array_equal(caught.value.runs.finite().y, [0, 1, 2])
