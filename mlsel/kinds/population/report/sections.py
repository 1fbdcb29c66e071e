"""The figures and tables of a population's page, with their captions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mlsel.kinds.population.analyses import estimable, fit_tables
from mlsel.kinds.population.analyses.trends import Trend
from mlsel.kinds.population.model.rate_tables import RELATIVE
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.sources.source import Sds
from mlsel.report.presenter import Listing, Plot, Section
from mlsel.report.wording import decimals, joined

from . import fitted_values

_FEW_ROWS = 8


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
        return sorted(set(self.data.years) - set(estimable.fixed_years(self.data)))

    def known(self, table: pd.DataFrame) -> pd.DataFrame:
        return estimable.rates(table, self.data, self.averaged["stages"])

    @property
    def which_stages(self) -> str:
        stages = self.averaged["stages"]
        if unseen := estimable.unseen_stages(stages):
            return f" Not drawn, since the data hold no animal of such an age: {joined(unseen)}."
        untold = " The data hold no ages, so the formula alone tells the stages apart."
        return untold * bool(stages["extrapolated"].all())

    @property
    def ends(self) -> list[int]:
        """The first and last of the years whose level the data fix, or failing any, of all."""
        years = estimable.fixed_years(self.data) or self.data.years
        return sorted({years[0], years[-1]})

    @property
    def shading(self) -> str:
        return " In the shaded years, the data give no estimate." * bool(self.unfixed)

    def survival(self) -> Section:
        from .figures import rates, years

        survival, stages = self.typical["survival"], self.averaged["stages"]
        yearly = bool(self.data.typical)
        held = np.resize(self.data.frame.classes.held, len(survival))
        ends = survival[survival["year"].isin(self.ends) & held]
        typical = " in a typical year" * yearly
        caption = f"Averaged survival by age{typical}, with the 95% band of {self.ends[-1]}."
        if survival["extrapolated"].any():
            caption += (
                " Where it is hatched, no animal in the data was of such an age: the formula alone "
                "sets the curve, so no band is drawn."
            )
        fold = "Survival by age" * (len(self.data.areas) > 3 and len(self.data.years) > 1)
        items: list[Plot | Listing] = [
            Plot(
                "survival", caption + self.sampled_areas, partial(rates.survival_by_age, ends), fold
            )
        ]
        if len(self.data.years) > 1:
            caption = (
                "Stage survival in a typical year (lines in 95% bands), and in each year as it "
                "happened (points with 95% intervals)."
                if yearly
                else "Stage survival by year, with 95% bands."
            )
            shown = [
                self.known(table[table["area"].isin(self.some_areas)])
                for table in [self.typical["stages"], *[stages] * yearly]
            ]
            name = "stages" if len(self.data.areas) == 1 else "stages_by_year"
            caption += self.which_areas + self.which_stages + self.shading
            items.insert(
                0, Plot(name, caption, partial(years.stages_by_year, self.unfixed, *shown))
            )
        if len(self.data.areas) > 1:
            caption = (
                "Stage survival by area and year. Each stage has its own colour scale; grey is not "
                "estimable."
            )
            draw, fold = partial(rates.stage_map, self.known(stages)), "Survival in every area"
            items.append(Plot("stages", caption + self.which_stages, draw, fold))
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
        caption += ", with each year's effects" * yearly
        items.append(Listing(caption, wide[at_ends], folded=at_ends.sum() > _FEW_ROWS))
        if not at_ends.all():
            items.append(
                Listing("Stage survival (standard error) in every year", wide, folded=True)
            )
        return Section("Apparent survival" if self.data.survival_is_apparent else "Survival", items)

    def growth(self) -> Section:
        from .figures import rates

        years, growth, items = (
            self.data.years,
            self.known(self.averaged["growth"]),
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
        changes = self.known(self.averaged["changes"]).reindex(self.averaged["changes"].index)
        changes = changes[self.averaged["changes"]["sex"] == "F"]
        table = self.tables["elasticities"].assign(
            mortality_change=0 - changes["estimate"].to_numpy()
        )
        if table["stage"].nunique() > 1 and table["elasticity"].notna().any():
            caption = (
                "How strongly growth responds to each stage's female survival"
                + ", beside the change in its mortality, with 95% limits"
                * bool(changes["se"].notna().any())
                + ". All are means over the areas."
            )
            drawn = table.assign(
                lower=-changes["upper"].to_numpy(), upper=-changes["lower"].to_numpy()
            )
            items.append(
                Plot(
                    "elasticities",
                    caption,
                    partial(rates.elasticities_beside_change, drawn, years[0], years[-1]),
                    "Which stage matters most to growth",
                )
            )
        items.append(
            Listing("Elasticities, and the change in female mortality", table, folded=True)
        )
        return Section("Growth", items)

    def fit(self) -> list[Plot | Listing]:
        return self._count_items() + self._carcass_items()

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
            items.append(
                Plot(
                    _file_name(f"counts {measure}", items),
                    caption,
                    draw,
                    f"The fit to the counts ({measure})" * bool(items or self.data.typical),
                )
            )
        ahead = self.data.typical or given.keys.autocorrelated
        caption = (
            f"{'One-step-ahead residuals' if ahead else 'Residuals'} of the counts under "
            f"{self.whose_fit}, with a line for each area. If it is right, they are independent "
            "and standard normal: long runs on one side of zero, or a funnel, mean that it is not."
        )
        if table["residual"].notna().any():
            items.append(
                Plot(
                    "residuals",
                    caption,
                    partial(fit.count_residuals, table),
                    "Residuals of the counts",
                )
            )
        fitted = self.tables["count_errors"].dropna(axis=1, how="all")
        if {"sd", "rho"} & set(fitted):
            items.append(
                Listing(
                    f"Fitted count errors{', on the log scale' * given.lognormal}", fitted, True
                )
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
                "The fit to the carcasses' ages" * bool(self.data.counts),
            ),
            Plot(
                "age_residuals",
                "Quantile residuals of the carcasses' ages, which are standard normal if the model "
                "is right: against normal quantiles, and each year's mean with its 95% interval. "
                "Above zero, the dead were older than expected.",
                partial(fit.age_residuals, self.tables["age_residuals"]),
                "Residuals of the carcasses' ages",
            ),
        ]

    def births(self) -> list[Plot | Listing]:
        """The given ones, and how much rests on them."""
        items: list[Plot | Listing] = []
        caption = (
            "How far the estimates move when the best model is fitted again with 0.8 and 1.2 times "
            "the given births. Each value is a mean over the areas and years whose level the data "
            "fix. A shift is blank if its fit did not converge."
        )
        process = self.tables.get("process")
        if process is not None and fitted_values.said(process, fitted_values.BIRTHS):
            table = fitted_values.births_table(process, self.data)
            items.append(Listing("The fitted births beside those given, with 95% intervals", table))
            caption += (
                " Only the prior of the births moves, so a small shift can mean that the data "
                "overrule it, and not that births matter little."
            )
        return [*items, Listing(caption, self.tables["births_sensitivity"], folded=bool(items))]

    def abundance(self, size: Trend | None) -> Section:
        from .figures.years import abundance

        if (table := self.averaged.get(RELATIVE)) is not None and table["se"].gt(1e-9).any():
            first, table = self.data.years[0], estimable.censuses(table, self.data)
            caption = (
                f"The population relative to its size in {first}, with its 95% band. Nothing in "
                f"the data says how many animals there were.{self.sampled_areas}{self.shading}"
            )
            draw = partial(abundance, table, None, self.unfixed, f"Size, relative to {first}")
            listing = Listing("Relative abundance", table.drop(columns="undetermined"), folded=True)
            return Section("Abundance", [Plot("abundance", caption, draw), listing])
        if (table := self.averaged.get("abundance")) is None or table["estimate"].isna().all():
            return Section("Abundance")
        table, totals = estimable.censuses(table, self.data), None
        areas, items = len(self.data.areas), list[Plot | Listing]()
        if self.data.counts:
            totals = fit_tables.counted_totals(self.data.counts, self.count_noise)
        caption = "The estimated population{}, with its 95% band."
        points = " Points are the total counts at a census, corrected for any given detection{}."
        if areas > 1 and size:
            summed = None if totals is None else fit_tables.over_all_areas(totals, areas)
            about = caption.format(f" of all {areas} areas together")
            about += points.format("") * (summed is not None and bool(len(summed)))
            draw = partial(abundance, size.yearly, summed, self.unfixed)
            items.append(Plot("total_abundance", about + self.shading, draw))
        caption = caption.format(" of each area" * (areas > 1))
        caption += points.format(", with 95% error bars") * (
            totals is not None and bool(len(totals))
        )
        caption += self.sampled_areas + self.shading
        items.append(Plot("abundance", caption, partial(abundance, table, totals, self.unfixed)))
        listed = pd.concat([size.yearly, table]) if areas > 1 and size else table
        items.append(Listing("Abundance by year", listed.drop(columns="undetermined"), folded=True))
        return Section("Abundance", items)

    def priors(self) -> Listing:
        caption = (
            "Fitted values beside their priors, as means and 95% intervals. They are the SD of "
            "each random effect and error, the year effects' correlation, births as a multiple of "
            "those given, and any share of the dead that is found. A value with no interval was "
            "given."
        )
        return Listing(caption, self.tables["process"], folded=True)

    def process(self) -> list[Plot | Listing]:
        from .figures.fit import priors_and_posteriors

        table = self.tables["process"]
        about = (
            "Each SD's posterior (blue) over its prior (grey), as means with 95% intervals. Where "
            "the two are alike, the data say little, and the prior sets the result. SDs of "
            "survival are on the link's scale, and the rest on the log scale. An open point was "
            "given."
        )
        sds = table[
            ~table["source"].str.match(
                "births_level|year_correlation|recovery|(detection|reported)\\["
            )
        ]
        draw = partial(priors_and_posteriors, sds)
        items: list[Plot | Listing] = [
            Plot("process", about, draw, "Process variation: priors and posteriors")
        ]
        if (sampling := self.tables.get("sampling")) is not None:
            worst = sampling.sort_values("rhat", ascending=False).head(10)
            items.append(Listing("The ten largest R-hats of sampling.csv", worst, folded=True))
        return items


def _file_name(words: str, before: Sequence[Plot | Listing]) -> str:
    """A series' name is the user's text."""
    name = "_".join(re.findall("[a-z0-9]+", words.casefold()))
    taken = any(isinstance(item, Plot) and item.name == name for item in before)
    return f"{name}_{len(before)}" if taken else name


def contributions_plot(name: str, table: pd.DataFrame) -> Plot:
    from .figures import forecasts

    first = table.iloc[: len(table.drop_duplicates(["measure", "source"]))]
    caption = (
        "How much each rate added to the variance of the population's yearly growth, and to the "
        f"change in its mean log growth ({first['years'].iloc[-1]}), with 95% intervals. A rate "
        "acts through its mean, its variability, and the age structure that it leaves. The "
        "remainder is the error of this transient life table response experiment (Koons et al. "
        "2016). The table's split of the arithmetic mean, `change`, is an adaptation of it."
    )
    return Plot(name, caption, partial(forecasts.contributions, first))


def contributions_section(table: pd.DataFrame) -> Section:
    items: list[Plot | Listing] = [contributions_plot("contributions", table)]
    return Section("What drove the change", [*items, Listing("Contributions", table, folded=True)])


def hindcast_plot(name: str, whose: str, rows: pd.DataFrame) -> Plot:
    from .figures.forecasts import hindcasts

    held = rows["observed"].between(rows["lower"], rows["upper"])
    caption = (
        f"The counts that {whose} did not see, against its forecast of them. The 95% "
        f"bands, which include the error of counting, hold {held.sum()} of {len(held)}."
    )
    return Plot(name, caption, partial(hindcasts, rows))
