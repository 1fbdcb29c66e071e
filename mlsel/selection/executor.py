"""How the loop has its tasks done, and tells its caller where it stands."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

OBJECTS_PER_SWEEP = 1_000_000  # imports and figures make many, and little garbage
Advance = Callable[[int], None]
Progress = Callable[[str, int, int], AbstractContextManager[Advance]]  # label, total, already done


@contextmanager
def silent(label: str, total: int, done: int) -> Iterator[Advance]:
    yield lambda _: None


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """BLAS threads only fight the workers, and change the last digits of results."""
    return _thread_pools().limit(limits=1)


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """By default, collecting garbage takes a sixth of a small run's time."""
    usual = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_SWEEP)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class Executor:
    """Does each task here and now. A subclass may send them elsewhere."""

    def __init__(self, progress: Progress = silent) -> None:
        self.progress = progress

    def map(
        self, task: Callable[[Any, Any], Any], context: Any, items: Sequence[Any], seconds: float
    ) -> Iterator[tuple[int, Any]]:
        """``task(context, item)`` with its index, as each ends. ``seconds`` is the rough total."""
        with one_thread():
            yield from ((index, task(context, item)) for index, item in enumerate(items))
