"""How long work tells its caller where it stands."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Advance = Callable[[int], None]
Progress = Callable[[str, int, int], AbstractContextManager[Advance]]  # label, total, already done


@contextmanager
def silent(label: str, total: int, done: int) -> Iterator[Advance]:
    yield lambda _: None
