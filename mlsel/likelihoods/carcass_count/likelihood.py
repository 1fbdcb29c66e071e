"""The carcass-and-count model, behind the likelihood protocol."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.errors import listing, located
from mlsel.likelihoods.links import LINKS
from mlsel.likelihoods.protocol import Likelihood, Quantity, Surfaces, crossed
from mlsel.space.formula import TIME
from mlsel.space.rules import build_search
from mlsel.space.structure import Structure
from mlsel.study.carcass_count import VARIABLES, CarcassCountSettings
from mlsel.study.study import Study

from .censuses import pack_censuses
from .design import Design, Factors, build_design
from .diagnostics import pearson
from .expectation import Expectation
from .kernel.arrays import Life, Problem, allocate
from .records import pack_records
from .reproduction import life_cycle
from .sampling import read_sampling
from .simulation import fitted_noise, simulate


class CarcassCount(Likelihood):
    headline, formula_gives = "stages", "survival"

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, CarcassCountSettings)
        self.settings = settings = study.settings
        population, origin = settings.population, study.origin
        self.ages = np.arange(population.ages[0], population.ages[1] + 1.0)
        self.years, self.areas = range(*population.years), population.extent.area_names
        self.stages = settings.stages or {"all": population.ages}
        self.link = LINKS[settings.survival.link]
        self.life = life_cycle(settings, self.ages, origin)
        self.carcasses, self.counts = study.tables.get("carcasses"), study.tables.get("counts")

        covariates = covariate_grids(study.tables.get("covariates"), self.areas, self.years)
        place = partial(origin.place, "survival")
        self.search = build_search(
            settings.survival, [*VARIABLES, *covariates], self.years, self.areas, place
        )
        with located(place()):
            self.factors = Factors(self.search.space.terms, self.ages, covariates)

        self.censuses = pack_censuses(self.counts, settings, origin)
        self.sampling = read_sampling(settings.carcasses, self.ages, origin)
        sized = self.areas if population.initial == "estimated" else ()
        self.n_sizes = len(sized)
        self.extras = [*(f"log size[{area}]" for area in sized), *self.sampling.names]
        self.records, self.constant = pack_records(
            self.carcasses, settings, self.sampling, self.n_sizes
        )
        self.constant += self.censuses.constant
        if population.growth:
            self.constant -= np.log(2 * np.pi * population.growth.se**2) / 2

        n_carcasses = 0 if self.carcasses is None else int(self.carcasses["n"].sum())
        self.n_observations = n_carcasses + int(self.censuses.used.sum())
        self.n_profiled = self.censuses.n_profiled
        self.notes = self._cautions()

    def _cautions(self) -> list[str]:
        notes, terms = [], self.search.space.terms
        if self.settings.reproduction.placeholder:
            notes.append(
                "[reproduction] holds placeholders, so no result can be used. Put in your "
                "species' values, and delete `placeholder`."
            )
        if self.carcasses is not None:
            if empty := [area for area in self.areas if area not in set(self.carcasses["area"])]:
                notes.append(
                    f"Area {listing(empty)} has no carcasses, so its age pattern is borrowed from "
                    "the others."
                )
            if not self.settings.counts and not self.settings.population.growth:
                notes.append(
                    "Carcasses alone fix little more than survival divided by growth. Add "
                    "[counts], or growth = { estimate, se } under [population]."
                )
        elif any(factor.variables & {"age", "sex"} for term in terms for factor in term.ordered):
            notes.append("With no carcasses, the data say almost nothing about age or sex.")
        if self.censuses.used.any(axis=(0, 1)).all():
            notes.append(
                "Independents, pups and totals are all fitted, which counts the same animals "
                "twice. `ignore` the total."
            )
        if self.counts is not None and not self.n_sizes and (odd := self.censuses.odd_starts()):
            notes.append(
                f"In area {listing(self.areas[area] for area in odd)}, the first census is far "
                "from the next, and it sets the size from which all else follows. Check it, or "
                'add initial = "estimated" under [population].'
            )
        return notes

    @cached_property
    def level(self) -> float:
        """The predictor of the one survival rate that holds the population steady."""
        rates = np.linspace(0.01, 0.99, 99)
        growth = self.life.growth(rates[:, None, None] * np.ones((2, len(self.ages))))
        return float(self.link.predictor(np.interp([1.0], growth, rates))[0])

    @cached_property
    def probes(self) -> np.ndarray:
        """Fixed, arbitrary predictors, whose projections tell one column space from another."""
        return np.random.default_rng(0).normal(
            size=(3, len(self.areas), len(self.years), 2, len(self.ages))
        )

    def width(self, structure: Structure, n_groups: int) -> int:
        names = self.factors.names | {TIME: self.search.space.timeline.names(structure.time)}
        return len(self.extras) + structure.width(names, n_groups)

    def design(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Design:
        return build_design(
            self.factors, self.search.space.timeline, structure, groupings, breaks, len(self.extras)
        )

    def surfaces(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> "CarcassSurfaces":
        return CarcassSurfaces(self, self.design(structure, groupings, breaks))

    def quantities(self) -> Mapping[str, Quantity]:
        area, year, sex, stage = self.areas, self.years, ["F", "M"], list(self.stages)
        return {
            "survival": Quantity(
                crossed(area=area, year=year, sex=sex, age=self.ages.astype(int).tolist()), "logit"
            ),
            "stages": Quantity(crossed(area=area, year=year, sex=sex, stage=stage), "logit"),
            "growth": Quantity(crossed(area=area, year=year), "log"),
            "changes": Quantity(crossed(area=area, sex=sex, stage=stage), "identity"),
        }

    def annotate(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if name not in {"survival", "stages"}:
            return table
        if self.carcasses is None:
            by_age = name == "survival" or bool(self.settings.stages)
            return table.assign(extrapolated=by_age and "age" in self.settings.survival.variables)
        # An open record such as 10+ is no evidence that any animal reached the last class.
        youngest, oldest = self.carcasses["youngest"].min(), self.carcasses["youngest"].max()
        if name == "survival":
            return table.assign(extrapolated=~table["age"].between(youngest, oldest))
        beyond = [stage for stage, (a, b) in self.stages.items() if a > oldest or b < youngest]
        return table.assign(extrapolated=table["stage"].isin(beyond))

    def summarise(self, survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stage survival (..., 2, stages) and growth (...) from survival (..., 2, A)."""
        growth = self.life.growth(survival)
        log_weights = self.life.log_stable(survival, growth)
        stages = []
        for youngest, oldest in self.stages.values():
            within = slice(int(youngest - self.ages[0]), int(oldest - self.ages[0]) + 1)
            weights = np.exp(
                log_weights[..., within] - log_weights[..., within].max(axis=-1, keepdims=True)
            )
            stages.append((weights * survival[..., within]).sum(axis=-1) / weights.sum(axis=-1))
        return np.stack(stages, axis=-1), growth


