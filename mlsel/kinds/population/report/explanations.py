"""Why survival changed: density, births, causes of death and movement."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.kinds.population.other_rates import CAUSES, DENSITY, FECUNDITY, OF_MARKS
from mlsel.kinds.population.rate_tables import TYPICAL, Latent, RateTables, capacities
from mlsel.kinds.population.state_space import StateSpace
from mlsel.report.presenter import Listing, Plot, Section
from mlsel.report.wording import SOME_SUPPORT, STRONG_SUPPORT, support, with_interval

from . import estimable
from .cause_changes import clear_changes
from .sentences import whose

_TAILS = (0.025, 0.975)
_FEW_YEARS = 15  # over which density dependence is hard to tell from a trend
LEAST_RATE = 0.01  # of movement or immigration, above which the data are said to show it
_TRADED = -0.25  # a posterior correlation of two SDs that explain the same scatter
_SURVEYS = {"young counted": "[births]", "pups counts": "the counts of pups"}
_CAUSES_ASSUMED = (
    "The causes' shares assume that a death is as likely to be found whatever its cause, and that "
    "deaths of unknown cause have the same causes as the known ones of their age, sex, area and "
    "year. A cause that is easier to find or to diagnose is overstated."
)
_WHAT = {
    "time": "a change over time in",
    "group": "differences between areas in",
    "sex": "a difference between the sexes in",
}


@dataclass(frozen=True)
class ExplanationsReport:
    data: StateSpace
    averaged: Mapping[str, pd.DataFrame]
    support: Mapping[str, float]
    density_or_time: float  # the weight of the models in which survival has either
    rows: np.ndarray  # (draws, areas, row) of the posterior
    sds: np.ndarray  # (draws, named SDs)
    areas: list[str]  # to draw

    @cached_property
    def _rates(self) -> RateTables:
        model = self.data.model
        latent = Latent.projected(model, self.rows, self.sds)
        return RateTables(model, self.data.stage_classes, self.rows, latent)

    @cached_property
    def capacity(self) -> pd.DataFrame:
        """Medians and limits are among the draws that have an equilibrium."""
        sizes = capacities(self.data.model, self.rows)
        filled = pd.DataFrame(self._rates.latent.totals()[..., -1] / sizes).quantile([0.5, *_TAILS])
        limits = pd.DataFrame(sizes).quantile([0.5, *_TAILS])
        return pd.DataFrame(
            {"area": self.data.areas}
            | dict(zip(("estimate", "lower", "upper"), limits.to_numpy(), strict=True))
            | {"p_none": np.isnan(sizes).mean(axis=0)}
            | dict(zip(("filled", "filled_lower", "filled_upper"), filled.to_numpy(), strict=True))
        )

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {"capacity": self.capacity} if self.data.has_density else {}

    def findings(self) -> list[str]:
        return [
            *self._of_density(),
            *self._of_births(),
            *self._of_causes(),
            *self._of_movement(),
            *(text for name in OF_MARKS for text in self._supports(name, name)),
        ]

    @cached_property
    def crowding(self) -> dict[str, tuple[str, float]]:
        """Which way survival and births go with density, over ages and areas, and how surely."""
        found = {}
        for rate, factor in ((DENSITY, DENSITY), (FECUNDITY, f"{FECUNDITY}:{DENSITY}")):
            own = self.data.explanations.rates.get(rate)
            if own is None or not len(basis := own.bases[2]):
                continue
            block = self.rows[..., self.data.model.parameters.at[f"{rate} formula"]]
            slopes = (block[..., -len(basis) :] @ basis).mean(axis=(1, 2))
            # A draw of a model with no such term has no slope.
            if len(slopes := slopes[np.abs(slopes) > 1e-9]):
                hazard = rate == DENSITY and self.data.settings.link == "log_hazard"
                rising = float(((slopes > 0) != hazard).mean())
                chance = max(rising, 1 - rising) * self.support.get(factor, 1.0)
                found[rate] = "rose" if rising > 0.5 else "fell", chance
        return found

    def _direction(self, rate: str, weight: float) -> str:
        if rate not in self.crowding or weight < SOME_SUPPORT:
            return ""
        return f", which {self.crowding[rate][0]} with crowding"

    def _supports(self, rate: str, subject: str) -> list[str]:
        found = []
        for factor, weight in self.support.items():
            own, _, name = factor.rpartition(":")
            if (own or (name == DENSITY and DENSITY)) == rate:
                crowded = name == DENSITY and self.data.has_density
                what = _WHAT.get(name, f"an effect of {name} on")
                how = self._direction(rate, weight) if crowded else ""
                found.append(f"{support(weight)} for {what} {subject}{how}.")
        return found

    def _of_density(self) -> list[str]:
        if not self.data.has_density:
            return []
        found = self._supports(DENSITY, "survival")
        alone = max(self.support.get(name, 1) for name in (DENSITY, "time"))
        if alone < STRONG_SUPPORT <= self.density_or_time:
            found.append(
                f"{support(self.density_or_time)} for either density or a change over time in "
                "survival, but the data cannot tell which. That is usual when a population only "
                "grew, or only shrank."
            )
        table = self.capacity[self.capacity["p_none"] < 1 - SOME_SUPPORT]
        if table.empty:
            return [*found, "The data show no size at which the population would stop growing."]
        ends = table.loc[sorted({table["filled"].idxmin(), table["filled"].idxmax()})]
        return found + [
            f"{f'Area {row.area}' if len(self.data.areas) > 1 else 'The population'} would level "
            f"off at {row.estimate:,.0f} animals (95% interval {row.lower:,.0f} to "
            f"{row.upper:,.0f}), and had {row.filled:.0%} of that in {self.data.years.stop}."
            for row in ends.itertuples()
        ]

    def _of_births(self) -> list[str]:
        found, years = self._supports(FECUNDITY, "births"), self.data.years
        if self.support.get(f"{FECUNDITY}:time", 0) >= SOME_SUPPORT:
            means = self.averaged[TYPICAL + FECUNDITY].groupby("year")["estimate"].mean()
            found.append(
                f"Typical births {'rose' if means.iloc[-1] > means.iloc[0] else 'fell'} from "
                f"{means.iloc[0]:.2f} for each female in {years[0]} to {means.iloc[-1]:.2f} in "
                f"{years[-1]}."
            )
        return found

    def _of_causes(self) -> list[str]:
        if CAUSES not in self.averaged:
            return []
        found, years = self._supports(CAUSES, "the causes of death"), self.data.years
        changes = self._known("cause_changes").dropna(subset="estimate")
        clear = clear_changes(self.averaged, self.data)
        suggested = self.support.get(f"{CAUSES}:time", 0) >= SOME_SUPPORT
        if len(named := changes if clear.empty and suggested else clear):
            # When one cause takes more, the others are left with fewer to take.
            row = named.loc[named["estimate"].abs().idxmax()]
            found.append(
                f"From {years[0]} to {years[-1]}{', apart from crowding' * self.data.has_density}, "
                f"the chance of dying that changed most was that of {row['cause']}, for "
                f"{whose(named[named['cause'] == row['cause']], row, self.data)}: "
                f"{with_interval(row, '+')}."
                + " The data do not rule out that it stayed the same."
                * clear.empty
            )
        elif len(changes) and len(years) > 1:
            found.append("No cause's chance clearly changed.")
        return [*found, _CAUSES_ASSUMED]

    def _of_movement(self) -> list[str]:
        words = {
            "rate": "The share of survivors that went to each neighbour in a year was",
            "immigration": "The immigrants in a typical year, for each resident, were",
        }
        table = self.averaged.get("movement", pd.DataFrame({"se": []}))
        return [
            f"{words[row.quantity]} {with_interval(row)}."
            + " The data do not rule out that there was next to none." * (row.lower < LEAST_RATE)
            for row in table[table["se"] > 1e-12].itertuples()
        ]

    def cautions(self) -> list[str]:
        found = self._traded_with_surveys() + self._movement_could_explain()
        if self.data.has_density and len(self.data.years) < _FEW_YEARS:
            found.append(
                f"Over only {len(self.data.years)} years, density is hard to tell from a trend or "
                "a run of bad years, and a capacity outside the sizes that were seen is a guess."
            )
        return found

    def _traded_with_surveys(self) -> list[str]:
        own = pd.DataFrame(self.sds, columns=list(self.data.model.parameters.sds))
        traded = own.corr()["births_sd"].reindex(_SURVEYS)
        return [
            f"The data cannot separate the yearly variation of births from the error of "
            f"{_SURVEYS[str(name)]}, so the priors of the two SDs set how far fecundity.csv "
            "follows each year's survey."
            for name in traded.index[traded < _TRADED]
        ]

    def _movement_could_explain(self) -> list[str]:
        """Movement takes animals from large areas to small ones, which then seem to do better."""
        data = self.data
        if (
            data.settings.movement
            or not data.counts
            or self.support.get("group", 0) < STRONG_SUPPORT
        ):
            return []
        sizes = self._rates.latent.totals().mean(axis=(0, 2))
        inflow = np.diff(np.pad(sizes, 1, mode="edge"), 2) / sizes
        growth = self.averaged[TYPICAL + "growth"].groupby("area", sort=False)["estimate"].mean()
        return [
            "The areas that do better are those with larger neighbours, as they would be if "
            "animals moved between areas of equal survival. Add [movement] before you report a "
            "difference between areas."
        ] * bool(growth.std() > 0 and growth.corr(pd.Series(inflow, growth.index)) > 0.3)

    def marks(self) -> Section:
        from mlsel.report.figures.estimates import estimates_by

        items = list[Plot | Listing]()
        for name in (own for own in OF_MARKS if own in self.averaged):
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
        if unseen := not (counted or self.data.settings.births):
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
        plot = Plot(DENSITY, caption, partial(growth_by_size, rows, self.capacity))
        return Section("Density", [plot, Listing(about, self.capacity)])

    def movement(self) -> Section:
        from .figures.explanations import movement_rates

        if not (dispersal := self.data.explanations.dispersal):
            return Section("Movement")
        table = self.averaged["movement"].drop(columns="undetermined")
        draws = pd.DataFrame(self._rates["movement"], columns=dispersal.quantities)
        items: list[Plot | Listing] = [Listing("Yearly rates of movement", table)]
        if len(fitted := draws.columns[draws.std() > 1e-12]):
            caption = "Draws of each fitted rate. Growth rates elsewhere leave movement out."
            items.insert(0, Plot("movement", caption, partial(movement_rates, draws[fitted])))
        return Section("Movement", items)
