"""The line that shows during a long call."""

import io
import sys
import time

import jax
import jax.numpy as jnp
import pytest

import jaxuq as uq
from jaxuq import _progress

ERASE_LINE = "\x1b[2K"


class Screen(io.StringIO):
    terminal = True

    def isatty(self):
        return self.terminal

    def wait_for(self, words):
        deadline = time.monotonic() + 30
        while words not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)


@pytest.fixture
def screen(monkeypatch):
    """Call it inside the test, since pytest replaces standard error after fixtures."""

    def attach(quiet_seconds=0.0):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(_progress, "_QUIET_SECONDS", quiet_seconds)
        monkeypatch.setattr(sys, "stderr", Screen())
        return sys.stderr

    return attach


def test_it_tells_compiling_from_working_and_is_erased(screen):
    shown = screen()
    with _progress.working("Fitting"):
        shown.wait_for("Fitting")
        assert "Compiling" not in shown.getvalue()
        jax.jit(lambda: shown.wait_for("Compiling"))()
        shown.truncate(shown.seek(0))
        shown.wait_for("Fitting")
    assert shown.getvalue().endswith(ERASE_LINE)


def test_sampling_shows_it_and_an_error_frees_the_terminal(screen, key):
    shown = screen()

    def model(x):
        shown.wait_for("Compiling")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        uq.propagate(model, uq.Inputs({"a": uq.Normal(0, 1)}), key=key)
    with _progress.working("Fitting"):
        shown.wait_for("Fitting")


def test_it_is_silent_when_quick_piped_traced_or_inside_another(screen):
    def slow(x=None):
        with _progress.working("Fitting"):
            time.sleep(0.15)

    shown = screen(quiet_seconds=60)
    slow()
    assert not shown.getvalue()
    shown = screen()
    jax.eval_shape(slow, jnp.zeros(()))
    shown.terminal = False
    slow()
    assert not shown.getvalue()
    shown.terminal = True
    with _progress.progress_bar(1, True):
        slow()
    assert "Solving" in shown.getvalue() and "Fitting" not in shown.getvalue()
