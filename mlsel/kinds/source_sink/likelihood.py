"""The source-and-sink model, behind the likelihood protocol."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.errors import InputError, located
from mlsel.fitting.protocol import Likelihood, Objective, Quantity
from mlsel.formulas.links import EDGE, LINKS, expit
from mlsel.formulas.orthonormal import orthonormal_basis
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.kinds.population.model.classes import Classes, Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.reproduction import by_age, life_cycle
from mlsel.kinds.population.paper.records import CarcassRecords
from mlsel.kinds.population.sources.carcasses import Carcasses
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.series import CountTable
from mlsel.space.space import Space
from mlsel.study.study import Study
from mlsel.tables.extent import ONLY_AREA

from .dynamics import Dynamics, Flow
from .keys import SourceSinkSettings
from .models import POPULATIONS, SINK, SOURCE, Block, blocks_of, factors_of, search_of
from .modifiers import MODIFIERS, Modified
from .scores import score_carcasses, score_counts

LOSSES = ("immigrants", "excess deaths", "cumulative immigrants", "cumulative excess deaths")
_FIRST_MODIFIER = {SOURCE: 0.995, SINK: 0.93}  # near the baseline, but not so near as to be flat
_FIRST_LOGIT_SHARE = -1.5
_FEWEST_COUNTS = 8  # with fewer, the model can pass through them all and the variance be 0


class SourceSink(Likelihood):
    headline = "losses"

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, SourceSinkSettings)
        self.settings = settings = study.settings
        population, origin = settings.population, study.origin
        self.years = range(*population.years)
        self.ages = ages = np.arange(population.ages[0], population.ages[1] + 1.0)
        life = life_cycle(settings.reproduction, population.last_age, ages, origin)
        frame, self.baseline = (
            Frame((ONLY_AREA,), self.years, Classes(ages)),
            np.zeros((2, len(ages))),
        )
        self.carcasses = Carcasses(study.tables["carcasses"], settings.carcasses, frame, origin)
        counts = CountTable(study.tables["counts"], settings.counts, origin)
        self.counts = Counts({"counts": counts}, frame, from_first=True)
        self.parts, self.records = (self.carcasses, self.counts), CarcassRecords.of(self.carcasses)
        for index, sex in enumerate(("female", "male")):
            with located(origin.place("baseline", sex)):
                self.baseline[index] = by_age(getattr(settings.baseline, sex), ages, 1)
        reached = np.cumprod(np.c_[np.ones(2), self.baseline[:, :-1]] > 0, axis=1) > 0
        with located(origin.place("baseline")):
            if not (life.late * self.baseline[0] * reached[0]).any():
                raise InputError("no female lives to have young. Check it against `births`.")
            if life.open_last and self.baseline[:, -1].max() == 1:
                raise InputError("the open last class never dies. Lower its survival.")
            dying = self.records.sets @ life.deaths(reached * 1.0, self.baseline).ravel()
            for row in self.records.entries[dying[self.records.entries["kind"]] == 0].itertuples():
                raise InputError(
                    f"it leaves no animal of sex {row.sex} to die at age {row.youngest}, yet one "
                    f"was found in {self.years[row.year]}. Keep survival above 0 before that age, "
                    "and below 1 at it."
                )
        self.stable = life.stable(self.baseline)

        (youngest, oldest), males = settings.immigrants.ages, settings.immigrants.male_share
        movers = np.outer([1 - males, males], (ages >= youngest) & (ages <= oldest))
        if movers[~reached].any():
            raise InputError(
                f"{origin.place('immigrants', 'ages')}: under the baseline, no animal lives to "
                "some of these ages. Choose younger ones."
            )
        self.dynamics = Dynamics(life, movers / movers.sum())

        self.counts.sizes(True, origin)  # refuses counts that are all 0
        with located(origin.place("counts")):
            shared = self.counts.profiled
            if (fewest := shared[shared > 0].min(initial=np.inf)) < _FEWEST_COUNTS:
                raise InputError(
                    f"a variance cannot be fitted to {fewest:g} counts; it takes {_FEWEST_COUNTS}. "
                    "Give each count's standard error, in a column such as total_se."
                )
        place = partial(origin.place, "survival")
        self.search = search_of(settings, place)
        with located(place()):
            self.factors = factors_of(self.search.space.terms, ages, len(self.years))
        self.search = replace(self.search, space=self._distinct(self.search.space))
        self.n_observations = sum(part.n_observations for part in self.parts)
        self.n_profiled = self.counts.n_profiled
        self.notes = [
            "Independents, pups and totals are all fitted, which counts the same animals twice. "
            "`ignore` the total."
        ] * (len(self.counts.measures) == 3)

    def objective(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> "SinkObjective":
        positions, design = np.unique(breaks, axis=0, return_inverse=True)
        timeline = self.search.space.timeline
        blocks = blocks_of(structure, self.factors, timeline, positions)
        return SinkObjective(self, blocks, design.ravel(), len(positions))

    def _specimen(self, structure: Structure) -> "SinkObjective":
        positions = self.search.space.timeline.positions(structure.dating)
        return self.objective(structure, np.zeros((1, 1)), positions[[len(positions) // 2]])

    def _distinct(self, space: Space) -> Space:
        """Modifiers can make two formulas one model, even where no column repeats another."""
        spans = [self._specimen(space.structure(i)).span(0) for i in range(len(space.masks))]
        labels = np.column_stack([space.forms, np.round(spans, 7)])
        return space.subset(np.sort(np.unique(labels, axis=0, return_index=True)[1]))

    def width(self, structure: Structure, n_groups: int) -> int:
        return len(self._specimen(structure).names)

    def quantities(self) -> Mapping[str, Quantity]:
        ages, censuses = self.ages.astype(int).tolist(), range(self.years[0], self.years.stop + 1)
        return {
            "losses": Quantity(crossed(measure=LOSSES, year=self.years), "identity"),
            "numbers": Quantity(crossed(area=[*POPULATIONS, "both"], year=censuses), "identity"),
            "share": Quantity(crossed(area=["sink"]), "logit"),
            "survival": Quantity(
                crossed(area=POPULATIONS, year=self.years, sex=["F", "M"], age=ages), "logit"
            ),
        }

    def annotate(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Limits are cut off at what no model of the search can pass."""
        if name == "numbers":
            return table.assign(lower=table["lower"].clip(lower=0))
        if name != "survival":
            return table
        ceilings = [
            np.ones_like(self.baseline)
            if any(
                MODIFIERS[form].relative for form in getattr(self.settings.modifiers, population)
            )
            else self.baseline
            for population in POPULATIONS
        ]
        highest = np.repeat(ceilings, len(self.years), axis=0).ravel()
        return table.assign(upper=np.minimum(table["upper"], highest))


