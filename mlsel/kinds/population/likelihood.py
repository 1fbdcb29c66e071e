"""The carcass-and-count model, behind the likelihood protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.errors import InputError, located
from mlsel.fitting.protocol import Blank, Likelihood, Objective, Quantity
from mlsel.formulas.links import LINKS
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import TIME
from mlsel.space.rules import OtherRate, build_search
from mlsel.study.study import Study

from .cautions import cautions
from .design import Design, SurvivalFactors, build_design
from .keys import VARIABLES, CarcassCountSettings
from .model.life_cycle import Trajectory
from .other_rates import OF_MARKS
from .paper.arrays import Problem, allocate
from .paper.packing import pack_censuses, pack_life, pack_records
from .readers.carcasses import UNAGED
from .reproduction import life_cycle
from .sources.carcasses import Carcasses
from .sources.counts import Counts
from .sources.growth import Growth
from .sources.source import Frame, Sds, Source, Steady, fitted_by
from .undetermined import resting_on, unfixed_years

_NEAR_EDGE = 0.02  # of survival; further in, a flat direction itself shows what rests on a rate


class CarcassCount(Likelihood):
    headline, formula_gives = "stages", "survival"
    least_information = 0.0  # on the log of mortality, beyond which a year's level is fixed
    typical = ""  # what leads the names of the tables of years with no year effects
    rough_births = 1.0  # as a multiple of those given

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, CarcassCountSettings)
        self.settings = settings = study.settings
        population, origin = settings.population, study.origin
        self.ages = np.arange(population.ages[0], population.ages[1] + 1.0)
        self.years, self.areas = range(*population.years), population.extent.area_names
        self.stages = settings.stages or {"all": population.ages}
        self.link = LINKS[settings.survival.link]
        self.life = life_cycle(settings.reproduction, population.last_age, self.ages, origin)
        self.life = self.life.of_females() if settings.females_only else self.life
        self.sexes = ["F"] if settings.females_only else ["F", "M"]
        self.frame = frame = Frame(self.areas, self.years, self.ages)

        covariates = crossed(area=self.areas, year=self.years)
        if "covariates" in study.tables:
            covariates = covariates.merge(study.tables["covariates"], "left")
        self.covariates = covariates = covariates.drop(columns=["area", "year"])
        place = partial(origin.place, "survival")
        self.has_density = "density" in settings.variables and "density" not in covariates
        if self.has_density and not settings.process:
            raise InputError(
                f"{place()}: `density` needs the state-space model. Add a line that says "
                "[process], or give a covariate of that name."
            )
        if population.habitat and not self.has_density:
            raise InputError(
                f"{origin.place('population', 'habitat')}: only the term `density` uses it. Add "
                "that to a formula, or remove the key."
            )
        names = [*VARIABLES, *covariates, *["density"] * self.has_density]
        others = {
            name: OtherRate(
                keys,
                [*VARIABLES, *covariates] if name in OF_MARKS else names,
                partial(origin.place, name),
            )
            for name, keys in settings.other_rates.items()
        }
        self.search = build_search(
            settings.survival, names, self.years, self.areas, place, others=others
        )
        with located(place()):
            terms = self.own_part(Structure(self.search.space.terms)).terms
            self.factors = SurvivalFactors(terms, self.ages, covariates, len(self.areas))

        tables, estimated = study.tables, population.initial == "estimated"
        self.counts: Counts | None = None
        self.carcasses: Carcasses | None = None
        self.growth: Growth | None = None
        self.sizes = np.ones(len(self.areas))
        if settings.counts:
            self.counts = Counts(
                tables["counts"],
                settings.counts,
                frame,
                origin,
                estimated,
                settings.process,
                self._steady_ages,
            )
            self.sizes = self.counts.sizes(estimated, origin)
        if settings.carcasses and len(aged := tables["carcasses"].query(f"youngest != {UNAGED}")):
            self.carcasses = Carcasses(aged, settings.carcasses, frame, origin)
        if population.growth:  # a replicate brings its own estimate, in place of the study's
            self.growth = Growth(tables.get("growth", pd.DataFrame([dict(population.growth)])))
        self.sources: list[Source] = [*filter(None, (self.carcasses, self.counts, self.growth))]
        self.sources += self.further_sources(study)
        self.outside_estimates = ["growth"] * bool(self.growth)

        self.n_sizes = len(self.areas) * (estimated or bool(settings.removals))
        self.extras = [f"log size[{area}]" for area in self.areas[: self.n_sizes]]
        self.extras += [name for source in self.sources for name in source.parameters]
        self.n_observations = sum(source.n_observations for source in self.sources)
        self.n_profiled = sum(source.n_profiled for source in self.sources)

    @cached_property
    def notes(self) -> list[str]:  # type: ignore[override]
        return cautions(self.settings, self.sources, self.frame, self.search, self.fixed_years)

    @cached_property
    def packed(self) -> tuple:
        """The fields of the kernel's Problem that all models share."""
        life, growth = self.life, self.growth
        censuses, constant = pack_censuses(
            self.counts, self.frame, None if self.n_sizes else self.sizes
        )
        return (
            pack_life(life, list(LINKS).index(self.settings.link)),
            pack_records(self.carcasses, self.frame, life.open_last, self.n_sizes),
            censuses,
            *((float(growth.estimate), float(growth.se) ** -2) if growth else (1.0, 0.0)),
            float(constant + sum(source.constant for source in (self.carcasses, growth) if source)),
        )

    def own_part(self, structure: Structure) -> Structure:
        """Survival's formula, but for its terms in density."""
        if not (self.has_density or self.settings.other_rates):
            return structure
        return structure.of("").without(*["density"] * self.has_density)

    def further_sources(self, study: Study) -> list[Source]:
        """Those that only the state-space model can take."""
        return []

    def simulated(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        sizes: Mapping[str, int] | None = None,
    ) -> dict[str, pd.DataFrame]:
        """New cleaned tables. ``sizes`` has new totals for some of them."""
        by_table = {
            "carcasses" if source.name == "totals" else source.name: source
            for source in self.sources
        }
        options = {name: {"total": size} for name, size in (sizes or {}).items()}
        return {
            name: source.simulate(path, rng, sds, **options.get(name, {}))
            for name, source in by_table.items()
        }

    def most_growth(self, births: float) -> float:
        """Were no animal to die young, at a multiple of the given births."""
        return float(self.life.growth(np.full((2, len(self.ages)), 1 - 1e-9), births))

    @property
    def _steady_ages(self) -> np.ndarray:
        shares = self._steady_survival() ** np.arange(len(self.ages))
        shares[-1] /= 1 - self._steady_survival() * self.life.open_last
        return np.outer(self.life.born, shares / shares.sum())

    @cached_property
    def level(self) -> float:
        """The predictor of the one survival rate that holds the population steady."""
        return float(self.link.predictor(np.array(self._steady_survival())))

    def _steady_survival(self) -> float:
        rates = np.linspace(0.01, 0.99, 99)
        growth = self.life.growth(
            rates[:, None, None] * np.ones((2, len(self.ages))), self.rough_births
        )
        return float(np.interp(1.0, growth, rates))

    def fixed_by(self, sources: Sequence[Source]) -> np.ndarray:
        """(areas, T) the years in which these have enough information on the level of survival."""
        steady = Steady(1 - self._steady_survival(), self._steady_ages.sum(axis=0))
        by_name = {source.name: source for source in sources}
        information = sum(
            (source.level_information(self.frame, steady, by_name) for source in sources),
            np.zeros(self.empty_years.shape),
        )
        return np.asarray((information > self.least_information) & ~self.empty_years)

    @cached_property
    def fixed_years(self) -> np.ndarray:
        return self.fixed_by(self.sources)

    @property
    def empty_years(self) -> np.ndarray:
        """(areas, T) those with no animal at risk. A projection with no variation has none."""
        return np.zeros((len(self.areas), len(self.years)), dtype=bool)

    @property
    def stage_classes(self) -> np.ndarray:
        """(stages, 2) each one's first and last, from 0."""
        return np.array(list(self.stages.values()), dtype=np.int64) - int(self.ages[0])

    @cached_property
    def probes(self) -> np.ndarray:
        """Fixed, arbitrary predictors, whose projections tell one column space from another."""
        return np.random.default_rng(0).normal(
            size=(3, len(self.areas), len(self.years), 2, len(self.ages))
        )

    def width(self, structure: Structure, n_groups: int) -> int:
        names = self.factors.names | {TIME: self.search.space.timeline.names(structure.time)}
        return len(self.extras) + self.own_part(structure).width(names, n_groups)

    def design(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Design:
        return build_design(
            self.factors,
            self.search.space.timeline,
            self.own_part(structure),
            groupings,
            breaks,
            len(self.extras),
        )

    def objective(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> "CarcassObjective":
        return CarcassObjective(self, self.design(structure, groupings, breaks))

    def quantities(self) -> Mapping[str, Quantity]:
        area, year, sex, stage = self.areas, self.years, self.sexes, list(self.stages)
        return {
            "survival": Quantity(
                crossed(area=area, year=year, sex=sex, age=self.ages.astype(int).tolist()), "logit"
            ),
            "stages": Quantity(crossed(area=area, year=year, sex=sex, stage=stage), "logit"),
            "growth": Quantity(crossed(area=area, year=year), "log"),
            "changes": Quantity(
                crossed(area=area, sex=sex, stage=stage), "identity", limits=(-1, 1)
            ),
        }

    def annotate(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if name not in {"survival", "stages"}:
            return table
        aged = [seen for source in self.sources if len(seen := source.ages_seen())]
        if not aged:
            by_age = name == "survival" or bool(self.settings.stages)
            return table.assign(extrapolated=by_age and "age" in self.settings.survival.variables)
        youngest, oldest = pd.concat(aged).agg(["min", "max"])
        if name == "survival":
            return table.assign(extrapolated=~table["age"].between(youngest, oldest))
        beyond = [stage for stage, (a, b) in self.stages.items() if a > oldest or b < youngest]
        return table.assign(extrapolated=table["stage"].isin(beyond))

    def summarise(
        self, survival: np.ndarray, births: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stage survival (..., 2, stages) and growth (...) from survival (..., 2, A)."""
        growth = self.life.growth(survival, births)
        log_weights = self.life.log_stable(survival, growth)
        stages = []
        for youngest, oldest in self.stages.values():
            within = slice(int(youngest - self.ages[0]), int(oldest - self.ages[0]) + 1)
            weights = np.exp(
                log_weights[..., within] - log_weights[..., within].max(axis=-1, keepdims=True)
            )
            stages.append((weights * survival[..., within]).sum(axis=-1) / weights.sum(axis=-1))
        return np.stack(stages, axis=-1), growth


class CarcassObjective(Objective):
    def __init__(
        self, likelihood: CarcassCount, design: Design, others: Sequence[str] = ()
    ) -> None:
        """``others`` names the coefficients of other rates."""
        self.likelihood, self.layout = likelihood, design
        self.first = first = len(likelihood.extras) + len(others)
        self.names = [*likelihood.extras, *others, *design.names]
        self.design, self.widths = design.models.design, first + design.widths
        self.basis = np.zeros((len(design.basis), len(self.names), len(self.names)))
        self.basis[:, :first, :first], self.basis[:, first:, first:] = np.eye(first), design.basis

    @cached_property
    def compiled(self) -> Problem:
        data, columns = self.likelihood, self.layout.columns
        room = allocate(columns, len(data.areas), data.packed[1].weight_before.shape[1])
        return Problem._make((*data.packed, columns, self.layout.models, *room))

    def start(self) -> np.ndarray:
        data = self.likelihood
        level = np.full((1, len(data.areas), len(data.years), 2, len(data.ages)), data.level)
        extras = np.zeros(self.first)
        extras[: data.n_sizes] = np.log(data.sizes[: data.n_sizes])
        return np.concatenate([extras, self.layout.nearest(np.zeros(1, dtype=int), level)[0]])

    def predictor(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        """(m, areas, T, 2, A)"""
        return self.layout.by_area(which, self.layout.predictor(which, params[:, self.first :]))

    def trajectory(self, which: int, params: np.ndarray) -> Trajectory:
        """For one set of parameters, or for m."""
        data, rows = self.likelihood, np.atleast_2d(params)
        predictor = self.predictor(np.full(len(rows), which), rows)
        survival = data.link.rate(predictor if params.ndim > 1 else predictor[0])
        sizes = np.exp(params[..., : data.n_sizes]) if data.n_sizes else data.sizes
        path = data.life.trajectory(survival, sizes)
        return replace(path, fitted=fitted_by(data.sources, params[..., data.n_sizes :]))

    def births_level(self, params: np.ndarray) -> np.ndarray:
        """(m, 1) a typical year's births, as a multiple of those given."""
        return np.ones((len(params), 1))

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        return self.likelihood.simulated(self.trajectory(which, params), rng)

    def goodness_of_fit(self, which: int, params: np.ndarray) -> float | None:
        carcasses = self.likelihood.carcasses
        return (carcasses.pearson(self.trajectory(which, params))[0] or None) if carcasses else None

    def span(self, which: int) -> np.ndarray:
        probes, models = self.likelihood.probes, np.full(len(self.likelihood.probes), which)
        shadows = self.layout.by_area(
            models, self.layout.predictor(models, self.layout.nearest(models, probes))
        )
        return (probes * shadows).sum(axis=(1, 2, 3, 4))

    def adopt(
        self, which: np.ndarray, other: Objective, theirs: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        assert isinstance(other, CarcassObjective)
        return np.hstack(
            [params[:, : self.first], self.layout.nearest(which, other.predictor(theirs, params))]
        )

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        # A unit that a model lacks has a predictor of 0, which is at no edge.
        return self.likelihood.link.at_edge(*self.layout.extremes(which, params[:, self.first :]))

    def unfixed(self, which: int) -> np.ndarray:
        """(areas, T) the years whose level nothing fixes."""
        fixed = self.likelihood.fixed_years
        return ~fixed if fixed.all() else unfixed_years(self.layout, which, fixed)

    def undetermined(
        self, which: int, params: np.ndarray, name: str, blank: Blank
    ) -> np.ndarray | bool:
        data, unfixed = self.likelihood, self.unfixed(which)
        if name == "changes":
            stages = blank("stages").reshape(*unfixed.shape, -1)
            return (stages[:, 0] | stages[:, -1]).ravel()
        each = {"survival": 2 * len(data.ages), "stages": 2 * len(data.stages), "growth": 1}[name]
        found = np.repeat(unfixed.ravel(), each)
        if name != "survival" and (lost := blank("survival")).any():
            shape = (*unfixed.shape, 2, -1)
            survival = self.estimates(which, params[None])["survival"].reshape(shape)
            at_edge = lost.reshape(shape) & (np.minimum(survival, 1 - survival) < _NEAR_EDGE)
            found |= resting_on(survival, at_edge, data.summarise)[name].ravel()
        return found

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        # Each distinct unit and year is worked out once.
        layout = self.layout
        rows = layout.columns.rows[self.design[which]]
        cell = layout.models.unit[which][:, None] * rows.shape[2] + np.arange(rows.shape[2])
        flat = rows.reshape(len(rows), -1)[:, : cell.max() + 1]
        distinct, place = np.unique(flat, axis=1, return_inverse=True)
        predictor = (
            params[:, None, self.first :] * distinct[layout.columns.row].T
        ) @ layout.profiles
        survival = self.likelihood.link.rate(predictor).reshape(
            len(params), distinct.shape[1], 2, -1
        )
        stages, growth = self.likelihood.summarise(survival)
        where = place.ravel()[cell]
        found = {
            "survival": survival[:, where],
            "stages": stages[:, where],
            "growth": growth[:, where],
        }
        found["changes"] = stages[:, where[:, -1]] - stages[:, where[:, 0]]
        return {name: values.reshape(len(params), -1) for name, values in found.items()}
