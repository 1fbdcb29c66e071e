"""The forecast that every report makes, and what any forecast assumes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mlsel.errors import listing
from mlsel.kinds.population.analyses.forecast.futures import RECENT_YEARS, Futures
from mlsel.kinds.population.analyses.forecast.outlook import Outlook
from mlsel.kinds.population.analyses.forecast.stochastic import Forecast
from mlsel.report.presenter import Plot, Section
from mlsel.report.wording import percent

_RARELY = 0.05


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
    if given.hunted:
        recent = min(RECENT_YEARS, len(data.years))
        removals = f" Each class is harvested at its mean hazard of the last {recent} years."
    density = (
        " Rates follow density within the range that was fitted, and get no better beyond it."
        if data.has_density
        else " The run has no density dependence to limit growth."
    )
    chance = (
        f"environmental stochasticity. Sizes are relative to {data.years[0]}, since nothing says "
        "how many animals there are; so the luck of a small population is left out."
        if data.model.relative
        else "environmental and demographic stochasticity."
    )
    return (
        "The bands allow for uncertainty about the model and its parameters, and for "
        f"{chance} {trend}"
        f"{covariates * (not data.covariates.empty)}{removals}{density}"
    )


def size_label(outlook: Outlook) -> str:
    return f"Size, relative to {outlook.relative_to}" if outlook.relative_to else "Animals"


def simulated_chance(share: float) -> str:
    """What happened in no future, or in all, is still not certain."""
    return percent(float(np.clip(share, 1e-9, 1 - 1e-9)))


def caveats(areas: Sequence[str], outlook: Outlook) -> str:
    """What a total can hide."""
    return _local_falls(areas, outlook) + _unseen_density(outlook)


def _local_falls(areas: Sequence[str], outlook: Outlook) -> str:
    table = outlook.by_area(areas).groupby("area", sort=False)
    first, last = table.first(), table.last()
    fell = last.index[(last["total"] < first["total"] / 2) | (last["p_extinct"] > _RARELY)]
    if len(areas) == 1 or fell.empty:
        return ""
    return (
        f" In area{'s' * (len(fell) > 1)} {listing(fell)}, the median forecast goes from "
        f"{first['total'][fell].sum():,.0f} to {last['total'][fell].sum():,.0f} animals, and the "
        f"chance of local extinction is {simulated_chance(last['p_extinct'][fell].max())}"
        f"{' in the worst of them' * (len(fell) > 1)}."
    )


def _unseen_density(outlook: Outlook) -> str:
    share, year = outlook.left_fitted_density()
    return (
        f" Density left the range that was fitted in {simulated_chance(share)} of the futures, "
        f"typically by {year}, so those rest on an assumption and not on the data."
    ) * (share > _RARELY)


def forecast_section(forecast: Forecast) -> Section:
    from .figures.forecasts import fans

    (outlook,) = forecast.outlooks
    rows, years = outlook.trajectory().assign(scenario=""), outlook.censuses
    lead = "If the recent harvest rate goes on, the" if forecast.futures.given.hunted else "The"
    caption = (
        f"{lead} probability of fewer animals in {years[-1]} than in {years[0]} is "
        f"{simulated_chance(rows['p_decline'].iloc[-1])}.{caveats(forecast.areas, outlook)} "
        f"{assumptions(forecast.futures)} For risks and longer forecasts, use `mlsel forecast`."
    )
    return Section(
        "Forecast",
        [Plot("forecast", caption, partial(fans, forecast.past, rows, None, size_label(outlook)))],
    )
