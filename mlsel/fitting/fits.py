"""Fits, as Arrow tables with a row for each model: the form in which they are passed and stored."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Protocol

import numpy as np
import pyarrow as pa

from mlsel.errors import InputError, quoted


class Status(IntEnum):
    OK = 0
    BOUNDARY = 1
    SINGULAR = 2
    NOT_CONVERGED = 3
    FAILED = 4
    OVER_MAX_K = 5  # numbered, but no part of the space

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ")


def usable(status: np.ndarray) -> np.ndarray:
    return status <= Status.SINGULAR


APART = "\x1f"
SCHEMA = pa.schema(
    {
        "model": pa.int64(),
        "k": pa.int32(),
        "loglik": pa.float64(),
        "status": pa.int8(),
        "checked": pa.bool_(),  # whether it has had its extra starts and its Hessian examined
        "position": pa.int32(),  # the best of its break positions
        "unsettled": pa.int32(),  # break positions that failed or did not converge
        "params": pa.list_(pa.float64()),
        "profile": pa.list_(pa.float64()),  # the log-likelihood at each break position
        "error": pa.string(),
        "labels": pa.dictionary(pa.int32(), pa.string()),  # of the parameters, joined by APART
    }
)
SCORES = ("model", "k", "loglik", "status", "checked", "position", "unsettled", "profile")


def pack_fits(
    models: np.ndarray,
    k: np.ndarray,
    status: np.ndarray,
    position: np.ndarray,
    loglik: np.ndarray,
    params: np.ndarray,
    widths: np.ndarray,
    profile: np.ndarray,
    labels: Sequence[Sequence[str]],
    checked: bool = False,
    error: str | None = None,
) -> pa.Table:
    """``labels`` names the parameters of each model, or once for all."""
    count, joined = len(models), pa.array([APART.join(own) for own in labels], pa.string())
    columns = {
        "model": models,
        "k": k.astype(np.int32),
        "loglik": loglik,
        "status": status.astype(np.int8),
        "checked": np.full(count, checked),
        "position": position.astype(np.int32),
        "unsettled": np.isnan(profile).sum(axis=1).astype(np.int32),
        "params": _ragged(params, widths),
        "profile": _ragged(profile, np.full(count, profile.shape[1])),
        "error": pa.repeat(pa.scalar(error, pa.string()), count),
        "labels": joined.dictionary_encode().take(np.arange(count) % len(joined)),
    }
    return pa.table(columns, schema=SCHEMA)


def unfitted(models: np.ndarray, status: Status, error: str | None = None) -> pa.Table:
    zeros, nothing = np.zeros(len(models), dtype=int), np.zeros((len(models), 0))
    return pack_fits(
        models,
        zeros,
        zeros + status,
        zeros,
        zeros + np.nan,
        nothing,
        zeros,
        nothing,
        [()],
        True,
        error,
    )


def _ragged(rows: np.ndarray, widths: np.ndarray) -> pa.Array:
    offsets = np.concatenate([[0], np.cumsum(widths)]).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, rows[np.arange(rows.shape[1]) < widths[:, None]])


def column(fits: pa.Table, name: str) -> np.ndarray:
    return fits[name].to_numpy()


def rows_of(fits: pa.Table, name: str, width: int, fill: float = 0.0) -> np.ndarray:
    """A list column as a matrix, with short rows filled."""
    lists = fits[name].combine_chunks()
    rows = np.full((len(fits), width), fill)
    rows[np.arange(width) < np.diff(lists.offsets.to_numpy())[:, None]] = lists.flatten().to_numpy()
    return rows


def mean_over_positions(fits: pa.Table, tempering: float = 1.0) -> np.ndarray:
    """Each model's log-likelihood, with the likelihood averaged over its break positions."""
    profiles, best = fits["profile"].combine_chunks(), column(fits, "loglik")
    counts = np.diff(profiles.offsets.to_numpy())
    behind = np.append(profiles.flatten().to_numpy() - np.repeat(best, counts), -np.inf)
    likely = np.exp(np.minimum(np.fmax(behind / tempering, -700), 0))  # fmax passes over NaN
    total = np.add.reduceat(likely, np.cumsum(counts) - counts) * (counts > 0)
    return best + tempering * np.log(np.maximum(total, 1) / np.maximum(counts, 1))


