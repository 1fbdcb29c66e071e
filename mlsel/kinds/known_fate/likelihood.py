"""Known fates: each animal at risk in an interval lives or dies (Tinker et al. 2006, Part 2)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, located
from mlsel.fitting.linear import LinearObjective
from mlsel.fitting.protocol import Blank, Likelihood, Quantity
from mlsel.formulas.design import Factors, levels_of, times_and_groups
from mlsel.formulas.links import LINKS
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import TIME
from mlsel.space.rules import build_search
from mlsel.study.study import Study

from .keys import BUILT_IN, KnownFateSettings
from .nests import each_day
from .predictions import CLOCK, Predictions, with_seasons


@dataclass(frozen=True)
class _Rows:
    parts: Mapping[str, list[np.ndarray]]
    area: np.ndarray
    period: np.ndarray  # the position of its year or, with no years, of its interval


class KnownFate(Likelihood):
    headline, formula_gives, concave = "survival", "survival", True

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, KnownFateSettings)
        self.settings = settings = study.settings
        self.link, self.table = LINKS[settings.survival.link], study.tables["fates"]
        self.fates = fates = with_seasons(self.table, settings)
        self.at_risk, self.deaths = (fates[name].to_numpy(float) for name in ("at_risk", "deaths"))
        self.n_observations = int(self.at_risk.sum())
        # A nest's failure spans several days, each with a rate of its own.
        self.nests, days = "span" in fates, each_day(fates)
        self.concave, self.row_of_day = not self.nests, days.index.to_numpy()
        self.first_days = np.flatnonzero(np.diff(self.row_of_day, prepend=-1))
        self.days = fates = days.drop(columns="span", errors="ignore").reset_index(drop=True)
        self.areas = settings.fates.areas or tuple(levels_of(fates["area"]))
        self.clock = [name for name in CLOCK if name in fates]
        self.periods = range(fates[self.clock[0]].min(), fates[self.clock[0]].max() + 1)
        most = limits.YEARS if "year" in fates else limits.INTERVALS
        if len(self.periods) > most or len(self.areas) > limits.AREAS:
            raise InputError(
                f"{study.origin.place('fates')}: the limits are {most:,} {self.clock[0]}s "
                f"and {limits.AREAS} areas. Look for a mistyped one."
            )
        if empty := [area for area in self.areas if area not in set(fates["area"])]:
            raise InputError(
                f"{study.origin.place('fates', 'areas')}: no animal is in area {empty[0]}. Remove "
                "it."
            )

        place, variables = (
            partial(study.origin.place, "survival"),
            list(fates.columns.drop(["at_risk", "deaths"])),
        )
        self.search = build_search(
            settings.survival, [*variables, *BUILT_IN[:2]], self.periods, self.areas, place
        )
        with located(place()):
            self.factors = Factors(self.search.space.terms, fates, as_labels=CLOCK)
        self.predictions = Predictions(settings, self.fates, self.factors, self.areas, self.periods)
        with located(study.origin.place("predict")):
            self.observed, self.predicted = self._rows(fates), self._rows(self.predictions.grid)
        self.spans, self.notes = self.predictions.spans, self.predictions.cautions
        if self.deaths.sum() < 10:
            self.notes.append(
                f"There are few deaths ({self.deaths.sum():.0f}), so intervals are rough."
            )

    def _rows(self, rows: pd.DataFrame) -> _Rows:
        area = pd.Index(self.areas).get_indexer(rows["area"])
        return _Rows(self.factors.at(rows), area, rows[self.clock[0]].to_numpy() - self.periods[0])

    def quantities(self) -> Mapping[str, Quantity]:
        return {name: Quantity(span.rows, "logit") for name, span in self.spans.items()}

    def names(self, structure: Structure) -> dict[str, list[str]]:
        return self.factors.names | {TIME: self.search.space.timeline.names(structure.time)}

    def width(self, structure: Structure, n_groups: int) -> int:
        return structure.width(self.names(structure), n_groups)

    def objective(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> "FateObjective":
        return FateObjective(self, structure, groupings, breaks)


class FateObjective(LinearObjective):
    def __init__(
        self, data: KnownFate, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> None:
        self.data, self.groupings = data, groupings
        self.columns = structure.columns(data.names(structure), groupings.max() + 1)
        self.time, self.group = np.array([(c.time, c.group) for c in self.columns]).T
        self.times = data.search.space.timeline.columns(structure.time, breaks)
        design = np.unique(np.hstack([groupings, breaks]), axis=0, return_inverse=True)[1].ravel()
        widths = np.searchsorted(self.group, groupings.max(axis=1) + 1)
        super().__init__([column.name for column in self.columns], design, widths)

    def _design(self, which: int, rows: _Rows) -> np.ndarray:
        shared = times_and_groups(self.columns, self.times[[which]], self.groupings[[which]])[0]
        own = self.data.factors.products(self.columns, rows.parts, len(rows.area))
        return (own * shared[:, rows.area, rows.period]).T

    def build(self, which: int) -> np.ndarray:
        return self._design(which, self.data.observed)

    def start(self) -> np.ndarray:
        data = self.data
        level = data.link.predictor(
            np.array([1 - (data.deaths.sum() + 0.5) / (data.at_risk.sum() + 1)])
        )
        pooled = self.nearest(0, np.repeat(level, len(data.days)))
        return np.where((self.group == 0) & (self.time == 0), pooled, 0)

    def evaluate(self, which: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lived, died = self.data.at_risk - self.data.deaths, self.data.deaths
        (log_s, s_slope), (log_q, q_slope) = self.data.link.logs(self.predictors(which, params))
        if not self.data.nests:
            slopes = s_slope * lived + q_slope * died
            return log_s @ lived + log_q @ died, self.gradients(which, slopes)
        log_s = np.minimum(np.add.reduceat(log_s, self.data.first_days, axis=1), -1e-200)
        failing = -np.expm1(log_s)
        slopes = s_slope * (lived - died * np.exp(log_s) / failing)[:, self.data.row_of_day]
        return log_s @ lived + np.log(failing) @ died, self.gradients(which, slopes)

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        predictors = self.predictors(which, params)
        return self.data.link.at_edge(predictors.min(axis=1), predictors.max(axis=1))

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        design = self._design(which, self.data.predicted)
        logs = self.data.link.logs(params @ np.nan_to_num(design).T)[0][0]
        logs[:, np.isnan(design).any(axis=1)] = np.nan
        return {
            name: np.exp([np.bincount(span.member, own[span.source]) for own in logs])
            for name, span in self.data.spans.items()
        }

    def undetermined(self, which: int, params: np.ndarray, name: str, blank: Blank) -> np.ndarray:
        span = self.data.spans[name]
        return np.bincount(span.member, self.data.predictions.unobserved[span.source]) > 0

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        """The numbers at risk stay as they were."""
        daily = self.data.link.rate(self.matrix(which) @ params)
        survival = np.multiply.reduceat(daily, self.data.first_days)
        return {
            "fates": self.data.table.assign(
                deaths=rng.binomial(self.data.table["at_risk"], 1 - survival)
            )
        }
