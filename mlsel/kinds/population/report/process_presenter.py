"""What a report adds when the study has [process]."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.formulas.terms import TIME
from mlsel.inference.delta_method import shares_of
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.objectives import Approximated, Drawn, Fitted
from mlsel.kinds.population.other_rates import DENSITY, FECUNDITY
from mlsel.kinds.population.posterior import diagnostics
from mlsel.kinds.population.rate_tables import TYPICAL
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.sources.source import Sds
from mlsel.kinds.population.state_space import StateSpace
from mlsel.report.checks import Check
from mlsel.report.findings import factors
from mlsel.report.methods import by_delta_method
from mlsel.report.presenter import Listing, Plot, Section
from mlsel.runs.analysis import Analysis
from mlsel.selection.survey import evenly

from . import births_sensitivity, estimable, fitted_values, sentences
from .checks import counts, sampling
from .contributions import contributions, contributions_section
from .explanations import ExplanationsReport
from .forecasts import forecast_section
from .headlines import Headlines
from .methods import estimation, methods
from .presenter import CarcassPresenter
from .sections import some_areas
from .sources_report import SourcesReport
from .trends import Trend, trend_of

_RIVALS = {
    "time": "a change over time from the year effects",
    "group": "lasting differences between areas from their own year effects",
}
_CONFLICT = 2.5  # standard deviations; the given births have had their uncertainty allowed for
_AS_THE_PRIOR = 0.77  # of the prior's upper limit
_NEARLY_ALL = 0.8  # a lower limit of the share of the dead that are found
_FOR_CHECKS, _FOR_CAPACITY = 256, 1000  # draws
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


def population_presenter(analysis: Analysis) -> CarcassPresenter:
    with_process = getattr(analysis.settings, "process", None) is not None
    return (ProcessPresenter if with_process else CarcassPresenter)(analysis)


class ProcessPresenter(CarcassPresenter):
    maximised = "marginal likelihood"

    @property
    def data(self) -> StateSpace:
        assert isinstance(self.analysis.likelihood, StateSpace)
        return self.analysis.likelihood

    @cached_property
    def mixture(self) -> Mixture:
        """The normal approximation to all the averaged models."""
        ranking = self.analysis.ranking
        run, chosen = ranking.pool[0], ranking.chosen.sort_values("model")
        fits, breaks = run.fits.take(chosen["model"].to_numpy()), ranking.selection.break_doubt
        return self.data.mixture(run.space, fits, shares_of(chosen), self.c_hat, breaks)

    @cached_property
    def objective(self) -> Fitted:
        if sampled := self.analysis.sampled:
            assert isinstance(sampled.posterior.objective, Fitted)
            return sampled.posterior.objective
        return Approximated(self.mixture, self.mixture.fits.heaviest)

    @property
    def vectors(self) -> np.ndarray:
        """The run's draws or, under the approximate method, the pilot's."""
        sampled = self.analysis.sampled
        return sampled.posterior.params if sampled else self.data.pilot.draws.vectors

    @cached_property
    def some_vectors(self) -> np.ndarray:
        return self.vectors[evenly(len(self.vectors), _FOR_CHECKS)]

    @cached_property
    def best(self) -> Trajectory:
        if not self.analysis.sampled:
            return self.objective.trajectory(0, self.mixture.mean.ravel())
        parts = np.array_split(self.some_vectors, 8)
        return Trajectory.stacked(
            [self.objective.trajectory(0, own).mean() for own in parts]
        ).mean()

    @cached_property
    def process(self) -> pd.DataFrame:
        return diagnostics.priors_and_posteriors(self.data.model, self.vectors)

    @cached_property
    def of_sources(self) -> SourcesReport:
        return SourcesReport(
            self.data, self.objective.fits.representative, self.some_vectors, self.best
        )

    def _averaged_with(self, *variables: str) -> float:
        """The share of the average whose models use any of these."""
        ranking, sampled = self.analysis.ranking, self.analysis.sampled
        space, chosen = ranking.pool[0].space, ranking.chosen
        models = sampled.posterior.models if sampled else chosen["model"].to_numpy()
        holds = space.masks[space.structure_of(models)] & space.bits_with(*variables) != 0
        return float(np.average(holds, weights=None if sampled else chosen["share"]))

    @cached_property
    def explained(self) -> ExplanationsReport:
        data, parameters = self.data, self.data.model.parameters
        asked = data.has_density or data.settings.movement
        vectors = self.vectors[evenly(len(self.vectors), _FOR_CAPACITY if asked else _FOR_CHECKS)]
        grouping = self.analysis.described_models["grouping"].iloc[0]
        return ExplanationsReport(
            data,
            self.averaged,
            factors(self.analysis),
            self._averaged_with(DENSITY, TIME),
            parameters.rows_of(vectors),
            parameters.sds_of(vectors),
            some_areas(data.areas, grouping),
        )

    @property
    def typical(self) -> dict[str, pd.DataFrame]:
        tables = self.averaged
        return tables | {
            k.removeprefix(TYPICAL): tables[k] for k in tables if k.startswith(TYPICAL)
        }

    @cached_property
    def count_residuals(self) -> pd.DataFrame:
        return diagnostics.forecast_residuals(self.data.marginal, self.some_vectors, self.best)

    @property
    def count_noise(self) -> Sds:
        return dict(zip(self.process["source"], self.process["estimate"], strict=True))

    @property
    def log_births(self) -> float:
        return float(np.log(self.process.set_index("source")["estimate"]["births_level"]))

    def expected_counts(self) -> np.ndarray:
        assert self.data.counts
        return self.data.counts.counted(self.best)

    @cached_property
    def refits(self) -> dict[float, births_sensitivity.Refit]:
        return births_sensitivity.shifted(self.objective.fits.heaviest, self.some_vectors)

    def own_checks(self) -> list[Check]:
        return [*self._posterior_checks(), *super().own_checks(), *self.of_sources.checks()]

    def _posterior_checks(self) -> list[Check]:
        if sampled := self.analysis.sampled:
            return [sampling.convergence(sampled)]
        drawn = Drawn(self.objective.fits, self.objective.fits.heaviest).estimates(0, self.vectors)
        return [sampling.approximation(self.analysis.averaged["stages"], drawn["stages"])]

    def model_methods(self) -> str:
        return methods(self.analysis, self.data, self.process)

    def estimation(self) -> str:
        return (
            estimation(self.analysis)
            if self.analysis.sampled
            else by_delta_method(self.analysis, "the joint normal posterior")
        )

    def residual_checks(self, rows: pd.DataFrame) -> list[Check]:
        assert self.data.counts
        runs = "The year effects come in long runs, or a trend is missed: try other time forms."
        funnel = "Give each count its standard error" + (
            ", or merge small areas with `recode`." if len(self.data.areas) > 1 else "."
        )
        return [
            counts.correlation(rows, runs),
            counts.variance_trend(self.data.counts, rows, funnel),
        ]

    def age_spread(self) -> Check:
        assert self.data.carcasses
        if not self.data.process.overdispersed:
            return super().age_spread()
        why = "The model fits their overdispersion itself, and process.csv has it."
        return Check.skipped("Overdispersion of carcass ages", why)

    def births_against_data(self) -> Check:
        if (conflict := diagnostics.births_conflict(self.data.model, self.vectors)) is None:
            why = "The births are held exact, or the data say next to nothing of them."
            return Check.skipped(births_sensitivity.CHECK, why)
        multiple, z = conflict
        said = (
            f"With their year effects, the fitted births are {multiple:.2f} times those in "
            "[reproduction], and the data lie "
            f"{abs(z):.1f} standard deviations from them"
        )
        keys = self.data.settings.carcasses
        advice = "raise" if keys and keys.min_age else "set"
        unfound = f" Or the young are found less often: {advice} `min_age`." * bool(z < 0 and keys)
        return Check.judged(
            births_sensitivity.CHECK,
            abs(z) > _CONFLICT,
            f"{said}.",
            f"{said}, even with `births_cv` allowed for. Correct them (they count young of both "
            f"sexes), or raise `births_cv` if they are a guess.{unfound}",
            fatal=True,
        )

    def premises(self) -> list[str]:
        return [_APPARENT] * bool(self.data.settings.recaptures)

    def unfixed_weight(self) -> float:
        return float(self.objective.unfixed_weight.min(axis=0).max())

    def own_findings(self) -> list[str]:
        sizes = self.averaged.get("abundance")
        of_size = [] if sizes is None else sentences.abundance(sizes, self.data)
        births = [fitted_values.births(self.process, self.data)]
        births *= fitted_values.births_moved(self.process)
        return [*super().own_findings(), *of_size, *births, *self.explained.findings()]

    @cached_property
    def size(self) -> Trend | None:
        """Of all areas together."""
        if (table := self.averaged.get("abundance")) is None:
            return None
        return trend_of(self.analysis, "abundance", estimable.censuses(table, self.data), np.sum)

    def headline_sources(self) -> Headlines:
        name, births = TYPICAL + FECUNDITY, None
        if name in self.averaged:
            births = trend_of(self.analysis, name, self.averaged[name], np.mean)
        return replace(
            super().headline_sources(),
            size=self.size,
            births=births,
            births_level=fitted_values.births_level(self.process),
            crowding=self.explained.crowding,
        )

    @property
    def lead_figure(self) -> str:
        if not self.size:
            return ""
        return "abundance" if len(self.data.areas) == 1 else "total_abundance"

    def own_cautions(self) -> list[str]:
        found = [_SUPERSEDED] * self.analysis.runs[0].folder.superseded + super().own_cautions()
        if sampled := self.analysis.sampled:
            found += sampling.rough_weights(sampled)
        found += self.explained.cautions()
        found += [
            f"The data cannot tell {_RIVALS[own.factor]}: {own.source} is {own.with_it:.2f} in the "
            f"models with {own.factor}, and {own.without:.2f} in those without."
            for own in diagnostics.rivalries(self.mixture)
        ]
        annual = any(own.structure.time == "annual" for own in self.objective.fits.scores)
        if annual and self.data.process.year_sd != 0:
            found.append(
                'The data cannot tell the time form "annual" from the year effects, so its '
                "support and its typical years mean little. Remove it, or set year_sd = 0."
            )
        if diagnostics.years_lean(self.data.model, self.vectors):
            found.append(
                "The fit makes nearly every year good, or nearly every year bad, so its typical "
                "year is not typical. The formula misses the age curve: give it an intercept "
                '(remove "0 +"), and leave `curve_sd` fitted.'
            )
        table = self.process.set_index("source")
        if (table["lower"].filter(like="recovery") > _NEARLY_ALL).any():
            found.append(
                "The fit has nearly every dead animal found. If that is not so, the counts miss "
                "animals or the births are too low. Check those, with the counts' `detection` "
                "and the prior for `recovery`."
            )
        upper = table["upper"] / table["prior_upper"]
        if loose := [
            name for name in ("year_sd", "local_sd") if upper.get(name, 0) > _AS_THE_PRIOR
        ]:
            found.append(
                f"The data do not rule out a large {' or '.join(loose)}, so the prior does much to "
                "set the intervals of a typical year and the support for terms."
            )
        return found

    @cached_property
    def contributions(self) -> pd.DataFrame | None:
        if not self.analysis.sampled:
            return None
        breaks = re.findall("[0-9]+", str(self.analysis.described_models["breaks"].iloc[0]))
        growth, first = self.averaged["growth"], int(breaks[0]) if breaks else 0
        return contributions(self.data, self.some_vectors, growth, first)

    def outlook_sections(self) -> list[Section]:
        drove = [] if self.contributions is None else [contributions_section(self.contributions)]
        return drove + ([] if self.failures else forecast_section(self.analysis))

    def own_tables(self) -> dict[str, pd.DataFrame]:
        own = {"process": self.process} | self.of_sources.tables | self.explained.tables
        if self.contributions is not None:
            own["contributions"] = self.contributions
        return super().own_tables() | own

    def given_and_fitted(self) -> list[Listing]:
        return [self.shown.priors()]

    def diagnostics(self) -> list[Plot | Listing]:
        return [
            *super().diagnostics(),
            *self.of_sources.items(self.averaged["stages"]),
            *self.shown.process(),
        ]

    def own_sections(self) -> list[Section]:
        """In the page's order. The checks and the model selection follow them."""
        shown, explained = self.shown, self.explained
        return [
            shown.survival(),
            Section("Births", [*explained.births(), *shown.births()]),
            explained.causes(),
            explained.density(),
            explained.movement(),
            explained.marks(),
            shown.growth(),
            shown.abundance(self.size),
            *self.outlook_sections(),
        ]
