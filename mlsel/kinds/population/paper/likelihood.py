"""The carcass-and-count model, behind the likelihood protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.fitting.protocol import Blank, Objective, Quantity
from mlsel.formulas.links import LINKS
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import TIME
from mlsel.kinds.population.assemble.study import PopulationStudy
from mlsel.kinds.population.model.design import Design, build_design
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.sources.source import fitted_by

from .arrays import Problem, allocate
from .packing import pack_censuses, pack_life, pack_records
from .records import CarcassRecords
from .undetermined import resting_on, unfixed_years

_NEAR_EDGE = 0.02  # of survival; further in, a flat direction itself shows what rests on a rate


class CarcassCount(PopulationStudy):
    headline, formula_gives = "stages", "survival"
    typical = ""  # what leads the names of the tables of years with no year effects

    @cached_property
    def packed(self) -> tuple:
        """The fields of the kernel's Problem that all models share."""
        life, growth = self.life, self.growth
        censuses, constant = pack_censuses(
            self.counts, self.frame, None if self.n_sizes else self.sizes
        )
        records = CarcassRecords.of(self.carcasses) if self.carcasses else None
        constant += records.constant if records else 0.0
        constant -= np.log(2 * np.pi * growth.se**2) / 2 if growth else 0.0
        return (
            pack_life(life, list(LINKS).index(self.settings.link)),
            pack_records(records, self.frame, life.open_last, self.n_sizes),
            censuses,
            *((float(growth.estimate), float(growth.se) ** -2) if growth else (1.0, 0.0)),
            float(constant),
        )

    @cached_property
    def probes(self) -> np.ndarray:
        """Fixed, arbitrary predictors, whose projections tell one column space from another."""
        return np.random.default_rng(0).normal(
            size=(3, len(self.areas), len(self.years), 2, len(self.ages))
        )

    def width(self, structure: Structure, n_groups: int) -> int:
        names = self.factors.names | {TIME: self.search.space.timeline.names(structure.time)}
        return len(self.extras) + self.survival_part(structure).width(names, n_groups)

    def design(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Design:
        return build_design(
            self.factors,
            self.search.space.timeline,
            self.survival_part(structure),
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
                crossed(area=area, year=year, sex=sex).merge(self.frame.classes.labels, "cross"),
                "logit",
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
            held = np.resize(self.frame.classes.held, len(table))
            return table.assign(extrapolated=~(table["age"].between(youngest, oldest) & held))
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
        path = Trajectory.from_stable(data.life, survival, sizes)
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
        blanks = np.repeat(unfixed.ravel(), each)
        if name != "survival" and (lost := blank("survival")).any():
            shape = (*unfixed.shape, 2, -1)
            survival = self.estimates(which, params[None])["survival"].reshape(shape)
            at_edge = lost.reshape(shape) & (np.minimum(survival, 1 - survival) < _NEAR_EDGE)
            blanks |= resting_on(survival, at_edge, data.summarise)[name].ravel()
        return blanks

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
        tables = {
            "survival": survival[:, where],
            "stages": stages[:, where],
            "growth": growth[:, where],
        }
        tables["changes"] = stages[:, where[:, -1]] - stages[:, where[:, 0]]
        return {name: values.reshape(len(params), -1) for name, values in tables.items()}
