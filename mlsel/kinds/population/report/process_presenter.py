"""What a report adds when the study has [process]."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import pandas as pd

from mlsel.kinds.population.analyses.checks import sampling
from mlsel.kinds.population.analyses.forecast.stochastic import usual_forecast
from mlsel.kinds.population.analyses.process_results import ProcessResults
from mlsel.kinds.population.sources.series import PART
from mlsel.report.methods import by_delta_method
from mlsel.report.presenter import Answer, Listing, Plot, Section
from mlsel.runs.analysis import Analysis

from . import fitted_values, harvest, sentences
from .explanations import ExplanationsReport
from .forecasts import forecast_section
from .headlines import Headlines
from .methods import estimation, methods
from .presenter import CarcassPresenter
from .sections import contributions_plot, contributions_section
from .sources_report import source_items

_RIVALS = {
    "time": "a change over time from the year effects",
    "group": "lasting differences between areas from their own year effects",
}
_AS_THE_PRIOR = 0.77  # of the prior's upper limit
_NEARLY_ALL = 0.8  # a lower limit of the share of the dead that are found
_APPARENT = (
    "Recaptures cannot tell an animal that left from one that died, so survival here is apparent "
    "survival."
)
_SUPERSEDED = (
    "This run was planned by an earlier mlsel, which only approximated the state-space model. "
    "These rates come from today's model, and differ from those reported then. Where its search "
    "was finished, the weights are still the earlier ones. Run the study in a new folder before "
    "you publish it."
)
_ONE_SHOCK = (
    "This run was planned by an earlier mlsel, in which chance moved all the classes together. Its "
    "counts are of some classes alone, so in a small population its intervals are too narrow. Run "
    "the study in a new folder before you publish it."
)
_APPROXIMATE_HUNTS = (
    "With removals, the approximate method can give intervals that are far too narrow. Use the "
    "exact method before you publish these."
)
_EXACT_REMOVALS = (
    "This run was planned by an earlier mlsel, in which the removals took the same mix of ages in "
    "every year. If that mix changed, survival may show a false trend. Run the study in a new "
    "folder before you publish it."
)


def population_presenter(analysis: Analysis) -> CarcassPresenter:
    with_process = getattr(analysis.settings, "process", None) is not None
    return (ProcessPresenter if with_process else CarcassPresenter)(analysis)


class ProcessPresenter(CarcassPresenter):
    maximised = "marginal likelihood"

    @cached_property
    def results(self) -> ProcessResults:
        return ProcessResults(self.analysis, self.averaged)

    @cached_property
    def explained(self) -> ExplanationsReport:
        return ExplanationsReport(self.results.explained, self.changes, self.shown.some_areas)

    def model_methods(self) -> str:
        return methods(self.analysis, self.data, self.results.process)

    def estimation(self) -> str:
        return (
            estimation(self.analysis, self.results.models_reached)
            if self.analysis.sampled
            else by_delta_method(self.analysis, "the joint normal posterior")
        )

    def premises(self) -> list[str]:
        return [_APPARENT] * self.data.survival_is_apparent

    def own_findings(self) -> list[str]:
        sizes = self.averaged.get("abundance")
        of_size = (
            sentences.abundance(sizes, self.data)
            if self.results.is_sized and sizes is not None
            else []
        )
        of_size += harvest.findings(self.results.data, self.averaged) * self.results.is_sized
        births = [fitted_values.births(self.results.process, self.data)]
        births *= fitted_values.births_moved(self.results.process)
        return [*super().own_findings(), *of_size, *births, *self.explained.findings()]

    def headline_sources(self) -> Headlines:
        return replace(
            super().headline_sources(),
            size=self.results.size,
            is_sized=self.results.is_sized,
            births=self.results.births,
            births_level=fitted_values.births_level(self.results.process),
            crowding=self.results.explained.crowding,
        )

    @property
    def lead_figure(self) -> str:
        if not self.results.size:
            return ""
        return "abundance" if len(self.data.areas) == 1 else "total_abundance"

    def own_cautions(self) -> list[str]:
        cautions = [_SUPERSEDED] * self.analysis.runs[0].folder.superseded + super().own_cautions()
        data = self.results.data
        if data.before_format_4 and data.counts and (data.counts.kinds == PART).any():
            cautions.append(_ONE_SHOCK)
        cautions += [_EXACT_REMOVALS] * bool(data.before_format_4 and data.settings.removals)
        if sampled := self.analysis.sampled:
            cautions += sampling.rough_weights(sampled)
        elif data.hunts:
            cautions.append(_APPROXIMATE_HUNTS)
        cautions += self.explained.cautions()
        cautions += [
            f"The data cannot tell {_RIVALS[rival.factor]}: {rival.source} is {rival.with_it:.2f} "
            f"in the models with {rival.factor}, and {rival.without:.2f} in those without."
            for rival in self.results.rivalries
        ]
        if self.results.has_annual_terms and self.results.data.process.year_sd != 0:
            cautions.append(
                'The data cannot tell the time form "annual" from the year effects, so its '
                "support and its typical years mean little. Remove it, or set year_sd = 0."
            )
        if self.results.years_lean:
            cautions.append(
                "The fit makes nearly every year good, or nearly every year bad, so its typical "
                "year is not typical. The formula misses the age curve: give it an intercept "
                '(remove "0 +"), and leave `curve_sd` fitted.'
            )
        table = self.results.process.set_index("source")
        if (table["lower"].filter(like="recovery") > _NEARLY_ALL).any():
            cautions.append(
                "The fit has nearly every dead animal found. If that is not so, the counts miss "
                "animals or the births are too low. Check those, with the counts' `detection` "
                "and the prior for `recovery`."
            )
        upper = table["upper"] / table["prior_upper"]
        if loose := [
            name for name in ("year_sd", "local_sd") if upper.get(name, 0) > _AS_THE_PRIOR
        ]:
            cautions.append(
                f"The data do not rule out a large {' or '.join(loose)}, so the prior does much to "
                "set the intervals of a typical year and the support for terms."
            )
        return cautions

    def outlook_sections(self) -> list[Section]:
        table = self.tables.get("contributions")
        forecast = None if self.failures else usual_forecast(self.analysis)
        drove = [] if table is None else [contributions_section(table)]
        return drove + ([forecast_section(forecast, self.results.record)] if forecast else [])

    def between(self, periods: Sequence[tuple[int, int]]) -> Answer:
        table, name = self.results.contributions_between(periods), "period_contributions"
        listing = Listing("Contributions, between the periods that were asked for", table, True)
        return Answer({name: listing}, [contributions_plot(name, table)])

    @cached_property
    def own_draws(self) -> dict[str, pd.DataFrame]:
        draws = self.results.process_draws
        return {} if draws.empty else {"process": draws}

    def given_and_fitted(self) -> list[Listing]:
        return [self.shown.priors()]

    def diagnostics(self) -> list[Plot | Listing]:
        return [
            *super().diagnostics(),
            *source_items(self.data, self.tables, self.averaged["stages"]),
            *self.shown.process(),
        ]

    def own_sections(self) -> list[Section]:
        """In the page's order. The checks and the model selection follow them."""
        shown, explained = self.shown, self.explained
        return [
            shown.survival(),
            Section("Births", [*explained.births(), *shown.births()]),
            explained.seasons(),
            explained.causes(),
            harvest.section(self.averaged, shown.some_areas),
            explained.density(),
            explained.transitions(),
            explained.movement(),
            explained.marks(),
            shown.growth(),
            shown.abundance(self.results.size),
            *self.outlook_sections(),
        ]
