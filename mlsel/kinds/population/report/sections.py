"""The figures and tables of a population's page, with their captions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mlsel.kinds.population.likelihood import CarcassCount
from mlsel.kinds.population.sources.source import Sds
from mlsel.report.presenter import Listing, Plot, Section
from mlsel.report.wording import decimals, joined

from . import fit_tables


def some_areas(areas: Sequence[str], grouping: str) -> list[str]:
    """The first of each of the best model's groups, or an even sample."""
    from mlsel.report.figures.style import some_of

    if len(areas) > 3 and grouping:
        return some_of([areas[grouping.index(group)] for group in sorted(set(grouping))], 4)
    return some_of(areas, 3)


@dataclass(frozen=True)
class Sections:
    data: CarcassCount
    tables: Mapping[str, pd.DataFrame]  # as they are written
    averaged: Mapping[str, pd.DataFrame]  # with the bootstrap's intervals, if there are any
    typical: Mapping[str, pd.DataFrame]  # the same, of typical years
    grouping: str  # of the best model
    count_noise: Sds

    @property
    def whose_fit(self) -> str:
        return "the averaged fit" if self.data.typical else "the best model"

    @property
    def some_areas(self) -> list[str]:
        return some_areas(self.data.areas, self.grouping)

    @property
    def which_areas(self) -> str:
        return " Some areas are drawn; the tables have all." * (
            len(self.some_areas) < len(self.data.areas)
        )

    @property
    def sampled_areas(self) -> str:
        return " Of the many areas, an even sample is drawn." * (len(self.data.areas) > 11)

    @property
    def unfixed(self) -> list[int]:
        return [
            y
            for y, own in zip(self.data.years, self.data.fixed_years.T, strict=True)
            if not own.any()
        ]

    @property
    def ends(self) -> list[int]:
        """The first and last of the years whose level the data fix, or failing any, of all."""
        years = [year for year in self.data.years if year not in self.unfixed] or self.data.years
        return sorted({years[0], years[-1]})

    @property
    def shading(self) -> str:
        return " In shaded years, nothing but the formula sets the level." * bool(self.unfixed)

    def survival(self) -> Section:
        from .figures import rates, years

        survival, stages = self.typical["survival"], self.averaged["stages"]
        yearly = bool(self.data.typical)
        ends = survival[survival["year"].isin(self.ends)]
        typical = " in a typical year" * yearly
        caption = f"Averaged survival by age{typical}, with the 95% band of {self.ends[-1]}."
        if survival["extrapolated"].any():
            caption += (
                " Where it is hatched, no animal in the data was of such an age: the formula alone "
                "sets the curve, so no band is drawn."
            )
        items: list[Plot | Listing] = [
            Plot("survival", caption + self.sampled_areas, partial(rates.survival_by_age, ends))
        ]
        if len(self.data.years) > 1:
            caption = (
                "Stage survival in a typical year (lines in 95% bands), and in each year as it "
                "happened (points with 95% intervals)."
                if yearly
                else "Stage survival by year, with 95% bands."
            )
            shown = [
                table[table["area"].isin(self.some_areas)]
                for table in [self.typical["stages"], *[stages] * yearly]
            ]
            name = "stages" if len(self.data.areas) == 1 else "stages_by_year"
            caption += self.which_areas + self.shading
            items.append(Plot(name, caption, partial(years.stages_by_year, self.unfixed, *shown)))
        if len(self.data.areas) > 1:
            caption = (
                "Stage survival by area and year. Each stage has its own colour scale; grey is not "
                "estimable."
            )
            items.append(Plot("stages", caption, partial(rates.stage_map, stages)))
        digits = decimals([stages["se"].median()])
        cells = [
            "" if s != s else f"{s:.{digits}f} ({'no data' if beyond else f'{se:.{digits}f}'})"
            for s, se, beyond in stages[["estimate", "se", "extrapolated"]].itertuples(index=False)
        ]
        wide = stages[["area", "year", "sex"]].drop_duplicates().reset_index(drop=True)
        wide = pd.concat(
            [
                wide,
                pd.DataFrame(np.reshape(cells, (len(wide), -1)), columns=list(self.data.stages)),
            ],
            axis=1,
        )
        at_ends = wide.iloc[:, 1].isin(self.ends)
        caption = f"Stage survival (standard error) in {joined(self.ends)}"
        items.append(Listing(caption + ", with each year's effects" * yearly, wide[at_ends]))
        if not at_ends.all():
            items.append(
                Listing("Stage survival (standard error) in every year", wide, folded=True)
            )
        return Section("Apparent survival" if self.data.settings.recaptures else "Survival", items)

    def growth(self) -> Section:
        from .figures import rates

        years, growth, items = (
            self.data.years,
            self.averaged["growth"],
            list[Plot | Listing](),
        )
        if len(growth) > 1:
            caption = (
                "The growth rate that each year's rates would give in the long run, with 95% "
                "intervals."
            )
            items.append(
                Plot(
                    "growth",
                    caption + self.sampled_areas + self.shading,
                    partial(rates.growth_by_year, growth, self.unfixed),
                )
            )
        items.append(
            Listing("Growth rates", growth.drop(columns="undetermined"), folded=len(growth) > 1)
        )
        table = self.tables["elasticities"]
        if table["stage"].nunique() > 1 and table["elasticity"].notna().any():
            caption = (
                "How strongly growth responds to each stage's female survival, beside the change "
                "in its mortality, with 95% limits. All are means over the areas."
            )
            changes = self.averaged["changes"].query("sex == 'F'")
            drawn = table.assign(
                lower=-changes["upper"].to_numpy(), upper=-changes["lower"].to_numpy()
            )
            items.append(
                Plot(
                    "elasticities",
                    caption,
                    partial(rates.elasticities_beside_change, drawn, years[0], years[-1]),
                )
            )
        items.append(
            Listing("Elasticities, and the change in female mortality", table, folded=True)
        )
        return Section("Growth", items)

    def fit(self) -> Section:
        return Section("Fit to the data", self._count_items() + self._carcass_items())

    def _count_items(self) -> list[Plot | Listing]:
        from .figures import fit

        if not (given := self.data.counts):
            return []
        table, items = self.tables["fitted_counts"], list[Plot | Listing]()
        limits = fit_tables.count_limits(given, self.count_noise)
        shown = table.merge(limits[["area", "year", "measure", "lower", "upper"]], "left")
        for measure, rows in shown.groupby("measure", sort=False):
            caption = (
                f"Counts ({measure}) with 95% error bars, from their given or fitted errors, and "
                f"what the averaged models expect.{self.sampled_areas}"
            )
            draw = partial(fit.observed_and_expected, rows, str(measure))
            items.append(Plot(f"counts_{str(measure).replace(' ', '_')}", caption, draw))
        ahead = self.data.typical or given.keys.autocorrelated
        caption = (
            f"{'One-step-ahead residuals' if ahead else 'Residuals'} of the counts under "
            f"{self.whose_fit}, with a line for each area. If it is right, they are independent "
            "and standard normal: long runs on one side of zero, or a funnel, mean that it is not."
        )
        if table["residual"].notna().any():
            items.append(Plot("residuals", caption, partial(fit.count_residuals, table)))
        fitted = self.tables["count_errors"].dropna(axis=1, how="all")
        if {"sd", "rho"} & set(fitted):
            items.append(
                Listing(f"Fitted count errors{', on the log scale' * given.lognormal}", fitted)
            )
        return items

    def _carcass_items(self) -> list[Plot | Listing]:
        from .figures import fit

        if not self.data.carcasses:
            return []
        return [
            Plot(
                "carcass_ages",
                f"Carcasses by age in all areas, as found and as {self.whose_fit} would have them. "
                "A record of several ages is shared among them.",
                partial(fit.carcasses_by_age, self.tables["fitted_carcasses"]),
            ),
            Plot(
                "age_residuals",
                "Quantile residuals of the carcasses' ages, which are standard normal if the model "
                "is right: against normal quantiles, and each year's mean with its 95% interval. "
                "Above zero, the dead were older than expected.",
                partial(fit.age_residuals, self.tables["age_residuals"]),
            ),
        ]

    def births(self) -> Section:
        caption = (
            "How far the estimates move when the best model is fitted again with 0.8 and 1.2 times "
            "the given births. Each value is a mean over the areas and years whose level the data "
            "fix. A shift is blank if its fit did not converge."
        )
        return Section("The given births", [Listing(caption, self.tables["births_sensitivity"])])

    def abundance(self) -> Section:
        from .figures.years import abundance

        if (table := self.averaged.get("abundance")) is None or table["estimate"].isna().all():
            return Section("Abundance")
        caption, totals = "The smoothed population, with its 95% band.", None
        if self.data.counts:
            totals = fit_tables.counted_totals(self.data.counts, self.count_noise)
            caption += (
                " Points are the counts of all animals, over any given detection, with 95% error "
                "bars."
            ) * bool(len(totals))
        caption += self.sampled_areas + self.shading
        return Section(
            "Abundance",
            [
                Plot("abundance", caption, partial(abundance, table, totals, self.unfixed)),
                Listing("Abundance", table.drop(columns="undetermined"), folded=True),
            ],
        )

    def process(self) -> Section:
        from .figures.fit import priors_and_posteriors

        table = self.tables["process"]
        caption = (
            "The SD of each random effect and error, the year effects' correlation, births as a "
            "multiple of those given, and any share of the dead that is found: means and 95% "
            "intervals, after the data and before"
        )
        about = (
            "Each SD's posterior (blue) over its prior (grey), as means with 95% intervals. Where "
            "the two are alike, the data say little, and the prior sets the result. SDs of "
            "survival are on the link's scale, and the rest on the log scale. An open point was "
            "given."
        )
        sds = table[
            ~table["source"].str.match("births_level|year_correlation|recovery|detection\\[")
        ]
        items: list[Plot | Listing] = [
            Plot("process", about, partial(priors_and_posteriors, sds)),
            Listing(caption, table),
        ]
        if (sampling := self.tables.get("sampling")) is not None:
            worst = sampling.sort_values("rhat", ascending=False).head(10)
            items.append(Listing("The ten largest R-hats of sampling.csv", worst, folded=True))
        return Section("Process variation", items)
