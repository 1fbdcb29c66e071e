"""The state-space model of one study: its population, its sources, and their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlsel.distributions import Number
from mlsel.errors import InputError
from mlsel.kinds.population.model.chance import Chance
from mlsel.kinds.population.model.harvest import Removals
from mlsel.kinds.population.model.parameters import FLAT, SHOCK, YEAR, Block, Parameters
from mlsel.kinds.population.model.population import Population, first_of
from mlsel.kinds.population.model.process_keys import PROCESS_SDS, Gamma, Process
from mlsel.kinds.population.model.processes import closed_year
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_keys import ObservedRate
from mlsel.kinds.population.model.rates import Effect, Rate
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.fates import RemovedFates
from mlsel.kinds.population.sources.removals import removals_of
from mlsel.kinds.population.sources.source import Source
from mlsel.study.study import Study

from .formulas import density_reference, other_formulas, survival_formula
from .movement import movement_of
from .rates import rates_of
from .study import PopulationStudy

_YEAR_SD = Gamma(mean=0.3)  # of the rates that [process] has no key for


@dataclass(eq=False)
class Model(Population):
    components: Sequence[Source]  # of the likelihood
    sources: Sequence[Source]  # those of them that can be set beside each other
    rough_births: float  # as a multiple of those given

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

    def observable(
        self, rows: np.ndarray, sds: np.ndarray, chance: Chance, biased: bool = False
    ) -> Trajectory:
        """With all that the sources need. Each one's bias is a steady one and a growing one."""
        shapes = np.vander(np.arange(self.parameters.years + 1.0), 2, increasing=True).T
        biases = {
            source.name: rows[..., self.parameters.at[f"{source.name} bias"]] @ shapes
            for source in (self.sources if biased else ())
        }
        path = self.trajectory(rows, chance)
        return replace(path, fitted=self.fitted(rows), sds=self.named(sds), biases=biases)

    def log_probabilities(self, rows: np.ndarray, path: Trajectory) -> dict[str, np.ndarray]:
        """Of each source, with any prior of its own; and under "", the formulas' priors."""
        at = self.parameters.at
        formulas = (formula for rate in self.rates.values() for formula in rate.formulas)
        return {"": sum((formula.log_prior(rows, at) for formula in formulas), np.zeros(()))} | {
            s.name: s.log_likelihood(path) + s.log_prior(rows[..., at[s.name]], path)
            for s in self.components
        }


def _sizes_from_removals(data: PopulationStudy, removals: Removals, study: Study) -> np.ndarray:
    """(areas,) with no counts: a year's removals, over their share of the followed."""
    fates = first_of(RemovedFates, data.components)
    if not fates or not removals.numbers.any(axis=(1, 2)).all():
        raise InputError(
            f"{study.origin.place('removals')}: with no counts, only the followed animals can say "
            "what share was taken. Every area needs removals, and some of [fates] must have "
            "died of the cause that `removed` names under [causes]."
        )
    share = fates.observed.sum() / fates.at_risk.sum() * fates.per_year
    return np.asarray(removals.numbers.sum(axis=2).mean(axis=1) / min(share, 0.8))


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
    if settings.movement and settings.movement.immigration == "fit":
        sds["immigration_sd"] = _YEAR_SD
    return sds


def _parameters(
    data: PopulationStudy, process: Process, rates: Mapping[str, Rate], formulas: Mapping[str, int]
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
    by_area += [Block(SHOCK, years + 1, FLAT, per_year=1)]
    by_area += [of_effect(effect) for effect in effects if effect.by_area]
    sized, demographic = bool(data.n_sizes), process.demographic and bool(data.counts)
    shocks = np.array([sized] + [demographic] * years)
    return Parameters(len(data.areas), years, formulas, shared, by_area, sds, process, shocks)


def model_of(data: PopulationStudy, process: Process, study: Study) -> Model:
    life, settings = replace(data.life, corner=1e-5), data.settings
    deaths, *renewal = closed_year(life)
    processes, sizes = [deaths], data.sizes
    if settings.removals:
        processes.insert(0, removals := removals_of(study.tables["removals"], data.frame))
        sizes = sizes if data.counts else _sizes_from_removals(data, removals, study)

    survival, formulas = survival_formula(data, process), other_formulas(data, process, study)
    rates, blocks = rates_of(data, process, survival, formulas), survival.blocks
    for formula in formulas.values():
        blocks |= formula.blocks
    if settings.movement:
        movement, of_movement = movement_of(settings.movement, data, study.origin)
        processes, rates = [*processes, movement], rates | of_movement
    return Model(
        frame=data.frame,
        life=life,
        rates=rates,
        survival_formula=survival,
        formulas=formulas,
        processes=[*processes, *renewal],
        parameters=_parameters(data, process, rates, blocks),
        sizes=sizes,
        reference=density_reference(data, study),
        schedule=data.schedule,
        components=data.components,
        sources=data.sources,
        rough_births=data.rough_births,
    )
