"""What the report shows. A kind of data adds its own findings, tables and figures by a subclass."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd

from mlsel.errors import InputError
from mlsel.inference.average import cutoff_shifts
from mlsel.runs.analysis import Analysis
from mlsel.selection.executor import one_thread

from . import findings, methods
from .bootstrap import Bootstrapped, bootstrapped
from .checks import Check, checks_table, overdispersion
from .wording import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    name: str
    caption: str
    draw: Callable[[], "Figure"]  # holds only plain data, so that a worker can draw it


@dataclass(frozen=True)
class Listing:
    caption: str
    table: pd.DataFrame
    folded: bool = False
    prose: bool = False  # whether its cells are sentences, which must wrap


@dataclass(frozen=True)
class Section:
    title: str
    items: list[Plot | Listing] = field(default_factory=list)


@dataclass(frozen=True)
class Answer:
    """What an option of `mlsel report` adds: tables by the names of their files, and figures."""

    listings: dict[str, Listing] = field(default_factory=dict)
    plots: list[Plot] = field(default_factory=list)


class Presenter:
    maximised = "likelihood"

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis

    @cached_property
    def bootstrap(self) -> Bootstrapped:
        with one_thread():
            return bootstrapped(self.analysis)

    @cached_property
    def averaged(self) -> dict[str, pd.DataFrame]:
        """For sentences and figures: with the bootstrap's intervals, once it has any."""
        return {k: self.bootstrap.widened(k, table) for k, table in self.analysis.averaged.items()}

    @cached_property
    def checks(self) -> list[Check]:
        with one_thread():
            return [*self.own_checks(), self.bootstrap.check]

    def own_checks(self) -> list[Check]:
        best, n = self.analysis.best, self.analysis.likelihood.n_observations
        statistic = best.objective.goodness_of_fit(best.which, best.params)
        if statistic is None:
            why = "They have a fitted variance, single trials or a likelihood of your own."
            return [Check.skipped("Overdispersion of the data", why)]
        freedom = n - int(best.objective.rank[best.which])
        return [overdispersion("the data", statistic, freedom, 2, self.c_hat)]

    @property
    def c_hat(self) -> float:
        return self.analysis.ranking.criterion.c_hat

    @property
    def failures(self) -> list[str]:
        """Misses so large that no finding may be drawn from the fit."""
        return [check.detail for check in self.checks if check.fatal]

    def findings(self) -> list[str]:
        if self.failures:
            return []
        with one_thread():
            own = [*findings.restriction(self.analysis), *self.own_findings()]
        return [*self.premises(), *own, *self.bootstrap.findings]

    def best_model(self) -> str:
        best = self.analysis.described_models.iloc[0]
        whose = "the" if self.analysis.described is self.analysis.ranking else "their"
        return (
            f"The best model{' of these' * (whose == 'their')}, with {percent(best['weight'])} of "
            f"{whose} weight, is {findings.model_name(best)}."
        )

    def premises(self) -> list[str]:
        """What a reader must know before any finding."""
        return []

    def own_findings(self) -> list[str]:
        return findings.effects(self.analysis)

    def cautions(self) -> list[str]:
        """The gravest first, but without the ``failures``."""
        general, partial = findings.cautions(self.analysis), len(self.analysis.missing)
        failed = [c.detail for c in self.checks if c.result == "failed" and not c.fatal]
        return [
            *general[:partial],
            *failed,
            *self.own_cautions(),
            *general[partial:],
            *self.bootstrap.cautions,
        ]

    def own_cautions(self) -> list[str]:
        return []

    def methods(self) -> str:
        text = methods.methods(self.analysis, self.maximised, self.estimation())
        return text + self.bootstrap.methods

    def estimation(self) -> str:
        return methods.by_delta_method(self.analysis, "the observed Hessian")

    def retrospective(self, years: int) -> Answer:
        raise InputError("Only a carcass_count study has a retrospective. Leave the option out.")

    def own_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def own_sections(self) -> list[Section]:
        from .figures import estimates

        items: list[Plot | Listing] = []
        for name, table in self.averaged.items():
            label = name.replace("_", " ").capitalize()
            if (
                self.analysis.estimates.quantities[name]
                .rows.select_dtypes("number")
                .nunique()
                .max()
                > 1
            ):
                caption = f"{label}, averaged over the models, with 95% intervals."
                items.append(Plot(name, caption, partial(estimates.estimates_by, table, label)))
            items.append(Listing(label, table, folded=len(table) > 40))
        return [Section("Averaged estimates", items)]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        analysis = self.analysis
        tables = {
            "models": analysis.models,
            **analysis.averaged,
            "terms": analysis.ranking.support.terms,
            "support": analysis.support,
            "checks": checks_table(self.checks),
        }
        with one_thread():
            tables |= {
                "boundaries": analysis.boundaries,
                "coefficients": analysis.coefficients(),
                "cutoffs": analysis.estimates.cutoffs(analysis.likelihood.headline),
            }
            if analysis.sampled:
                tables["sampling"] = analysis.sampled.diagnostics.drop(columns="table")
            if len(analysis.break_years):
                tables["breaks"] = analysis.break_years
            if analysis.screen is not None:
                tables["screen"] = analysis.screen
            tables |= self.own_tables() | self.bootstrap.tables
        return (
            {name: table.assign(partial=True) for name, table in tables.items()}
            if analysis.partial
            else tables
        )

    @cached_property
    def sections(self) -> list[Section]:
        caption = "Every check of the fit, with those that could not be made"
        with one_thread():
            own = [self._support(), *self.own_sections()]
        return [
            *own,
            Section("Checks", [Listing(caption, checks_table(self.checks), prose=True)]),
            self._bootstrap_section(),
            self._sensitivity(),
        ]

    @property
    def plots(self) -> dict[str, Plot]:
        return {
            item.name: item
            for section in self.sections
            for item in section.items
            if isinstance(item, Plot)
        }

    def _support(self) -> Section:
        from .figures import selection

        analysis, items = self.analysis, list[Plot | Listing]()
        support, name = analysis.described.support, analysis.selection.criterion
        boundaries = analysis.boundaries.assign(weight=support.boundaries)
        if analysis.described.size > 1:
            best = analysis.described_models.dropna(subset="criterion").head(
                max(40, min(2 * len(analysis.ranking.chosen), 300))
            )
            caption = (
                f"Weight (bars) and distance from the best model in {name} units (line). Dark "
                "bars were averaged."
            )
            items.append(Plot("weights", caption, partial(selection.weight_profile, best, name)))
        terms = support.terms[support.terms["models"] < support.time_forms["models"].sum()]
        forms = support.time_forms.rename(columns={"time": "term"}).assign(
            term=lambda table: "time form: " + table["term"]
        )
        if len(terms) or len(forms) > 1:
            caption = "Summed weight of the models that hold each term, and their number." + (
                " A term in many models collects weight by that alone, so the findings give "
                "each factor even odds beforehand, and their figures differ from these."
            ) * (not analysis.ranking.prior)
            items.append(
                Plot(
                    "terms",
                    caption,
                    partial(selection.term_support, terms, forms[: len(forms) * (len(forms) > 1)]),
                )
            )
        if boundaries["weight"].any():
            caption = (
                "Summed weight of the models in which two neighbouring areas are in different "
                "groups."
                + " The final search had only those that the screen kept, and overstates them."
                * (analysis.screen is not None)
            )
            items.append(
                Plot("boundaries", caption, partial(selection.boundary_support, boundaries))
            )
        if len(analysis.break_years):
            caption = (
                "Weight, among the averaged models, of a new period starting in each year. A "
                "model's weight is shared among its break years by their likelihoods."
            )
            items.append(
                Plot("breaks", caption, partial(selection.break_support, analysis.break_years))
            )
        items.append(
            Listing(
                "Coefficients of the best model, on the scale of its formula",
                self.tables["coefficients"],
                folded=True,
            )
        )
        return Section("Support", items)

    def _bootstrap_section(self) -> Section:
        from .figures import selection

        tables, items = dict(self.bootstrap.tables), list[Plot | Listing]()
        choices, fit = tables.pop("bootstrap_choices", ()), tables.pop("bootstrap_fit", None)
        if len(choices):
            caption = (
                "How often the best model of a simulated data set has each term, time form, "
                "boundary and break year, beside its weight in the real data."
            )
            items.append(
                Plot("bootstrap_choices", caption, partial(selection.how_often_chosen, choices))
            )
        if fit is not None:
            items.append(
                Listing("Pearson's statistic of the best model, against the replicates'", fit)
            )
        for name, table in tables.items():
            own = name.removeprefix("bootstrap_")
            items.append(
                Listing(
                    f"Bootstrap intervals: {own}",
                    table,
                    folded=own != self.analysis.likelihood.headline,
                )
            )
        return Section("Bootstrap", items)

    def _sensitivity(self) -> Section:
        caption = (
            f"How the {self.analysis.likelihood.headline} table moves when fewer models are "
            "averaged; shifts are from the last row. Every value is in cutoffs.csv."
        )
        return Section("The cutoff", [Listing(caption, cutoff_shifts(self.tables["cutoffs"]))])
