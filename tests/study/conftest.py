import os
import subprocess
import sys

import pytest

STUDY = r"""
[inputs]
a = { distribution = "normal", mean = 10.0, std = 1.0 }
b = { distribution = "normal", mean = 20.0, std = 1.0 }
c = { distribution = "normal", mean = 30.0, std = 1.0 }
[mesh]
sizes = [0.4, 0.2, 0.1]
order = 2
[solver]
command = ["sh", "solve.sh", "{a}", "{b}", "{c}", "{h}"]
files = ["solve.sh"]
outputs = { y = 'y = (\S+)' }
[failure]
output = "y"
below = 57.0
"""
# It logs each call, and runs a hook that is not part of the solver's identity.
SOLVER = """cd "{home}"
echo "$@" >> calls
[ -f hook ] && . ./hook
awk "BEGIN {{ printf \\"y = %.17g\\n\\", $1 + $2 + $3 + $4 * $4 }}" || exit 1
"""


class Project:
    """A folder with a study of y = a + b + c + h², solved by a shell script."""

    def __init__(self, home):
        self.home, self.path, self.out = (
            home,
            home / "study.toml",
            home / "study-results",
        )
        self.path.write_text(STUDY)
        self.write("solve.sh", SOLVER.format(home=home))

    def write(self, name, text):
        (self.home / name).write_text(text)

    def edit(self, *texts):
        """Replace the first text by the second, the third by the fourth, and so on."""
        for old, new in zip(texts[::2], texts[1::2], strict=True):
            assert old in self.path.read_text()
            self.path.write_text(self.path.read_text().replace(old, new))

    @property
    def calls(self):
        log = self.home / "calls"
        return log.read_text().splitlines() if log.exists() else []

    def solve(self, jobs=1, scheduler=None):
        from jaxuq._study.folder import ResultsFolder
        from jaxuq._study.load import load_study
        from jaxuq._study.plan import first_design
        from jaxuq._study.study_runner import open_study_runner

        study = load_study(self.path)
        design = first_design(study)
        folder = ResultsFolder(self.out, study.names)
        with open_study_runner(study, folder, jobs, scheduler) as runner:
            return runner.solve(design)

    def start(self, *arguments):
        return subprocess.Popen(
            [sys.executable, "-m", "jaxuq", *map(str, arguments)],
            cwd=self.home,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )

    def jaxuq(self, *arguments, code=0):
        """Standard output and standard error of a command that must exit with `code`."""
        process = self.start(*arguments)
        out, err = process.communicate()
        assert process.returncode == code, err
        assert "Traceback" not in err
        return out, err


@pytest.fixture
def project(tmp_path, tmp_path_factory, monkeypatch):
    if os.name != "posix":
        pytest.skip("the test solver is a shell script")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    return Project(tmp_path)
