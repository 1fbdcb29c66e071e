"""One stage of a search on disk: immutable chunks of fits, and the review that closes it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mlsel.errors import MlselError
from mlsel.fitting.fits import SCORES, RevisedFits, column, join, labelled
from mlsel.space.space import Space

from .folder import Folder
from .sealed import Damaged, read_sealed, write_sealed

_PART, _PART_FITS = 100_000, 1_000_000  # models whose scores are handled at once, and their fits


@dataclass(frozen=True)
class Stage:
    folder: Folder
    name: str
    space: Space

    @cached_property
    def _before_structures(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(np.diff(self.space.first) * self.space.fits_each)])

    @cached_property
    def bounds(self) -> np.ndarray:
        """Chunk i holds the models from bounds[i] up to bounds[i + 1], about equal in fits."""
        space, manifest = self.space, self.folder.manifest
        cuts = np.arange(
            0, space.n_fits, np.clip(-(-space.n_fits // manifest.chunks), *manifest.chunk_fits)
        )
        structures = np.searchsorted(self._before_structures, cuts, side="right") - 1
        starts = (
            space.first[structures]
            + (cuts - self._before_structures[structures]) // space.fits_each[structures]
        )
        return np.unique([*starts, space.size])

    @property
    def chunks(self) -> range:
        return range(len(self.bounds) - 1)

    def models(self, chunk: int) -> np.ndarray:
        return np.arange(*self.bounds[chunk : chunk + 2])

    @cached_property
    def fits_before(self) -> np.ndarray:
        """Each bound."""
        return np.interp(self.bounds, self.space.first, self._before_structures).round()

    def n_fits(self, chunks: Sequence[int]) -> int:
        return int(np.diff(self.fits_before)[list(chunks)].sum())

    @cached_property
    def home(self) -> Path:
        """Scores of a superseded method stand if they are whole. Else all are made anew, apart."""
        first = self.folder.path / "fits" / self.name
        if self.folder.scored_otherwise:
            earlier = replace(self)
            vars(earlier)["home"] = first
            if earlier.missing():
                return first.with_name(f"{self.name}-rescored")
        return first

    def path(self, chunk: int | None) -> Path:
        """A chunk's file, or with None the review's."""
        name = (
            "review"
            if chunk is None
            else f"{self.bounds[chunk]:09}-{self.bounds[chunk + 1] - 1:09}"
        )
        return self.home / f"{name}.parquet"

    def _seal(self, chunk: int | None) -> dict[str, str]:
        return self.folder.seal | {"space": self.space.digest, "part": self.path(chunk).stem}

    def write(self, chunk: int | None, fits: pa.Table, **extra: Any) -> None:
        """Of tasks that race, the first to write wins. Only a damaged file is replaced."""
        sound = self.review if chunk is None else partial(self.is_done, chunk)
        write_sealed(self.path(chunk), fits, self._seal(chunk), sound, **extra)

    def read(self, chunk: int, columns: Sequence[str] | None = None) -> pa.Table:
        fits = read_sealed(self.path(chunk), self._seal(chunk), columns)[0]
        if not np.array_equal(column(fits, "model"), self.models(chunk)):
            raise Damaged(self.path(chunk))
        return labelled(fits)

    def is_done(self, chunk: int) -> bool:
        try:
            self.read(chunk)
        except Damaged:
            return False
        return True

    def missing(self, among: Sequence[int] | None = None) -> list[int]:
        return [
            chunk for chunk in (self.chunks if among is None else among) if not self.is_done(chunk)
        ]

    def shard(self, index: int, count: int) -> range:
        return self.chunks[index - 1 :: count]

    def review(self) -> tuple[pa.Table, dict[str, Any]] | None:
        """The revised fits, and what was stored with them; None until the stage is closed."""
        try:
            fits, about = read_sealed(self.path(None), self._seal(None))
        except Damaged:
            return None
        return labelled(fits), about

    def fits(self, missing: Sequence[int] = ()) -> RevisedFits:
        review = self.review()
        return RevisedFits(
            StoredFits(self, sorted(set(self.chunks) - set(missing))), review[0] if review else None
        )


@dataclass(frozen=True)
class StoredFits:
    stage: Stage
    chunks: Sequence[int]
    _taken: list[pa.Table] = field(default_factory=list)

    def _read(self, chunk: int, columns: Sequence[str] | None) -> pa.Table:
        try:
            return self.stage.read(chunk, columns)
        except Damaged as damage:
            raise MlselError(
                f"{damage} is missing or damaged. `mlsel status` says how to fit it again."
            ) from None

    def scan(self) -> Iterator[pa.Table]:
        return iter(self._held) if self.stage.space.size <= _PART else self._parts()

    @cached_property
    def _held(self) -> list[pa.Table]:
        return list(self._parts())

    def _parts(self) -> Iterator[pa.Table]:
        part = self.stage.bounds // _PART + self.stage.fits_before // _PART_FITS
        for _, chunks in groupby(self.chunks, lambda chunk: part[chunk]):
            yield pa.concat_tables([self._read(chunk, SCORES) for chunk in chunks])

    def take(self, models: np.ndarray) -> pa.Table:
        """The largest request is kept, since a report asks for its models again and again."""
        if self._taken and np.isin(models, held := column(self._taken[0], "model")).all():
            return self._taken[0].take(np.searchsorted(held, models))
        homes = np.searchsorted(self.stage.bounds, models, side="right") - 1
        fits = join(
            [
                self._read(chunk, None).take(models[homes == chunk] - self.stage.bounds[chunk])
                for chunk in np.unique(homes)
            ]
        )
        self._taken[:] = [max([fits, *self._taken], key=len)]
        return fits
