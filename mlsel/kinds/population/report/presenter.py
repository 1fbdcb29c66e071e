"""The tables and figures of Tinker et al. (2006), for the user's own study."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.inference.average import chosen_models
from mlsel.kinds.population.likelihood import CarcassCount, CarcassObjective
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.sources.source import Sds
from mlsel.report.checks import Check
from mlsel.report.findings import factors
from mlsel.report.presenter import Answer, Listing, Plot, Presenter, Section

from . import births_sensitivity, fit_tables, retrospective, sentences
from .checks import ages, counts, course
from .headlines import Headlines
from .hindcasts import hindcast_plot
from .methods import methods
from .sections import Sections

_MOST_LOOKED_AT = 200  # of the averaged models


class CarcassPresenter(Presenter):
    @property
    def data(self) -> CarcassCount:
        assert isinstance(self.analysis.likelihood, CarcassCount)
        return self.analysis.likelihood

    @property
    def title(self) -> str:
        what = "Survival and abundance" if self.lead_figure else "Survival and population growth"
        years = self.data.years
        return self.analysis.settings.title or f"{what}, {years.start} to {years.stop}"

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

    def own_checks(self) -> list[Check]:
        data, found = self.data, list[Check]()
        if data.counts:
            for _, rows in self.count_residuals.groupby("measure", sort=False):
                found += [counts.against_fit(data.counts, rows), counts.outlier(data.counts, rows)]
                sizes_fitted = data.settings.population.initial == "estimated"
                found += [counts.by_area(rows, sizes_fitted)] * (len(data.areas) > 1)
                found += self.residual_checks(rows)
            found.append(course.within_reach(data))
        else:
            found.append(Check.skipped("Counts against the fit", "There are no counts."))
        if data.carcasses:
            found += [ages.against_fit(data.carcasses, self.best), self.age_spread()]
        else:
            found.append(Check.skipped("Carcass ages against the fit", "There are no carcasses."))
        if data.growth:
            found.append(course.against_growth(data.growth, self.best))
        return [*found, course.persistence(data, self.best), self.births_check()]

    def residual_checks(self, rows: pd.DataFrame) -> list[Check]:
        assert self.data.counts
        remedy = (
            "The model misses a trend: check the births in [reproduction], or add `[process]`."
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

    def premises(self) -> list[str]:
        return [sentences.ASSUMED]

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

    @cached_property
    def withheld(self) -> set[str]:
        baseless = sentences.time_is_baseless(self.analysis, self.data, self.unfixed_weight())
        return {"time"} if baseless else set()

    def own_findings(self) -> list[str]:
        return sentences.findings(self.analysis, self.data, self.typical, "time" in self.withheld)

    def headline_sources(self) -> Headlines:
        support = {k: own for k, own in factors(self.analysis).items() if k not in self.withheld}
        return Headlines(self.data, self.averaged, self.typical, support)

    def own_headlines(self) -> list[str]:
        return self.headline_sources().sentences()

    def own_cautions(self) -> list[str]:
        return course.near_the_ceiling(self.data, self.typical["growth"], np.exp(self.log_births))

    def methods(self) -> str:
        return self.model_methods() + super().methods()

    def model_methods(self) -> str:
        return methods(self.analysis, self.data, None)

    @property
    def log_births(self) -> float:
        """The fitted births, as the log of a multiple of those given."""
        return 0.0

    def expected_counts(self) -> np.ndarray:
        return fit_tables.mean_counted(self.analysis.ranking)

    def own_tables(self) -> dict[str, pd.DataFrame]:
        data = self.data
        tables = {
            "elasticities": fit_tables.elasticities(data, self.typical, self.log_births),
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

    def retrospective(self, years: int) -> Answer:
        from .figures.years import peeled_estimates

        peels, hindcasts = retrospective.peels(self.analysis, years)
        rho = retrospective.mohns_rho(peels)
        caption = (
            "Each line is the whole selection, repeated on the data up to its dot, over the whole "
            "study's 95% band. Dots that fall on one side of it mean that the last years are "
            "estimated with a bias. Survival is that of females."
        )
        listings = {
            "mohns_rho": Listing(
                "Mohn's rho: how far each peel's last estimate lies from the whole study's, as a "
                "share of it, on average",
                rho,
            ),
            "retrospective": Listing("The estimates of each peel", peels, folded=True),
        }
        draw = partial(peeled_estimates, peels[peels["area"].isin(self.shown.some_areas)], rho)
        plots = [Plot("retrospective", caption + self.shown.which_areas, draw)]
        if hindcasts is not None:
            listings["hindcasts"] = Listing("Each peel's forecast of the counts", hindcasts, True)
            plots.append(hindcast_plot(hindcasts))
        return Answer(listings, plots)

    @cached_property
    def shown(self) -> Sections:
        grouping = self.analysis.described_models["grouping"].iloc[0]
        noise = self.count_noise if self.data.counts else {}
        return Sections(self.data, self.tables, self.averaged, self.typical, grouping, noise)

    def diagnostics(self) -> list[Plot | Listing]:
        return self.shown.fit()

    def own_sections(self) -> list[Section]:
        return [self.shown.survival(), Section("Births", self.shown.births()), self.shown.growth()]
