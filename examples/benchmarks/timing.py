"""Timing and reporting, shared by the benchmarks."""

import argparse
import os
import platform
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds for the first call and for the best later one, and what it returned."""

    cold: float
    warm: float
    result: Any


def race(*functions: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Time functions in turn, so that a busy machine slows them all alike."""
    times: list[list[float]] = [[] for _ in functions]
    results: list[Any] = [None] * len(functions)
    for _ in range(repeats + 1):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            results[i] = jax.block_until_ready(function())
            times[i].append(time.perf_counter() - start)
            if times[i][-1] > 0.05:
                # Idle BLAS threads spin for a while, and would take a core from the next.
                time.sleep(0.2)
    return [Timing(t[0], min(t[1:]), r) for t, r in zip(times, results, strict=True)]


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", default="cpu", choices=["cpu", "cuda", "tpu"])
    options.add_argument(
        "--quick", action="store_true", help="tiny sizes, to check that it runs"
    )
    return options


def start(device: str) -> None:
    """Choose the device, turn on float64, and say what the figures were measured on."""
    jax.config.update("jax_platforms", device)
    jax.config.update("jax_enable_x64", True)
    try:
        devices = jax.devices()
    except (RuntimeError, AssertionError):
        raise SystemExit(
            f'JAX found no {device} device. For a GPU, install with pip install ".[cuda]".'
        ) from None
    print(
        f"{len(devices)} x {devices[0].device_kind}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, float64\n"
    )


def against(ratio: float, target: float, *, at_most: bool = False) -> str:
    """A ratio beside its target."""
    met = ratio <= target if at_most else ratio >= target
    bound = "at most" if at_most else "at least"
    return f"{ratio:7.2f}x ({bound} {target:g}: {'met' if met else 'MISSED'})"