def params_of(fits: pa.Table, names: Sequence[str]) -> np.ndarray:
    """(fits, names) stored parameters, joined on their labels; 0 for those that a fit lacks."""
    labels = fits["labels"].combine_chunks()
    widths = np.diff(fits["params"].combine_chunks().offsets.to_numpy())
    stored = rows_of(fits, "params", max(widths.max(initial=0), len(names)))
    params, codes = stored[:, : len(names)].copy(), labels.indices.fill_null(-1).to_numpy()
    for code in np.unique(codes[codes >= 0]).tolist():
        rows = codes == code
        own = labels.dictionary[code].as_py().split(APART)[: widths[rows].max()]
        if own != list(names[: len(own)]):
            if unknown := [label for label in own if label not in names]:
                raise InputError(
                    f"A stored fit has the parameter {quoted(unknown[0])}, which its model lacks, "
                    "so it came from another run. Delete the folder's fits, and run it again."
                )
            params[rows] = 0
            params[np.ix_(rows, [names.index(label) for label in own])] = stored[rows, : len(own)]
    return params


def labelled(fits: pa.Table) -> pa.Table:
    """Fits of format 1 have no labels, and their parameters stand in their model's own order."""
    if "labels" in fits.column_names or "params" not in fits.column_names:
        return fits
    return fits.append_column("labels", pa.nulls(len(fits), SCHEMA.field("labels").type))


def join(parts: Sequence[pa.Table]) -> pa.Table:
    """In order of model number. Where a model is in several parts, the last one stands."""
    fits = pa.concat_tables(parts) if parts else SCHEMA.empty_table()
    if (np.diff(column(fits, "model")) > 0).all():
        return fits.combine_chunks()
    last = np.unique(column(fits, "model")[::-1], return_index=True)[1]
    return fits.take(len(fits) - 1 - last)


class FitSource(Protocol):
    """Stored fits, too many to hold at once."""

    def scan(self) -> Iterator[pa.Table]:
        """The SCORES of every model, in order, a part at a time."""

    def take(self, models: np.ndarray) -> pa.Table:
        """Whole rows, for distinct model numbers in rising order."""


class HeldFits:
    """In memory, and in order of model."""

    def __init__(self, fits: pa.Table) -> None:
        self.fits = fits

    def scan(self) -> Iterator[pa.Table]:
        yield self.fits.select(SCORES)

    def take(self, models: np.ndarray) -> pa.Table:
        return self.fits.take(np.searchsorted(column(self.fits, "model"), models))


class RevisedFits:
    """Stored fits, which never change, under the revisions that review has made to them."""

    def __init__(self, source: FitSource, revisions: pa.Table | None = None) -> None:
        self.source = source
        self.revisions = SCHEMA.empty_table() if revisions is None else revisions

    def revise(self, fits: pa.Table) -> None:
        self.revisions = join([self.revisions, fits])

    def _over(self, fits: pa.Table) -> pa.Table:
        if not len(fits):
            return fits
        models, revised = column(fits, "model"), column(self.revisions, "model")
        near = np.arange(*np.searchsorted(revised, [models[0], models[-1] + 1]))
        rows = near[np.isin(revised[near], models)]
        return (
            join([fits, self.revisions.select(fits.column_names).take(rows)]) if len(rows) else fits
        )

    def scan(self) -> Iterator[pa.Table]:
        return map(self._over, self.source.scan())

    def take(self, models: np.ndarray) -> pa.Table:
        if np.isin(models, revised := column(self.revisions, "model")).all():
            return self.revisions.take(np.searchsorted(revised, models))
        return self._over(self.source.take(models))
