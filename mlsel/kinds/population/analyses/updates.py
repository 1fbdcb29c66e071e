"""A run with more years, beside an earlier run of the same population."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.rate_tables import RELATIVE
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.runs.analysis import Analysis

from .forecast.stochastic import why_no_forecast
from .hindcasts import hindcast


def comparable(
    tables: Mapping[str, pd.DataFrame], new: CarcassCount, old: CarcassCount
) -> dict[str, pd.DataFrame]:
    """Without what is measured from other years, and without a stage that has other ages."""
    unlike = ["changes", "cause_changes"] * (new.years != old.years)
    unlike += [RELATIVE] * (new.years[0] != old.years[0])
    ours, theirs = (
        {
            name: set(own.ages[held])
            for name, held in zip(own.stages, own.stage_ages.T > 0, strict=True)
        }
        for own in (new, old)
    )
    other = [name for name, ages in ours.items() if theirs.get(name, ages) != ages]
    return {
        name: table[~table["stage"].isin(other)] if "stage" in table else table
        for name, table in tables.items()
        if name not in unlike
    }


def why_not_foreseen(earlier: Analysis, new: CarcassCount) -> str:
    """Blank if the earlier run can forecast some of the new counts."""
    if why := why_no_forecast(earlier):
        return f"In the old run, {why}"
    old = earlier.likelihood
    assert isinstance(old, StateSpace)
    if not isinstance(new, StateSpace):
        return "The new run has no [process]."
    if not (new.counts and old.counts):
        return "One of the runs has no counts."
    known = np.isin(np.array(new.counts.names)[new.counts.measure], old.counts.names)
    if not (known & (new.years[0] + new.counts.exact_times > old.years.stop)).any():
        return (
            f"No series of the old run has a count after {old.years.stop}. A series must keep its "
            "name, so give its table the same `name` in both runs."
        )
    alike = {
        "first year": new.years[0] == old.years[0],
        "areas, or the order of those": list(new.areas) == list(old.areas),
        "classes": new.frame.classes.cells.equals(old.frame.classes.cells),
        "removals, seasons or other rates": set(new.model.rates) == set(old.model.rates),
        "covariates": set(old.covariates) <= set(new.covariates),
    }
    differences = [what for what, same in alike.items() if not same]
    return f"The runs differ in their {differences[0]}." if differences else ""


def foreseen(earlier: Analysis, new: CarcassCount) -> pd.DataFrame:
    assert earlier.sampled and isinstance(new, StateSpace)
    return hindcast(new, earlier.sampled)
