"""Why survival changed: density, births, causes of death and movement."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import pandas as pd

from mlsel.kinds.population.analyses import estimable
from mlsel.kinds.population.analyses.changes import Changes
from mlsel.kinds.population.analyses.explanations import LEAST_RATE, Explanations
from mlsel.kinds.population.model.formulas import CAUSES, DENSITY, OF_MARKS
from mlsel.kinds.population.model.harvest import HARVEST
from mlsel.kinds.population.model.movement import MOVEMENT
from mlsel.kinds.population.model.processes import FECUNDITY
from mlsel.kinds.population.model.rate_tables import TYPICAL
from mlsel.kinds.population.model.routes import TRANSITIONS
from mlsel.kinds.population.model.seasons import TIMING
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.sources.births import Births
from mlsel.kinds.population.sources.composition import Composition
from mlsel.kinds.population.sources.estimates import FecundityEstimates, RatioEstimates
from mlsel.report.presenter import Listing, Plot, Section
from mlsel.report.wording import (
    SOME_SUPPORT,
    STRONG_SUPPORT,
    as_routes,
    estimate_range,
    joined,
    percent,
    support,
    with_interval,
    without_staying,
)

from .sentences import of_movement, whose

_FEW_YEARS = 15  # over which density dependence is hard to tell from a trend
_SURVEYS = {"young counted": "[births]", "pups counts": "the counts of pups"}
_OF_YOUNG = Births, Composition, FecundityEstimates, RatioEstimates
_CAUSES_ASSUMED = (
    "The causes' shares assume that a death is as likely to be found whatever its cause, and that "
    "deaths of unknown cause have the same causes as the known ones of their age, sex, area and "
    "year. A cause that is easier to find or to diagnose is overstated."
)
_OF_ROUTES = {
    TRANSITIONS: "A survivor's yearly chance of a change of state",
    MOVEMENT: "A survivor's yearly chance of a move",
}
_WHAT = {
    "time": "a change over time in",
    "group": "differences between areas in",
    "sex": "a difference between the sexes in",
}


@dataclass(frozen=True)
class ExplanationsReport:
    explained: Explanations
    changes: Changes
    areas: list[str]  # to draw

    @property
    def data(self) -> StateSpace:
        return self.explained.data

    @property
    def averaged(self) -> Mapping[str, pd.DataFrame]:
        return self.changes.averaged

    def findings(self) -> list[str]:
        return [
            *self._of_density(),
            *self._of_births(),
            *self._of_causes(),
            *self._of_seasons(),
            *(text for name in self.data.routes for text in self._of_routes(name)),
            *self._of_movement(),
            *(text for name in OF_MARKS for text in self._supports(name, name)),
            *self._supports(HARVEST, "the hazard of harvest"),
        ]

    def _direction(self, rate: str, weight: float) -> str:
        if rate not in self.explained.crowding or weight < SOME_SUPPORT:
            return ""
        return f", which {self.explained.crowding[rate][0]} with crowding"

    def _supports(self, rate: str, subject: str) -> list[str]:
        sentences = []
        for factor, weight in self.explained.support.items():
            of_rate, _, name = factor.rpartition(":")
            if (of_rate or (name == DENSITY and DENSITY)) == rate:
                crowded = name == DENSITY and self.data.has_density
                what = _WHAT.get(name, f"an effect of {name} on")
                how = self._direction(rate, weight) if crowded else ""
                sentences.append(f"{support(weight)} for {what} {subject}{how}.")
        return sentences

    def _of_density(self) -> list[str]:
        if not self.data.has_density:
            return []
        sentences = self._supports(DENSITY, "survival")
        alone = max(self.explained.support.get(name, 1) for name in (DENSITY, "time"))
        if alone < STRONG_SUPPORT <= self.explained.density_or_time:
            sentences.append(
                f"{support(self.explained.density_or_time)} for either density or a change over "
                "time in survival, but the data cannot tell which. That is usual when a population "
                "only grew, or only shrank."
            )
        table = self.explained.capacity[self.explained.capacity["p_none"] < 1 - SOME_SUPPORT]
        if table.empty:
            return [*sentences, "The data show no size at which the population would stop growing."]
        ends = table.loc[sorted({table["filled"].idxmin(), table["filled"].idxmax()})]
        return sentences + [
            f"{f'Area {row.area}' if len(self.data.areas) > 1 else 'The population'} would level "
            f"off at {row.estimate:,.0f} animals (95% interval {row.lower:,.0f} to "
            f"{row.upper:,.0f}), and had {row.filled:.0%} of that in {self.data.years.stop}."
            + f" That leaves out the {percent(row.p_none)} of the draws that have no such size."
            * (row.p_none > 0)
            for row in ends.itertuples()
        ]

    def _of_births(self) -> list[str]:
        sentences, years = self._supports(FECUNDITY, "births"), self.data.years
        if self.explained.support.get(f"{FECUNDITY}:time", 0) >= SOME_SUPPORT:
            means = self.averaged[TYPICAL + FECUNDITY].groupby("year")["estimate"].mean()
            sentences.append(
                f"Typical births {'rose' if means.iloc[-1] > means.iloc[0] else 'fell'} from "
                f"{means.iloc[0]:.2f} for each female in {years[0]} to {means.iloc[-1]:.2f} in "
                f"{years[-1]}."
            )
        return sentences

    def _of_causes(self) -> list[str]:
        if CAUSES not in self.averaged:
            return []
        sentences, years = self._supports(CAUSES, "the causes of death"), self.data.years
        change = self.changes.of_a_cause()
        suggested = self.explained.support.get(f"{CAUSES}:time", 0) >= SOME_SUPPORT
        if change and (change.way or suggested):
            way, row, same = change
            sentences.append(
                f"From {years[0]} to {years[-1]}{', apart from crowding' * self.data.has_density}, "
                f"the chance of dying that changed most was that of {row['cause']}, for "
                f"{whose(same, row, self.data)}: {with_interval(row, '+')}."
                + " The data do not rule out that it stayed the same."
                * (not way)
            )
        elif change and len(years) > 1:
            sentences.append("No cause's chance clearly changed.")
        return [*sentences, _CAUSES_ASSUMED]

    def _of_seasons(self) -> list[str]:
        if TIMING not in self.averaged:
            return []
        shares = self.averaged[TIMING].groupby("season", sort=False)["estimate"].mean()
        said = joined([f"{share:.0%} in {season}" for season, share in shares.items()])
        mean = f"Over all classes and years, the natural hazard fell {said}."
        return [mean, *self._supports(TIMING, "the seasons of death")]

    def seasons(self) -> Section:
        from mlsel.report.figures.estimates import estimates_by

        if TIMING not in self.averaged:
            return Section("Seasons")
        survival, shares = (
            self._known(k).drop(columns="undetermined") for k in ("seasons", TIMING)
        )
        caption = "Natural survival through each season, with 95% intervals."
        draw = partial(
            estimates_by, self._some(survival).query("sex == 'F'"), "Survival of females"
        )
        items: list[Plot | Listing] = (
            [Plot("seasons", caption, draw)] if survival["se"].notna().any() else []
        )
        items.append(Listing("Survival through each season", survival, folded=True))
        return Section(
            "Seasons", [*items, Listing("Each season's share of the hazard", shares, True)]
        )

    def _of_routes(self, name: str) -> list[str]:
        changes = without_staying(self.averaged[name])
        return [*estimate_range(_OF_ROUTES[name], changes), *self._supports(name, name)]

    def _routes(self, name: str) -> list[Plot | Listing]:
        from mlsel.report.figures.estimates import estimates_by

        if name not in self.data.routes:
            return []
        table = self.averaged[name].drop(columns="undetermined")
        draw = partial(estimates_by, as_routes(without_staying(table)), "Chance in a year")
        plot = Plot(name, f"{_OF_ROUTES[name]}, with 95% intervals.", draw)
        return [plot, Listing(f"{_OF_ROUTES[name]}, or of none", table, folded=True)]

    def transitions(self) -> Section:
        return Section("Changes of state", self._routes(TRANSITIONS))

    def _of_movement(self) -> list[str]:
        words = {
            "rate": "The share of survivors that went to each neighbour in a year was",
            "immigration": "The immigrants in a typical year, for each resident, were",
        }
        table = of_movement(self.averaged)
        return [
            f"{words[row.quantity]} {with_interval(row)}."
            + " The data do not rule out that there was next to none." * (row.lower < LEAST_RATE)
            for row in table[table["se"] > 1e-12].itertuples()
        ]

    def cautions(self) -> list[str]:
        sentences = self._traded_with_surveys() + self._movement_could_explain()
        if self.data.has_density and len(self.data.years) < _FEW_YEARS:
            sentences.append(
                f"Over only {len(self.data.years)} years, density is hard to tell from a trend or "
                "a run of bad years, and a capacity outside the sizes that were seen is a guess."
            )
        return sentences

    def _traded_with_surveys(self) -> list[str]:
        return [
            f"The data cannot separate the yearly variation of births from the error of "
            f"{_SURVEYS[str(name)]}, so the priors of the two SDs set how far fecundity.csv "
            "follows each year's survey."
            for name in self.explained.traded_with_births(list(_SURVEYS))
        ]

    def _movement_could_explain(self) -> list[str]:
        return [
            "The areas that do better are those with larger neighbours, as they would be if "
            "animals moved between areas of equal survival. Add [movement] before you report a "
            "difference between areas."
        ] * self.explained.movement_could_explain(self.averaged[TYPICAL + "growth"])

    def marks(self) -> Section:
        from mlsel.report.figures.estimates import estimates_by

        items = list[Plot | Listing]()
        for name in (rate for rate in OF_MARKS if rate in self.averaged):
            table, label = self.averaged[name].drop(columns="undetermined"), name.capitalize()
            caption = f"{label} of marked animals, with 95% intervals, in the years with a search."
            items.append(Plot(name, caption, partial(estimates_by, table, label)))
            items.append(Listing(label, table, folded=True))
        return Section("Marked animals", items)

    def _known(self, name: str) -> pd.DataFrame:
        return estimable.rates(self.averaged[name], self.data, self.averaged["stages"])

    def _some(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["area"].isin(self.areas)]

    def births(self) -> list[Plot | Listing]:
        from .figures.explanations import births_by_year

        counted = {"young counted", "pups counts"} & set(self.data.model.parameters.sds)
        caption = "Young for each female of breeding age, in each year, with 95% intervals."
        caption += " The band is that of a typical year." * bool(self.data.settings.fecundity)
        seen = any(isinstance(source, _OF_YOUNG) for source in self.data.sources)
        if unseen := not (counted or seen):
            caption += " No young were counted, so these follow the ages and the prior."
        names = [name for name in (FECUNDITY, TYPICAL + FECUNDITY) if name in self.averaged]
        shown = [self._some(self.averaged[name]) for name in names]
        if not self.data.settings.fecundity:
            shown = [shown[0][shown[0]["area"] == self.areas[0]]]
        table = self.averaged[FECUNDITY].drop(columns="undetermined")
        fold = "Births by year, as the model infers them with no count of young" * unseen
        plot = Plot(FECUNDITY, caption, partial(births_by_year, *shown), fold)
        return [plot, Listing("Births by year", table, folded=True)]

    def causes(self) -> Section:
        from .figures.explanations import causes_by_year

        if CAUSES not in self.averaged:
            return Section("Causes of death")
        caption = "A female's chance of dying of each cause within the year, with 95% bands. "
        changes = self._known("cause_changes").drop(columns="undetermined")
        return Section(
            "Causes of death",
            [
                Plot(
                    CAUSES,
                    caption + _CAUSES_ASSUMED,
                    partial(causes_by_year, self._some(self._known(CAUSES))),
                ),
                Listing(
                    "The change in each chance, from a typical first year to the last",
                    changes,
                    True,
                ),
            ],
        )

    def density(self) -> Section:
        from .figures.explanations import growth_by_size

        if not self.data.has_density:
            return Section("Density")
        rows = self._some(self._known("growth")).merge(
            self.averaged["abundance"][["area", "year"]].assign(
                size=self.averaged["abundance"]["estimate"]
            )
        )
        caption = (
            "Each year's growth rate, with its 95% interval, against the population's size. The "
            "shaded range is the 95% interval of the capacity, where most draws have one."
        )
        about = (
            "Carrying capacity: the size at which a typical last year, with no movement or "
            "removals, gives a growth rate of 1. `p_none` is the chance that there is no such "
            "size, and `filled` is the last census as a share of it"
        )
        plot = Plot(DENSITY, caption, partial(growth_by_size, rows, self.explained.capacity))
        return Section("Density", [plot, Listing(about, self.explained.capacity)])

    def movement(self) -> Section:
        from .figures.explanations import movement_rates

        if not (movement := self.data.model.movement):
            return Section("Movement", self._routes(MOVEMENT))
        table = of_movement(self.averaged).drop(columns="undetermined")
        draws = self.explained.movement
        items: list[Plot | Listing] = [Listing("Yearly rates of movement", table)]
        if len(fitted := draws.columns[draws.std() > 1e-12]):
            caption = "Draws of each fitted rate. Growth rates elsewhere leave movement out."
            items.insert(0, Plot(movement.table, caption, partial(movement_rates, draws[fitted])))
        return Section("Movement", [*self._routes(MOVEMENT), *items])
