"""How commands start. Windows is simulated, with a model of cmd.exe's parsing."""

import re
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxuq._runs import launch

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@pytest.mark.parametrize(
    ("setting", "seen"),
    [
        ({}, "false"),
        ({PREALLOCATE: "true"}, "true"),
        ({"XLA_CLIENT_MEM_FRACTION": ".2"}, ""),
    ],
)
def test_commands_share_the_gpu_unless_the_user_chose(
    project, monkeypatch, setting, seen
):
    monkeypatch.delenv(PREALLOCATE, raising=False)
    for name, value in setting.items():
        monkeypatch.setenv(name, value)
    project.write("hook", f'printf %s "${PREALLOCATE}" > seen; exit 1')
    project.solve()
    assert (project.home / "seen").read_text() == seen


def cmd_exe(line, environment):
    """%0, %1 and so on of the batch file that this line starts, without their quotes."""
    inner = re.fullmatch(r'"[^"]*cmd.exe" /d /v:off /s /c "(.*)"', line, re.S)[1]
    inner = re.sub(r"%([^%]+)%", lambda m: environment.get(m[1], m[0]), inner)
    assert not re.search(r"[&|<>^()\r\n]", re.sub(r'"[^"\r\n]*"', "", inner))
    return [w.replace('"', "") for w in re.findall(r'(?:"[^"]*"|[^\s,;="])+', inner)]


@given(
    st.lists(
        st.lists(st.sampled_from([*" \t&|<>^()%!,;=\\a1.-", "%PATH%"])).map("".join)
    )
)
def test_a_batch_file_gets_its_arguments_whole(words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "WINDOWS", True)
        command = ["/R&D 100%/solve.CMD", *words]
        assert cmd_exe(*launch.launch(command, Path("run"))) == command


@pytest.fixture
def windows(project, monkeypatch):
    """Like CreateProcess, this starts nothing but an .exe by its full path, or cmd.exe."""
    popen, lines = subprocess.Popen, []

    def create_process(arguments, **options):
        if "cwd" not in options:  # The watchdog.
            return popen(arguments, **options)
        if isinstance(arguments, str):
            lines.append(arguments)
            arguments = cmd_exe(arguments, options["env"])
        elif not arguments[0].endswith(".exe"):
            raise FileNotFoundError(2, "The system cannot find the file specified")
        assert Path(arguments[0]).is_absolute()
        return popen(["/bin/sh", *arguments], **options)

    monkeypatch.setattr(launch, "WINDOWS", True)
    monkeypatch.setattr(subprocess, "Popen", create_process)
    project.out = project.home / "R&D results"
    (project.home / "bin").mkdir()
    for name in ("solve.bat", "local.exe", "bin/installed.bat", "forgotten.bat"):
        project.write(name, (project.home / "solve.sh").read_text())
    monkeypatch.setenv("PATH", str(project.home / "bin"), prepend=":")
    project.edit('["solve.sh"]', '["solve.bat", "local.exe"]')
    return lines


@pytest.mark.parametrize(
    "program", ["solve.bat", r".\solve.bat", "solve", "installed", "local"]
)
def test_a_program_that_passes_the_check_starts(project, windows, program):
    project.edit('"sh", "solve.sh"', f"'{program}'")
    runs = project.solve()
    assert runs.values("y") == pytest.approx(runs.design.x.sum(1) + runs.design.h**2)
    assert all(re.search(r'bat"? [\d. ]+"$', line) for line in windows)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("'forgotten'", "solver.files"),
        ("'forgotten.bat'", "solver.files"),
        ("'absent'", "Install it"),
        ("'solve.bat', 'say \"a\"'", "double quote"),
    ],
)
def test_one_that_could_not_start_is_refused(project, windows, command, words):
    project.edit('"sh", "solve.sh"', command)
    with pytest.raises(ValueError, match=words):
        project.solve()
