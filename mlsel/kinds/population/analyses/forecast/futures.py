"""Carry posterior draws forward, through years like the past ones, with whole animals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.inversion import Inverted
from mlsel.distributions import TINY
from mlsel.formulas.predictions import crossed
from mlsel.inference.sampling import Sampled
from mlsel.kinds.population.model.chance import Census, Chance, Flow, Flows, WholeAnimals, rounded
from mlsel.kinds.population.model.classes import CLASS_AXES
from mlsel.kinds.population.model.formulas import DENSITY
from mlsel.kinds.population.model.harvest import Removals
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL, Process, Year
from mlsel.kinds.population.model.projection import Step, project
from mlsel.kinds.population.model.rates import Rates
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.selection.survey import evenly

from .fading import Fading, evidence, lifted, steady_growth
from .future_formulas import UNFORECAST, Assumptions, drifts
from .past_years import PastYears

TAILS = (0.025, 0.975)
RECENT_YEARS = 3  # whose mean hazard a forecast with a harvest keeps
_FOR_THE_PAST, _FOR_EVIDENCE = 1000, 64  # draws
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
    spared: np.ndarray | float  # (futures, areas, 2, A)

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        return Flows([Flow(self.spared)])


def taken(number: np.ndarray | float, eligible: np.ndarray, rng: Inverted) -> np.ndarray:
    """Of animals (futures, ...): so many in proportion to their numbers, or all that there are."""
    flat = eligible.reshape(len(eligible), 1, -1)
    share = np.minimum(number / np.maximum(flat.sum(axis=2, keepdims=True), 1), 1)
    return np.minimum(rounded(flat * share, rng), flat).reshape(eligible.shape)


def _spared(record: Any) -> dict[str, np.ndarray]:
    """At the mean hazard of the last few years."""
    hazards = record.path.hunting.sum(axis=2)[:, -RECENT_YEARS:]
    return {"": np.exp(-hazards.sum(axis=1) / hazards.shape[1])}


class _OnAverage(Inverted):
    """For a population of no known size, which has no whole animals to draw."""

    def binomial(self, size: Any, chance: Any) -> Any:
        return size * chance


class _Start(NamedTuple):
    last: Census
    totals: np.ndarray  # of every census
    spared: np.ndarray | float  # by the recent hunts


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
    _fading: dict[int, Fading] = field(default_factory=dict, repr=False)  # by the year that is held
    _starts: dict[int, _Start] = field(default_factory=dict, repr=False)  # by a batch's first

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

    @property
    def has_annual_terms(self) -> bool:
        structures = map(self.data.search.space.structure, np.unique(self.structures).tolist())
        return any(
            "annual"
            in (own.time, *(term.form for term in own.terms if term.rate not in UNFORECAST))
            for own in structures
        )

    def censuses(self, years: int, management: Management | None = None) -> Iterator[FutureCensus]:
        """Some of the futures through all their years, and then some more."""
        for some in self._batches:
            yield from self._lived(some, years, management or Management())

    @property
    def _batches(self) -> list[slice]:
        cells = 2 * len(self.data.areas) * len(self.data.ages)
        size = int(np.clip(_CELLS_AT_ONCE // cells, 8, 1024))
        return [slice(first, first + size) for first in range(0, len(self), size)]

    def _start(self, some: slice, rows: np.ndarray) -> _Start:
        if some.start not in self._starts:
            density, model = self.data.density, self.data.model
            fitted = rows, model.parameters.sds_of(self.vectors[some])
            spared = density.replayed("spared", _spared, *fitted)[""] if model.removals else 1.0
            self._starts[some.start] = _Start(*density.last_census(*fitted), spared)
        return self._starts[some.start]

    def _past_years(self, some: slice, years: int) -> PastYears:
        rows = self.data.model.parameters.rows_of(self.vectors[some])
        changing = drifts(self.data, rows, self.structures[some], self.given, years)
        weather = np.random.default_rng([self.seed, some.start, 0])
        return PastYears(self.data.model, rows, self.given.year, changing, weather)

    @property
    def fading(self) -> Fading:
        """Of the growth under the present harvests and periods. A scenario's change lasts."""
        if self.given.year not in self._fading:
            steady = np.concatenate(list(map(self._held, self._batches)), axis=1)
            space, parameters = self.data.search.space, self.data.model.parameters
            crowded = space.bits_with(DENSITY, f"{FECUNDITY}:{DENSITY}") * self.data.has_density
            steady[1, space.masks[self.structures] & crowded != 0] = np.inf  # so no lift
            vectors = self.vectors[evenly(len(self), _FOR_EVIDENCE)]
            totals = self.data.density.totals(
                parameters.rows_of(vectors), parameters.sds_of(vectors)
            )
            rng = np.random.default_rng([self.seed, 0, 1])
            self._fading[self.given.year] = Fading.of(steady, evidence(totals), rng)
        return self._fading[self.given.year]

    def _held(self, some: slice) -> np.ndarray:
        """As ``steady_growth``, at the geometric mean of the rates that the futures draw from."""
        model, past = self.data.model, self._past_years(some, 0)
        (last, _, spared), logs = self._start(some, past.fitted), dict[str, np.ndarray]()
        for year, weights in enumerate(past.weights.T):
            past.repeat(np.full(len(weights), year))
            rates = model.in_year(past.rates, self.given.year, model.density(last.total))
            for name in rates.keys() - set(model.removals.rates if model.removals else ()):
                # A rate is a view that repeats itself along the axes in which it does not vary.
                rate = rates[name][tuple(slice(None if own else 1) for own in rates[name].strides)]
                logs[name] = logs.get(name, 0) + weights[:, None, None, None] * np.log(rate + TINY)
        held = {k: np.broadcast_to(np.exp(own), rates[k].shape) for k, own in logs.items()}
        return steady_growth(model, last.alive, held, spared)

    def fitted_totals(self, areas: list[int], counted: np.ndarray) -> pd.DataFrame:
        """Of these classes (2, A) at each past census, by area. A blank area is all of these."""
        parameters, vectors = (
            self.data.model.parameters,
            self.vectors[evenly(len(self), _FOR_THE_PAST)],
        )
        drawn = (  # a few at a time, since their rows are large
            self.data.density.totals(parameters.rows_of(some), parameters.sds_of(some), counted)
            for some in np.array_split(vectors, min(len(vectors), 8))
        )
        totals = np.vstack(list(drawn))[:, areas]
        totals = np.concatenate([totals.sum(axis=1, keepdims=True), totals], axis=1)
        totals = totals / totals[..., :1] if self.data.model.relative else totals
        estimate, lower, upper = np.quantile(totals, [0.5, *TAILS], axis=0).reshape(3, -1)
        names = ["", *(self.data.areas[area] for area in areas)]
        rows = crossed(area=names, year=range(self.data.years.start, self.data.years.stop + 1))
        return rows.assign(estimate=estimate, lower=lower, upper=upper)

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
        data, model, past = self.data, self.data.model, self._past_years(some, years)
        streams = np.random.default_rng([self.seed, some.start]).spawn(2)
        luck, hand = map(_OnAverage if model.relative else Inverted, streams)
        last, totals, spared = self._start(some, past.fitted)
        unit = 1 / totals[..., 0] if model.relative else np.ones(totals.shape[:2], dtype=np.int64)
        fitted = model.density(np.moveaxis(totals.clip(not model.relative), -1, 0))
        seen = np.array([fitted.min(axis=(0, 2)), fitted.max(axis=(0, 2))])[..., None]

        def unseen(census: Census) -> np.ndarray:
            density = model.density(census.total)
            return (density != density.clip(*seen)) & (census.total > 0) & data.has_density

        def of_year(step: int, census: Census) -> YearRates:
            past.draw(step)
            natural = self._rates(past.rates, model.density(census.total), seen, management.needs)
            if self.given.trend == "fade":
                natural = lifted(natural, self.fading.lift_in(step, some))
            return management.rates(step, census.times(unit).alive, natural)

        alive = last.alive * ~data.empty_years[:, -1, None, None]
        alive = alive if model.relative else rounded(alive, luck)
        first = Census(alive, alive.sum(axis=CLASS_AXES), last.pups)
        yield FutureCensus(some, 0, first.times(unit), np.zeros(first.total.shape, dtype=bool))
        natural = (process for process in model.processes if not isinstance(process, Removals))
        processes = [management.hunts or _Managing(management, hand), *natural]
        if self.given.hunted:
            processes.insert(1, _RecentHunts(spared))
        chance = Chance() if model.relative else WholeAnimals(rng=luck)
        for step in project(processes, first, range(years), of_year, chance):
            yield FutureCensus(
                some, step.year.number + 1, step.end.times(unit), unseen(step.end), step
            )


def ever(happened: np.ndarray) -> np.ndarray:
    """(censuses,) the share of the futures (futures, censuses) in which it had by each."""
    return np.asarray(np.logical_or.accumulate(happened, axis=1).mean(axis=0))
