"""The covariates that a scenario file gives for the years to come."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from mlsel.errors import InputError, located, quoted, suggestion
from mlsel.formulas.predictions import crossed
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.recapture.options import position_among
from mlsel.study.toml import Origin
from mlsel.tables.covariates import read_covariates
from mlsel.tables.extent import Extent
from mlsel.tables.options import TableOptions

from .keys import Scenarios

ByArea = dict[str, np.ndarray]  # each covariate (areas, years to come)


def by_area(data: StateSpace, rows: pd.DataFrame) -> ByArea:
    """From rows in order of area, and then of year."""
    return {name: rows[name].to_numpy().reshape(len(data.areas), -1) for name in data.covariates}


def from_table(data: StateSpace, path: Path, years: tuple[int, int]) -> tuple[ByArea, list[str]]:
    """With its cautions."""
    if data.covariates.empty:
        raise InputError("the run has no covariates. Remove `covariates`.")
    extent = Extent(years, data.settings.population.areas)
    rows, ledger = read_covariates(path, TableOptions(), extent, list(data.covariates))
    rows = crossed(area=data.areas, year=range(*years)).merge(rows, "left")
    return by_area(data, rows), list(ledger.cautions)


def of_scenario(
    data: StateSpace, keys: Scenarios, index: int, given: Mapping[str, np.ndarray], origin: Origin
) -> ByArea:
    """Those ``given``, with the values that the file and then the scenario set."""
    years, values = np.arange(*keys.population.years), dict(given)
    for holder, path in ((keys, ()), (keys.scenario[index], ("scenario", index))):
        for position, event in enumerate(holder.covariate):
            with located(origin.place(*path, "covariate", position)):
                if event.name not in (known := list(data.covariates)):
                    hint = suggestion(event.name, known) if known else "Remove this."
                    raise InputError(f"the run has no covariate {quoted(event.name)}. {hint}")
                first, last = event.years or years[[0, -1]]
                if first not in years:
                    raise InputError(
                        f"{first} is not among the survival years, {years[0]} to {years[-1]}. "
                        "Correct it, or widen `years` under [population]."
                    )
                cells = np.zeros((len(data.areas), len(years)), dtype=bool)
                areas = (
                    position_among(event.area, data.areas, "area") if event.area else slice(None)
                )
                cells[areas] = (first <= years) & (years <= last)
                values[event.name] = np.where(cells, event.value, values.get(event.name, np.nan))
    return values


def beyond_the_past(data: StateSpace, values: Mapping[str, np.ndarray]) -> list[str]:
    past = data.covariates
    return [
        f"The covariate {name} is set outside its past range, {past[name].min():g} to "
        f"{past[name].max():g}, where its effect is extrapolated."
        for name, own in values.items()
        if ((own < past[name].min()) | (own > past[name].max())).any()
    ]
