"""Classifications, outside estimates and minimum counts, each against the fit."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.sources.composition import Composition
from mlsel.kinds.population.sources.estimates import Estimates
from mlsel.kinds.population.sources.minimum_counts import MinimumCounts
from mlsel.kinds.population.sources.source import Source
from mlsel.report.checks import CLEAR, Check

CHECKED = Composition, Estimates, MinimumCounts
_SHORTFALL = 0.05  # of a minimum count
_LARGE_MISS = np.log(1.15)


def against_fit(source: Source, rows: pd.DataFrame) -> Check:
    """``rows`` are its residuals."""
    words = source.name.replace("_", " ")
    name = f"{words.capitalize()} against the fit"
    if isinstance(source, Composition):
        return _of_classes(name, words, rows)
    if isinstance(source, MinimumCounts):
        row = rows.loc[(rows["observed"] / rows["expected"]).idxmax()]
        said = (
            f"{row['observed']:,.0f} animals were counted{_where(row, rows)}, where the fit has "
            f"{row['expected']:,.0f}."
        )
        advice = "Check that count, and the share of the animals that the other counts detect."
        failed = row["expected"] < (1 - _SHORTFALL) * row["observed"]
        return Check.judged(name, failed, f"At the closest, {said}", f"At least {said} {advice}")
    row = rows.loc[rows["residual"].abs().idxmax()]
    said = (
        f"The estimate of {row['observed']:.4g}{_where(row, rows)} lies {abs(row['residual']):.1f} "
        f"standard errors from the fit, {row['expected']:.4g}."
    )
    advice = "Check its units and its standard error, and whom it covers."
    return Check.judged(
        name, abs(row["residual"]) > CLEAR + 1, f"At the worst: {said}", f"{said} {advice}"
    )


def _where(row: pd.Series, rows: pd.DataFrame) -> str:
    area = f" in area {row['area']}" * (rows["area"].nunique() > 1)
    return area + (" for all years" if pd.isna(row["year"]) else f" in {row['year']}")


def _of_classes(name: str, words: str, rows: pd.DataFrame) -> Check:
    """A miss to one side, which the fitted overdispersion would hide."""
    misses = rows.assign(miss=rows["observed"] - rows["expected"]).groupby("class")
    sums = misses[["observed", "expected", "miss"]].sum()
    error = np.sqrt(np.maximum((misses["miss"].var() * misses.size()).fillna(0), sums["expected"]))
    ratio = np.log((sums["observed"] + 0.5) / (sums["expected"] + 0.5))
    excess = np.minimum(abs(sums["miss"]) / error / CLEAR, abs(ratio) / _LARGE_MISS)
    worst = sums.loc[excess.idxmax()]
    said = (
        f"the surveys ({words}) had {worst['observed']:,.0f} in the class “{worst.name}”, "
        f"where the fit expects {worst['expected']:,.0f}."
    )
    advice = (
        "Let survival differ by sex or age, as with `sex` or `(age >= 1)` in its formula, or that "
        "class may be seen more or less often than the rest."
    )
    return Check.judged(name, excess.max() > 1, f"At the worst, {said}", f"In all, {said} {advice}")