class CarcassSurfaces(Surfaces):
    def __init__(self, likelihood: CarcassCount, design: Design) -> None:
        self.likelihood, self.layout = likelihood, design
        self.first = first = len(likelihood.extras)
        self.names = [*likelihood.extras, *design.names]
        self.design, self.widths = design.models.design, first + design.widths
        self.basis = np.zeros((len(design.basis), len(self.names), len(self.names)))
        self.basis[:, :first, :first], self.basis[:, first:, first:] = np.eye(first), design.basis

    @cached_property
    def compiled(self) -> Problem:
        data, columns = self.likelihood, self.layout.columns
        growth, link = (
            data.settings.population.growth,
            list(LINKS).index(data.settings.survival.link),
        )
        return Problem(
            Life(data.life.early, data.life.late, data.life.open_last, link),
            data.records,
            data.censuses.arrays,
            growth.estimate if growth else 1.0,
            growth.se**-2 if growth else 0.0,
            float(data.constant),
            columns,
            self.layout.models,
            *allocate(columns, len(data.areas), data.records.weight_before.shape[1]),
        )

    def start(self) -> np.ndarray:
        data = self.likelihood
        level = np.full((1, len(data.areas), len(data.years), 2, len(data.ages)), data.level)
        extras = np.zeros(self.first)
        extras[: data.n_sizes] = np.log(data.censuses.sizes[: data.n_sizes])
        return np.concatenate([extras, self.layout.nearest(np.zeros(1, dtype=int), level)[0]])

    def predictor(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        """(m, areas, T, 2, A)"""
        return self.layout.by_area(which, self.layout.predictor(which, params[:, self.first :]))

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        expected = Expectation.of(self, which, params)
        return simulate(expected, rng, fitted_noise(expected))

    def misfit(self, which: int, params: np.ndarray) -> float | None:
        if self.likelihood.carcasses is None:
            return None
        return pearson(Expectation.of(self, which, params))[0] or None

    def span(self, which: int) -> np.ndarray:
        probes, models = self.likelihood.probes, np.full(len(self.likelihood.probes), which)
        shadows = self.layout.by_area(
            models, self.layout.predictor(models, self.layout.nearest(models, probes))
        )
        return (probes * shadows).sum(axis=(1, 2, 3, 4))

    def adopt(
        self, which: np.ndarray, other: Surfaces, theirs: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        assert isinstance(other, CarcassSurfaces)
        return np.hstack(
            [params[:, : self.first], self.layout.nearest(which, other.predictor(theirs, params))]
        )

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        # A unit that a model lacks has a predictor of 0, which is at no edge.
        return self.likelihood.link.at_edge(*self.layout.extremes(which, params[:, self.first :]))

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


def covariate_grids(
    table: pd.DataFrame | None, areas: tuple[str, ...], years: range
) -> dict[str, np.ndarray]:
    """Each covariate as (areas, years)."""
    if table is None:
        return {}
    grid = table.set_index(["area", "year"]).reindex(
        pd.MultiIndex.from_product([list(areas), years])
    )
    return {name: grid[name].to_numpy(float).reshape(len(areas), -1) for name in grid}
