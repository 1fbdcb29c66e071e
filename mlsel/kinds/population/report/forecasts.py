"""The forecast that every report makes, and what any forecast assumes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from mlsel.errors import counted, listing
from mlsel.kinds.population.analyses.forecast.fading import Fading
from mlsel.kinds.population.analyses.forecast.future_formulas import of_periods
from mlsel.kinds.population.analyses.forecast.futures import RECENT_YEARS, Futures
from mlsel.kinds.population.analyses.forecast.outlook import Outlook
from mlsel.kinds.population.analyses.forecast.stochastic import Forecast
from mlsel.report.presenter import Plot, Section
from mlsel.report.wording import joined, percent

_RARELY = 0.05


def _faded(fading: Fading, year: int) -> str:
    grows, falls = ((fading.lift != 0) & (sign * fading.growth > 0) for sign in (1, -1))
    sentences = []
    often = _RARELY * np.count_nonzero(fading.lift)
    if grows.sum() > often:
        first, fifth = (percent(float(fading.left(step)[grows].mean())) for step in (0, 4))
        sentences.append(
            f"Any growth of {year} fades as fast as the past suggests: on average, {first} of it "
            f"is left in the first year and {fifth} in the fifth."
        )
    if falls.sum() > often:
        which = f"Any decline of {year}"
        if fading.harvested.any():
            which = f"The decline that the harvest explains in {year} is not shrunk. Any other"
        sentences.append(
            f"{which} lasts, at {percent(float(fading.kept[falls].mean()))} of its fitted rate, "
            "since the rest may be chance."
        )
    return " ".join(sentences)


def assumptions(futures: Futures) -> str:
    data, given = futures.data, futures.given
    year = data.years[given.year]
    trend = (
        f"Any fitted trend continues in a straight line from {year}."
        if given.trend == "continue"
        else f"Any fitted trend is held at its level of {year}."
    )
    if given.trend == "fade" and futures.fading.lift.any():
        trend = _faded(futures.fading, year) + " Models with density do neither." * data.has_density
    trend += " Each year has the good or bad luck of a past one, so none is worse than the worst."
    held = [name for name in of_periods(data) if name not in given.covariates]
    drawn = [name for name in data.covariates if name not in (*held, *given.covariates)]
    covariates = "".join(
        f" Unless a scenario sets {'them' if names[1:] else 'it'}, {joined(names)} {what}."
        for names, what in (
            (list(given.covariates), "will follow the table that was given"),
            (held, f"will stay as in {year}, as suits the marker of a period"),
            (drawn, "will be as in a past year, chosen at random"),
        )
        if names
    )
    if futures.has_annual_terms and not given.chosen_year:
        trend += ' Where time is "annual", each year has that past year\'s value too.'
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
        f"{covariates}{removals}{density}"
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
    what = "the sum of their medians" if len(fell) > 1 else "the median forecast"
    return (
        f" In area{'s' * (len(fell) > 1)} {listing(fell)}, {what} goes from "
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


def record_of(record: pd.DataFrame) -> tuple[str, bool]:
    """In words, and whether the forecasts did worse than "no change"."""
    if record.empty:
        return "There are too few counts in a series to say how well this model forecasts.", False
    ratio = record["score"].sum() / record["no_change_score"].sum()
    return (
        f"In forecasting {counted(len(record), 'past count')} one step ahead, from the earlier "
        f"counts alone, this model had {ratio:.2f} times the error of saying “no change” (by the "
        f"CRPS of the log count), so it did {'worse' if ratio > 1 else 'better'}.",
        bool(ratio > 1),
    )


def total_past(forecast: Forecast) -> pd.DataFrame:
    return forecast.past[forecast.past["area"] == ""]


def area_plots(forecast: Forecast, by_area: pd.DataFrame) -> list[Plot]:
    from .figures.forecasts import fans_by_area

    caption = "Each area's fitted population and its forecast, with 95% bands."
    if len(forecast.outlooks) > 1:
        caption += " Only the first scenario's band is drawn, and areas.csv has the others."
    draw = partial(fans_by_area, forecast.past, by_area, size_label(forecast.outlooks[0]))
    return [Plot("areas", caption, draw)] * (len(forecast.areas) > 1)


def forecast_section(forecast: Forecast, record: pd.DataFrame) -> Section:
    from .figures.forecasts import fans

    (outlook,) = forecast.outlooks
    rows, years = outlook.trajectory().assign(scenario=""), outlook.censuses
    lead = "If the recent harvest rate goes on, the" if forecast.futures.given.hunted else "The"
    caption = (
        f"{lead} probability of fewer animals in {years[-1]} than in {years[0]} is "
        f"{simulated_chance(rows['p_decline'].iloc[-1])}.{caveats(forecast.areas, outlook)} "
        f"{record_of(record)[0]} {assumptions(forecast.futures)} {' '.join(forecast.cautions)} For "
        "risks and longer forecasts, use `mlsel forecast`."
    )
    return Section(
        "Forecast",
        [
            Plot(
                "forecast",
                caption,
                partial(fans, total_past(forecast), rows, None, size_label(outlook)),
            )
        ],
    )
