"""The draws of one selection on disk: an immutable file for each batch of each round."""

import logging
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from mlsel.errors import InputError
from mlsel.inference.sampling import Rounds

from .folder import Folder
from .sealed import Damaged, read_sealed, write_sealed

DRAWS = "draws"
_log = logging.getLogger("mlsel")


@dataclass
class StoredDraws(Rounds):
    folder: Folder

    def path(self, round_: int, batch: int) -> Path:
        return self.folder.path / DRAWS / self.sampler.key / f"{round_ + 1}-{batch + 1:03}.parquet"

    def _seal(self, round_: int, batch: int) -> dict[str, str]:
        return self.folder.seal | {"space": self.sampler.key, "part": self.path(round_, batch).stem}

    def _stored(self, round_: int, batch: int) -> pa.Table | None:
        try:
            return read_sealed(self.path(round_, batch), self._seal(round_, batch))[0]
        except Damaged:
            return None

    def read(self, round_: int, batch: int) -> pa.Table | None:
        return self._stored(round_, batch) or super().read(round_, batch)

    def write(self, round_: int, batch: int, draws: pa.Table) -> None:
        path = self.path(round_, batch)
        try:
            write_sealed(
                path, draws, self._seal(round_, batch), lambda: self._stored(round_, batch)
            )
        except (OSError, InputError):
            _log.warning("%s cannot be written, so these draws will not be kept.", path)
            super().write(round_, batch, draws)
