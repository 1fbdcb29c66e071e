"""The forecast that every report makes, and what any forecast assumes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from mlsel.errors import listing
from mlsel.kinds.population.futures import TAILS, Futures
from mlsel.kinds.population.state_space import StateSpace
from mlsel.report.presenter import Plot, Section
from mlsel.report.wording import percent
from mlsel.runs.analysis import Analysis

_YEARS, _FUTURES = 10, 2000  # as many as `mlsel forecast` has, so that the two agree


def why_no_forecast(analysis: Analysis) -> str:
    """Blank if the run can give one."""
    if not isinstance(data := analysis.likelihood, StateSpace):
        return (
            "the paper's model has no good and bad years, and so no forecast of risk. Add "
            "[process] to the study, and run it in a new folder."
        )
    if not analysis.sampled:
        return (
            "a forecast needs the draws of the exact method. Remove `method` from [process], and "
            '`c_hat` and variance = "original" from [selection].'
        )
    last = {"abundance": data.years.stop, "typical_survival": data.years[-1]}
    for name, year in last.items():
        table = analysis.averaged.get(name)
        if table is None or table.loc[table["year"] == year, "estimate"].isna().any():
            return (
                f"the data do not determine {name.split('_')[-1]} in {year}, from which a "
                "forecast starts. Add counts up to then, or end the study's `years` at the last "
                "count."
            )
    return ""


def assumptions(futures: Futures) -> str:
    data, given = futures.data, futures.given
    year = data.years[given.year]
    trend = (
        f"Any fitted trend continues in a straight line from {year}."
        if given.continued
        else f"Any fitted trend is held at its level of {year}."
    )
    covariates = (
        " Each year's covariates are those of a past year, chosen at random."
        if given.covariates is None
        else " Covariates follow the table that was given."
    )
    removals = " No animals are removed, unless a scenario says so." * bool(data.settings.removals)
    unlimited = " The run has no density dependence to limit growth." * (not data.has_density)
    return (
        "The bands allow for uncertainty about the model and its parameters, and for "
        f"environmental and demographic stochasticity. {trend}"
        f"{covariates * (not data.covariates.empty)}{removals}{unlimited}"
    )


def simulated_chance(share: float) -> str:
    """What happened in no future, or in all, is still not certain."""
    return percent(float(np.clip(share, 1e-9, 1 - 1e-9)))


def local_falls(areas: Sequence[str], sizes: np.ndarray) -> str:
    """What a total can hide, from sizes (futures, censuses, areas, 2)."""
    first, last = np.median(sizes[:, [0, -1]].sum(axis=3), axis=0)
    risks = (sizes[..., 0] == 0).any(axis=1).mean(axis=0)
    if len(areas) == 1 or not (fell := np.flatnonzero((last < first / 2) | (risks > 0.05))).size:
        return ""
    return (
        f" In area{'s' * (len(fell) > 1)} {listing(areas[i] for i in fell.tolist())}, the median "
        f"forecast goes from {first[fell].sum():,.0f} to {last[fell].sum():,.0f} animals, and the "
        f"chance of local extinction is {simulated_chance(risks[fell].max())}"
        f"{' in the worst of them' * (len(fell) > 1)}."
    )


def forecast_section(analysis: Analysis) -> list[Section]:
    from .figures.forecasts import fans

    if why_no_forecast(analysis):
        return []
    assert analysis.sampled
    futures = Futures.of(analysis.sampled, _FUTURES, seed=1)
    sizes, first = futures.sizes(_YEARS), futures.data.years.stop
    totals = sizes.sum(axis=(2, 3))
    median, lower, upper = np.quantile(totals, [0.5, *TAILS], axis=0)
    rows = pd.DataFrame({"total": median, "lower": lower, "upper": upper})
    rows = rows.assign(scenario="", year=range(first, first + _YEARS + 1))
    caption = (
        f"The probability of fewer animals in {first + _YEARS} than in {first} is "
        f"{simulated_chance((totals[:, -1] < totals[:, 0]).mean())}."
        f"{local_falls(futures.data.areas, sizes)} {assumptions(futures)} For risks and "
        "longer forecasts, use `mlsel forecast`."
    )
    past = futures.fitted_totals(list(range(len(futures.data.areas))))
    return [Section("Forecast", [Plot("forecast", caption, partial(fans, past, rows, None))])]
