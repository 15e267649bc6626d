import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from jaxuq._study.evidence import Evidence
from jaxuq._study.load import load_study
from jaxuq._study.messages import NoAnswer

CENTRE = '[ "$1 $2 $3" = "10.0 20.0 30.0" ]'


def assert_right(run_table):
    assert_allclose(
        run_table.values("y"), run_table.design.x.sum(axis=1) + run_table.design.h**2
    )


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def ended(pids):
    def gone(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, pids.read_text().split()))


def test_only_a_changed_solver_is_paid_for_again(project):
    assert_right(project.solve(jobs=3))
    project.edit("57.0", "58.0")
    project.edit("y = (", "y += (")
    assert_right(project.solve())
    assert len(project.calls) == 25
    project.edit("0.1]", "0.1, 0.05]")
    assert project.solve().reused == 25
    assert len(project.calls) == 31
    project.write("solve.sh", "echo y = 1D0")
    assert set(project.solve().values("y")) == {1}
    project.edit('"sh", "solve.sh"', '"sh", "-c", "echo y = 2"')
    assert set(project.solve().values("y")) == {2}


def test_templates_and_output_files(project):
    project.edit('"solve.sh", "{a}", "{b}", "{c}", "{h}"', '"-c", "cp in/deck out"')
    project.edit('files = ["solve.sh"]', 'templates = { "in/deck" = "deck" }')
    project.edit(r"'y = (\S+)'", r"{ file = 'out', pattern = '^y (\S+)' }")
    for column, name in enumerate("ab"):
        project.write("deck", "y 0\n{a} {b} {c} {h}\ny {" + name + ":.3e}\n")
        run_table = project.solve()
        assert_allclose(run_table.values("y"), run_table.design.x[:, column])


@pytest.mark.parametrize(
    ("hook", "words"),
    [
        ("echo singular >&2; exit 7", "exit code 7 ('singular')"),
        ("echo y = NaN; exit 0", "not a finite number"),
        ("exit 0", "matches nothing"),
        ("sleep 99 & echo $! $$ > pids; wait", "timed out after 2 s"),
    ],
)
def test_a_failed_run_keeps_its_log_and_is_retried(project, hook, words):
    project.edit("[failure]", "timeout = 2\n[failure]")
    project.write("hook", f"if {CENTRE}; then echo hello; {hook}; fi")
    run_table = project.solve()
    (failure,) = (run_table.records[i] for i in run_table.failed)
    assert words in failure.failure
    assert len(Evidence.of(load_study(project.path), run_table).runs.finite()) == 24
    if "pids" in hook:
        until(lambda: ended(project.home / "pids"))
    project.write("hook", "")
    assert_right(project.solve())
    assert len(project.calls) == 26
    assert "hello" in Path(failure.log, "stdout.log").read_text()


def test_a_solver_that_never_works_is_given_up(project):
    project.write("hook", "exit 1")
    with pytest.raises(NoAnswer, match="5 of 25 runs failed and 20 were never started"):
        Evidence.of(load_study(project.path), project.solve())
    assert len(project.calls) == 5


def test_quick_failures_do_not_stop_a_slow_solver(project):
    project.write(
        "hook",
        "n=$(wc -l < calls); [ $n -le 6 ] && [ $1$4 != 8.00.4 ] && exit 1\n"
        "[ $n -le 9 ] && sleep 0.3",
    )
    assert all("exit code" in line for line in project.solve(jobs=2).failures())


@pytest.fixture
def interruptible():
    """A shell's background job ignores SIGINT, and its children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(
    ("number", "jobs", "code"),
    [(signal.SIGINT, 2, 130), (signal.SIGTERM, 1, 130), (9, 2, -9)],
)
def test_a_killed_study_repeats_only_the_runs_in_flight(project, number, jobs, code):
    project.write(
        "hook",
        "trap 'echo y = 0; exit 0' TERM\n"
        "[ $(wc -l < calls) -gt 12 ] && { sleep 99 & echo $! >> pids; wait; }",
    )
    pids = project.home / "pids"
    with project.start("run", "study.toml", "--jobs", jobs) as process:
        try:
            until(lambda: pids.exists() and len(pids.read_text().split()) == jobs)
            with pytest.raises(ValueError, match="in use by another process"):
                project.solve()
        finally:
            process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == code
    until(lambda: ended(pids))
    project.write("hook", "")
    assert_right(project.solve())
    assert len(project.calls) == 25 + jobs


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_python_function(project, jobs):
    text = project.path.read_text()
    solver = text[text.index("command") : text.index("[failure]")]
    project.edit(solver, 'function = "model.py:solve"\n')
    project.write("helper.py", "SHIFT = 0")
    project.write(
        "model.py",
        "import helper\ndef solve(x, h):\n"
        "    return {'y': x.sum() + h * h + helper.SHIFT / float(x.sum() - 64)}",
    )
    run_table = project.solve(jobs)
    assert len(run_table.failed) == np.sum(run_table.design.x.sum(axis=1) == 64) > 0
    assert (
        "ZeroDivisionError"
        in Path(run_table.records[run_table.failed[0]].log).read_text()
    )
    if jobs == 1:
        assert project.solve().reused == 25 - len(run_table.failed)
        project.write("helper.py", "SHIFT = 1")
        changed = project.solve()
        assert changed.reused == 0
        assert np.nanmin(abs(changed.values("y") - run_table.values("y"))) > 0.1
        project.edit(":solve", ":slove")
        with pytest.raises(ValueError, match="Did you mean 'solve'"):
            project.solve()


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_a_worker(project):
    distributed = pytest.importorskip("distributed")
    # The worker that makes the centre run is killed, once, in the middle of it.
    project.write("hook", f"{CENTRE} && mkdir lost && kill -9 $PPID && sleep 99")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_port": 0,
    }
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker"]
        command += [cluster.scheduler_address, "--host", "127.0.0.1", "--nthreads", "1"]
        command += [
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        workers = [
            subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)
        ]
        try:
            cluster.wait_for_workers(2, timeout=120)
            run_table = project.solve(scheduler=cluster.scheduler_address)
            assert {worker.poll() for worker in workers} == {None, -9}
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert_right(run_table)
    assert len(project.calls) == 26


@pytest.mark.usefixtures("interruptible")
@pytest.mark.filterwarnings("ignore")
def test_ctrl_c_keeps_a_clusters_runs_in_flight(project):
    from tests.runs.test_executors import dask_client

    project.write(
        "hook",
        "until [ $(wc -l < calls) -ge 3 ]; do sleep 0.01; done\n"
        f"mkdir once && kill -INT {os.getpid()}; sleep 0.5",
    )
    with (
        dask_client(n_workers=1, threads_per_worker=3, processes=False) as client,
        pytest.raises(KeyboardInterrupt),
    ):
        project.solve(scheduler=client.scheduler.address)
    made = len(project.calls)
    project.write("hook", "")
    assert 3 <= project.solve().reused == made < 25
