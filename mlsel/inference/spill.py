"""Many values of many quantities, on disk once they outgrow memory."""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

_IN_MEMORY = 2**26  # bytes
_BLOCK = 2**20  # numbers handled at once


class Spill:
    """Written a few models or draws at a time, and read back a block of quantities at a time."""

    def __init__(self, width: int, dtype: type = float) -> None:
        self.width, self.dtype = width, np.dtype(dtype)
        self.pending: list[np.ndarray] = []  # each (quantities, some)
        self.file: IO[bytes] | None = None
        self.pages: list[tuple[int, int]] = []  # where each starts, and its number of values
        self.count = 0

    def append(self, values: np.ndarray) -> None:
        """(some, quantities)"""
        self.pending.append(np.array(values.T, self.dtype, order="C"))
        self.count += len(values)
        outgrown = self.count * self.width * self.dtype.itemsize > _IN_MEMORY
        if outgrown and len(self.pending) * values.size > _BLOCK:
            self._flush()

    def _flush(self) -> None:
        self.file = self.file or tempfile.TemporaryFile()  # noqa: SIM115
        page, self.pending = np.hstack(self.pending), []
        self.pages.append((self.file.seek(0, 2), page.shape[1]))
        self.file.write(page.data)

    def _read(self, first: int, rows: int) -> Iterator[np.ndarray]:
        for start, count in self.pages:
            assert self.file
            self.file.seek(start + self.dtype.itemsize * first * count)
            content = self.file.read(self.dtype.itemsize * rows * count)
            yield np.frombuffer(content, self.dtype).reshape(rows, count)
        yield from (part[first : first + rows] for part in self.pending)

    def blocks(self, numbers: int = _BLOCK) -> Iterator[np.ndarray]:
        """(some quantities, values), with about so many ``numbers``."""
        step = max(1, numbers // self.count)
        for first in range(0, self.width, step):
            yield np.hstack([*self._read(first, min(step, self.width - first))])

    def __del__(self) -> None:
        if self.file:
            self.file.close()
