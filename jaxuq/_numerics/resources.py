"""Threads and memory for the NumPy algebra of a process."""

import functools
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# Below this many rows, BLAS spends longer waking its threads than they save.
_MOST_SERIAL_ROWS = 500
# Derived: the GNU C library keeps twice as much freed memory as the largest block that it
# has had back, counting those under 32 MiB.
_KEPT_BYTES = 2**24


@functools.cache
def _prepare() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.

    # Without this, temporary arrays go back to the system as they are freed, and faulting
    # their pages in again takes longer than the arithmetic on them.
    np.empty(_KEPT_BYTES, np.uint8)
    return ThreadpoolController()


def tuned_numpy(rows: int, most_serial: int = _MOST_SERIAL_ROWS) -> Any:
    """A context with one BLAS thread, unless the matrices are large enough to need more."""
    threads = 1 if rows <= most_serial else None
    return _prepare().limit(limits=threads, user_api="blas")
