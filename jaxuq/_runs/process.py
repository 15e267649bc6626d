"""Run a program so that it and its children end with a timeout, or with this process."""

import contextlib
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

from .launch import launch
from .logs import STDERR, STDOUT

# From asking a program to end until killing it. Chosen: time to pass a signal on.
_GRACE_SECONDS = 2.0
# A timer refuses much longer waits. This is thirty years.
_LONGEST_SECONDS = 1e9
# Each program that is running, and whether it has been told to end.
_running: dict[subprocess.Popen[bytes], bool] = {}


def run_program(
    command: Sequence[str], folder: Path, timeout: float | None, spent: float = 0.0
) -> str | None:
    """Run a command in a folder, adding its output to the logs there. Return why it failed.

    Earlier steps of the run have `spent` so many seconds of the timeout.
    """
    with (folder / STDOUT).open("ab") as out, (folder / STDERR).open("ab") as err:
        try:
            arguments, environment = launch(command, folder)
            process = subprocess.Popen(
                arguments,
                env=environment,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        except OSError as error:
            return f"{command[0]} could not start: {error.strerror}"
        except ValueError as error:
            return f"{command[0]} could not start: {error}"
    # A timer, because waiting with a timeout polls, which would slow short runs.
    _running[process], start = False, time.monotonic() - spent
    left = min((timeout or 0) - spent, _LONGEST_SECONDS)
    timer = threading.Timer(left, _end, [process])
    try:
        with _watchdog(process.pid):
            if timeout is not None:
                timer.start()
            code = process.wait()
    except BaseException:
        _end(process)
        raise
    finally:
        timer.cancel()
        ended = _running.pop(process)
    # A program may exit with 0 when told to end, but its output is not final.
    if ended:
        if timer.is_alive():
            timer.join()
        late = timeout is not None and time.monotonic() - start >= timeout
        return f"timed out after {timeout:g} s" if late else "interrupted"
    if code:
        _signal_group(process, "SIGKILL")
        return f"ended by signal {-code}" if code < 0 else f"exit code {code}"
    return None


def end_programs() -> None:
    """End every program that `run_program` is running in this process."""
    threads = [threading.Thread(target=_end, args=(each,)) for each in list(_running)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def _signal_group(process: subprocess.Popen[bytes], name: str) -> None:
    if os.name == "posix":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, getattr(signal, name))


def _end(process: subprocess.Popen[bytes]) -> None:
    """Ask first, so that a launcher such as mpirun can end its remote processes."""
    if process in _running:
        _running[process] = True
    family = []
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        family = [parent, *parent.children(recursive=True)]
    _signal_group(process, "SIGTERM")
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_SECONDS)
    _signal_group(process, "SIGKILL")
    for member in family:  # Some may have left the group.
        with contextlib.suppress(psutil.Error):
            member.kill()
    process.wait()


@contextlib.contextmanager
def _watchdog(group: int) -> Iterator[None]:
    """Kill a process group if this process dies, even by SIGKILL, which closes the pipe."""
    if os.name != "posix":
        yield
        return
    script = 'read -r line || kill -s KILL -- "-$0"'
    with subprocess.Popen(
        ["/bin/sh", "-c", script, str(group)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as guard:
        try:
            yield
        finally:
            guard.communicate(b"\n")
