"""The counts against the fit: first on their own scale, and then by their residuals."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.sources.counts import Counts
from mlsel.report.checks import CLEAR, Check

_GROSS = 4.0  # real counts have longer tails than the normal, and a slip of the pen longer still
_LARGE_MISS, _AREA_MISS = np.log(1.25), np.log(2)
_USUAL_SCATTER, _ITS_WEIGHT = 0.3, 2  # on the log scale, and in counts; few counts show none
_SPIKE = 3.0  # times its neighbours


def _log(numbers: pd.Series) -> np.ndarray:
    return np.log(numbers.to_numpy(float).clip(0) + 0.5)


def _count(row: pd.Series, counts: Counts) -> str:
    where = f" in area {row['area']}" * (len(counts.frame.areas) > 1)
    return f"{row['observed']:,.10g}{where} in {row['year']}"


def _detrended(rows: pd.DataFrame, values: np.ndarray) -> tuple[float, int]:
    """The sum of squares about each area's straight line, and its freedom."""
    squares, freedom = 0.0, 0
    for own in rows.groupby("area", sort=False).indices.values():
        if len(own) > 1:
            x, y = (v - v.mean() for v in (rows["year"].to_numpy(float)[own], values[own]))
            squares, freedom = squares + y @ y - (x @ y) ** 2 / (x @ x), freedom + len(own) - 2
    return max(squares, 0), freedom


def against_fit(counts: Counts, rows: pd.DataFrame, cause: str = "") -> Check:
    """One column's misses, beside the scatter that the counts have whatever the model.

    A fitted variance or rho grows with the miss, and so cannot be its yardstick.
    """
    if spike := _spike(rows):  # it is named elsewhere, and here would pass for scatter
        rows = rows.drop(index=spike[0].name)
    measure, observed = rows["measure"].iloc[0], _log(rows["observed"])
    misses = observed - _log(rows["expected"])
    squares, freedom = _detrended(rows, observed)
    if rows["se"].notna().all():
        given = np.log1p((rows["se"] / (rows["observed"].clip(0) + 0.5)) ** 2).mean()
        scatter = np.sqrt(max(given, squares / max(freedom, 1)))
    else:
        scatter = _scatter(squares, freedom)
    miss, worst = np.sqrt(np.mean(misses**2)), rows.iloc[int(np.abs(misses).argmax())]
    return Check.judged(
        f"Counts against the fit, {measure}",
        miss > max(_LARGE_MISS, 2 * scatter),
        f"On the log scale, the counts lie {miss:.2f} from the fit; their own scatter is "
        f"{scatter:.2f}.",
        f"The fit misses the {measure} counts: it expects {_animals(worst['expected'])} where the "
        f"count was {_count(worst, counts)}, and is typically out by a factor of "
        f"{np.exp(miss):.3g}. {cause}".rstrip(),
        fatal=True,
    )


def by_area(rows: pd.DataFrame, sizes_fitted: bool) -> Check:
    """An area that lies to one side of the fit throughout, which the others would drown."""
    measure, misses = rows["measure"].iloc[0], _log(rows["observed"]) - _log(rows["expected"])
    areas = pd.Series(misses).groupby(rows["area"].to_numpy()).agg(["median", "size"])
    squares, freedom = _detrended(rows, _log(rows["observed"]))
    chance = CLEAR * _scatter(squares, freedom) * np.sqrt(np.pi / 2 / areas["size"])
    excess = areas["median"].abs() / np.maximum(chance, _AREA_MISS)
    area = excess.idxmax()
    said = (
        f"{measure} counts of area {area} are typically {np.exp(areas['median'][area]):.2f} times "
        "what the fit expects"
    )
    return Check.judged(
        f"Counts against the fit by area, {measure}",
        excess.max() > 1,
        f"At the worst, the {said}.",
        f"The {said}, so its rates cannot be trusted. Most likely animals moved: merge it with a "
        "neighbour by `recode`."
        + ' Or its first census is wrong: add initial = "estimated".'
        * (not sizes_fitted),
    )


def _scatter(squares: float, freedom: int) -> float:
    return float(np.sqrt((squares + _ITS_WEIGHT * _USUAL_SCATTER**2) / (freedom + _ITS_WEIGHT)))


