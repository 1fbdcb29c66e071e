"""Carry posterior draws forward, with new year effects and whole animals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.inversion import Inverted
from mlsel.inference.sampling import Sampled
from mlsel.kinds.population.model.chance import Census, Chance, Flow, Flows, WholeAnimals, rounded
from mlsel.kinds.population.model.classes import CLASS_AXES
from mlsel.kinds.population.model.harvest import Removals
from mlsel.kinds.population.model.parameters import YEAR
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL, Process, Year
from mlsel.kinds.population.model.projection import Step, project
from mlsel.kinds.population.model.rates import Rates
from mlsel.kinds.population.model.simulation import YearEffects
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.selection.survey import evenly

from .future_formulas import Assumptions, drifts

TAILS = (0.025, 0.975)
RECENT_YEARS = 3  # whose mean hazard a forecast with a harvest keeps
_FOR_THE_PAST = 1000  # draws
_CELLS_AT_ONCE = 60_000  # so that a year's arrays stay in the processor's cache


YearRates = Mapping[str, np.ndarray]  # each (futures, areas, ...)


class Management:
    """What people do to the population; here, nothing. Steps count the years to come from 0."""

    needs: tuple[str, ...] = ()  # rates that no process reads

    hunts: Removals | None = None  # that take recorded numbers

    def rates(self, step: int, alive: np.ndarray, rates: YearRates) -> YearRates:
        return rates

    def present(self, year: Year, rng: Inverted) -> np.ndarray:
        """Just after the census."""
        return year.start.alive


@dataclass(frozen=True)
class _Managing(Process):
    management: Management
    rng: Inverted

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        return Flows(known=self.management.present(year, self.rng))


@dataclass(frozen=True)
class _RecentHunts(Process):
    spared: np.ndarray  # (futures, areas, 2, A)

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        return Flows([Flow(self.spared)])


def taken(number: np.ndarray | float, eligible: np.ndarray, rng: Inverted) -> np.ndarray:
    """Of animals (futures, ...): so many in proportion to their numbers, or all that there are."""
    flat = eligible.reshape(len(eligible), 1, -1)
    share = np.minimum(number / np.maximum(flat.sum(axis=2, keepdims=True), 1), 1)
    return np.minimum(rounded(flat * share, rng), flat).reshape(eligible.shape)


def _recently_spared(record: Any) -> dict[str, np.ndarray]:
    hazards = record.path.hunting[:, -RECENT_YEARS:].sum(axis=2)
    return {"": np.exp(-hazards.sum(axis=1) / hazards.shape[1])}


class _OnAverage(Inverted):
    """For a population of no known size, which has no whole animals to draw."""

    def binomial(self, size: Any, chance: Any) -> Any:
        return size * chance


class FutureCensus(NamedTuple):
    futures: slice
    step: int  # 0 for the last census of the run
    census: Census
    unseen: np.ndarray  # (futures, areas) whether its density lies outside those that were fitted
    lived: Step | None = None  # the year that led to it


@dataclass(frozen=True)
class Futures:
    """Every pass uses the same random numbers, so that two differ only by their management."""

    data: StateSpace
    vectors: np.ndarray  # (futures, size)
    structures: np.ndarray  # (futures,) the number of each one's
    given: Assumptions
    seed: int

    @classmethod
    def of(
        cls, sampled: Sampled, count: int, seed: int, given: Assumptions | None = None
    ) -> "Futures":
        run, posterior = sampled.ranking.pool[0], sampled.posterior
        data = run.likelihood
        assert isinstance(data, StateSpace)
        order = np.random.default_rng(seed).permutation(len(posterior.params))
        some = np.resize(order, count)
        some = some[np.argsort(posterior.models[some], kind="stable")]
        structures = run.space.structure_of(posterior.models[some])
        given = given or Assumptions(len(data.years) - 1)
        return cls(data, posterior.params[some], structures, given, seed)

    def __len__(self) -> int:
        return len(self.vectors)

    def censuses(self, years: int, management: Management | None = None) -> Iterator[FutureCensus]:
        """Some of the futures through all their years, and then some more."""
        cells = 2 * len(self.data.areas) * len(self.data.ages)
        size = int(np.clip(_CELLS_AT_ONCE // cells, 8, 1024))
        for first in range(0, len(self), size):
            yield from self._lived(slice(first, first + size), years, management or Management())

    def fitted_totals(self, areas: list[int], counted: np.ndarray) -> pd.DataFrame:
        """Of these areas and classes (2, A) together, at each past census."""
        parameters, vectors = (
            self.data.model.parameters,
            self.vectors[evenly(len(self), _FOR_THE_PAST)],
        )
        drawn = (  # a few at a time, since their rows are large
            self.data.density.totals(parameters.rows_of(some), parameters.sds_of(some), counted)
            for some in np.array_split(vectors, min(len(vectors), 8))
        )
        totals = np.vstack(list(drawn))[:, areas].sum(axis=1)
        totals = totals / totals[:, :1] if self.data.model.relative else totals
        estimate, lower, upper = np.quantile(totals, [0.5, *TAILS], axis=0)
        years = range(self.data.years.start, self.data.years.stop + 1)
        return pd.DataFrame({"year": years, "estimate": estimate, "lower": lower, "upper": upper})

    def _year_effects(self, vectors: np.ndarray, rng: np.random.Generator) -> YearEffects:
        """They go on from each draw's last year."""
        model, parameters = self.data.model, self.data.model.parameters
        sds = {
            name: np.expand_dims(sd, -1)
            for name, sd in model.named(parameters.sds_of(vectors)).items()
        }
        last = parameters.block_of(vectors, YEAR)[:, 0, -1]
        standard = last / np.maximum(parameters.year_sds_of(vectors)[:, -1], 1e-300)
        correlation, freedom = parameters.correlation_of(vectors), parameters.process.freedom
        return YearEffects(
            model, sds, correlation[:, None, None], freedom, standard[:, None, None], rng
        )

    def _rates(
        self, rates: Rates, density: np.ndarray, seen: np.ndarray, needs: tuple[str, ...]
    ) -> YearRates:
        """Rates follow density within the range that was ``seen``. Beyond it, they get no better.

        So an empty range brings no boom, and crowding still stops a population at its capacity.
        """
        model, year, within = self.data.model, self.given.year, density.clip(*seen)
        in_year = model.in_year(rates, year, within) | {n: rates.at(n, year, within) for n in needs}
        if self.data.has_density and (density > seen[1]).any():
            for name in (SURVIVAL, FECUNDITY):
                crowded = rates.at(name, year, np.maximum(density, within))
                in_year[name] = np.minimum(in_year[name], crowded)
        return in_year

    def _lived(self, some: slice, years: int, management: Management) -> Iterator[FutureCensus]:
        data, vectors, year = self.data, self.vectors[some], self.given.year
        model, rows = data.model, data.model.parameters.rows_of(vectors)
        weather, *streams = np.random.default_rng([self.seed, some.start]).spawn(3)
        luck, hand = map(_OnAverage if model.relative else Inverted, streams)
        last, totals = data.density.last_census(rows, model.parameters.sds_of(vectors))
        unit = 1 / totals[..., 0] if model.relative else np.ones(totals.shape[:2], dtype=np.int64)
        fitted = model.density(np.moveaxis(totals.clip(not model.relative), -1, 0))
        seen = np.array([fitted.min(axis=(0, 2)), fitted.max(axis=(0, 2))])[..., None]

        def unseen(census: Census) -> np.ndarray:
            density = model.density(census.total)
            return (density != density.clip(*seen)) & (census.total > 0) & data.has_density

        rates, effects, held = (
            model.rates_of(rows),
            self._year_effects(vectors, weather),
            rows.copy(),
        )
        changing = drifts(data, rows, self.structures[some], self.given)

        def of_year(step: int, census: Census) -> YearRates:
            effects.fill(rows, year)
            past = weather.integers(len(data.years), size=len(rows))
            for drift in changing:
                which = past if self.given.covariates is None else np.full(len(rows), step)
                places = np.ix_(drift.draws, np.arange(len(data.areas)), drift.places)
                rows[places] = held[places] + drift.at(step + 1, which)
            natural = self._rates(rates, model.density(census.total), seen, management.needs)
            return management.rates(step, census.times(unit).alive, natural)

        alive = last.alive * ~data.empty_years[:, -1, None, None]
        alive = alive if model.relative else rounded(alive, luck)
        first = Census(alive, alive.sum(axis=CLASS_AXES), last.pups)
        yield FutureCensus(some, 0, first.times(unit), np.zeros(first.total.shape, dtype=bool))
        natural = (process for process in model.processes if not isinstance(process, Removals))
        processes = [management.hunts or _Managing(management, hand), *natural]
        if self.given.hunted:
            recent = data.density.replayed(
                "spared", _recently_spared, held, model.parameters.sds_of(vectors)
            )
            processes.insert(1, _RecentHunts(recent[""]))
        chance = Chance() if model.relative else WholeAnimals(rng=luck)
        for step in project(processes, first, range(years), of_year, chance):
            yield FutureCensus(
                some, step.year.number + 1, step.end.times(unit), unseen(step.end), step
            )


def ever(happened: np.ndarray) -> np.ndarray:
    """(censuses,) the share of the futures (futures, censuses) in which it had by each."""
    return np.asarray(np.logical_or.accumulate(happened, axis=1).mean(axis=0))
