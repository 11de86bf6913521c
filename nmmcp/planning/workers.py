"""Runs work in batches: in this process, in a process pool, or on a dask.distributed cluster."""

import os
import pickle
import re
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.network import fields

MAX_WORKERS = 256
CONNECT_TIMEOUT_SECONDS = 10.0

_MAX_BATCHES = 200

type Work[Item, Context, Result] = Callable[[Sequence[Item], Context], Result]

_worker_context: Any


class WorkerPool:
    """The dask cluster at `scheduler`, or else `count` processes. A `count` of 1 runs inline."""

    def __init__(self, count: int | None = None, scheduler: str | None = None) -> None:
        self._count = (
            None if count is None else fields.read_integer("workers", count, 1, MAX_WORKERS)
        )
        if scheduler is not None and (count or not scheduler):
            raise NmmcpError("give a scheduler's address, or a number of local workers")
        self._scheduler = scheduler

    @property
    def is_remote(self) -> bool:
        return self._scheduler is not None

    def list_thread_counts(self) -> list[int]:
        """Return the number of threads of each worker of the cluster, or of this machine alone."""
        if self._scheduler is None:
            return [self._count or os.process_cpu_count() or 1]
        with _connect(self._scheduler) as client:
            _wait_for_worker(client, self._scheduler)
            return list(client.nthreads().values())

    def map[Item, Context, Result](
        self,
        work: Work[Item, Context, Result],
        items: Sequence[Item],
        context: Context,
        is_long: bool,
    ) -> Iterable[Result]:
        """Return `work(batch, context)` for each batch of `items`, in order.

        By default, it uses one process per core if `is_long`, and otherwise runs inline.
        """
        batch_size = len(items) // _MAX_BATCHES + 1
        batches = [items[start : start + batch_size] for start in range(0, len(items), batch_size)]
        if self._scheduler is not None:
            return _map_on_cluster(work, batches, context, self._scheduler)
        if (count := self._count or ((os.process_cpu_count() or 1) if is_long else 1)) > 1:
            return _map_on_processes(work, batches, context, count)
        return (work(batch, context) for batch in batches)


def _map_on_processes[Item, Context, Result](
    work: Work[Item, Context, Result],
    batches: Sequence[Sequence[Item]],
    context: Context,
    workers: int,
) -> Iterator[Result]:
    with TemporaryDirectory() as directory:
        # Pass a file: sending a large argument to a worker that dies at start-up blocks forever.
        context_file = Path(directory, "context")
        context_file.write_bytes(pickle.dumps(context))
        # Use spawn, since fork is unsafe if the caller has threads.
        pool = ProcessPoolExecutor(
            workers, get_context("spawn"), _initialize_worker, (context_file,)
        )
        try:
            with _hide_main_module():
                results = pool.map(partial(_run_batch, work), batches)
            yield from results
        except BrokenExecutor:
            message = "a worker died, perhaps out of memory; try fewer workers"
            raise NmmcpError(message, ErrorCode.INTERNAL) from None
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def _hide_main_module() -> Iterator[None]:
    """Replace `__main__` temporarily, so that spawned workers do not rerun the caller's script."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _initialize_worker(context_file: Path) -> None:
    global _worker_context
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent process handles Ctrl-C.
    _worker_context = pickle.loads(context_file.read_bytes())


def _run_batch[Item, Result](work: Work[Item, Any, Result], batch: Sequence[Item]) -> Result:
    return work(batch, _worker_context)


def _map_on_cluster[Item, Context, Result](
    work: Work[Item, Context, Result],
    batches: Sequence[Sequence[Item]],
    context: Context,
    address: str,
) -> Iterator[Result]:
    with _connect(address) as client:
        _wait_for_worker(client, address)
        try:
            # A task, not scattered data, so that the cluster can recover from losing a worker.
            shared = client.submit(_OpaqueValue(context), pure=False)
            futures = [
                client.submit(_OpaqueValue((work, batch)).run_batch, shared, pure=False)
                for batch in batches
            ]
            for future in futures:
                yield future.result()
        except (Exception, CancelledError) as error:
            message = f"the cluster failed with {format_value(error)}"
            raise NmmcpError(
                f"{message}; it needs this version of nmmcp throughout", ErrorCode.INTERNAL
            ) from None


def _wait_for_worker(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=CONNECT_TIMEOUT_SECONDS)
    except TimeoutError:
        raise NmmcpError(
            f"the scheduler at {format_value(address)} has no workers", ErrorCode.UNREACHABLE
        ) from None


class _OpaqueValue:
    """Hides a value from dask, which would otherwise search every demand and name for task keys."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> _OpaqueValue:
        return self

    def run_batch(self, context: _OpaqueValue) -> Any:
        work, batch = self._value
        return work(batch, context._value)


def _connect(address: str) -> Any:
    # Validate the address first: a dask client that has rejected one hangs when it is collected.
    match = re.fullmatch(r"((tcp|tls)://)?([\w.-]+|\[[\w:.%]+\]):([0-9]{1,5})", address)
    if not match or not 0 < int(match[4]) < 2**16:
        raise NmmcpError(
            f"cannot read the scheduler address {format_value(address)}; give tcp://HOST:PORT"
        )
    try:
        import distributed
    except ImportError:
        raise NmmcpError(
            "a cluster needs dask.distributed; install nmmcp's cluster extra"
        ) from None
    dask: Any = distributed
    try:
        if match[2] == "tls" and not dask.Security().get_connection_args("client")["ssl_context"]:
            raise NmmcpError("a tls:// scheduler needs certificates in dask's configuration")
        return dask.Client(address, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except OSError:
        raise NmmcpError(
            f"no dask scheduler answers at {format_value(address)}", ErrorCode.UNREACHABLE
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise NmmcpError(
            f"cannot use the scheduler at {format_value(address)}: {format_value(error)}"
        ) from None