def _animals(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"


def forecasts(counts: Counts, path: Trajectory) -> pd.DataFrame:
    """The residuals, with what the model and any carried-over error made of each count."""
    foreseen = counts.transformed - counts.errors(path).innovations
    return counts.residuals(path).assign(
        forecast=np.exp(foreseen) if counts.lognormal else foreseen
    )


def correlation(rows: pd.DataFrame, remedy: str) -> Check:
    measure = rows["measure"].iloc[0]
    name, known = f"Lag-1 correlation of residuals, {measure}", rows.dropna(subset="residual")
    follows = (known["area"] == known["area"].shift()).to_numpy()
    later, earlier = known["residual"][follows], known["residual"].shift()[follows]
    if len(later) < 4:
        return Check.skipped(name, "There are under 4 pairs of successive residuals.")
    r = earlier @ later / np.sqrt((earlier @ earlier) * (later @ later) + 1e-300)
    return Check.judged(
        name,
        r * np.sqrt(len(later)) > CLEAR,
        f"r = {r:.2f}, from {len(later):,} pairs.",
        f"Residuals of the {measure} counts are correlated from one census to the next (r = "
        f"{r:.2f}), so intervals are too narrow and support for time and group effects is "
        f"overstated. {remedy}",
    )


def _spike(rows: pd.DataFrame) -> tuple[pd.Series, float] | None:
    """A count unlike those beside it, and their median. It needs no fit, which it would drag."""
    for _, own in rows.groupby("area", sort=False):
        values = own["observed"].to_numpy(float).clip(0)
        if len(values) < 3:
            continue
        near = [np.argsort(np.abs(np.arange(len(values)) - i))[1:3] for i in range(len(values))]
        beside = values[np.array(near)]
        gaps = np.abs(values[:, None] - beside).min(axis=1)
        ratios = np.log((values[:, None] + 0.5) / (beside + 0.5))
        apart = np.maximum(ratios.min(axis=1), -ratios.max(axis=1)) > np.log(_SPIKE)
        luck = 5 * np.sqrt(np.maximum(values, beside.min(axis=1)))
        error = np.maximum(_GROSS * own["se"].fillna(0).to_numpy(), luck)
        if (odd := apart & (gaps > np.maximum(error, 15 * np.median(gaps)))).any():
            return own.iloc[int(odd.argmax())], float(beside[odd.argmax()].mean())
    return None


def outlier(counts: Counts, rows: pd.DataFrame) -> Check:
    """The largest residual, in the spread of the others, allowing for the number looked at."""
    from scipy.special import ndtr, stdtr

    measure, sizes = rows["measure"].iloc[0], rows["residual"].abs().to_numpy()
    name, n = f"Largest residual, {measure}", int(np.isfinite(sizes).sum())
    advice = "Check it; a survey that was not made must be blank, not 0."
    if spike := _spike(rows):
        fault = f"is far from those beside it (about {_animals(spike[1])}). {advice}"
        return Check(name, "failed", f"The {measure} count of {_count(spike[0], counts)} {fault}")
    if n < 3:
        return Check.skipped(name, "There are under 3 residuals.")
    row, largest = rows.iloc[place := int(np.nanargmax(sizes))], np.nanmax(sizes)
    others = np.sqrt(max(np.nansum(sizes**2) - largest**2, 1e-12) / (n - 1))
    tail = stdtr(n - 1, -largest / others)
    if not np.isnan(row["se"]):  # its error is known, so others that lie close cannot accuse it
        tail = ndtr(-largest / max(others, 1))
    before = rows.iloc[place - 1]
    fault = f"of {_count(row, counts)} is far from the fit ({_animals(row['expected'])}). {advice}"
    if place and before["area"] == row["area"] and not np.isclose(row["forecast"], row["expected"]):
        fault = (
            f"stepped {'down' if row['observed'] < before['observed'] else 'up'} from "
            f"{before['observed']:,.10g} in {before['year']} to {_count(row, counts)}, where about "
            f"{_animals(row['forecast'])} would have followed. If the count is right, no model "
            "of the search describes that year."
        )
    return Check.judged(
        name,
        n * tail < ndtr(-_GROSS),
        f"It is {row['residual']:+.1f}, for the count of {_count(row, counts)}.",
        f"The {measure} count {fault}",
    )


def variance_trend(counts: Counts, rows: pd.DataFrame, remedy: str = "") -> Check:
    measure, rows = rows["measure"].iloc[0], rows.dropna(subset="residual")
    size, error = _log(rows["expected"]), rows["residual"].abs()
    name = f"Correlation of spread with size, {measure}"
    if rows["se"].notna().all():
        return Check.skipped(name, "Every count has a standard error of its own.")
    if len(rows) < 5 or min(np.ptp(size), np.ptp(error)) < 1e-9:
        return Check.skipped(name, "There are under 5 counts, or they are all of a size.")
    r = np.corrcoef(size, error)[0, 1]
    fault = (
        f"On the log scale, the spread of the {measure} counts shrinks with their size (r = "
        f"{r:.2f}), so small counts weigh too much. "
        + (remedy or 'Use errors = "normal" under [counts].')
        if counts.lognormal
        else f"The spread of the {measure} counts grows with their size (r = {r:.2f}), so large "
        'counts weigh too much. Add errors = "lognormal" under [counts].'
    )
    z = (-r if counts.lognormal else r) * np.sqrt(len(rows) - 1)
    return Check.judged(name, z > CLEAR, f"r = {r:.2f}.", fault)
