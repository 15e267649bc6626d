"""The results folder: users' files are safe, and the first release's folders resume."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import pytest

from jaxuq._cli import commands, results, solving, tables
from jaxuq._refinement.growth import Stop
from jaxuq._report import report
from jaxuq._study import growing
from jaxuq._study.answer import Answer
from jaxuq._study.folder import MANIFEST, ResultsFolder

FILES = ("runs.csv", "result.json", "report.html")


@pytest.fixture
def jaxuq(project, monkeypatch, capsys):
    """The commands in this process, with a stand-in for the slow analysis."""

    def grow(question, runs, solve, goal, observe):
        assert len(runs) >= goal.max_runs
        return None, Stop.BUDGET

    monkeypatch.setattr(Answer, "of", lambda evidence: Answer(evidence, None))
    monkeypatch.setattr(Answer, "fields", lambda self: self.evidence.fields())
    monkeypatch.setattr(growing, "grow", grow)
    monkeypatch.setattr(report, "report", lambda _: "<p>a report</p>")
    monkeypatch.setattr(results, "start_jax", lambda: None)
    for module in (solving, tables):
        monkeypatch.setattr(module, "session", lambda: contextlib.nullcontext(print))
    monkeypatch.chdir(project.home)

    def run(line):
        with contextlib.suppress(SystemExit):
            commands.app([*line.split(), "--json"], standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def released(project, root):
    """What `jaxuq run --max-runs 27` left in the first release, with its log paths cut."""
    shutil.copytree(root / "tests/frozen/results-v1", project.home, dirs_exist_ok=True)
    return (project.home / "results").rename(project.out)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(jaxuq, project, line, words):
    before = snapshot(project.home)
    with pytest.raises(ValueError, match=words):
        jaxuq(line)
    assert snapshot(project.home) == before


@pytest.mark.parametrize("name", [*FILES, "runs.sqlite", "runs", MANIFEST])
def test_a_users_file_is_refused_before_any_run(jaxuq, project, name):
    project.write(name, "a,b,c,h,y\n1.0,2.0,3.0,0.1,6.0\n")
    assert_refused(jaxuq, project, "run study.toml --out .", name)
    if name in ("runs.sqlite", "runs"):
        project.edit('distribution = "normal", mean', "nominal")
        project.edit("std", "radius")
        assert_refused(jaxuq, project, "bounds study.toml --out .", name)


def test_links_and_folders_are_not_replaced(jaxuq, project):
    (project.home / "runs.csv").symlink_to("not-yet")
    (project.home / "report.html").mkdir()
    assert_refused(
        jaxuq, project, "run study.toml --out .", "runs.csv.*\n.*report.html"
    )
    assert_refused(jaxuq, project, "run study.toml --out solve.sh", "not a folder")


def test_its_own_files_are_replaced_until_they_are_edited(jaxuq, project):
    (project.home / "runs").mkdir()
    project.write("runs/mine.txt", "mine")
    jaxuq("run study.toml --out .")
    jaxuq("assess study.toml runs.csv --out .")
    project.edit("0.1]", "0.1, 0.05]")
    assert jaxuq("run study.toml --out .")["runs"]["reused"] == 25
    assert Path("runs/mine.txt").read_text() == "mine"
    for name in FILES:
        text = Path(name).read_text()
        project.write(name, text + "\n")
        assert_refused(jaxuq, project, "run study.toml --out .", name)
        Path(name).write_bytes(text.replace("\n", "\r\n").encode())
    assert jaxuq("run study.toml --out .")["runs"]["reused"] == 31


def test_assess_spares_its_table_and_a_users_report(jaxuq, project, root):
    table = (root / "tests/frozen/results-v1/results/runs.csv").read_text()
    project.write("runs.csv", table)
    jaxuq("assess study.toml runs.csv --out .")
    assert_refused(jaxuq, project, "run study.toml --out .", "runs.csv")
    for name in ("report.html", "result.json"):
        project.write(name, table)
        assert_refused(jaxuq, project, f"assess study.toml {name} --out .", name)


def test_a_file_that_appears_during_the_runs(jaxuq, project):
    project.write("hook", "echo mine | tee runs.csv > report.html")
    assert jaxuq("run study.toml --out .")["report"] == "report-2.html"
    assert Path("runs.csv").read_text() == Path("report.html").read_text() == "mine\n"
    assert len(Path("runs-2.csv").read_text().splitlines()) == 26


def test_being_killed_while_writing_leaves_the_file_recognised(tmp_path, monkeypatch):
    replace = Path.replace
    for step in range(4):
        folder, calls = ResultsFolder(tmp_path / str(step), []), iter(range(9))
        folder.write("runs.csv", "old")

        def killed(source, target, calls=calls, step=step):
            if next(calls) == step:
                raise KeyboardInterrupt
            return replace(source, target)

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(Path, "replace", killed)
            folder.write("runs.csv", "new")
        assert ResultsFolder(folder.path, []).destination("runs.csv").name == "runs.csv"


def test_a_store_elsewhere_is_remembered(jaxuq, project):
    jaxuq("run study.toml --store local/s.sqlite")
    shutil.rmtree(project.out / "runs")
    assert jaxuq("run study.toml")["runs"]["reused"] == 25
    assert (
        jaxuq("run study.toml --out b --store local/s.sqlite")["runs"]["reused"] == 25
    )
    assert not list(project.home.rglob("runs.sqlite"))
    assert_refused(
        jaxuq, project, "run study.toml --out c --store c/runs.csv", "--store"
    )


def test_manifest_version_1(root, tmp_path):
    text = (root / "tests/frozen/manifest-v1.json").read_text()
    (tmp_path / MANIFEST).write_text(text)
    (tmp_path / "runs.csv").write_text("a,y\n1.0,2.0\n")
    (tmp_path / "other.sqlite").touch()
    folder = ResultsFolder(tmp_path, [])
    assert folder.destination("runs.csv") == tmp_path / "runs.csv"
    assert folder.store() == tmp_path / "other.sqlite"
    (tmp_path / MANIFEST).write_text(text.replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="Upgrade"):
        folder.claim("runs.csv")


@pytest.mark.parametrize(
    "absent", [(), FILES[1:], FILES], ids=["whole", "no answer", "killed"]
)
def test_a_released_folder_resumes_with_no_run(jaxuq, project, released, absent):
    table = (released / "runs.csv").read_text()
    shutil.rmtree(released / "runs")
    for name in absent:
        (released / name).unlink()
    for line in ("run study.toml", "run study.toml --max-runs 27"):
        assert jaxuq(line)["runs"] == {"total": 27, "reused": 27, "failed": []}
    assert (released / "runs.csv").read_text() == table
    assert project.calls == []


def test_a_folder_with_a_manifest_resumes_with_no_run(jaxuq, project, root):
    """What `jaxuq run` left at commit 28c9bbf, without `runs/` and with its log paths cut."""
    frozen = root / "tests/frozen/results-v1-manifest"
    shutil.copytree(frozen, project.home, dirs_exist_ok=True)
    table = ((project.home / "results").rename(project.out) / "runs.csv").read_text()
    assert jaxuq("run study.toml")["runs"] == {"total": 29, "reused": 29, "failed": []}
    assert (project.out / "runs.csv").read_text() == table
    # Keys that leave the solver as it is cost no run either.
    project.edit(
        "[mesh]", 'r = { distribution = "normal", mean = 57, cov = 0.01 }\n[mesh]'
    )
    project.edit("[failure]", "failed_values = [-1]\n[constants]\nk = 1\n[[failure]]")
    project.edit(
        "57.0", '"k * r"\nallowed = 0.1\n[[failure]]\noutput = "y"\nabove = 64'
    )
    assert jaxuq("run study.toml")["runs"]["reused"] == 29
    assert project.calls == []


def test_a_released_folder_makes_only_its_missing_runs(jaxuq, project, released):
    """Of two runs that the store lacks, one had finished in its own folder."""
    with contextlib.closing(sqlite3.connect(released / "runs.sqlite")) as db, db:
        db.execute("DELETE FROM runs WHERE rowid > 25")
    lines = (released / "runs.csv").read_text().splitlines()
    lines[-2:] = [line.rpartition(",")[0] + "," for line in lines[-2:]]
    (released / "runs.csv").write_text("\n".join(lines) + "\n")
    (released / "report.html").unlink()
    assert jaxuq("run study.toml")["runs"] == {"total": 27, "reused": 25, "failed": []}
    assert len(project.calls) == 1


@pytest.mark.parametrize("damaged", [False, True])
def test_a_released_store_may_move(jaxuq, project, released, damaged):
    (released / "runs.sqlite").rename("moved.sqlite")
    (released / "report.html").unlink()
    if damaged:
        (released / "runs.sqlite").write_bytes(Path("moved.sqlite").read_bytes()[:5000])
        assert_refused(jaxuq, project, "run study.toml", "damaged")
    assert jaxuq("run study.toml --store moved.sqlite")["runs"]["reused"] == 27


def test_a_released_folder_with_no_store_starts_again(jaxuq, released):
    (released / "runs.sqlite").unlink()
    assert jaxuq("run study.toml")["runs"] == {"total": 25, "reused": 0, "failed": []}


def test_a_released_folder_from_assess(jaxuq, project, released):
    (released / "runs.csv").rename("table.csv")
    (released / "runs.sqlite").unlink()
    assert jaxuq("assess study.toml table.csv")["runs"]["total"] == 27
    assert (released / "report.html").read_text() == "<p>a report</p>"


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("runs.csv", lambda lines: lines[:-1]),
        ("runs.csv", lambda lines: [lines[0], *sorted(lines[1:])]),
        ("runs.csv", lambda lines: [*lines, "1.0,2.0,3.0,0.1,6.0"]),
        ("runs.csv", lambda lines: [*lines[:-1], lines[-1][:-1]]),
        ("runs.csv", lambda lines: [lines[0] + " [m]", *lines[1:]]),
        ("runs.csv", lambda lines: [line + ",1.0" for line in lines]),
        ("result.json", lambda lines: ["{", '  "checked": true,', *lines[1:]]),
        ("report.html", lambda lines: [*lines[:-2], "<p>Approved</p>", *lines[-2:]]),
    ],
)
def test_an_edited_file_in_a_released_folder(jaxuq, project, released, name, edit):
    text = (released / name).read_text()
    ending = "\n" * text.endswith("\n")
    (released / name).write_text("\n".join(edit(text.splitlines())) + ending)
    assert_refused(jaxuq, project, "run study.toml", name)
