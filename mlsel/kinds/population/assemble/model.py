"""The state-space model of one study: its population, its sources, and their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlsel.distributions import Number
from mlsel.kinds.population.model.chance import Chance
from mlsel.kinds.population.model.harvest import Hunts
from mlsel.kinds.population.model.parameters import FLAT, SHOCK, YEAR, Block, Parameters
from mlsel.kinds.population.model.population import Population, first_of
from mlsel.kinds.population.model.process_keys import PROCESS_SDS, Gamma, Process
from mlsel.kinds.population.model.processes import closed_year
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_keys import ObservedRate
from mlsel.kinds.population.model.rates import Effect, Rate
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.removals import exact_removals
from mlsel.kinds.population.sources.source import Source
from mlsel.study.study import Study

from .formulas import density_reference, other_formulas, survival_formula
from .hunts import rough_numbers
from .movement import movement_of
from .rates import rates_of
from .study import PopulationStudy

_MANY = 100_000  # animals, among which chance is too slight to need a shock for each class
_YEAR_SD = Gamma(mean=0.3)  # of the rates that [process] has no key for


@dataclass(eq=False)
class Model(Population):
    components: Sequence[Source]  # of the likelihood
    sources: Sequence[Source]  # those of them that can be set beside each other
    rough_births: float  # as a multiple of those given
    usual_mortality: float  # roughly

    @property
    def process(self) -> Process:
        return self.parameters.process

    @property
    def counts(self) -> Counts | None:
        return first_of(Counts, self.sources)

    def fitted(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The sources' parameters."""
        return {s.name: s.fitted(rows[..., self.parameters.at[s.name]]) for s in self.components}

    def named(self, sds: np.ndarray) -> dict[str, Number]:
        """Each (..., 1), from (..., named SDs)."""
        return {name: sds[..., [slot]] for name, slot in self.parameters.sd_slot.items()}

    def observable(self, rows: np.ndarray, sds: np.ndarray, chance: Chance) -> Trajectory:
        """With all that the sources need."""
        path = self.trajectory(rows, chance)
        return replace(path, fitted=self.fitted(rows), sds=self.named(sds))

    def with_biases(self, rows: np.ndarray, path: Trajectory) -> Trajectory:
        """Each source has a steady one and a growing one."""
        shapes = np.vander(np.arange(self.parameters.years + 1.0), 2, increasing=True).T
        at = self.parameters.at
        biases = {s.name: rows[..., at[f"{s.name} bias"]] @ shapes for s in self.sources}
        return replace(path, biases=biases)

    def log_probabilities(self, rows: np.ndarray, path: Trajectory) -> dict[str, np.ndarray]:
        """Of each source, with any prior of its own; and under "", the formulas' priors."""
        at = self.parameters.at
        formulas = (formula for rate in self.rates.values() for formula in rate.formulas)
        return {"": sum((formula.log_prior(rows, at) for formula in formulas), np.zeros(()))} | {
            s.name: s.log_likelihood(path) + s.log_prior(rows[..., at[s.name]], path)
            for s in self.components
        }


def _told_apart(data: PopulationStudy) -> list[np.ndarray]:
    """The sets of classes (2, A) whose numbers some source observes, other than the whole."""
    whole = data.frame.classes.select("F" if data.life.females_only else None)
    covers = (cover for source in data.components for cover in source.covers)
    parts = [cover for cover in covers if (cover < whole & data.frame.classes.held).any()]
    return [] if data.before_format_4 else parts


def _shocked_apart(data: PopulationStudy, demographic: bool) -> np.ndarray:
    """(groups, 2 A): all the animals together, unless the data count some of them apart."""
    classes, covers = data.frame.classes, _told_apart(data)
    if not (demographic and covers and data.sizes.min() < _MANY):
        return np.ones((1, np.prod(classes.shape)))
    covers += [classes.select(ages=(data.ages[0], data.ages[0])), classes.select("F")]
    if data.life.females_only:
        covers = [cover[[0, 0]] for cover in covers]
    return classes.parted_by(covers) * 1.0


