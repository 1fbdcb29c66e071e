"""After a search: no model may score below one nested in it, and contenders get extra starts."""

import tempfile
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa

from mlsel.fitting.fits import RevisedFits, Status, column, usable
from mlsel.fitting.fitter import Fitter

_BLOCK = 2**16
_KEPT_PARENTS = 2**14  # structures
_BELOW = 1e-7  # a shortfall that is more than rounding
Scrutinise = Callable[[pa.Table], pa.Table]


class Review:
    """Revises ``fits`` in place. Its one array of the size of the space is kept on disk."""

    def __init__(self, fitter: Fitter, fits: RevisedFits, scrutinise: Scrutinise) -> None:
        self.fitter, self.space, self.fits, self.scrutinise = fitter, fitter.space, fits, scrutinise
        with tempfile.TemporaryFile() as scratch:
            # NaN for a model that is not to be fitted, -inf for one that has no usable fit.
            self.loglik = np.memmap(scratch, dtype=float, mode="w+", shape=self.space.size)
        self.loglik[:] = np.nan
        self._coarser = lru_cache(1)(
            lambda first, count: self.space.groupings.coarser(first + np.arange(count))
        )
        self._parents = lru_cache(_KEPT_PARENTS)(self.space.parents)
        for part in fits.scan():
            self._note(part)

    def _note(self, fits: pa.Table) -> None:
        status = column(fits, "status")
        unusable = np.where(status == Status.OVER_MAX_K, np.nan, -np.inf)
        self.loglik[column(fits, "model")] = np.where(
            usable(status), column(fits, "loglik"), unusable
        )

    def _accept(self, fits: pa.Table) -> set[int]:
        """The structures in which a model rose."""
        models = column(fits, "model")
        before = self.loglik[models].copy()
        self.fits.revise(fits)
        self._note(fits)
        return set(self.space.structure_of(models[self.loglik[models] > before]).tolist())

    def check(self, models: np.ndarray) -> None:
        """Scrutinise the models, and pass on what they gain to those that they are nested in."""
        self.mend(self._accept(self.scrutinise(self.fits.take(models))))

    def mend(self, risen: set[int] | None = None) -> None:
        """Restart each model below a nested one; only near ``risen`` structures, if given."""
        tried: dict[int, float] = {}
        while risen is None or risen:
            rose: set[int] = set()
            for index in range(len(self.space.masks)):
                if risen is None or any(
                    near in risen or near in rose for near in (index, *self._parents(index))
                ):
                    for models, better in self._shortfalls(index):
                        fresh = np.array(
                            [
                                tried.get(m, -np.inf) < self.loglik[b]
                                for m, b in zip(models, better, strict=True)
                            ]
                        )
                        tried.update(zip(models, self.loglik[better], strict=True))
                        if fresh.any():
                            rose |= self._restart(models[fresh], better[fresh])
            risen = rose

    def _restart(self, models: np.ndarray, better: np.ndarray) -> set[int]:
        distinct, repeat = np.unique(better, return_inverse=True)
        return self._accept(
            self.fitter.restart(self.fits.take(models), self.fits.take(distinct).take(repeat))
        )

    def _shortfalls(self, index: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Models of the structure that score below a nested model, each with the best such."""
        first, stop = self.space.first[index : index + 2]
        if not self.space.grouped[index]:  # one model, and most often no shortfall
            simpler = self.loglik[self.space.first[self._parents(index)]].tolist()
            level = self.loglik[first] + _BELOW
            if not any(own > level for own in simpler):
                return
        for start in range(first, stop, _BLOCK):
            block = np.arange(start, min(start + _BLOCK, stop))
            coarser = (
                self._coarser(start - first, len(block)) if self.space.grouped[index] else None
            )
            rows, nested = self.space.nested_pairs(index, block, coarser)
            short = np.flatnonzero(self.loglik[nested] > self.loglik[block[rows]] + _BELOW)
            if len(short):
                short = short[np.argsort(-self.loglik[nested[short]], kind="stable")]
                found, best = np.unique(block[rows[short]], return_index=True)
                yield found, nested[short[best]]
