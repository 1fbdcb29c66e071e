"""What a stochastic forecast adds to a projection's tables, sentences and figures."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.errors import counted, listing
from mlsel.kinds.population.analyses.forecast.keys import Risk, Scenarios
from mlsel.kinds.population.analyses.forecast.stochastic import Forecast
from mlsel.report.findings import restriction
from mlsel.report.presenter import Plot, Presenter

from .forecasts import area_plots, assumptions, caveats, record_of, size_label, total_past
from .process_presenter import ProcessPresenter
from .projections import ProjectionReport

_NO_BETTER = (
    "This model forecast its own past counts worse than “no change” did. For the next few years, "
    "the last count may be as good a guide as the median here."
)


@dataclass(frozen=True)
class ForecastReport(ProjectionReport):
    forecast: Forecast
    risk: Risk | None
    record: pd.DataFrame

    @classmethod
    def of(cls, forecast: Forecast, keys: Scenarios, run: Presenter) -> "ForecastReport":
        assert keys.run and isinstance(run, ProcessPresenter)
        record, worse = record_of(run.results.record)
        names = forecast.areas
        where = f" They cover area{'s' * (len(names) > 1)} {listing(names)}." * bool(keys.run.areas)
        words = (
            f"{counted(keys.run.draws, 'future')} (seed {keys.run.seed}) came from the run "
            f"{run.analysis.folder.name}.{where} {assumptions(forecast.futures)} {record}"
        )
        of_run = [*restriction(run.analysis), *run.failures, *run.cautions()]
        of_run = [f"Of the run: {caution}" for caution in of_run]
        cautions = [*forecast.cautions, *[_NO_BETTER] * worse, *of_run]
        return cls(
            keys.title, forecast.outlooks, words, cautions, forecast, keys.risk, run.results.record
        )

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        forecast, baseline = self.forecast, self.outlooks[self.forecast.baseline]
        by_area = pd.concat(outlook.by_area(forecast.areas) for outlook in self.outlooks)
        tables = (
            super().tables
            | {"areas": by_area}
            | ({"record": self.record} if len(self.record) else {})
        )
        if others := [outlook for outlook in self.outlooks if outlook is not baseline]:
            tables["differences"] = pd.concat(outlook.less(baseline) for outlook in others)
        if forecast.takes:
            tables["take"] = pd.DataFrame(forecast.takes).T.rename_axis("scenario").reset_index()
        return {name: table.reset_index(drop=True) for name, table in tables.items()}

    @property
    def plots(self) -> list[Plot]:
        from .figures.forecasts import fans, risk_curves

        below, rows = self.risk.below if self.risk else None, self.tables["trajectories"]
        caption = "The fitted population and its forecast, with 95% bands."
        plots = [
            Plot(
                "projection",
                caption,
                partial(fans, total_past(self.forecast), rows, below, size_label(self.outlooks[0])),
            ),
            *area_plots(self.forecast, self.tables["areas"]),
        ]
        if below:
            caption = "The probability of having been below the threshold, by each census."
            plots.append(Plot("risk", caption, partial(risk_curves, rows, below)))
        return plots

    def sentences(self) -> list[str]:
        sentences, baseline = super().sentences(), self.outlooks[self.forecast.baseline]
        for index, outlook in enumerate(self.outlooks):
            sentences[index] += caveats(self.forecast.areas, outlook)
            if outlook is not baseline:
                last = outlook.less(baseline).iloc[-1]
                middle, lower, upper = (
                    outlook.said(last[k], "+") for k in ("difference", "lower", "upper")
                )
                sentences[index] += (
                    f" At the end, it differs from the scenario {baseline.name} by {middle} "
                    f"{'of the first size' if outlook.relative_to else 'animals'} (95% interval "
                    f"{lower} to {upper}). "
                    "Its chance of "
                    f"{'going below the threshold' if outlook.threshold else 'a decline'} differs "
                    f"by {100 * last['risk_difference']:+.1f} percentage points (95% Monte Carlo "
                    f"interval {100 * last['risk_lower']:+.1f} to {100 * last['risk_upper']:+.1f})."
                )
            if take := self.forecast.takes.get(outlook.name):
                sentences[index] += self._take(take["take"])
        return sentences

    def _take(self, take: float) -> str:
        assert self.risk and self.risk.at_most is not None
        limit = f"the risk of fewer than {self.risk.below:,.0f} within {100 * self.risk.at_most:g}%"
        if np.isnan(take):
            return f" It does not keep {limit}, so no further take is safe."
        if np.isinf(take):
            return f" Even a take of all those animals keeps {limit}."
        return f" The largest further take that keeps {limit} is {take:,.0f} a year."
