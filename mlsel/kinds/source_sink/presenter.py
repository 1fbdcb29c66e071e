"""The report of a source-and-sink study."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.errors import listing
from mlsel.kinds.population.analyses.checks import ages, counts
from mlsel.report import findings
from mlsel.report.checks import CLEAR, Check
from mlsel.report.presenter import Listing, Plot, Presenter, Section
from mlsel.report.wording import SOME_SUPPORT, percent, support, with_interval

from .likelihood import History, SinkObjective, SourceSink

_CAUSE = "Most likely the baseline rates are wrong, or the search lacks a term."


class SourceSinkPresenter(Presenter):
    @property
    def data(self) -> SourceSink:
        assert isinstance(self.analysis.likelihood, SourceSink)
        return self.analysis.likelihood

    @cached_property
    def _best(self) -> History:
        best = self.analysis.best
        assert isinstance(best.objective, SinkObjective)
        return best.objective.history(np.array([best.which]), best.params[None])

    def own_findings(self) -> list[str]:
        averaged, shares = self.averaged, findings.factors(self.analysis)
        found = [
            f"{support(shares[factor])} for {what}."
            for factor, what in (("sink", "a sink"), ("source", "a change in the source"))
            if factor in shares
        ]
        if "time" in shares:
            found.append(f"{support(shares['time'])} for a year of change.")
        if (
            len(years := self.analysis.balanced_break_years)
            and shares.get("time", 1) >= SOME_SUPPORT
        ):
            year, weight = years.sort_values("weight").iloc[-1]
            found.append(f"A new period most likely began in {year:.0f} ({percent(weight)}).")
        share, start = (
            averaged["share"].iloc[0],
            averaged["numbers"].query("area == 'both'").iloc[0],
        )
        if share["estimate"] == 0:
            return found
        last = averaged["losses"].groupby("measure").last(skipna=False)
        held = "a share that the data do not determine" if np.isnan(share["se"]) else None
        return [
            *found,
            f"The population in {start['year']} was {_animals(start)}, and the sink's share of it "
            f"{held or with_interval(share)}.",
            f"From {self.data.years[0]} to {self.data.years.stop}, deaths in the sink above the "
            f"baseline came to {_animals(last.loc['cumulative excess deaths'])}, and the net "
            "number that it drew from the source to "
            f"{_animals(last.loc['cumulative immigrants'])}.",
        ]

    def methods(self) -> str:
        return (
            "We modelled a source, and a sink held at a constant size by immigrants from it, after "
            "Monson et al. (2011), with baseline rates taken as known. Carcass ages were "
            f"multinomial and surveys {self.data.settings.counts.errors}. "
            f"{super().methods()} Intervals for numbers of animals are on their own scale."
        )

    def own_checks(self) -> list[Check]:
        data, path, found = self.data, self._best.seen(0), []
        for _, rows in counts.forecasts(data.counts, path).groupby("measure", sort=False):
            found += [
                counts.against_fit(data.counts, rows, _CAUSE),
                counts.outlier(data.counts, rows),
            ]
        remedy = (
            "Check the baseline and `min_age`: a wrong baseline is read as a sink. If both are "
            "sound, set"
        )
        short = [data.years[year] for year in self._best.flow.shortages]
        return [
            *found,
            self._surveys(),
            ages.against_fit(data.carcasses, path, _CAUSE),
            ages.dispersion(
                data.carcasses, path, len(self.analysis.best.params), self.c_hat, remedy
            ),
            Check.judged(
                "The source can fill the sink",
                bool(short),
                "No class must send over 90% of its animals.",
                f"In the best model, over 90% of some class must move in {listing(short, 5)}, so "
                "the sink is not quite held at its size. Check [immigrants].",
            ),
        ]

    def _surveys(self) -> Check:
        name, squares = (
            "Surveys against their errors",
            self._counts.dropna(subset="se")["residual"] ** 2,
        )
        if squares.empty:
            return Check.skipped(name, "No survey has a standard error.")
        said = f"the best model by {squares.mean() ** 0.5:.1f} times their standard errors"
        return Check.judged(
            name,
            squares.sum() > len(squares) + CLEAR * np.sqrt(2 * len(squares)),
            f"The surveys differ from {said}.",
            f"The surveys stray from {said}, so intervals are too narrow. Check the baseline, or "
            "leave the errors out so that a variance is fitted.",
        )

    @cached_property
    def _counts(self) -> pd.DataFrame:
        surveys = self.data.counts
        return surveys.table[["year", "measure"]].merge(
            surveys.residuals(self._best.seen(0)).drop(columns="area")
        )

    @cached_property
    def _ages(self) -> pd.DataFrame:
        return self.data.carcasses.residuals(self._best.seen(0)).drop(columns="area")

    def own_tables(self) -> dict[str, pd.DataFrame]:
        return {"fitted_counts": self._counts, "fitted_carcasses": self._ages}

    def own_sections(self) -> list[Section]:
        from . import figures as figures

        averaged = self.averaged
        losses, numbers = averaged["losses"], averaged["numbers"]
        return [
            Section(
                "Source and sink",
                [
                    Plot(
                        "losses",
                        "Deaths in the sink above those of the same animals at baseline survival, "
                        "and the immigrants that held it at its size. Bands are 95% intervals.",
                        partial(figures.losses, losses),
                    ),
                    Plot(
                        "numbers",
                        "The averaged populations with 95% intervals, and the surveys of the "
                        "total.",
                        partial(figures.numbers, numbers, self._counts),
                    ),
                    Plot(
                        "survival",
                        "Averaged survival in the first and last years, beside the baseline.",
                        partial(figures.survival, averaged["survival"], self.data.baseline),
                    ),
                    Listing("Animals lost to the sink", losses, folded=True),
                    Listing("Numbers", numbers, folded=True),
                ],
            ),
            Section(
                "Fit of the best model",
                [
                    Plot(
                        "carcass_ages",
                        "Carcasses by age, summed over sexes and over each third of the years.",
                        partial(figures.carcass_ages, self._ages),
                    ),
                    Listing("Surveys", self._counts, folded=True),
                ],
            ),
        ]


def _animals(row: pd.Series) -> str:
    if np.isnan(row["se"]):
        return "a number that the data do not determine"
    return f"{row['estimate']:,.0f} (95% interval {row['lower']:,.0f} to {row['upper']:,.0f})"
