"""The report of a known-fate study."""

from functools import partial

import numpy as np
import pandas as pd

from mlsel.report import findings
from mlsel.report.checks import Check
from mlsel.report.presenter import Listing, Plot, Presenter, Section
from mlsel.report.wording import estimate_range

from .checks import deaths_against_fit, deaths_by_interval
from .clock import first_month
from .kaplan_meier import kaplan_meier
from .likelihood import FateObjective, KnownFate
from .predictions import SUCCESS


class FatePresenter(Presenter):
    @property
    def data(self) -> KnownFate:
        assert isinstance(self.analysis.likelihood, KnownFate)
        return self.analysis.likelihood

    @property
    def _strata(self) -> list[str]:
        return [name for name in ("area", "sex") if name in self.data.fates]

    @property
    def _clock(self) -> list[str]:
        return [name for name in self.data.clock if name != "season"]

    @property
    def _span(self) -> str:
        return (
            "Annual survival"
            if "year" in self._clock
            else f"Survival through all {len(self.data.periods)} intervals"
        )

    def own_findings(self) -> list[str]:
        others = findings.factors(self.analysis).keys() - {"sex", "time", "group"}
        tables, effects = self.averaged, findings.effects(self.analysis, others)
        if not self.data.nests:
            return [*estimate_range(self._span, tables["survival"]), *effects]
        success = ["For nest success, give the length of a nesting period as `nest_days`."]
        if self.data.predictions.nest_days:
            success = estimate_range(self._success, tables[SUCCESS]) if SUCCESS in tables else []
        daily = estimate_range("Daily survival", tables.get("intervals", tables["survival"]))
        return [*daily, *success, *effects]

    @property
    def _success(self) -> str:
        return f"Nest success over {self.data.predictions.nest_days} days"

    def _by_calendar(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With calendar years, in which months are in order."""
        if "month" not in rows:
            return rows
        first = first_month(self.data.settings.fates.year_starts)
        return rows.assign(year=rows["year"] + (rows["month"] < first))

    def own_checks(self) -> list[Check]:
        best, data = self.analysis.best, self.data
        assert isinstance(best.objective, FateObjective)
        survival = data.link.rate(best.objective.matrix(best.which) @ best.params)
        rows = deaths_by_interval(data, survival)
        return [deaths_against_fit(rows, name, self.c_hat) for name in (*self._strata, *data.clock)]

    def methods(self) -> str:
        settings = self.data.settings
        return (
            "We estimated survival from known fates "
            f"({self.analysis.study.ledgers['fates'].holds}), with staggered entry and censoring, "
            f"on the {settings.survival.link.replace('_', ' ')} scale. Each model's interval "
            "rates were multiplied to longer ones before averaging. " + super().methods()
        )

    def own_tables(self) -> dict[str, pd.DataFrame]:
        fates = self._by_calendar(self.data.fates)
        return {"kaplan_meier": kaplan_meier(fates, self._strata, self._clock)}

    def _modelled(self) -> pd.DataFrame:
        """The averaged interval rates, multiplied likewise; none if covariates part them."""
        averaged, keys = self.analysis.averaged, [*self._strata, *self._clock]
        rates = self._by_calendar(averaged.get("intervals", averaged["survival"]))
        table = self.tables["kaplan_meier"]
        if rates.duplicated(keys).any():
            return table.assign(modelled=np.nan)
        table = table.merge(rates[keys].assign(modelled=rates["estimate"]), "left")
        return table.assign(modelled=table.groupby(self._strata)["modelled"].cumprod(skipna=False))

    def own_sections(self) -> list[Section]:
        from mlsel.report.figures import estimates

        from .figures import kaplan_meier_curves

        averaged, items = self.averaged, list[Plot | Listing]()
        labels = {"survival": self._span, "seasons": "Seasonal survival"}
        for name, label in ({SUCCESS: self._success} if SUCCESS in averaged else labels).items():
            if name in averaged:
                table = averaged[name].drop(columns="undetermined")
                if estimates.varying(table):
                    caption = f"{label}, averaged over the models, with 95% intervals."
                    items.append(Plot(name, caption, partial(estimates.estimates_by, table, label)))
                items.append(Listing(label, table, folded=len(table) > 20))
        caption = (
            "Kaplan-Meier survival with its 95% band, by area and sex. Where no covariate parts "
            "the rates, the product of the averaged ones is beside it."
        )
        items.append(
            Plot(
                "kaplan_meier",
                caption,
                partial(kaplan_meier_curves, self._modelled(), self._strata),
            )
        )
        items.append(Listing("Kaplan-Meier estimates", self.tables["kaplan_meier"], folded=True))
        return [Section("Survival", items)]
