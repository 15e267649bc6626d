"""Several programs in a row, and the line that says why one failed."""

import pytest
from numpy.testing import assert_allclose

from jaxuq import JaxuqWarning
from jaxuq._runs import logs

COMMAND = 'command = ["sh", "solve.sh", "{a}", "{b}", "{c}", "{h}"]'
NOISE = """trapFpe: Floating point exception trapping enabled (FOAM_SIGFPE).
time step continuity errors : sum local = 1e-9, global = 2e-20
L2 error: 1.5e-03
Error estimate 0.02
0 ERROR MESSAGES
"""


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (" *ERROR in e_c3d: nonpositive jacobian\n determinant\n", "*ERROR in e_c3d"),
        ("Error   : 'p.geo', line 3: syntax error\nInfo : Done\n", "Error : 'p.geo'"),
        (
            "--> FOAM FATAL ERROR: (openfoam-1912)\n\nno file U\nFOAM exiting",
            "no file U",
        ),
        ("Traceback:\n  raise KeyError(k)\nKeyError: 'mises'\n", "KeyError: 'mises'"),
        ("At line 4\nFortran runtime error: End of file\n#0 0x7f\n", "End of file"),
        ("Job finished\n", None),
    ],
)
@pytest.mark.parametrize("stream", [logs.STDOUT, logs.STDERR])
def test_the_error_line_is_found_in_either_stream(tmp_path, stream, text, line):
    (tmp_path / stream).write_text(NOISE + text)
    found = logs.error_line(tmp_path, logs.START, logs.mark(tmp_path))
    assert found is None if line is None else line in found


def with_steps(project, first, last):
    solve = COMMAND.partition(" = ")[2]
    project.edit(COMMAND, f'steps = [["sh", "-c", "{first}"], {solve}, {last}]')


def test_steps_share_a_folder_and_may_build_a_program(project):
    build = "echo '#!/bin/sh' > post; echo cp stdout.log out >> post; chmod +x post"
    with_steps(project, build, '["./post"]')
    project.edit(r"'y = (\S+)'", r"{ file = 'out', pattern = 'y = (\S+)' }")
    table = project.solve()
    assert_allclose(table.values("y"), table.design.x.sum(axis=1) + table.design.h**2)
    assert project.solve().reused == len(table.records)


@pytest.mark.parametrize(
    ("first", "hook", "words"),
    [
        (
            "echo meshed >&2",
            "echo '*ERROR no material'; echo bye; exit 201",
            "step 2 (sh): exit code 201 ('*ERROR no material')",
        ),
        (
            "echo meshed >&2",
            "echo diverged; exit 1",
            "1 (its last output was 'diverged')",
        ),
        (
            "echo Error: no mesh",
            "exit 3",
            "step 2 (sh): exit code 3, after step 1 (sh) said 'Error: no mesh'",
        ),
        ("true", "echo '*ERROR singular'; exit 0", "stdout.log ('*ERROR singular')"),
    ],
)
def test_a_failure_names_its_step_and_quotes_the_solver(project, first, hook, words):
    with_steps(project, first, '["touch", "reached"]')
    project.write("hook", hook)
    table = project.solve()
    assert words in table.failures()[0]
    assert (len(table.failed), len(table.not_started)) == (5, len(table.records) - 5)
    assert bool(list(project.out.rglob("reached"))) == hook.endswith("exit 0")


def test_a_failed_step_is_known_by_its_script_and_told_of_a_file_left_behind(project):
    project.write("post.py", "import sys; open(sys.argv[1])")
    project.write("steel.dat", "")
    with_steps(project, "true", '["{python}", "-S", "post.py", "steel.dat"]')
    project.edit("files = [", 'files = ["post.py", ')
    failure = project.solve().failures()[0]
    assert "step 3 (post.py)" in failure
    assert "if it needs 'steel.dat', add that to solver.files" in failure


def test_a_redirection_draws_a_warning(project):
    with_steps(project, "exit 1", '["echo", "done", ">", "log"]')
    with pytest.warns(JaxuqWarning, match=r"steps\[2\]: there is no shell, so '>'"):
        project.solve()


def test_the_timeout_is_for_the_whole_run(project):
    with_steps(project, "sleep 0.6", '["sleep", "0.6"]')
    project.edit("[failure]", "timeout = 1\n[failure]")
    assert all("timed out after 1 s" in line for line in project.solve(5).failures())
    assert not list(project.out.rglob(".jaxuq-finished"))
