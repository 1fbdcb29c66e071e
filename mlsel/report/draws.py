"""A run's draws, in the shapes that other programs read."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing, quoted, suggestion
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.drawn_coefficients import coefficient_draws
from mlsel.inference.sampling import Sampled
from mlsel.runs.files import replacing

from .csv_files import write_csv
from .presenter import Presenter

COEFFICIENTS = "coefficients"
_MOST_NUMBERS = 100_000_000
_NO_SEPARATORS = str.maketrans(",[]", ";()")  # R's posterior splits a name at these
_log = logging.getLogger("mlsel")


@dataclass(frozen=True)
class DrawnTables:
    presenter: Presenter

    @cached_property
    def _sampled(self) -> Sampled:
        if (sampled := self.presenter.analysis.sampled) is None:
            raise InputError(
                "These averages come from the delta method, and have no draws. Those need "
                '[process] with method = "exact", no `c_hat`, and the revised variance.'
            )
        return sampled

    @cached_property
    def _shape(self) -> tuple[int, int]:
        posterior = self._sampled.posterior
        return posterior.chains, len(posterior.params) // posterior.chains

    def _chosen(self, names: Sequence[str] | None) -> list[str]:
        every = [*self._sampled.quantities, *self.presenter.own_draws, COEFFICIENTS]
        names = [names] if isinstance(names, str) else list(dict.fromkeys(names or every))
        for name in (name for name in names if name not in every):
            raise InputError(f"There is no table {quoted(name)}. {suggestion(name, every)}")
        sizes = {k: len(own.rows) for k, own in self._sampled.quantities.items() if k in names}
        if len(names) > 1 and sum(sizes.values()) * np.prod(self._shape) > _MOST_NUMBERS:
            raise InputError(
                f"These tables have {sum(sizes.values()):,} rows, which is too many to draw at "
                "once. Choose some with --table, from: "
                f"{listing(sorted(sizes, key=sizes.__getitem__))}."
            )
        return names

    def _table(self, name: str) -> tuple[pd.DataFrame, np.ndarray]:
        """Its labels, and (draws, rows). A row that the report leaves blank is NaN.

        A row that it gives as exactly 0, such as the size of an extinct population, is 0.
        """
        if name in self._sampled.quantities:
            values = self._sampled.values(FittedModel.estimates, name)
            values[:, self._sampled.model.blank(name)] = np.nan
            reported = self.presenter.analysis.averaged[name]
            values[:, (reported[["estimate", "se"]] == 0).all(axis=1)] = 0
            return self._sampled.quantities[name].rows, values
        own = (
            coefficient_draws(self._sampled, self.presenter.analysis.workers)
            if name == COEFFICIENTS
            else self.presenter.own_draws[name]
        )
        return pd.DataFrame({own.columns.name: own.columns}), own.to_numpy()

    def long(self, name: str) -> pd.DataFrame:
        rows, values = self._table(*self._chosen([name]))
        chain, draw = np.indices(self._shape).reshape(2, -1) + 1
        table = rows.iloc[np.repeat(np.arange(len(rows)), len(values))].reset_index(drop=True)
        return table.assign(
            chain=np.tile(chain, len(rows)), draw=np.tile(draw, len(rows)), value=values.T.ravel()
        )

    def wide(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """As in R's posterior package: a row for each draw, and a column for each quantity."""
        chain, iteration = np.indices(self._shape).reshape(2, -1) + 1
        draw = np.arange(len(chain)) + 1
        parts = [pd.DataFrame({".chain": chain, ".iteration": iteration, ".draw": draw})]
        for name in self._chosen(names):
            rows, values = self._table(name)
            labels = rows.astype(str).map(lambda text: text.translate(_NO_SEPARATORS)).to_numpy()
            table = pd.DataFrame(values, columns=[f"{name}[{','.join(row)}]" for row in labels])
            parts.append(table.dropna(axis=1, how="all"))
            if blank := table.shape[1] - parts[-1].shape[1]:
                _log.warning("%d blank rows of %s are left out.", blank, name)
        return pd.concat(parts, axis=1)

    def write(self, path: Path, names: Sequence[str] | None = None) -> pd.DataFrame:
        if (kind := path.suffix.lower()) not in (".csv", ".parquet"):
            raise InputError(f"{path} must end in .csv or .parquet. Choose another name.")
        table = self.wide(names)
        if kind == ".csv":
            write_csv(path, table)
        else:
            with replacing(path) as private:
                table.to_parquet(private, index=False, use_dictionary=False)
        return table

    def for_arviz(self, names: Sequence[str] | None = None) -> Any:
        """Each table has dimensions of its own, since their years and classes differ."""
        try:
            import arviz
            import xarray
        except ImportError:
            raise InputError("This needs ArviZ. Install mlsel with its `arviz` extra.") from None
        variables = {}
        for name in self._chosen(names):
            rows, values = self._table(name)
            codes, levels = zip(*(pd.factorize(rows[label]) for label in rows), strict=True)
            grid = np.full((len(values), *map(len, levels)), np.nan)
            grid[:, *codes] = values
            axes = dict(
                zip(("chain", "draw"), (1 + np.arange(n) for n in self._shape), strict=True)
            )
            axes |= {
                f"{name}_{k}": np.array(list(own)) for k, own in zip(rows, levels, strict=True)
            }
            variables[name] = xarray.DataArray(grid.reshape(*self._shape, *grid.shape[1:]), axes)
        tree = xarray.DataTree.from_dict({"posterior": xarray.Dataset(variables)})
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
