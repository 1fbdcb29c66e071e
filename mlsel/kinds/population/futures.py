"""Carry posterior draws forward, with new year effects and whole animals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.inversion import Inverted
from mlsel.compiled.lanes import WIDTH
from mlsel.inference.sampling import Sampled
from mlsel.selection.survey import evenly

from .future_formulas import Assumptions, drifts
from .model.animals import moved, rounded, whole_year
from .model.arrays import into_lanes, lanes, out_of_lanes
from .model.parameters import Parameters
from .model.summaries import YearRates, fill_year
from .state_space import StateSpace

TAILS = (0.025, 0.975)
_FOR_THE_PAST = 1000  # draws
_CELLS_AT_ONCE = 60_000  # so that a year's arrays stay in the processor's cache


class Rates(NamedTuple):
    survival: np.ndarray  # (futures, areas, 2, A)
    births: np.ndarray  # (futures, areas, 1, A) as a multiple of those given
    shares: np.ndarray  # (futures, areas, causes, classes) of the deaths, if they were asked for


class Management:
    """What people do to the population; here, nothing. Steps count the years to come from 0."""

    needs_causes = False

    def rates(self, step: int, alive: np.ndarray, rates: Rates) -> Rates:
        return rates

    def present(self, step: int, alive: np.ndarray, rng: Inverted) -> np.ndarray:
        """Just after the census."""
        return alive


def taken(number: np.ndarray | float, eligible: np.ndarray, rng: Inverted) -> np.ndarray:
    """Of animals (futures, ...): so many in proportion to their numbers, or all that there are."""
    flat = eligible.reshape(len(eligible), 1, -1)
    share = np.minimum(number / np.maximum(flat.sum(axis=2, keepdims=True), 1), 1)
    return np.minimum(rounded(flat * share, rng), flat).reshape(eligible.shape)


class Census(NamedTuple):
    futures: slice
    step: int  # 0 for the last census of the run
    alive: np.ndarray  # (futures, areas, 2, A)
    pups: np.ndarray  # (futures, areas) those of them that are dependent
    survival: np.ndarray | None = None  # of the year that led to it


class _Expected(Inverted):
    def binomial(self, sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
        return np.asarray(sizes * chances)

    def poisson(self, means: np.ndarray) -> np.ndarray:
        return means


def _year_effects(
    parameters: Parameters, vectors: np.ndarray, year: int, rng: np.random.Generator
) -> Iterator[dict[int, np.ndarray]]:
    """For each year to come, (futures, areas or 1) by their places among those of ``year``."""
    sds, at, size = parameters.sds_of(vectors), parameters.at, len(vectors)
    rho, scale = parameters.correlation_of(vectors), sds[:, parameters.sd_slot["year_sd"]]
    standard = parameters.rows_of(vectors)[:, 0, at["year"].stop - 1]
    standard = standard / np.maximum(parameters.year_sds_of(vectors)[:, -1], 1e-300)
    while True:
        found = {}
        for blocks, areas in (
            (parameters.shared_blocks, 1),
            (parameters.own_blocks, parameters.areas),
        ):
            for name, _, sd, per_year in blocks:
                for k in range(per_year if isinstance(sd, str) and name != "year" else 0):
                    own = sds[:, [parameters.sd_slot[str(sd)]]] * rng.standard_normal((size, areas))
                    found[at[name].start + year * per_year + k] = own
        standard = rho * standard + np.sqrt(1 - rho**2) * rng.standard_normal(size)
        freedom = parameters.process.freedom
        tails = freedom / rng.chisquare(freedom, size) if parameters.has_tails else 1
        yield found | {at["year"].start + year: (scale * np.sqrt(tails) * standard)[:, None]}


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

    def censuses(self, years: int, management: Management | None = None) -> Iterator[Census]:
        """Some of the futures through all their years, and then some more."""
        cells = 2 * len(self.data.areas) * len(self.data.ages)
        size = WIDTH * int(np.clip(_CELLS_AT_ONCE // cells // WIDTH, 1, 128))
        for first in range(0, len(self), size):
            yield from self._lived(slice(first, first + size), years, management or Management())

    def sizes(self, years: int) -> np.ndarray:
        """(futures, years + 1, areas, 2) with no management."""
        found = np.zeros((len(self), years + 1, len(self.data.areas), 2))
        for census in self.censuses(years):
            found[census.futures, census.step] = np.einsum("dgsa->dgs", census.alive)
        return found

    def fitted_totals(self, areas: list[int]) -> pd.DataFrame:
        """Of these areas together, at each past census."""
        model, vectors = self.data.model, self.vectors[evenly(len(self), _FOR_THE_PAST)]
        drawn = (  # a few at a time, since their rows are large
            (model.parameters.rows_of(some), model.parameters.sds_of(some))
            for some in np.array_split(vectors, min(len(vectors), 8))
        )
        totals = np.vstack([model.projected(*own, "total")[0] for own in drawn])
        totals = totals[..., areas].sum(axis=2)
        estimate, lower, upper = np.quantile(totals, [0.5, *TAILS], axis=0)
        years = range(self.data.years.start, self.data.years.stop + 1)
        return pd.DataFrame({"year": years, "estimate": estimate, "lower": lower, "upper": upper})

    def _lived(self, some: slice, years: int, management: Management) -> Iterator[Census]:
        model, vectors, year = self.data.model, self.vectors[some], self.given.year
        parameters, size = model.parameters, len(vectors)
        weather, *streams = np.random.default_rng([self.seed, some.start]).spawn(3)
        luck, hand = map(Inverted, streams)
        rows = parameters.rows_of(vectors)
        alive, pups = model.projected(rows, parameters.sds_of(vectors), "alive", "pups")
        alive, pups = rounded(alive[:, -1].reshape(size, len(rows[0]), 2, -1), luck), pups[:, -1]
        yield Census(some, 0, alive, pups)

        changing = drifts(self.data, rows, self.structures[some], self.given)
        held, packed, moving = rows.copy(), into_lanes(rows), rows.swapaxes(0, 1)
        effects = _year_effects(parameters, vectors, year, weather)
        for step in range(years):
            new, past = next(effects), weather.integers(parameters.years, size=size)
            for place, values in new.items():
                rows[:, :, place] = values
            for own in changing:
                which = past if self.given.covariates is None else np.full(size, step)
                cells = np.ix_(own.draws, np.arange(parameters.areas), own.places)
                rows[cells] = held[cells] + own.at(step + 1, which)
            places = sorted({*new, *(place for own in changing for place in own.places)})
            packed[:, :, places] = into_lanes(rows[:, :, places])

            total = alive.sum(axis=(2, 3))
            rates = management.rates(step, alive, self._rates(packed, total, management))
            present = management.present(step, alive, hand)
            settle = partial(self._settled, moving, total, luck)
            recruits, pups = self._recruits(present, rates, partial(self._settled, moving, total))
            alive = whole_year(model.life, present, rates.survival, recruits, settle, luck)[0]
            pups *= alive[..., 0].sum(axis=2) / np.maximum(recruits.sum(axis=2), 1e-300)
            yield Census(some, step + 1, alive, pups, rates.survival)

    def _rates(self, packed: np.ndarray, total: np.ndarray, management: Management) -> Rates:
        population, shape, ages = self.data.model.joint.population, packed.shape[:2], self.data.ages
        causes = len(population.path.shares) * management.needs_causes
        asked = YearRates(
            self.given.year,
            packed,
            into_lanes(total),
            lanes(*shape, 2 * len(ages)),
            lanes(*shape, len(ages)),
            lanes(*shape, causes, population.drivers.causes.lasting.shape[1]),
        )
        fill_year(population, asked)
        survival, births, shares = (out_of_lanes(own, len(total)) for own in asked[3:])
        return Rates(survival.reshape(*total.shape, 2, -1), births[:, :, None], shares)

    def _settled(
        self, rows: np.ndarray, total: np.ndarray, rng: Inverted, survivors: np.ndarray
    ) -> np.ndarray:
        by_area = survivors.swapaxes(0, 1)
        return moved(self.data.model, rows, self.given.year, by_area, total.T, rng).swapaxes(0, 1)

    def _recruits(
        self, present: np.ndarray, rates: Rates, settle: partial[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """As expected: (futures, areas, 2), and (futures, areas) the dependent among them."""
        life, survival, births = self.data.life, rates.survival[:, :, 0], rates.births[:, :, 0]
        mothers = present[:, :, 0] * survival
        if self.data.explanations.dispersal:
            mothers = settle(_Expected(np.random.default_rng(0)), present * rates.survival)[:, :, 0]
        pups = (mothers * births) @ life.late
        young = pups[..., None] * life.born
        if life.early.any():
            weaned = replace(life, late=0 * life.late).recruits(rates.survival, rates.births)
            young += np.einsum("dgsa,dga->dgs", weaned, present[:, :, 0] * 1.0)
        return young, pups


def ever(happened: np.ndarray) -> np.ndarray:
    """(censuses,) the share of the futures (futures, censuses) in which it had by each."""
    return np.asarray(np.logical_or.accumulate(happened, axis=1).mean(axis=0))
