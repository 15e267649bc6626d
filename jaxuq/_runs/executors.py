"""What differs between executors: how to submit a run, and how to take one back."""

import contextlib
import operator
import os
import socket
import sys
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from .launch import GPU_SETTINGS, SHARED_GPU, sharing_gpu

Solver = Callable[..., Any]
# How often a closed queue asks whether its cluster still has workers.
_ASK_SECONDS = 1.0


class NotStarted(Exception):
    """A run was withdrawn before the solver was called."""


class Queue:
    """Runs of one solver on any executor."""

    def __init__(self, executor: Executor, solver: Solver) -> None:
        self.executor, self.solver = executor, solver
        self._reports_running = isinstance(
            executor, ThreadPoolExecutor | ProcessPoolExecutor
        )

    def submit(self, row: int, arguments: tuple[Any, ...]) -> Future[Any]:
        """Queue one run."""
        if isinstance(self.executor, ThreadPoolExecutor):
            return self.executor.submit(self.solver, *arguments)
        with sharing_gpu():  # A pool starts its processes as work arrives.
            return self.executor.submit(_Distinct(self.solver), *arguments)

    def output(self, future: Future[Any]) -> Any:
        """What the solver returned in a run that ended without an exception."""
        return future.result()

    def withdraw(self, pending: Mapping[Future[Any], int]) -> bool:
        """Cancel the runs that have not started, and say whether that is settled.

        It is called again until it is. `cancel` spares a run in flight only if the
        executor marks it as running. Until this one is seen to, every run is left to finish.
        """
        if not (self._reports_running or any(future.running() for future in pending)):
            return False
        for future in reversed(list(pending)):
            future.cancel()
        return True

    def close(self) -> None:
        """Release whatever was kept for these runs."""


class _Distinct:
    """A solver that looks new each time, so that no executor merges replicates.

    It unpickles as the solver itself, so a worker need not have jaxuq.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self.token = solver, uuid.uuid4().hex

    def __call__(self, *arguments: Any) -> Any:
        return self.solver(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ((self.solver, self.token), 0)


class DaskQueue(Queue):
    """Runs on a Dask cluster, whose futures never say that they are running.

    Every run is queued at once, so a cluster of any size stays full and an adaptive one
    sees the backlog. Each task signs in with the scheduler, and then looks whether the
    queue is closed. `withdraw` closes it, and then looks who has signed in. In that order,
    no run can both start and be cancelled.
    """

    def __init__(self, executor: Executor, solver: Solver, client: Any) -> None:
        from distributed.protocol.pickle import dumps

        super().__init__(executor, solver)
        self._client, self._key = client, ["jaxuq", uuid.uuid4().hex]
        self._next_ask = 0.0
        self._task = _dask_task(dumps(solver), self._key)

    def submit(self, row: int, arguments: tuple[Any, ...]) -> Future[Any]:
        return self.executor.submit(self._task, str(row), *arguments, pure=False)

    def output(self, future: Future[Any]) -> Any:
        if not (outputs := future.result()):
            raise NotStarted
        return outputs[0]

    def withdraw(self, pending: Mapping[Future[Any], int]) -> bool:
        if time.monotonic() < self._next_ask:
            return False
        self._next_ask, started = time.monotonic() + _ASK_SECONDS, {}
        # With the scheduler or all the workers gone, there is nothing left to wait for.
        with contextlib.suppress(Exception):
            self._client.set_metadata([*self._key, "closed"], True)
            if self._client.nthreads():
                started = self._client.get_metadata([*self._key, "started"], {})
        for future, row in reversed(list(pending.items())):
            if str(row) not in started:
                future.cancel()
        return False

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._client.set_metadata(self._key, {"closed": True})


def _dask_task(pickled_solver: bytes, key: list[str]) -> Callable[..., list[Any]]:
    """A closure, which Dask sends by value, so that a worker need not have jaxuq."""
    caller = socket.gethostname(), os.getpid()

    def solve(row: str, *arguments: Any) -> list[Any]:
        from distributed import get_client
        from distributed.protocol.pickle import loads

        client = get_client()
        client.set_metadata([*key, "started", row], True)
        if client.get_metadata([*key, "closed"], False):
            return []
        elsewhere = (socket.gethostname(), os.getpid()) != caller
        if elsewhere and not any(name in os.environ for name in GPU_SETTINGS):
            os.environ.update(SHARED_GPU)
        # Only now, since loading the solver may start JAX.
        return [loads(pickled_solver)(*arguments)]

    return solve


def queue_for(executor: Executor, solver: Solver) -> Queue:
    """The queue that suits an executor."""
    dask, client = sys.modules.get("distributed"), getattr(executor, "_client", None)
    if dask is not None and isinstance(client, dask.Client):
        return DaskQueue(executor, solver, client)
    return Queue(executor, solver)
