"""The state-space model, behind the likelihood protocol."""

from collections.abc import Mapping
from copy import copy
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel import limits
from mlsel.errors import InputError
from mlsel.fitting.protocol import Averager, Blend, Quantity, Sampler, Solved
from mlsel.formulas.links import LINKS
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import TIME
from mlsel.selection.loop import fitted_in_memory
from mlsel.selection.ranking import Ranking
from mlsel.space.space import Space
from mlsel.study.settings import Selection
from mlsel.study.study import Study

from .beyond_survival import explanations_of
from .keys import CarcassCountSettings
from .likelihood import CarcassCount
from .model.joint import Model
from .model.life_cycle import Trajectory
from .model.parameters import formula_bases
from .objectives import Approximated, Drawn, Fitted, Formula
from .other_rates import CAUSES, DENSITY, FECUNDITY
from .posterior.expansion import Expansion, expand
from .posterior.sampler import AmongFits, batches_for
from .rate_tables import TYPICAL
from .readers.marks import OBSERVED_BY
from .reproduction import by_age
from .search.fits import Fits
from .search.marginal import Marginal
from .search.mixture import Mixture, components
from .search.scores import Scores
from .sources.births import Births
from .sources.carcasses import StandingAges
from .sources.fates import Fates
from .sources.marks import Marks
from .sources.removals import Removals
from .sources.source import Sds, Source
from .sources.totals import Totals

_MORE_BIRTHS = 2.0 ** np.arange(6)
_PILOT_FITS = 150
_K_OF_A_MEAN = 2
_QUADRATICS = 3  # at most, in memory at once
_LINKED_COPIES = 8  # of the whole information, where movement joins the areas
# Rough, in seconds. benchmarks/forecast.py sets them beside real runs.
_A_SLOPE = 6e-8  # of one row of a table by one value of a row, by the delta method
_A_CELL = 4e-4  # of the projection, for one batch of draws


