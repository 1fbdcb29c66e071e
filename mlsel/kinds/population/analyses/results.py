"""The tables and checks of a fit of the paper's model, beyond its averaged rates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.inference.average import chosen_models
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.paper.likelihood import CarcassCount, CarcassObjective
from mlsel.kinds.population.sources.source import Sds
from mlsel.report.checks import Check
from mlsel.runs.analysis import Analysis

from . import births_sensitivity, fit_tables
from .checks import ages, counts, course

_MOST_LOOKED_AT = 200  # of the averaged models


@dataclass(eq=False)
class Results:
    analysis: Analysis
    averaged: dict[str, pd.DataFrame]  # with the bootstrap's intervals, once it has any

    @property
    def data(self) -> CarcassCount:
        assert isinstance(self.analysis.likelihood, CarcassCount)
        return self.analysis.likelihood

    @property
    def c_hat(self) -> float:
        return self.analysis.ranking.criterion.c_hat

    @cached_property
    def best(self) -> Trajectory:
        return fit_tables.trajectory_of(self.analysis.best)

    @property
    def typical(self) -> dict[str, pd.DataFrame]:
        """The averaged tables, of typical years."""
        return self.averaged

    @cached_property
    def count_residuals(self) -> pd.DataFrame:
        assert self.data.counts
        return counts.forecasts(self.data.counts, self.best)

    @property
    def count_noise(self) -> Sds:
        assert self.data.counts
        return self.data.counts.noise(self.best)

    @cached_property
    def refits(self) -> dict[float, births_sensitivity.Refit]:
        return births_sensitivity.refits(self.analysis)

    def checks(self) -> list[Check]:
        data, checks = self.data, list[Check]()
        if data.counts:
            for _, rows in self.count_residuals.groupby("measure", sort=False):
                checks += [counts.against_fit(data.counts, rows), counts.outlier(data.counts, rows)]
                sizes_fitted = data.settings.population.initial == "estimated"
                checks += [counts.by_area(rows, sizes_fitted)] * (len(data.areas) > 1)
                checks += self.residual_checks(rows)
            checks.append(course.within_reach(data))
        else:
            checks.append(Check.skipped("Counts against the fit", "There are no counts."))
        if data.carcasses:
            checks += [ages.against_fit(data.carcasses, self.best), self.age_spread()]
        else:
            checks.append(Check.skipped("Carcass ages against the fit", "There are no carcasses."))
        if data.growth:
            checks.append(course.against_growth(data.growth, self.best))
        return self.with_births([*checks, course.persistence(data, self.best)])

    def with_births(self, checks: list[Check]) -> list[Check]:
        """The births are blamed for a gross miss only if other births mend it."""
        if not any(check.fatal for check in checks):
            return [*checks, self.births_check()]
        if factor := births_sensitivity.that_mend(self.analysis):
            births = self.births_check()
            verdict = (
                f"With {factor:g} times the births in [reproduction], the fit misses nothing, so "
                f"they are most likely too {'low' if factor > 1 else 'high'}."
            )
        else:
            verdict = "Other births do not mend it. Check those data, or try other terms."
            births = Check.skipped(births_sensitivity.CHECK, "No births make the model fit.")
        explained = (replace(c, detail=f"{c.detail} {verdict}") if c.fatal else c for c in checks)
        return [*explained, births]

    def residual_checks(self, rows: pd.DataFrame) -> list[Check]:
        assert self.data.counts
        remedy = (
            "The model misses a trend: try other time forms, or add `[process]`."
            if self.data.counts.keys.autocorrelated
            else "Add `[process]`, or at least autocorrelated = true under [counts]."
        )
        return [counts.correlation(rows, remedy), counts.variance_trend(self.data.counts, rows)]

    def age_spread(self) -> Check:
        assert self.data.carcasses
        model = self.analysis.best
        rank = int(model.objective.rank[model.which])
        return ages.dispersion(self.data.carcasses, self.best, rank, self.c_hat)

    def births_check(self) -> Check:
        why = births_sensitivity.why_untestable(self.data)
        return Check.skipped(births_sensitivity.CHECK, why) if why else self.births_against_data()

    def births_against_data(self) -> Check:
        return births_sensitivity.against_data(self.analysis, self.refits)

    def unfixed_weight(self) -> float:
        """Of the models that set a year's level from nothing, in the year where it is most."""
        ranking, weight = self.analysis.ranking, np.zeros(self.data.fixed_years.shape)
        if not self.data.fixed_years.all():
            for model in chosen_models(
                ranking, ranking.chosen.head(_MOST_LOOKED_AT), jointly=False
            ):
                assert isinstance(model.objective, CarcassObjective)
                weight += model.share * model.objective.unfixed(model.which)
        return float(weight.min(axis=0).max())

    @property
    def life(self) -> LifeCycle:
        """Of a typical first year."""
        return self.data.life

    @property
    def log_births(self) -> float:
        """The fitted births, as the log of a multiple of those given."""
        return 0.0

    def expected_counts(self) -> np.ndarray:
        return fit_tables.mean_counted(self.analysis.ranking)

    def tables(self) -> dict[str, pd.DataFrame]:
        data = self.data
        tables = {
            "elasticities": fit_tables.elasticities(data, self.typical, self.life, self.log_births),
            "births_sensitivity": births_sensitivity.shifts(
                self.refits, self.typical, data.fixed_years
            ),
        }
        if data.counts:
            tables["fitted_counts"] = fit_tables.fitted_counts(
                data.counts, self.expected_counts(), self.count_residuals
            )
            tables["count_errors"] = fit_tables.count_errors(data.counts, self.count_noise)
        if data.carcasses:
            tables["fitted_carcasses"] = fit_tables.carcasses_by_age(data.carcasses, self.best)
            tables["age_residuals"] = ages.quantile_residuals(data.carcasses, self.best)
        return tables

    def cautions(self) -> list[str]:
        return course.near_the_ceiling(self.data, self.typical["growth"], np.exp(self.log_births))
