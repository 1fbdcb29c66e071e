"""Where tasks run: in this process, beside it on this machine, or on a Dask cluster.

Workers return their results and write nothing, so they need not see the run folder.
"""

import atexit
import gc
import hashlib
import logging
import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from functools import partial
from importlib import import_module
from typing import Any

from mlsel.errors import InputError, MlselError
from mlsel.selection.executor import OBJECTS_PER_SWEEP, Executor, Progress, one_thread, silent
from mlsel.version import __version__

from . import pool

_GRANTS = (
    "SLURM_CPUS_PER_TASK",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
)  # joblib reads none of these
_WORTH_WORKERS = 3.0  # seconds of work; starting workers takes about one
_MOST_WARMED = 8  # enough for the figures of a run that is too small to need more
_FRUITLESS_RESTARTS = 3
_log = logging.getLogger("mlsel")
_held: dict[str, Any] = {}
_Call = Callable[[bytes], tuple[int, Any]]  # a task that lacks only its packed context


def granted_cores() -> int:
    import joblib

    grants = [int(text) for name in _GRANTS if (text := os.environ.get(name, "")).isdecimal()]
    return max(1, min([joblib.cpu_count(), *grants[:1]]))


def _work(
    version: str, key: str, packed: bytes, task: Callable[[Any, Any], Any], index: int, item: Any
) -> tuple[int, Any]:
    if version != __version__:
        raise InputError(
            f"A worker has mlsel {__version__}, but this is {version}. Install the same version "
            "on both."
        )
    if (context := _held.get(key)) is None:
        gc.set_threshold(OBJECTS_PER_SWEEP)
        context = pickle.loads(packed)  # sent by this run's own process, never read from a file
        _held.clear()
        _held[key] = context
    return _here(task, context, index, item)


def _import(modules: Sequence[str]) -> None:
    for name in modules:
        import_module(name)


def _warm(modules: Sequence[str]) -> None:
    gc.set_threshold(OBJECTS_PER_SWEEP)
    _import(modules)
    atexit.register(gc.freeze)  # a process that is ending need not sweep its heap first


def _here(task: Callable[[Any, Any], Any], context: Any, index: int, item: Any) -> tuple[int, Any]:
    with one_thread():
        return index, task(context, item)


class Workers(Executor):
    def __init__(
        self, jobs: int | None = None, dask: str | None = None, progress: Progress = silent
    ) -> None:
        super().__init__(progress)
        self.jobs, self.dask, self._started = jobs, dask, False
        self._to_import = list[str]()
        if self.jobs is not None and self.jobs < 1 and self.jobs != -1:
            raise InputError(
                f"jobs is {self.jobs}. Give 1 or more, or leave it out to use every core."
            )

    @property
    def cores(self) -> int:
        if multiprocessing.current_process().daemon:  # which may start no other process
            return 1
        return granted_cores() if self.jobs in (None, -1) else self.jobs

    def warm(self, *modules: str) -> None:
        """Start helpers, and have them import these, while this process does what it must alone."""
        if (count := min(self.cores, _MOST_WARMED)) > 1 and not self.dask:
            self._started = count == self.cores
            pool.prepare(count - 1, partial(_warm, modules))
            self._to_import += modules

    def map(
        self, task: Callable[[Any, Any], Any], context: Any, items: Sequence[Any], seconds: float
    ) -> Iterator[tuple[int, Any]]:
        worthwhile = (
            len(items) > 1 and (seconds > _WORTH_WORKERS or self._started) and self.cores > 1
        )
        if not (self.dask or worthwhile):
            yield from super().map(task, context, items, seconds)
            return
        import cloudpickle

        self._started = True
        packed = cloudpickle.dumps(context)
        work = partial(_work, __version__, hashlib.sha256(packed).hexdigest(), task=task)
        pending, fruitless = dict(enumerate(items)), 0
        while pending:
            calls = [partial(work, index=index, item=item) for index, item in pending.items()]
            here = [partial(_here, task, context, *own) for own in pending.items()]
            there = [partial(call, packed) for call in calls]
            try:
                for index, result in (
                    self._on_dask(calls, packed)
                    if self.dask
                    else pool.shared_out(there, here, self.cores)
                ):
                    _import(self._to_import)  # now, while the helpers are busy
                    del pending[index]
                    fruitless = 0
                    yield index, result
            except Exception as error:
                if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                    raise
                if (fruitless := fruitless + 1) == _FRUITLESS_RESTARTS:
                    raise MlselError(
                        "Workers keep dying, most often for lack of memory. Finished work is "
                        "safe: run again with fewer --jobs."
                    ) from None
                _log.warning("A worker died. Its work is being done again.")

    def _on_dask(self, calls: Sequence[_Call], packed: bytes) -> Iterator[tuple[int, Any]]:
        """Not through joblib, which counts threads once: queued clusters start small and grow."""
        with self._connect() as client:
            from distributed import as_completed

            try:
                if not client.nthreads():
                    _log.info("The Dask cluster has no workers yet. Waiting for one.")
                # A task, since scattered data needs a worker now and dies with that worker.
                shared = client.submit(bytes, packed, pure=False)
                for future in as_completed(
                    [client.submit(call, shared, pure=False) for call in calls], loop=client.loop
                ):
                    yield future.result()
                    future.release()
            except CancelledError:
                raise MlselError(
                    f"The Dask scheduler at {self.dask} has stopped, or cancelled the work. "
                    "Finished work is safe: run the same command again."
                ) from None

    def _connect(self) -> Any:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--dask needs Dask. Install mlsel with its `dask` extra.") from None
        try:
            return Client(self.dask, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {self.dask} ({error}). Check the address that it "
                "printed."
            ) from None