class StateSpace(CarcassCount, Averager):
    prior, reviewed, chunk_fits = "parsimonious", False, (512, 500_000)
    least_information = 1.0  # as much as one death gives
    typical = TYPICAL

    def __init__(self, study: Study) -> None:
        _refuse_contradictions(study)
        super().__init__(study)
        assert self.settings.process
        self.process = self.settings.process
        self.batches = batches_for(self.process.draws)
        # Births that cannot replace their mothers have no stable ages from which to start.
        more = self.rough_births * _MORE_BIRTHS
        self.rough_births = next((own for own in more if self.most_growth(own) > 1), more[0])
        names = self.factors.names | {TIME: [TIME]}
        columns = self.own_part(Structure(self.search.space.terms)).columns(names, 2)
        varies = np.array([self.factors.varies(column) for column in columns])
        removals, keys = None, self.settings.reproduction
        if self.settings.removals:
            tables = study.tables
            removals = Removals(tables["removals"], self.frame, study.origin, tables.get("fates"))
            self.sizes = self.sizes if self.counts else removals.rough_sizes(study.origin)
        self.explanations, self.tables = explanations_of(self, study), study.tables
        for name, rate in OBSERVED_BY.items():
            if name in study.tables:
                own = self.explanations.rates[rate]
                self.sources.append(
                    Marks(name, study.tables[name], self.frame, own, self.life.open_last)
                )
                self.n_observations += self.sources[-1].n_observations
        if self.explanations.causes:
            self.n_observations += self.explanations.causes.n_observations
        self.model = Model(
            frame=self.frame,
            life=self.life,
            link=list(LINKS).index(self.settings.link),
            formula_bases=formula_bases(self.factors.profiles(columns), varies),
            process=self.process,
            sources=self.sources,
            removals=removals,
            sizes=self.sizes,
            steady=self.level,
            rough_births=self.rough_births,
            schedule=by_age(keys.births, self.ages, first_age=keys.first_age),
            explanations=self.explanations,
        )
        self._refuse_too_large(study)
        parameters = self.model.parameters
        self.n_profiled = len(parameters.fitted_sds) + parameters.fits_correlation

    @property
    def averager(self) -> Averager:  # type: ignore[override]
        return self

    @property
    def empty_years(self) -> np.ndarray:
        return self.counts.empty if self.counts else super().empty_years

    def further_sources(self, study: Study) -> list[Source]:
        settings, tables, origin, frame = self.settings, study.tables, study.origin, self.frame
        sources = list[Source]()
        if settings.carcasses and settings.use_totals:
            found, effort = tables["carcasses"], tables.get("effort")
            given = settings.process and settings.process.priors.recovery
            prior = (given.shapes if given else (1.0, 1.0)) if self.counts else ()
            sources.append(
                Totals(found, effort, self.carcasses, settings.carcasses, frame, origin, prior)
            )
        if settings.fates:
            sources.append(Fates(tables["fates"], frame))
        if settings.standing_ages:
            sources.append(
                StandingAges(tables["standing_ages"], settings.standing_ages, frame, origin)
            )
        if settings.births:
            keys = settings.reproduction
            schedule = by_age(keys.births, self.ages, first_age=keys.first_age)
            sources.append(births := Births(tables["births"], schedule, frame, origin))
            self.rough_births = births.rough_level
        return sources

    @property
    def megabytes(self) -> float:  # type: ignore[override]
        """Beyond the program itself: the quadratics, the levels, and the draws."""
        parameters = self.model.parameters
        (areas, width), formula = parameters.shape, parameters.formula.stop
        levels = 8 * areas * parameters.shared.stop * formula
        draws = (3 * self.process.draws + 1000) * parameters.size + 1000 * areas * width
        linked = _LINKED_COPIES * parameters.size**2 * self.explanations.joins_areas
        return 8e-6 * (_QUADRATICS * areas * width**2 + 2 * levels + draws + linked)

    def _refuse_too_large(self, study: Study) -> None:
        years = len(self.years)
        small = len(self.areas) * years <= limits.PROCESS_AREA_YEARS
        most = limits.PROCESS_MEGABYTES * (4 if small and not self.explanations.joins_areas else 1)
        if self.megabytes > most or years > limits.PROCESS_YEARS:
            raise InputError(
                f"{study.origin.place('process')}: {len(self.areas)} areas over {years} years, "
                f"with these terms and draws, would take {self.megabytes / 1000:.1f} GB. The "
                f"limits are {most / 1000:g} GB and {limits.PROCESS_YEARS} "
                "years. Merge areas with `recode`, shorten `years`, or let fewer functions of age "
                "vary with time and group."
            )

    def simulated(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        sizes: Mapping[str, int] | None = None,
    ) -> dict[str, pd.DataFrame]:
        tables, removals = super().simulated(path, rng, sds, sizes), self.model.removals
        if removals:
            tables["removals"] = removals.simulate(path, rng, sds or {})
        if causes := self.explanations.causes:
            tables[CAUSES] = causes.among(path, rng, self.tables, tables)
        return tables

    def width(self, structure: Structure, n_groups: int) -> int:
        others = (rate.width(structure, n_groups) for rate in self.explanations.rates.values())
        return super().width(structure, n_groups) + sum(others)

    def __getstate__(self) -> dict:
        """A worker makes the quadratic anew, which is quicker than to be sent it."""
        return {
            name: value for name, value in vars(self).items() if name not in ("pilot", "marginal")
        }

    def expand(self, space: Space) -> None:
        if self.expansion is None:
            self.pilot = expand(self, self.model, space, self._weighed_fits)
            self.expansion = self.pilot.to_store()

    @cached_property
    def pilot(self) -> Expansion:
        self.expand(self.search.space)
        return Expansion.stored(self, self.model, self.expansion)

    @cached_property
    def marginal(self) -> Marginal:
        return self.pilot.marginal

    def _weighed_fits(self, marginal: Marginal, space: Space, power: float) -> Fits:
        """Of a small space, with its weights to a power. No fit may depend on [selection]."""
        other = copy(self)
        other.marginal = marginal
        run = fitted_in_memory(other, space)
        chosen = Ranking([run], Selection()).chosen.sort_values("model")
        fits, shares = run.fits.take(chosen["model"].to_numpy()), chosen["share"].to_numpy()
        # The power is of each answer's weight, or an answer with more models would gain by it.
        structures = space.structure_of(chosen["model"].to_numpy())
        answer = 2 * space.grouped[structures] + (space.forms[structures] >= 0)
        shares = shares * np.bincount(answer, shares)[answer] ** (power - 1)
        return Fits.of(marginal, space, fits, shares, _PILOT_FITS)

    def solve(self, space: Space, models: np.ndarray) -> list[Solved]:
        return [self._solved(space, *own, models) for own in space.by_structure(models)]

    def _solved(self, space: Space, index: int, rows: np.ndarray, models: np.ndarray) -> Solved:
        structure = space.structure(index)
        positions = space.timeline.positions(structure.dating)
        profile, rank = Scores(
            self.marginal, structure, space.codes(models[rows]), positions
        ).profile()
        best = np.arange(len(rows)), np.nan_to_num(profile, nan=-np.inf).argmax(axis=1)
        return Solved(
            params=np.zeros((len(rows), 0)),
            widths=np.zeros(len(rows), dtype=np.int64),
            rank=rank[best] + len(self.extras) + self._usual_sizes_in(structure),
            loglik=profile[best],
            converged=np.isfinite(profile[best]),
            on_boundary=np.zeros(len(rows), dtype=bool),
            profile=profile,
        )

    def _usual_sizes_in(self, structure: Structure) -> int:
        """What K counts for the areas' usual sizes, which density takes from their own counts.

        A series drifts about its own mean with no regulation at all (Dickey and Fuller 1979). The
        intercept stands for the first area's mean, and a habitat for them all.
        """
        crowded = any(
            DENSITY in term.plain.variables and term.rate != CAUSES for term in structure.terms
        )
        fitted = self.has_density and not self.settings.population.habitat
        return _K_OF_A_MEAN * (len(self.areas) - 1) * (crowded and fitted)

    def mixture(
        self, space: Space, fits: pa.Table, shares: np.ndarray, tempering: float, breaks: bool
    ) -> Mixture:
        most = components(self.marginal) // 2
        return Mixture.of(Fits.of(self.marginal, space, fits, shares, most, tempering, breaks))

    def blend(
        self,
        space: Space,
        fits: pa.Table,
        shares: np.ndarray,
        tempering: float,
        breaks: bool,
        jointly: bool,
    ) -> Blend:
        mixture = self.mixture(space, fits, shares, tempering, breaks)
        objective = Approximated(mixture, mixture.fits.heaviest)
        if jointly:
            root = mixture.root() if len(self.areas) > 1 else mixture.root_within_areas
            return Blend(objective, mixture.mean.ravel(), root)
        narrower = dict.fromkeys(self.quantities(), lambda: mixture.yearly_root)
        narrower["abundance"] = narrower["movement"] = lambda: mixture.root_within_areas
        if self.explanations.joins_areas:
            narrower = dict.fromkeys(narrower, cache(mixture.root))
        at, own = self.model.parameters.at, self.model.parameters.own
        # What counts in K stands first among the shared effects, and among an area's own.
        counted = np.r_[: at["births_level"].start, own.start : at["shock"].start + 1]
        root = mixture.root(counted) if len(fits) == 1 else np.zeros((mixture.mean.size, 0))
        return Blend(objective, mixture.mean.ravel(), root, narrower)

    def samples(self, selection: Selection, repeated: bool = False) -> bool:
        """c-hat and the original variance are defined by the delta method, and so call for it."""
        usual = "approximate" if repeated or self.process.is_off else "exact"
        by_delta = (selection.c_hat or 1) > 1 or selection.variance == "original"
        return (self.process.method or usual) == "exact" and not by_delta

    def sampler(self, space: Space, fits: pa.Table, shares: np.ndarray, breaks: bool) -> Sampler:
        return AmongFits(
            partial(getattr, self, "pilot"),
            _drawn,
            space,
            fits,
            shares,
            breaks,
            self.process.draws,
            self.batches,
            self.process.seed,
            self.sampling_seconds,
        )

    @property
    def sampling_seconds(self) -> float:
        cells = len(self.areas) * len(self.years) * (len(self.ages) + 10)
        return 2 * cells * _A_CELL * max(2, self.process.draws / 1000)

    def averaging_seconds(self, selection: Selection, rows: int, cores: int) -> float:
        if self.samples(selection):
            return self.sampling_seconds / min(cores, 2) + rows * self.process.draws * 5e-8
        return rows * self.model.parameters.shape[1] * _A_SLOPE

    def objective(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Formula:
        scores = partial(_scores, self, structure, groupings[:1], breaks[:1])
        return Formula(self, self.model, structure, groupings, breaks, scores)

    def quantities(self) -> Mapping[str, Quantity]:
        found = dict(super().quantities())
        found |= {TYPICAL + name: found[name] for name in ("survival", "stages", "growth")}
        if self.n_sizes:
            found["abundance"] = Quantity(
                crossed(area=self.areas, year=[*self.years, self.years.stop]), "log"
            )
        found[FECUNDITY] = Quantity(crossed(area=self.areas, year=self.years), "log")
        if self.settings.fecundity:
            found[TYPICAL + FECUNDITY] = found[FECUNDITY]
        if causes := self.explanations.causes:
            assert self.settings.causes
            removed = [self.settings.causes.removed or "removals"] * bool(self.settings.removals)
            labels = {
                "sex": self.sexes,
                "stage": list(self.stages),
                "cause": causes.names + removed,
            }
            found[CAUSES] = Quantity(crossed(area=self.areas, year=self.years, **labels), "logit")
            found["cause_changes"] = Quantity(
                crossed(area=self.areas, **labels), "identity", limits=(-1, 1)
            )
        for source in (own for own in self.sources if isinstance(own, Marks)):
            found[source.rate.name] = Quantity(crossed(area=self.areas, **source.labels), "logit")
        if dispersal := self.explanations.dispersal:
            found["movement"] = Quantity(crossed(quantity=dispersal.quantities), "log")
        return found

    def annotate(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        return super().annotate(name.removeprefix(TYPICAL), table)


def _scores(
    data: StateSpace, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
) -> Scores:
    return Scores(data.marginal, structure, groupings, breaks)


def _drawn(fits: Fits) -> Fitted:
    return Drawn(fits, fits.heaviest)


def _refuse_contradictions(study: Study) -> None:
    settings = study.settings
    assert isinstance(settings, CarcassCountSettings)
    if not (counts := settings.counts):
        return
    for wrong, keys, why in (
        (
            counts.autocorrelated,
            ("counts", "autocorrelated"),
            "carries process variation forward in the population itself",
        ),
        (
            counts.errors == "normal",
            ("counts", "errors"),
            "takes count errors as lognormal, and allows counts of 0",
        ),
        (
            settings.population.initial == "observed",
            ("population", "initial"),
            "lets every census err, and fits each first size",
        ),
    ):
        if wrong:
            raise InputError(
                f"{study.origin.place(*keys)}: this contradicts [process], which {why}. Delete "
                "the line."
            )
