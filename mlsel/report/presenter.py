"""What the report shows. A kind of data adds its own findings, tables and figures by a subclass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd

from mlsel.errors import InputError
from mlsel.inference.average import cutoff_shifts
from mlsel.runs.analysis import Analysis
from mlsel.selection.executor import one_thread

from . import findings, methods
from .beside import largest_shifts, paired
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
    folded_as: str = ""  # the line that stands for it, if it is folded away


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
    folded: bool = False
    has_models: bool = False  # whether it opens with the ranked models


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
    def title(self) -> str:
        return self.analysis.settings.title or "Model selection"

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

    def headlines(self) -> list[str]:
        """A few plain sentences for the first screen. With none, the findings stand there."""
        if self.failures:
            return []
        with one_thread():
            return self.own_headlines()

    def own_headlines(self) -> list[str]:
        return []

    @property
    def lead_figure(self) -> str:
        """The name of the plot that leaves its section to stand beside the headlines."""
        return ""

    @property
    def withheld(self) -> set[str]:
        """The factors whose support rests on no data, and so is neither stated nor drawn."""
        return set()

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

    def given_and_fitted(self) -> list[Listing]:
        """What stands under the methods."""
        return []

    def estimation(self) -> str:
        return methods.by_delta_method(self.analysis, "the observed Hessian")

    def retrospective(self, years: int) -> Answer:
        raise InputError("Only a carcass_count study has a retrospective. Leave the option out.")

    def between(self, periods: Sequence[tuple[int, int]]) -> Answer:
        raise InputError("Only a study with [process] has contributions to growth, and so periods.")

    def beside(self, old: "Presenter") -> Answer:
        """What moved since an earlier run."""
        rows = paired(self.comparable_with(old), old.analysis.averaged)
        caption = (
            f"How the estimates moved since {old.analysis.folder.name}, with `shift` in its "
            "standard errors" + ". That run failed a check" * bool(old.failures)
        )
        listings = {
            "beside_summary": Listing(caption, largest_shifts(rows)),
            "beside": Listing("Every estimate that both runs have", rows, folded=True),
        }
        return Answer(listings)

    def comparable_with(self, old: "Presenter") -> dict[str, pd.DataFrame]:
        """Those rows of the averaged tables that mean the same in an earlier run."""
        return self.analysis.averaged

    @property
    def own_draws(self) -> dict[str, pd.DataFrame]:
        """Of tables beside the averaged ones, with a column for each of their rows."""
        return {}

    def own_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def diagnostics(self) -> list[Plot | Listing]:
        """What stands under the table of checks."""
        return []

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
            "terms": analysis.summed(analysis.ranking).terms,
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
        with one_thread():
            return [
                *(replace(own, folded=bool(self.failures)) for own in self.own_sections()),
                self._checks_section(),
                Section("Model selection", [*self._support(), self._cutoffs()], has_models=True),
                self._bootstrap_section(),
            ]

    @property
    def plots(self) -> dict[str, Plot]:
        return {
            item.name: item
            for section in self.sections
            for item in section.items
            if isinstance(item, Plot)
        }

    def _checks_section(self) -> Section:
        table = checks_table(self.checks)
        passed, failed, skipped = (
            int((table["result"] == result).sum()) for result in ("passed", "failed", "skipped")
        )
        caption = f"Checks of the fit: {passed} passed, {failed} failed and {skipped} were skipped"
        listing = Listing(caption, table, folded=not failed, prose=True)
        return Section("Checks", [listing, *self.diagnostics()])

    def _support(self) -> list[Plot | Listing]:
        from .figures import selection

        analysis, items = self.analysis, list[Plot | Listing]()
        support, name = analysis.summed(analysis.described), findings.ranked_by(analysis)
        boundaries = analysis.boundaries.assign(weight=support.boundaries)
        if analysis.described.size > 1:
            best = analysis.described_models.dropna(subset="criterion").head(
                max(40, min(2 * len(analysis.ranking.chosen), 300))
            )
            caption = (
                f"Weight (bars) and distance from the best model in {name} units (line). Dark "
                "bars were averaged."
            )
            draw = partial(selection.weight_profile, best, name)
            items.append(Plot("weights", caption, draw, "Model weights by rank"))
        terms = support.terms[support.terms["models"] < support.time_forms["models"].sum()]
        barred = [
            str(t) for t in analysis.ranking.pool[0].space.terms if t.variables & self.withheld
        ]
        terms, timed = terms[~terms["term"].isin(barred)], "time" not in self.withheld
        forms = support.time_forms.rename(columns={"time": "term"}).assign(
            term=lambda table: "time form: " + table["term"]
        )
        forms = forms[: len(forms) * (timed and len(forms) > 1)]
        if len(terms) or len(forms):
            caption = "Summed weight of the models that hold each term, and their number." + (
                " A term in many models collects weight by that alone, so the findings give "
                "each factor a prior probability of 0.5, and their figures differ from these."
            ) * (not analysis.ranking.prior)
            caption += " Terms in time are left out, as in the findings." * (not timed)
            items.append(Plot("terms", caption, partial(selection.term_support, terms, forms)))
        if boundaries["weight"].any():
            caption = (
                "Summed weight of the models in which two neighbouring areas are in different "
                "groups."
                + " The final search had only those that the screen kept, and overstates them."
                * (analysis.screen is not None)
            )
            draw = partial(selection.boundary_support, boundaries)
            items.append(Plot("boundaries", caption, draw, "Support for boundaries between areas"))
        if len(analysis.break_years) and timed:
            caption = (
                "Weight, among the averaged models, of a new period starting in each year. A "
                "model's weight is shared among its break years by their likelihoods."
            )
            draw = partial(selection.break_support, analysis.break_years)
            items.append(Plot("breaks", caption, draw, "Support for break years"))
        items.append(
            Listing(
                "Coefficients of the best model, on the scale of its formula",
                self.tables["coefficients"],
                folded=True,
            )
        )
        return items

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

    def _cutoffs(self) -> Listing:
        caption = (
            f"How the {self.analysis.likelihood.headline} table moves when fewer models are "
            "averaged; shifts are from the last row. Every value is in cutoffs.csv."
        )
        return Listing(caption, cutoff_shifts(self.tables["cutoffs"]), folded=True)
