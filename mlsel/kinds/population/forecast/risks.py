"""What a stochastic forecast adds to a projection's tables, sentences and figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.kinds.population.futures import TAILS, ever
from mlsel.kinds.population.report.forecasts import local_falls
from mlsel.report.presenter import Plot

from .keys import Risk
from .outlook import Outlook, ProjectionReport


def _band(values: np.ndarray, name: str) -> dict[str, np.ndarray]:
    return dict(zip((name, "lower", "upper"), np.quantile(values, [0.5, *TAILS], 0), strict=True))


@dataclass(frozen=True)
class ForecastReport(ProjectionReport):
    baseline: int  # which of the outlooks
    areas: Sequence[str]
    past: pd.DataFrame  # the fitted abundance
    takes: Mapping[str, Mapping[str, float]]  # by scenario
    risk: Risk | None

    def _by_area(self, outlook: Outlook) -> pd.DataFrame:
        assert outlook.course.by_area is not None
        tables = (
            pd.DataFrame(
                {"scenario": outlook.name, "area": area, "year": outlook.censuses}
                | _band(own.sum(axis=2), "total")
                | {"p_extinct": ever(own[..., 0] == 0)}
            )
            for area, own in zip(self.areas, np.moveaxis(outlook.course.by_area, 2, 0), strict=True)
        )
        return pd.concat(tables)

    def _difference(self, outlook: Outlook) -> pd.DataFrame:
        difference = outlook.course.total - self.outlooks[self.baseline].course.total
        labels = {"scenario": outlook.name, "year": outlook.censuses}
        return pd.DataFrame(labels | _band(difference, "difference"))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        found = super().tables | {"areas": pd.concat(map(self._by_area, self.outlooks))}
        if others := [own for i, own in enumerate(self.outlooks) if i != self.baseline]:
            found["differences"] = pd.concat(map(self._difference, others))
        if self.takes:
            found["take"] = pd.DataFrame(self.takes).T.rename_axis("scenario").reset_index()
        return {name: table.reset_index(drop=True) for name, table in found.items()}

    @property
    def plots(self) -> list[Plot]:
        from mlsel.kinds.population.report.figures.forecasts import fans, risk_curves

        below, rows = self.risk.below if self.risk else None, self.tables["trajectories"]
        caption = "The fitted population and its forecast, with 95% bands."
        found = [Plot("projection", caption, partial(fans, self.past, rows, below))]
        if below:
            caption = "The probability of having been below the threshold, by each census."
            found.append(Plot("risk", caption, partial(risk_curves, rows, below)))
        return found

    def sentences(self) -> list[str]:
        found = super().sentences()
        for index, outlook in enumerate(self.outlooks):
            assert outlook.course.by_area is not None
            found[index] += local_falls(self.areas, outlook.course.by_area)
            if index != self.baseline:
                last = self._difference(outlook).iloc[-1]
                found[index] += (
                    f" It ends {last['difference']:+,.0f} animals from the scenario "
                    f"{self.outlooks[self.baseline].name} (95% interval {last['lower']:+,.0f} to "
                    f"{last['upper']:+,.0f})."
                )
            if outlook.name in self.takes:
                found[index] += self._take(self.takes[outlook.name]["take"])
        return found

    def _take(self, take: float) -> str:
        assert self.risk and self.risk.at_most is not None
        limit = f"the risk of fewer than {self.risk.below:,.0f} within {100 * self.risk.at_most:g}%"
        if np.isnan(take):
            return f" It does not keep {limit}, so no further take is safe."
        if np.isinf(take):
            return f" Even a take of all those animals keeps {limit}."
        return f" The largest further take that keeps {limit} is {take:,.0f} a year."