@dataclass(frozen=True)
class History:
    """What m sets of parameters imply."""

    share: np.ndarray  # (m,) of the first census that is in the sink
    survival: np.ndarray  # (m, T, 2, 2, A)
    modified: list[Modified]  # for each block
    flow: Flow
    deaths: np.ndarray  # (m, T, 2, 2, A)
    recoveries: np.ndarray  # (m, n) the logs of those that are fitted

    def seen(self, sets: slice | int = slice(None)) -> Trajectory:
        """Both populations as one area, in which the first age class is counted as pups."""
        alive, deaths = (own.sum(axis=2)[:, None][sets] for own in (self.flow.alive, self.deaths))
        total, fitted = alive.sum(axis=(-2, -1)), {"carcasses": self.recoveries[:, None][sets]}
        return Trajectory(alive, total, alive[..., 0].sum(axis=-1), deaths, fitted=fitted)


class SinkObjective(Objective):
    """Parameters are the log of the first census, the logit of the sink's share, and the blocks'.

    A model with no sink terms has no sink, and no share.
    """

    def __init__(
        self, data: SourceSink, blocks: list[Block], design: np.ndarray, count: int
    ) -> None:
        self.data, self.blocks, self.design = data, blocks, design
        self.has_sink = any(block.population == SINK for block in blocks)
        names = ["log size", "logit sink share"][: 1 + self.has_sink]
        self.recoveries = slice(len(names), len(names) + len(data.carcasses.parameters))
        names += data.carcasses.parameters
        self.slices = []
        for block in blocks:
            self.slices.append(slice(len(names), len(names) + len(block.names)))
            names += block.names
        self.names, self.widths = names, np.full(len(design), len(names))
        self.basis = np.tile(np.eye(len(names)), (count, 1, 1))
        for block, own in zip(blocks, self.slices, strict=True):
            gram = block.columns.swapaxes(1, 2) @ block.columns / block.columns.shape[1]
            self.basis[:, own, own] = orthonormal_basis(gram) * (not _idle(block))

    def history(self, which: np.ndarray, params: np.ndarray) -> History:
        data, count = self.data, len(params)
        survival = np.tile(data.baseline, (count, len(data.years), 2, 1, 1))
        modified = []
        for block, own in zip(self.blocks, self.slices, strict=True):
            predictor = block.columns[self.design[which]] @ params[:, own, None]
            modified.append(
                MODIFIERS[block.form].apply(
                    data.baseline,
                    predictor.reshape(count, -1, *data.baseline.shape),
                    params[:, own.start, None, None, None],
                )
            )
            survival[:, :, block.population] = modified[-1].survival
        share = expit(params[:, 1]) if self.has_sink else np.zeros(count)
        sizes = np.exp(params[:, :1]) * np.column_stack([1 - share, share])
        flow = data.dynamics.project(sizes[..., None, None] * data.stable, survival)
        deaths = data.dynamics.life.deaths(flow.alive[:, :-1], survival)
        return History(share, survival, modified, flow, deaths, params[:, self.recoveries])

    def evaluate(self, which: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, found = self.data, self.history(which, params)
        of_carcasses, by_deaths, by_recoveries = score_carcasses(data.records, seen := found.seen())
        of_counts, by_counts = score_counts(data.counts, seen)
        young = data.ages == data.ages[0]
        by_alive = (by_counts[:, 0] @ np.array([~young, young, young | ~young]))[:, :, None]
        by_start, by_survival = data.dynamics.slopes(
            found.flow, found.survival, np.repeat(by_alive, 2, axis=2), by_deaths[:, 0]
        )
        gradient = np.zeros(params.shape)
        gradient[:, self.recoveries] = by_recoveries
        by_log_sizes = (by_start * found.flow.alive[:, 0]).sum(axis=(2, 3))
        gradient[:, 0] = by_log_sizes.sum(axis=1)
        if self.has_sink:
            gradient[:, 1] = by_log_sizes[:, SINK] - found.share * gradient[:, 0]
        for block, own, modified in zip(self.blocks, self.slices, found.modified, strict=True):
            slopes = by_survival[:, :, block.population]
            by_predictor = (slopes * modified.by_predictor).reshape(len(params), 1, -1)
            gradient[:, own] = (by_predictor @ block.columns[self.design[which]])[:, 0]
            gradient[:, own.start] += (slopes * modified.by_intercept).sum(axis=(1, 2, 3))
        loglik = of_counts + of_carcasses
        sound = np.isfinite(loglik) & np.isfinite(gradient).all(axis=1)
        return np.where(sound, loglik, np.nan), gradient

    @cached_property
    def _start(self) -> np.ndarray:
        counts, params = self.data.counts, np.zeros((1, len(self.names)))
        for block, own in zip(self.blocks, self.slices, strict=True):
            first = np.array(_FIRST_MODIFIER[block.population])
            params[0, own.start] = MODIFIERS[block.form].intercept_for(first)
        params[0, 1 : 1 + self.has_sink] = _FIRST_LOGIT_SHARE
        found = self.history(np.zeros(1, dtype=int), params)
        params[0, 0] = np.log(
            counts.counts[counts.cells].sum() / counts.expected(found.seen()).sum()
        )
        return params[0]

    def start(self) -> np.ndarray:
        return self._start.copy()

    def adopt(
        self, which: np.ndarray, other: Objective, theirs: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        """An intercept of 0 would halve survival, so one that the other lacks starts as usual."""
        lacking = [name not in other.names for name in self.names]
        return np.where(lacking, self._start, self.copy_named(other.names, params))

    def span(self, which: int) -> np.ndarray:
        numbers = np.zeros((2, 3))
        for block, own in zip(self.blocks, self.slices, strict=True):
            if not _idle(block):
                design = self.design[which]
                columns = block.columns[design] @ self.basis[design, own, own]
                probes = np.random.default_rng(0).normal(size=(2, len(columns)))
                shadows = ((probes @ columns) ** 2).sum(axis=1) / len(columns)
                # With a parameter for each distinct row, logit and cloglog give the same rates.
                saturated = (
                    len(np.unique(block.columns[design], axis=0)) == columns.any(axis=0).sum()
                )
                form = "logit" if saturated and block.form == "cloglog" else block.form
                numbers[block.population] = 1 + list(MODIFIERS).index(form), *shadows
        return np.append(numbers, self.has_sink)

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Whether the sink is none or all of the range, or a modifier has run out to no effect."""
        flagged = LINKS["logit"].at_edge(params[:, 1], params[:, 1]) if self.has_sink else False
        found = self.history(which, params)
        for block, modified in zip(self.blocks, found.modified, strict=True):
            if not MODIFIERS[block.form].relative:
                flagged |= (self.data.baseline - modified.survival).max(axis=(1, 2, 3)) < EDGE
        return np.zeros(len(which), dtype=bool) | flagged

    def step_sizes(self, name: str) -> float:
        size = float(np.exp(self._start[0]))
        return {"numbers": size, "losses": size / 10}.get(name, 1.0)

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        path = self.history(np.array([which]), params[None]).seen(0)
        return {part.name: part.simulate(path, rng) for part in self.data.parts}

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        data, found = self.data, self.history(np.full(len(params), which), params)
        at_baseline = data.dynamics.life.deaths(found.flow.alive[:, :-1, SINK], data.baseline)
        excess = (found.deaths[:, :, SINK] - at_baseline).sum(axis=(2, 3))
        yearly = np.stack([found.flow.immigrants, excess], axis=1)
        numbers = found.flow.alive.sum(axis=(3, 4)).swapaxes(1, 2)
        quantities = {
            "losses": np.hstack([yearly, yearly.cumsum(axis=2)]),
            "numbers": np.hstack([numbers, numbers.sum(axis=1, keepdims=True)]),
            "share": found.share,
            "survival": found.survival.swapaxes(1, 2),
        }
        return {name: values.reshape(len(params), -1) for name, values in quantities.items()}


def _idle(block: Block) -> bool:
    return MODIFIERS[block.form].relative and len(block.names) == 1
