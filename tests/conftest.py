import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from bars import KAMMER, uniform_bar
from hypothesis import settings

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


def pytest_configure():
    """Compile with less effort, since most tests run a kernel once.

    The programs that tests start compile as a user's do, and so does everything if
    XLA_FLAGS is set, even to nothing.
    """
    gc.set_threshold(200_000)  # Tracing makes many objects, and little cyclic garbage.
    flags = [
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if jax.__version__.startswith("0.10."):  # Later versions abort on this flag.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", " ".join(flags)))
        # With a thread for each of two cores, jaxlib's batched solves can wait on each
        # other for ever. See "Dense solves on few cores" in docs/models.md.
        patch.setenv("PJRT_NPROC", os.environ.get("PJRT_NPROC", "8"))
        jax.devices()


@pytest.fixture
def key():
    return jax.random.key(2026)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public reference data are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def kammer_runs():
    def runs(*elements):
        sizes = [1 / count for count in elements]
        return uq.evaluate(
            uniform_bar, uq.designs.box_behnken(KAMMER, mesh_sizes=sizes)
        )

    return runs


@pytest.fixture
def python(tmp_path):
    """Run a new interpreter in an empty folder, and return what it printed."""

    def run(*arguments, **environment):
        done = subprocess.run(
            [sys.executable, "-W", "error::RuntimeWarning", *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    # Each compiled kernel holds memory maps, of which a process may have only so many.
    yield
    jax.clear_caches()
