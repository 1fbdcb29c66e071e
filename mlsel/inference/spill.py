"""Many values of many quantities, on disk once they outgrow memory."""

import tempfile
from collections.abc import Iterator

import numpy as np

_IN_MEMORY = 2**26  # bytes
_BLOCK = 2**20  # numbers handled at once


class Spill:
    """Written a few models or draws at a time, and read back a block of quantities at a time."""

    def __init__(self, width: int, dtype: type = float) -> None:
        self.width, self.dtype = width, np.dtype(dtype)
        self.file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self.pending: list[np.ndarray] = []
        self.pages: list[tuple[int, int]] = []  # where each starts, and its number of values

    def append(self, values: np.ndarray) -> None:
        """(some, quantities)"""
        self.pending.append(values)
        if len(self.pending) * values.size > _BLOCK:
            self._flush()

    def _flush(self) -> None:
        if self.pending:
            page = np.concatenate(self.pending, dtype=self.dtype)
            self.pages.append((self.file.seek(0, 2), len(page)))
            self.file.write(np.ascontiguousarray(page.T).data)
            self.pending = []

    def blocks(self) -> Iterator[np.ndarray]:
        """(some quantities, values)"""
        self._flush()
        step, size = max(1, _BLOCK // sum(count for _, count in self.pages)), self.dtype.itemsize
        for first in range(0, self.width, step):
            rows, parts = min(step, self.width - first), []
            for start, count in self.pages:
                self.file.seek(start + size * first * count)
                content = self.file.read(size * rows * count)
                parts.append(np.frombuffer(content, self.dtype).reshape(rows, count))
            yield np.concatenate(parts, axis=1, dtype=float)

    def __del__(self) -> None:
        self.file.close()
