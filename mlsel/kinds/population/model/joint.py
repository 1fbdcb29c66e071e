"""One study's state-space model: its parameters, and its compiled functions of them."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlsel.compiled.lanes import WIDTH
from mlsel.kinds.population.process_keys import PROCESS_SDS, Gamma, Process
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.marks import Marks
from mlsel.kinds.population.sources.registry import Observed
from mlsel.kinds.population.sources.removals import Removals
from mlsel.kinds.population.sources.source import Frame, Slots, Source
from mlsel.kinds.population.sources.totals import Totals

from .arrays import (
    Bases,
    Guides,
    Harvest,
    Population,
    allocate,
    into_lanes,
    lanes,
    out_of_lanes,
)
from .explanations import Explanations
from .guides import SIZE_SD, guides_of, unguided
from .life_cycle import LifeCycle, Trajectory
from .log_density import FormulaPrior, Joint, Steps, differentiate
from .parameters import (
    AGE_YEAR_TERMS,
    CURVE_TERMS,
    FLAT,
    START_TERMS,
    Block,
    Parameters,
    cosine_basis,
    process_blocks,
    selectivity_basis,
)
from .step import project
from .summaries import all_shares

_RECOVERY_SD = 100.0  # of its log, where nothing counts the animals to bound it


@dataclass(eq=False)
class Model:
    frame: Frame
    life: LifeCycle
    link: int
    formula_bases: tuple[np.ndarray, np.ndarray]
    process: Process
    sources: Sequence[Source]
    removals: Removals | None
    sizes: np.ndarray  # (areas,) roughly; 1 if nothing counts the animals
    steady: float  # the predictor that holds the population steady
    rough_births: float  # as a multiple of those given
    schedule: np.ndarray  # (A,) the given births
    explanations: Explanations
    _scratch: dict[int, Joint] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scratch": {}}

    @property
    def counts(self) -> Counts | None:
        return next((source for source in self.sources if isinstance(source, Counts)), None)

    @property
    def components(self) -> list[Source]:
        """Of the likelihood."""
        of_removals = (self.removals.ages, self.removals.fates) if self.removals else ()
        return [*self.sources, *filter(None, (*of_removals, self.explanations.causes))]

    @property
    def sized(self) -> bool:
        """Whether its animals are numbers, and not shares."""
        return bool(self.counts or self.removals)

    @property
    def constant(self) -> float:
        return sum(source.constant for source in self.components)

    def _named_sds(self) -> dict[str, float | Gamma]:
        process, priors, sds = self.process, self.process.priors, dict[str, float | Gamma]()
        for name in PROCESS_SDS:
            given = process.sd(name) if name != "local_sd" or len(self.sizes) > 1 else 0.0
            sds[name] = priors.of_process(name) if isinstance(given, str) else given
        for source in self.components:
            prior = priors.count_sd if source is self.counts else priors.overdispersion
            wanted = process.overdispersed or not source.optional_extra
            sds |= dict.fromkeys(source.sd_names, prior if wanted else 0.0)
        return sds | self.explanations.sds

    @cached_property
    def parameters(self) -> Parameters:
        process, years, ages = self.process, len(self.frame.years), len(self.frame.ages)
        scaled, blocks = np.linspace(0, 1, ages), process_blocks(process, years)
        local, year = blocks.pop("local"), blocks.pop("year")
        relative = process.prior_sd("selectivity")
        selective = bool(self.removals and self.removals.ages)
        shared = [
            *(
                Block(s.name, len(s.parameters), relative if s.prior_sds is None else s.prior_sds)
                for s in self.components
                if not s.by_area
            ),
            *(Block(f"{source.name} bias", 2, 0.0) for source in self.components),
            Block("births_level", 1, float(np.sqrt(np.log1p(process.births_cv**2)))),
            Block(
                "selectivity",
                selective * len(selectivity_basis(ages)),
                relative,
            ),
            *blocks.values(),
            *self.explanations.blocks(years),
            year,
        ]
        own = [
            *(Block(source.name, 1, _RECOVERY_SD) for source in self.sources if source.by_area),
            Block("shock", years + 1, FLAT, per_year=1),
            local if len(self.sizes) > 1 else local._replace(sd=0.0),
        ]
        bases = Bases(
            varying=np.ascontiguousarray(self.formula_bases[0]),
            lasting=np.ascontiguousarray(self.formula_bases[1]),
            curve=cosine_basis(np.sqrt(scaled), CURVE_TERMS),
            start=cosine_basis(scaled, START_TERMS),
            age_year=cosine_basis(np.sqrt(scaled), AGE_YEAR_TERMS),
            link=self.link,
        )
        shocks = np.array([self.sized] + [process.demographic and bool(self.counts)] * years)
        return Parameters(
            len(self.sizes),
            years,
            bases,
            shared,
            own,
            self._named_sds(),
            process,
            shocks,
            self.explanations.formula_blocks,
        )

    @property
    def slots(self) -> Slots:
        parameters = self.parameters
        return Slots(parameters.at, parameters.sd_slot, parameters.areas, parameters.years)

    @cached_property
    def guides(self) -> Guides:
        years, log_size = len(self.frame.years), np.log(self.sizes)
        if not self.counts:
            return unguided(years, log_size, SIZE_SD * self.sized, demographic=False)
        removed = (
            self.removals.numbers.sum(axis=2) if self.removals else np.zeros((len(log_size), years))
        )
        return guides_of(self.counts, self.slots, log_size, removed, self.process.demographic)

    def population(self, guides: Guides | None = None) -> Population:
        parameters, removals, ages = self.parameters, self.removals, len(self.frame.ages)
        harvest = Harvest(np.zeros((0, 0, 3)), np.zeros(0), np.zeros((0, 2 * ages)))
        if removals:
            harvest = Harvest(
                np.ascontiguousarray(removals.numbers.transpose(1, 0, 2)),
                np.tile(removals.exposed * 1.0, 2),
                selectivity_basis(ages) if removals.ages else harvest.basis,
            )
        shape = parameters.areas, parameters.years, ages, parameters.shape[1], len(parameters.sds)
        drivers = self.explanations.packed(parameters.at)
        return Population(
            self.life.packed,
            parameters.places,
            parameters.bases,
            harvest,
            guides or self.guides,
            drivers,
            *allocate(*shape, bool(removals), drivers),
        )

    def compiled(self, without: Sequence[str] = (), biased: bool = False) -> Joint:
        """With arrays of its own. ``biased`` computes the bias of every source."""
        packed: dict[str, Any] = {
            source.name: source.packed(self.slots)
            for source in self.components
            if source.name not in without
        }
        packed |= {
            k: own._replace(biased=biased) for k, own in packed.items() if "biased" in own._fields
        }
        # One area's prior widens with the number of areas as slowly as that of all narrows.
        process, share = self.process, self.parameters.areas**-0.5
        prior = FormulaPrior(
            self.steady,
            share / process.prior_sd("formula") ** 2,
            share,
            share / process.priors.change.sd**2,
        )
        return Joint(self.population(), Observed(**packed), prior)

    @property
    def joint(self) -> Joint:
        """One for each thread, since a Dask worker's threads share the model."""
        if (thread := threading.get_ident()) not in self._scratch:
            self._scratch[thread] = self.compiled()
        return self._scratch[thread]

    def _differentiated(
        self, rows: np.ndarray, sds: np.ndarray, joint: Joint | None, steps: Steps
    ) -> tuple[np.ndarray, np.ndarray]:
        joint, packed = joint or self.joint, into_lanes(rows)
        path, values, gradients = (
            joint.population.path,
            lanes(len(packed), 1),
            lanes(*packed.shape[:-1]),
        )
        for i, (path.rows[:], path.sds[:]) in enumerate(zip(packed, into_lanes(sds), strict=True)):
            differentiate(joint, steps, values[i], gradients[i])
        return values, gradients

    def scores(
        self, rows: np.ndarray, sds: np.ndarray, joint: Joint | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """At n sets of rows: the log-likelihoods and their gradients."""
        none = Steps(np.zeros((0, WIDTH), dtype=np.int64), 0, 0, 1, np.zeros((0, 0, 0)))
        found = self._differentiated(rows, sds, joint, none)
        values, gradients = (out_of_lanes(own, len(rows)) for own in found)
        return values[:, 0] + self.constant, gradients

    def hessian(
        self,
        rows: np.ndarray,
        sds: np.ndarray,
        joint: Joint | None,
        columns: np.ndarray,
        areas: range,
    ) -> np.ndarray:
        """(areas, columns, row): its mean over n sets of rows, with these areas stepped together.

        n is a multiple of WIDTH; or it divides WIDTH, and the spare lanes take further columns.
        """
        copies = max(1, WIDTH // len(rows))
        padded = np.append(columns, np.repeat(columns[-1:], -len(columns) % copies))
        sums = np.zeros((self.parameters.areas, len(padded), rows.shape[2]))
        by_lane = np.repeat(padded, WIDTH // copies).reshape(-1, WIDTH)
        steps = Steps(by_lane, areas.start, areas.stop, WIDTH // copies, sums)
        self._differentiated(np.tile(rows, (copies, 1, 1)), np.tile(sds, (copies, 1)), joint, steps)
        sums /= len(rows)
        return sums[:, : len(columns)]

    def fitted(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The sources' own parameters."""
        at = self.parameters.at
        return {
            source.name: source.log_recovery(rows[..., at[source.name].start])
            if isinstance(source, Totals)
            else rows[..., 0, at[source.name]]
            for source in self.sources
        }

    def observed(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Those parameters, and each marked animal's chance of being found."""
        marks = (source for source in self.sources if isinstance(source, Marks))
        return self.fitted(rows) | {
            own.name: own.chances_of(rows, self.parameters.at) for own in marks
        }

    def projected(self, rows: np.ndarray, sds: np.ndarray, *names: str) -> list[np.ndarray]:
        """These arrays of the Path, for n sets of rows."""
        population, censuses = self.joint.population, np.arange(len(self.frame.years) + 1)
        path, found = population.path, []
        for path.rows[:], path.sds[:] in zip(into_lanes(rows), into_lanes(sds), strict=True):
            project(population, censuses)
            found.append([getattr(path, name).copy() for name in names])
        return [out_of_lanes(np.array(own), len(rows)) for own in zip(*found, strict=True)]

    def trajectory(self, rows: np.ndarray, sds: np.ndarray) -> Trajectory:
        """For n sets of rows."""
        names = "alive", "present", "survival", "births", "pups"
        *by_year, growth = self.projected(rows, sds, *names, "growth")
        alive, present, survival, births, pups = (np.swapaxes(own, 1, 2) for own in by_year)
        alive, present, survival = (
            own.reshape(*own.shape[:-1], 2, -1) for own in (alive, present, survival)
        )
        deaths, removed = self.life.deaths(present, survival), alive[:, :, :-1] - present
        return Trajectory(
            alive,
            pups,
            deaths,
            growth,
            self.observed(rows),
            survival,
            births,
            removed,
            self.shares(rows, alive.sum(axis=(-2, -1))),
        )

    def shares(self, rows: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """(n, areas, T, causes, classes) of the deaths, at these sizes (n, areas, T + 1)."""
        if not self.explanations.causes:
            return np.zeros((len(rows), 0))
        population = self.joint.population
        path, classes = population.path, population.drivers.causes.lasting.shape[1]
        packed, (areas, years) = into_lanes(rows), (len(self.sizes), len(self.frame.years))
        found = lanes(len(packed), areas, years, len(path.shares), classes)
        for own, path.rows[:], path.total[:] in zip(
            found, packed, into_lanes(totals.mT), strict=True
        ):
            all_shares(population, own)
        return out_of_lanes(found, len(rows))

    def start(self) -> np.ndarray:
        """A vector for a steady population of about the counted size."""
        parameters, rows = self.parameters, np.zeros(self.parameters.shape)
        rows[:, parameters.intercepts] = self.steady
        rows[:, parameters.at["births_level"]] = np.log(self.rough_births)
        vector = parameters.vector_of(rows)
        for source in self.sources:
            if isinstance(source, Totals):
                path = self.trajectory(rows[None], parameters.sds_of(vector[None]))
                rows[:, parameters.at[source.name].start] = source.start(path.mean())
        return parameters.vector_of(rows)
