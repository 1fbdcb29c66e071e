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
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.kinds.population.assemble.model import model_of
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.model.cell_tables import cell_table
from mlsel.kinds.population.model.formulas import CAUSES, DENSITY
from mlsel.kinds.population.model.harvest import HARVEST
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL, SHOCK
from mlsel.kinds.population.model.processes import FECUNDITY
from mlsel.kinds.population.model.rate_tables import BY_STAGE, REALISED, RELATIVE, TYPICAL
from mlsel.kinds.population.model.routes import TRANSITIONS
from mlsel.kinds.population.model.seasons import TIMING
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.marginal import Marginal
from mlsel.kinds.population.search.mixture import Mixture, components
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.population.sources.marks import Marks
from mlsel.selection.executor import Progress, silent
from mlsel.selection.loop import fitted_in_memory
from mlsel.selection.ranking import Ranking
from mlsel.selection.survey import evenly
from mlsel.space.space import Space
from mlsel.study.settings import Selection, each
from mlsel.study.study import Study

from .costs import Costs
from .density import Density
from .expansion import PILOT_STEPS, Expansion, expand, stand_in
from .objectives import Approximated, Formula
from .sampler import AmongFits, batches_for

_MORE_BIRTHS = 2.0 ** np.arange(6)
_PILOT_FITS = 150
_K_OF_A_MEAN = 2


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
        self.rough_births = next(
            (births for births in more if self.most_growth(births) > 1), more[0]
        )
        self.model = model_of(self, self.process, study)
        self.sizes, self.density = self.model.sizes, Density(self.model, self.stage_ages)
        self._refuse_too_large(study)
        parameters = self.model.parameters
        self.n_profiled = len(parameters.fitted_sds) + parameters.fits_correlation

    @property
    def averager(self) -> Averager:  # type: ignore[override]
        return self

    @property
    def empty_years(self) -> np.ndarray:
        return self.counts.empty if self.counts else super().empty_years

    @property
    def megabytes(self) -> float:  # type: ignore[override]
        costs = Costs(self.model)
        return costs.megabytes + costs.tapes_megabytes

    def _refuse_too_large(self, study: Study) -> None:
        years, megabytes = len(self.years), Costs(self.model).megabytes
        small = len(self.areas) * years <= limits.PROCESS_AREA_YEARS
        most = limits.PROCESS_MEGABYTES * (4 if small and not self.model.joins_areas else 1)
        if megabytes > most or years > limits.PROCESS_YEARS:
            raise InputError(
                f"{study.origin.place('process')}: {len(self.areas)} areas over {years} years, "
                f"with these terms and draws, would take {megabytes / 1000:.1f} GB. The "
                f"limits are {most / 1000:g} GB and {limits.PROCESS_YEARS} "
                "years. Merge areas with `recode`, shorten `years`, or let fewer functions of age "
                "vary with time and group."
            )

    def width(self, structure: Structure, n_groups: int) -> int:
        others = (rate.width(structure, n_groups) for rate in self.model.formulas.values())
        return super().width(structure, n_groups) + sum(others)

    def __getstate__(self) -> dict:
        """A worker makes the quadratic anew, which is quicker than to be sent it."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("pilot", "marginal", "_quantities")
        }

    def expand(self, space: Space, progress: Progress = silent) -> None:
        if self.expansion is None:
            with progress("Running the pilot", PILOT_STEPS, 0) as advance:
                self.pilot = expand(self, self.density, space, self._weighed_fits, advance)
                self.expansion = self.pilot.to_store()
                advance(PILOT_STEPS)

    def stand_in(self, space: Space) -> None:
        self.marginal = stand_in(self, self.density, space)

    @cached_property
    def pilot(self) -> Expansion:
        self.expand(self.search.space)
        return Expansion.stored(self, self.density, self.expansion)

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
        return [self._solved(space, *some, models) for some in space.by_structure(models)]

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
            rank=rank[best]
            + len(self.extras)
            + self._usual_sizes_in(structure)
            - self.settings.survival.is_known,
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
        # A year as it happened rests on all the years before it, through the animals present.
        narrower = dict.fromkeys(self.quantities(), lambda: mixture.root_within_areas)
        of_one_year = ["survival", "growth", "changes", *(k for k in narrower if TYPICAL in k)]
        narrower |= dict.fromkeys(of_one_year, lambda: mixture.yearly_root)
        if self.model.joins_areas:
            narrower = dict.fromkeys(narrower, cache(mixture.root))
        at, own = self.model.parameters.at, self.model.parameters.own
        # What counts in K stands first among the shared effects, and among an area's own.
        counted = np.r_[: at[BIRTHS_LEVEL].start, own.start : at[SHOCK].start + 1]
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
            space,
            fits,
            shares,
            breaks,
            self.process.draws,
            self.batches,
            self.process.seed,
            Costs(self.model).sampling,
        )

    @property
    def expanding_seconds(self) -> float:  # type: ignore[override]
        return Costs(self.model).pilot

    def averaging_seconds(self, selection: Selection, rows: int, cores: int) -> float:
        costs = Costs(self.model)
        if self.samples(selection):
            return costs.checks + costs.sampling / min(cores, self.batches) + costs.of_draws(rows)
        return costs.checks + costs.of_slopes(rows)

    def objective(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Formula:
        scores = partial(_scores, self, structure, groupings[:1], breaks[:1])
        return Formula(self, self.density, structure, groupings, breaks, scores)

    def quantities(self) -> Mapping[str, Quantity]:
        return self._quantities

    @cached_property
    def _quantities(self) -> Mapping[str, Quantity]:
        quantities = dict(super().quantities())
        quantities |= {
            TYPICAL + name: quantities[name] for name in ("survival", "stages", "growth")
        }
        censuses = Quantity(crossed(area=self.areas, year=[*self.years, self.years.stop]), "log")
        quantities |= {"abundance": censuses} if self.n_sizes else {}
        quantities |= {RELATIVE: censuses} if self.model.relative else {}
        quantities[REALISED] = quantities["growth"]
        quantities |= {HARVEST: quantities["stages"]} if self.settings.removals else {}
        if self.n_sizes and (self.settings.removals or self.frame.classes.states):
            stages = crossed(sex=self.sexes, stage=list(self.stages))
            quantities[BY_STAGE] = Quantity(censuses.rows.merge(stages, "cross"), "log")
        if seasons := list(self.model.calendar.seasons):
            rows = quantities["stages"].rows.merge(crossed(season=seasons), "cross")
            quantities |= dict.fromkeys((TIMING, "seasons"), Quantity(rows, "logit"))
        quantities[FECUNDITY] = Quantity(crossed(area=self.areas, year=self.years), "log")
        if self.settings.fecundity:
            quantities[TYPICAL + FECUNDITY] = quantities[FECUNDITY]
        if causes := self.causes:
            assert self.settings.causes
            removed = [self.settings.causes.removed or "removals"] * bool(self.settings.removals)
            labels = {
                "sex": self.sexes,
                "stage": list(self.stages),
                "cause": causes.names + removed,
            }
            quantities[CAUSES] = Quantity(
                crossed(area=self.areas, year=self.years, **labels), "logit"
            )
            quantities["cause_changes"] = Quantity(
                crossed(area=self.areas, **labels), "identity", limits=(-1, 1)
            )
        for marks in (source for source in self.sources if isinstance(source, Marks)):
            for name in marks.rates:
                rows = cell_table(self.model, name).labels
                quantities[name] = Quantity(
                    rows.assign(year=rows["year"] + marks.lag(name)), "logit"
                )
        for name in self.routes:
            quantities[name] = Quantity(cell_table(self.model, name).labels, "logit")
        if movement := self.model.movement:
            quantities[movement.table] = Quantity(
                crossed(quantity=list(movement.quantities)), "log"
            )
        return quantities

    def typical_life(self, vectors: np.ndarray, year: int) -> LifeCycle:
        """With each area's mean changes of state (areas, 1, ...), over some draws."""
        if not (changing := self.routes.get(TRANSITIONS)):
            return self.life
        rates = self.model.rates_of(
            self.model.parameters.rows_of(vectors[evenly(len(vectors), 64)])
        )
        odds = rates.at(TRANSITIONS, year, self.model.density(self.sizes), typical=True)
        return self.life.given(changing.shares(odds).mean(axis=0)[:, None])

    def annotate(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if name == "abundance" and table["estimate"].notna().any():
            # The first census that found none keeps its estimate, if it has one.
            first, later = (
                np.pad(self.empty_years, ((0, 0), ends)).ravel() for ends in ((0, 1), (1, 0))
            )
            empty = later | (first & table["estimate"].isna())
            table.loc[empty, ["estimate", "se", "lower", "upper", "undetermined"]] = 0.0
        if name == HARVEST:  # that of a stage which no hunt takes is only rounding
            table.loc[table["estimate"].abs() < 1e-12, ["estimate", "se", "lower", "upper"]] = 0.0
        return super().annotate(name.removeprefix(TYPICAL), table)


def _scores(
    data: StateSpace, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
) -> Scores:
    return Scores(data.marginal, structure, groupings, breaks)


def _refuse_contradictions(study: Study) -> None:
    settings = study.settings
    assert isinstance(settings, CarcassCountSettings)
    counts = each(settings.counts)
    for wrong, keys, why in (
        (
            any(table.autocorrelated for table in counts),
            ("counts", "autocorrelated"),
            "carries process variation forward in the population itself",
        ),
        (
            any(table.errors == "normal" for table in counts),
            ("counts", "errors"),
            "takes count errors as lognormal, and allows counts of 0",
        ),
        (
            counts and settings.population.initial == "observed",
            ("population", "initial"),
            "lets every census err, and fits each first size",
        ),
    ):
        if wrong:
            raise InputError(
                f"{study.origin.place(*keys)}: this contradicts [process], which {why}. Delete "
                "the line."
            )