def _named_sds(
    data: PopulationStudy, process: Process, rates: Mapping[str, Rate]
) -> dict[str, float | Gamma]:
    """Each as it is given, or its prior."""
    priors, settings, sds = process.priors, data.settings, dict[str, float | Gamma]()
    for name in PROCESS_SDS:
        given = process.sd(name) if name != "local_sd" or len(data.areas) > 1 else 0.0
        sds[name] = priors.of_process(name) if isinstance(given, str) else given
    for source in data.components:
        prior = priors.count_sd if source is data.counts else priors.overdispersion
        wanted = process.overdispersed or not source.optional_extra
        sds |= dict.fromkeys(source.sd_names, prior if wanted else 0.0)
    for name, keys in settings.other_rates.items():
        if isinstance(keys, ObservedRate):
            sd = _YEAR_SD if isinstance(keys.year_sd, str) else keys.year_sd
            sds |= {str(effect.sd): sd for effect in rates[name].effects}
    if any(own.hunt.selectivity for own in data.hunts):
        sds["selectivity_year_sd"] = _YEAR_SD
    if settings.movement and settings.movement.immigration == "fit":
        sds["immigration_sd"] = _YEAR_SD
    return sds


def _parameters(
    data: PopulationStudy,
    process: Process,
    rates: Mapping[str, Rate],
    formulas: Mapping[str, int],
    shocks: np.ndarray,
) -> Parameters:
    years, sds, relative = (
        len(data.years),
        _named_sds(data, process, rates),
        process.prior_sd("selectivity"),
    )

    def of_source(source: Source) -> Block:
        size = 1 if source.by_area else len(source.parameters)
        return Block(source.name, size, relative if source.prior_sds is None else source.prior_sds)

    def of_effect(effect: Effect) -> Block:
        held, count = isinstance(effect.sd, str) and not sds.get(effect.sd), len(effect.basis)
        size = count * (years if effect.yearly else 1)
        return Block(effect.name, size, 0.0 if held else effect.sd, count * effect.yearly)

    effects = [effect for rate in rates.values() for effect in rate.effects]
    effects.sort(key=lambda effect: effect.name == YEAR)
    shared = [of_source(source) for source in data.components if not source.by_area]
    shared += [Block(f"{source.name} bias", 2, 0.0) for source in data.sources]
    shared += [of_effect(effect) for effect in effects if not effect.by_area]
    by_area = [of_source(source) for source in data.components if source.by_area]
    by_area += [Block(SHOCK, len(shocks), FLAT, per_year=len(shocks[1:]) // years)]
    by_area += [of_effect(effect) for effect in effects if effect.by_area]
    return Parameters(len(data.areas), years, formulas, shared, by_area, sds, process, shocks)


def model_of(data: PopulationStudy, process: Process, study: Study) -> Model:
    life, settings = replace(data.life, corner=1e-5), data.settings
    deaths, *renewal = closed_year(life)
    processes = [deaths]
    if hunts := [own.hunt for own in data.hunts]:
        counted = data.counts.log_sizes if data.counts else np.zeros((0, 0))
        rough = rough_numbers(hunts, counted, data.sizes, data.steady.shares)
        processes.insert(0, Hunts(hunts, rough, data.calendar))
    elif settings.removals:
        processes.insert(0, exact_removals(study.tables["removals"], data.frame))
    demographic = (
        process.demographic and data.scaled and bool(data.counts or not data.before_format_4)
    )
    groups = _shocked_apart(data, demographic)
    shocks = np.array([bool(data.n_sizes)] + [demographic] * len(data.years) * len(groups))
    sexed = not life.females_only and any(
        (cover[0] != cover[1]).any()
        for cover in (*_told_apart(data), *(tally for hunt in hunts for tally in hunt.tallies))
    )

    survival, formulas = survival_formula(data, process), other_formulas(data, process, study)
    rates, blocks = rates_of(data, process, survival, formulas, sexed), survival.blocks
    for formula in formulas.values():
        blocks |= formula.blocks
    processes += data.routes.values()
    if settings.movement and (settings.movement.immigration or not settings.movement.has_formulas):
        movement, of_movement = movement_of(settings.movement, data, study.origin)
        processes, rates = [*processes, movement], rates | of_movement
    return Model(
        frame=data.frame,
        life=life,
        rates=rates,
        survival_formula=survival,
        formulas=formulas,
        processes=[*processes, *renewal],
        parameters=_parameters(data, process, rates, blocks, shocks),
        sizes=data.sizes,
        calendar=data.calendar,
        shocked_apart=groups,
        relative=not data.scaled,
        reference=density_reference(data, study),
        schedule=data.schedule,
        components=data.components,
        sources=data.sources,
        rough_births=data.rough_births,
        usual_mortality=data.steady.mortality,
    )
