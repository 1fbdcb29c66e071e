"""The tables and checks that a fit of the state-space model adds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.formulas.terms import TIME
from mlsel.inference.delta_method import shares_of
from mlsel.kinds.population.model.formulas import DENSITY
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.processes import FECUNDITY
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_tables import RELATIVE, TYPICAL
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.posterior.objectives import Approximated, Drawn, Fitted
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.sources.source import Sds
from mlsel.report.checks import Check
from mlsel.report.findings import factors
from mlsel.report.wording import joined
from mlsel.selection.survey import evenly
from mlsel.study.settings import each

from . import births_sensitivity, diagnostics, estimable
from .checks import counts, harvest, sampling
from .checks.sources import SourceComparison
from .contributions import Span, check_periods, contributions, usual_periods
from .explanations import Explanations
from .forecast.record import record
from .results import Results
from .trends import Trend, trend_of

_CONFLICT = 2.5  # standard deviations; the given births have had their uncertainty allowed for
_FOR_CHECKS, _FOR_CAPACITY = 256, 1000  # draws
_RATES_AT_ONCE, _FEWEST = 2_000_000, 32  # a very large study is checked against fewer draws


class ProcessResults(Results):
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
        """Some of the draws or, under the approximate method, the mean of the rows."""
        if not self.analysis.sampled:
            return self.objective.trajectory(0, self.mixture.mean.ravel())
        size = len(self.data.areas) * len(self.data.years) * len(self.data.ages)
        count = int(np.clip(_RATES_AT_ONCE // size, _FEWEST, _FOR_CHECKS))
        path = self.objective.trajectory(0, self.vectors[evenly(len(self.vectors), count)])
        return replace(path, drawn=True)

    @cached_property
    def process(self) -> pd.DataFrame:
        return diagnostics.priors_and_posteriors(self.data.model, self.vectors)

    @property
    def models_reached(self) -> int:
        """How many the chains could jump among."""
        return len(np.unique(self.objective.fits.numbers[:, 0]))

    @property
    def process_draws(self) -> pd.DataFrame:
        """Of those rows that are fitted."""
        drawn = diagnostics.draws_and_priors(self.data.model, self.vectors)
        fitted = {name: draws for name, (draws, _) in drawn.items() if np.ptp(draws)}
        return pd.DataFrame(fitted).rename_axis(columns="source")

    @cached_property
    def of_sources(self) -> SourceComparison:
        return SourceComparison(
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
    def explained(self) -> Explanations:
        data, parameters = self.data, self.data.model.parameters
        asked = data.has_density or data.settings.movement
        vectors = self.vectors[evenly(len(self.vectors), _FOR_CAPACITY if asked else _FOR_CHECKS)]
        support = factors(self.analysis), self._averaged_with(DENSITY, TIME)
        return Explanations(data, *support, parameters.rows_of(vectors), parameters.sds_of(vectors))

    @property
    def typical(self) -> dict[str, pd.DataFrame]:
        tables = self.averaged
        return tables | {
            k.removeprefix(TYPICAL): tables[k] for k in tables if k.startswith(TYPICAL)
        }

    @cached_property
    def count_residuals(self) -> pd.DataFrame:
        return diagnostics.forecast_residuals(self.data, self.some_vectors, self.best)

    @cached_property
    def record(self) -> pd.DataFrame:
        """Of its forecasts. It is empty if no series has enough counts."""
        if not self.data.counts:
            return pd.DataFrame()
        return record(self.data, self.some_vectors)

    @property
    def count_noise(self) -> Sds:
        return dict(zip(self.process["source"], self.process["estimate"], strict=True))

    @property
    def life(self) -> LifeCycle:
        return self.data.typical_life(self.vectors, 0)

    @property
    def log_births(self) -> float:
        return float(np.log(self.process.set_index("source")["estimate"]["births_level"]))

    def expected_counts(self) -> np.ndarray:
        assert self.data.counts
        return self.best.over_draws(self.data.counts.counted(self.best))

    @cached_property
    def refits(self) -> dict[float, births_sensitivity.Refit]:
        return births_sensitivity.shifted(self.objective.fits.heaviest, self.some_vectors)

    def checks(self) -> list[Check]:
        of_removals = harvest.checks(self.data, self.best, self.averaged.get("abundance"))
        return [
            *self._posterior_checks(),
            *super().checks(),
            *of_removals,
            *self.of_sources.checks(),
        ]

    @property
    def is_sized(self) -> bool:
        """Whether its abundance is worth quoting."""
        hunted = self.data.settings.removals
        return self.data.scaled and not (hunted and harvest.is_vague(self.averaged["abundance"]))

    def _posterior_checks(self) -> list[Check]:
        if sampled := self.analysis.sampled:
            return [sampling.convergence(sampled)]
        drawn = Drawn(self.objective.fits, self.objective.fits.heaviest).estimates(0, self.vectors)
        return [sampling.approximation(self.analysis.averaged["stages"], drawn["stages"])]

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

    def with_births(self, checks: list[Check]) -> list[Check]:
        """The level of the births is fitted, so only their own check speaks of them."""
        return [*checks, self.births_check()]

    def births_against_data(self) -> Check:
        if (conflict := diagnostics.births_conflict(self.data.model, self.vectors)) is None:
            why = "The births are held exact, or the data say next to nothing of them."
            return Check.skipped(births_sensitivity.CHECK, why)
        multiple, wanted, z = conflict
        said = (
            f"With their year effects, the fitted births are {multiple:.2f} times those given, and "
            f"the data lie {abs(z):.1f} standard deviations from them"
        )
        if abs(z) <= _CONFLICT:
            return Check(births_sensitivity.CHECK, "passed", f"{said}.")
        return Check(
            births_sensitivity.CHECK, "failed", f"{said}. {self._why(multiple, wanted)}", True
        )

    def _why(self, multiple: float, wanted: float) -> str:
        """Other births can make up for a faulty source, so they are never the only suspect."""
        if not self.of_sources.births_mend(wanted):
            return "Other births would not mend the fit, since the sources would still conflict."
        names = [source.name for source in self.data.sources]
        keys, causes = self.data.settings, []
        if (
            multiple > 1
            and "fates" in names
            and keys.removals
            and not (keys.causes and keys.causes.removed)
            and not any(fates.includes_removals for fates in each(keys.fates))
        ):
            causes.append("the deaths in [fates] include the removals, which then count twice")
        causes.append(
            f"the births in [reproduction] are too {'low' if multiple > 1 else 'high'} (they count "
            "young of both sexes)"
        )
        if multiple < 1 and "carcasses" in names:
            causes.append("young carcasses are found less often (`min_age`)")
        return (
            f"Most likely {', or '.join(causes)}. A fault in the {joined(names)} could do the "
            "same. A larger `births_cv` would hide it, so raise that only if the births are a "
            "guess."
        )

    def unfixed_weight(self) -> float:
        return float(self.objective.unfixed_weight.min(axis=0).max())

    @cached_property
    def size(self) -> Trend | None:
        """Of all areas together."""
        name = RELATIVE if self.data.model.relative and len(self.data.areas) == 1 else "abundance"
        if (table := self.averaged.get(name)) is None:
            return None
        return trend_of(self.analysis, name, estimable.censuses(table, self.data), np.sum)

    @property
    def births(self) -> Trend | None:
        """Of typical years."""
        name = TYPICAL + FECUNDITY
        table = self.averaged.get(name)
        return None if table is None else trend_of(self.analysis, name, table, np.mean)

    @property
    def rivalries(self) -> list[diagnostics.Rivalry]:
        return diagnostics.rivalries(Mixture.of(self.objective.fits))

    @property
    def has_annual_terms(self) -> bool:
        return any(scores.structure.time == "annual" for scores in self.objective.fits.scores)

    @property
    def years_lean(self) -> bool:
        return diagnostics.years_lean(self.data.model, self.vectors)

    @property
    def _years_of_known_growth(self) -> np.ndarray:
        growth = self.averaged["growth"]
        known = growth["estimate"].notna().groupby(growth["year"]).all()
        return np.asarray(known.index[known])

    @cached_property
    def contributions(self) -> pd.DataFrame | None:
        breaks = re.findall("[0-9]+", str(self.analysis.described_models["breaks"].iloc[0]))
        periods = usual_periods(self._years_of_known_growth, int(breaks[0]) if breaks else 0)
        return self.contributions_between(periods) if periods and self.analysis.sampled else None

    def contributions_between(self, periods: Sequence[Span]) -> pd.DataFrame:
        if not self.analysis.sampled:
            raise InputError("Contributions need the draws of the exact method.")
        check_periods(known := self._years_of_known_growth, periods)
        return contributions(self.data, self.some_vectors, known, periods)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = super().tables() | {"process": self.process} | self.of_sources.tables
        if self.contributions is not None:
            tables["contributions"] = self.contributions
        return tables | self.explained.tables
