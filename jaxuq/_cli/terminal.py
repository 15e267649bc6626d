"""What every command shares: its streams, its exit codes, and how it starts JAX."""

import contextlib
import enum
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator

from .._runs.launch import gpu_defaults
from .._study.messages import NoAnswer, printable, say

_MOST_CACHE_BYTES = 2**28


class Exit(enum.IntEnum):
    """The exit codes, which docs/command-line.md lists."""

    OK = 0
    NO_ANSWER = 1
    MISTAKE = 2
    RUNS_MISSING = 3
    NOT_MET = 4
    INTERRUPTED = 130


@contextlib.contextmanager
def _results_only() -> Iterator[Callable[[str], None]]:
    """Send to standard error whatever a solver prints, even from C or another process."""
    sys.stdout.flush()
    with open(os.dup(1), "w", encoding="utf-8", errors="replace") as results:
        os.dup2(2, 1)
        try:
            yield lambda text: print(
                printable(text).rstrip("\n"), file=results, flush=True
            )
        finally:
            # It stays so to the end, when a C library may flush what it has buffered.
            sys.stdout.flush()


@contextlib.contextmanager
def session() -> Iterator[Callable[[str], None]]:
    """Yield a function that prints results, and turn errors into messages and codes."""
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    try:
        with _results_only() as show:
            yield show
        return
    except KeyboardInterrupt:
        code, message = Exit.INTERRUPTED, "Interrupted. Finished runs are kept."
    except NoAnswer as error:
        code, message = Exit.NO_ANSWER, f"Error: {error}"
    except ValueError as error:
        code, message = Exit.MISTAKE, f"Error: {error}"
    except BrokenPipeError:
        raise SystemExit(Exit.OK) from None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        code, message = Exit.MISTAKE, f"Error: {place}{error.strerror or error}."
    say(message)
    raise SystemExit(code)


def start_jax() -> None:
    """Turn on float64, and keep compiled code between commands."""
    # The solvers may need this process's GPU, and they inherit the setting too.
    os.environ.update(gpu_defaults())
    # Importing and tracing make millions of objects, and next to no cyclic garbage.
    gc.set_threshold(200_000)
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        _keep_compiled_code()
    if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
        # A command spends its time compiling, which the older code generator does twice
        # as fast. Later versions abort on this flag, so no solver may inherit it.
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
        try:
            jax.devices()
        finally:
            del os.environ["XLA_FLAGS"]


def _keep_compiled_code() -> None:
    import jax
    import platformdirs

    folder = platformdirs.user_cache_path("jaxuq") / "compiled"
    with contextlib.suppress(OSError):  # The cache only saves time.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        used = 0
        for entry in sorted(os.scandir(folder), key=lambda e: -e.stat().st_mtime):
            if (used := used + entry.stat().st_size) > _MOST_CACHE_BYTES:
                os.unlink(entry)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
