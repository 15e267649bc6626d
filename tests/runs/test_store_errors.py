"""Stores that cannot be used: the cause is named, and the file is left alone."""

import contextlib
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxuq as uq

DESIGN = uq.Design(np.arange(150.0))
PAGE = 4096
# Refuses record locks on a file named for an errno, as such file systems do.
NO_LOCKS = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
static int refused(int fd, int command) {
    char link[64], path[4096] = "";
    if (command != F_SETLK && command != F_SETLKW && command != F_GETLK) return 0;
    sprintf(link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0) return 0;
    return strstr(path, "/nfs.") ? ENOLCK : strstr(path, "/lustre.") ? ENOSYS : 0;
}
#define WRAP(name) int wrap_##name(int, int, void *) __asm__(#name); \
    int wrap_##name(int fd, int command, void *argument) { \
        int code = refused(fd, command); \
        if (code) { errno = code; return -1; } \
        return ((int (*)(int, int, ...)) dlsym(RTLD_NEXT, #name))(fd, command, argument); }
WRAP(fcntl)
WRAP(fcntl64)
"""


def never(x):
    raise AssertionError("solver time was spent")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "runs.sqlite"
    uq.evaluate(sum, DESIGN, store=path, version="1")
    return path


@pytest.fixture
def store(whole, tmp_path):
    return shutil.copy(whole, tmp_path / "runs.sqlite")


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def assert_refused(store, words):
    before = store.read_bytes()
    with pytest.raises(ValueError, match=words):
        uq.evaluate(never, DESIGN, store=store, version="1")
    assert store.read_bytes() == before


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="it needs Linux and cc"
)
def test_a_file_system_without_locks(python, tmp_path):
    (tmp_path / "locks.c").write_text(NO_LOCKS)
    build = ["cc", "-shared", "-fPIC", "-o", "locks.so", "locks.c", "-ldl"]
    subprocess.run(build, cwd=tmp_path, check=True)
    script = """
from jaxuq._runs.store import RunStore
for name in "nfs", "lustre", "local":
    try:
        RunStore(name + ".sqlite", {"version": "1"})
    except ValueError as error:
        print(error)
"""
    nfs, lustre = python(
        "-c", script, LD_PRELOAD=str(tmp_path / "locks.so")
    ).splitlines()
    for message in nfs, lustre:
        assert "no file locks" in message and "--store PATH" in message
    assert "No locks available" in nfs and "not implemented" in lustre


def test_damage_to_any_page(store, whole):
    data = whole.read_bytes()
    for start in range(0, len(data), PAGE):
        for broken in (
            data[: start + 100],
            data[:start] + b"\xff" * PAGE + data[start + PAGE :],
        ):
            store.write_bytes(broken)
            assert_refused(store, "damaged.*left as it is.*backup")


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE runs SET y = '[1.' WHERE rowid = 100",
        "UPDATE runs SET y = 'null' WHERE rowid = 100",
        "UPDATE runs SET y = CAST(x'ff' AS TEXT) WHERE rowid = 100",
        "UPDATE solvers SET parts = '7'",
        "DROP TABLE runs",
    ],
)
def test_damage_that_is_met_while_reading(store, statement):
    execute(store, statement)
    assert_refused(store, "damaged.*left as it is.*backup")


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="sqlite3 is not installed")
def test_the_docs_recipe_saves_the_readable_runs(store, root, tmp_path):
    with contextlib.closing(sqlite3.connect(store)) as db:
        (last,) = db.execute("SELECT point FROM runs WHERE rowid = 150").fetchone()
    data = bytearray(store.read_bytes())
    start = data.index(f"{last}149.0".encode()) // PAGE * PAGE
    data[start : start + PAGE] = bytes(PAGE)
    store.write_bytes(data)
    assert_refused(store, "docs/files.md")
    section = (root / "docs/files.md").read_text().partition("### A damaged store")[2]
    recipe = section.partition("```sh\n")[2].partition("```")[0]
    subprocess.run(["sh", "-c", recipe], cwd=tmp_path, capture_output=True)
    calls = []
    runs = uq.evaluate(
        lambda x: calls.append(x) or x[0],
        DESIGN,
        store=tmp_path / "saved.sqlite",
        version="1",
    )
    assert_array_equal(runs.y, np.arange(150))
    assert 0 < len(calls) < 75


def test_a_users_file_is_never_made_into_a_store(tmp_path):
    path = tmp_path / "mine"
    execute(path, "PRAGMA user_version = 7")
    assert_refused(path, "not a run store")
    path.write_text("1")
    assert_refused(path, "not a run store")
    with pytest.raises(ValueError, match="It is a folder"):
        uq.evaluate(never, DESIGN, store=tmp_path)


def test_a_full_disk_does_not_cost_the_run(tmp_path, monkeypatch):
    connect, opened = sqlite3.connect, []

    def remembering(*arguments, **options):
        opened.append(connect(*arguments, **options))
        return opened[0]

    def solver(x):
        opened[0].execute("PRAGMA max_page_count = 1")
        return np.full(2000, x[0] + 0.5)

    monkeypatch.setattr(sqlite3, "connect", remembering)
    with pytest.raises(ValueError, match=r"full.*has room") as caught:
        uq.evaluate(solver, DESIGN, store=tmp_path / "s", version="1")
    assert len(caught.value.runs.finite()) == 1
