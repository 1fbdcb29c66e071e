"""Averages from draws: sample until the chains converge, and summarise what they give."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.fitting.covariance import Curvature
from mlsel.fitting.protocol import Posterior, Quantity, Sampler
from mlsel.selection.executor import Executor, one_thread, silent
from mlsel.selection.ranking import Ranking, Support
from mlsel.selection.survey import evenly

from .average import Averages, Estimates
from .convergence import rhat_and_ess
from .delta_method import FittedModel, Function, scales_of, shares_of
from .drawn_support import corrected_support
from .intervals import TRANSFORMS
from .labels import Alignment
from .spill import Spill

MOST_RHAT = 1.05
EFFECTIVE_SHARE = 0.2  # of the draws, in nine tenths of the headline table: 400 of 2,000
MOST_DIVERGENT = 0.02  # of the trajectories
# Chains four times as long, and with better coordinates, are this many times nearer their aim.
# A flat trend does not lower the first: chains that seldom change modes show no gain at first.
_LEAST_GAIN, _MOST_GAIN = 4.0, 8.0
_LONGER = 4 / 3  # the last round's rise in length, over that of the round before
SAMPLING = "Sampling"
_SINGLE = 4_000_000  # a table with more numbers is held in single precision, as the draws are
AT_ONCE = 128  # draws
_IN_CACHE = 2**16  # numbers
_GAUGE = 256  # draws, which are enough to see that a quantity is vague
_FEWEST = 20  # draws, from which to give an estimate
_log = logging.getLogger("mlsel")


@dataclass(frozen=True)
class _DrawnModel(FittedModel):
    gauge: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def blank(self, name: str, unmeasured: np.ndarray | None = None) -> np.ndarray:
        if name not in self._blanks:
            estimates = self.objective.estimates
            unmeasured = np.zeros(estimates(0, self.params[None])[name].shape[1], dtype=bool)
            if vaguest := self.objective.vaguest.get(name):
                transform, sums = TRANSFORMS[self.scales[name]], np.zeros((2, len(unmeasured)))
                for some in np.array_split(self.gauge, 4):
                    values = transform.forward(
                        estimates(0, some)[name].clip(transform.lowest, transform.highest)
                    )
                    sums += values.sum(axis=0), (values**2).sum(axis=0)
                mean, square = sums / len(self.gauge)
                unmeasured = ~(square - mean**2 <= vaguest**2)
        return super().blank(name, unmeasured)


@dataclass(frozen=True)
class Sampled:
    ranking: Ranking
    posterior: Posterior
    round: int  # from 0

    @cached_property
    def quantities(self) -> Mapping[str, Quantity]:
        return self.ranking.pool[0].likelihood.quantities()

    @cached_property
    def model(self) -> FittedModel:
        """The chosen models as one, whose parameters are a draw."""
        (structure,), params = (
            self.ranking.structures(self.ranking.chosen[:1]),
            self.posterior.params,
        )
        none = np.zeros((params.shape[1], 0))
        return _DrawnModel(
            0,
            structure,
            self.posterior.objective,
            0,
            params[0],
            Curvature(none, none, is_peak=True),
            Alignment(),
            scales=scales_of(self.ranking.pool[0].likelihood),
            gauge=params[evenly(len(params), _GAUGE)],
        )

    def values(
        self,
        function: Function,
        name: str,
        some: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """(draws, rows) of one of a function's quantities."""
        params = self.posterior.params[some]
        return np.concatenate(
            [
                function(self.model, params[first : first + AT_ONCE])[name]
                for first in range(0, len(params), AT_ONCE)
            ]
        )

    def _spilled(self, function: Function, sizes: Mapping[str, int]) -> dict[str, Spill]:
        params = self.posterior.params
        spills = {
            name: Spill(size, np.float32 if size * len(params) > _SINGLE else float)
            for name, size in sizes.items()
        }
        for first in range(0, len(params), AT_ONCE):
            found = function(self.model, params[first : first + AT_ONCE])
            for name, spill in spills.items():
                spill.append(found[name])
        return spills

    @cached_property
    def _judged_tables(self) -> dict[str, Spill]:
        """The headline table and those no larger, which are asked for again and again."""
        sizes = {name: len(own.rows) for name, own in self.quantities.items()}
        most = sizes[self.ranking.pool[0].likelihood.headline]
        return self._spilled(FittedModel.estimates, {k: n for k, n in sizes.items() if n <= most})

    def blocks(self, function: Function, name: str, size: int) -> Iterator[np.ndarray]:
        """(rows, draws) of its ``size`` rows, a few at a time."""
        kept = self._judged_tables if function == FittedModel.estimates else {}
        spill = kept.get(name) or self._spilled(function, {name: size})[name]
        yield from spill.blocks(_IN_CACHE)

    @cached_property
    def support(self) -> Support:
        by_chain = self.posterior.models.reshape(self.posterior.chains, -1)
        return corrected_support(self.ranking, by_chain)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """``quantity``, ``rhat``, ``ess`` and ``tail_ess``, with the ``table`` that each is of.

        They cover every estimable row of the headline table and of those no larger.
        """
        chains, tables = self.posterior.chains, []

        def judged(name: str, labels: Sequence[str], blocks: Iterator[np.ndarray]) -> pd.DataFrame:
            found = [rhat_and_ess(own.reshape(len(own), chains, -1)) for own in blocks]
            columns = dict(zip(("rhat", "ess", "tail_ess"), np.hstack(found), strict=True))
            return pd.DataFrame({"quantity": labels, **columns, "table": name})

        for name, spill in self._judged_tables.items():
            texts = self.quantities[name].rows.astype(str).to_numpy().tolist()
            table = judged(
                name, [f"{name}[{', '.join(row)}]" for row in texts], spill.blocks(_IN_CACHE)
            )
            tables.append(table[~self.model.blank(name)])
        if (watched := self.posterior.watched).size:
            tables.append(judged("", list(watched), iter([watched.to_numpy().T])))
        return pd.concat(tables, ignore_index=True).dropna(ignore_index=True)

    def _reached(self, column: str) -> float:
        """By nine tenths of the headline table; NaN if none of it is estimable."""
        own = self.diagnostics["table"] == self.ranking.pool[0].likelihood.headline
        return float(self.diagnostics[column][own].quantile(0.1))

    @property
    def effective_size(self) -> float:
        return self._reached("ess")

    @property
    def tail_size(self) -> float:
        return self._reached("tail_ess")

    @property
    def shortfall(self) -> float:
        """How many times as long the chains would have to be, were they mixing."""
        apart = (self.diagnostics["rhat"].max() ** 2 - 1) / (MOST_RHAT**2 - 1)
        wanted = EFFECTIVE_SHARE * len(self.posterior.params)
        return float(np.nanmax([1, apart, wanted / self.effective_size, wanted / self.tail_size]))

    @cached_property
    def faults(self) -> list[str]:
        """Why the draws cannot be trusted, in words."""
        found, wanted = [], EFFECTIVE_SHARE * len(self.posterior.params)
        if len(apart := self.diagnostics.query(f"rhat > {MOST_RHAT}")):
            worst = apart.loc[apart["rhat"].idxmax()]
            found.append(f"the chains disagree on {worst['quantity']} (R-hat {worst['rhat']:.2f})")
        for where, size in (("", self.effective_size), (" in the tails", self.tail_size)):
            if size < wanted:
                found.append(
                    f"the effective sample size{where} is {size:,.0f}, and not {wanted:,.0f}"
                )
                break
        if self.posterior.divergent > MOST_DIVERGENT:
            found.append(f"{self.posterior.divergent:.0%} of the trajectories diverged")
        return found


@dataclass(frozen=True)
class DrawnEstimates(Averages):
    """The mean, SD and quantiles of the draws. Fewer models keep only their own draws."""

    sampled: Sampled
    function: Function

    def columns(self, name: str, best: int | None = None) -> dict[str, np.ndarray]:
        sampled, chosen, size = self.sampled, self.ranking.chosen, len(self.quantities[name].rows)
        kept = np.isin(sampled.posterior.models, chosen["model"][:best])
        found = np.full((4, size), np.nan)
        if kept.sum() >= _FEWEST:
            blocks = sampled.blocks(self.function, name, size)
            found = np.hstack(
                [summarised(block if kept.all() else block[:, kept]) for block in blocks]
            )
        if self.function == FittedModel.estimates:
            blank = sampled.model.blank(name)
        else:
            blank = sampled.model.resting_on_blanks(self.function, [name])[name]
        found[:, blank] = np.nan
        return dict(zip(("estimate", "se", "lower", "upper"), found, strict=True)) | {
            "undetermined": blank * 1.0
        }


def summarised(draws: np.ndarray) -> np.ndarray:
    """Sorting is several times as quick as numpy's own quantiles, and gives the same."""
    rising, places = np.sort(draws, axis=1), np.array([0.025, 0.975]) * (draws.shape[1] - 1)
    below, share = places.astype(int), places % 1
    low, high = (rising[:, own].astype(float) for own in (below, below + 1))
    mean = draws.mean(axis=1, dtype=float)
    centred = draws - mean[:, None]
    sd = np.sqrt(np.vecdot(centred, centred) / (draws.shape[1] - 1))
    return np.vstack([mean, sd, (low + share * (high - low)).T])


def _batch(sampler: Sampler, task: tuple[int, int, pa.Table | None]) -> pa.Table:
    return sampler.sample(*task)


@dataclass
class Rounds:
    """A sampler's batches, held in memory. A subclass may keep them elsewhere."""

    ranking: Ranking
    sampler: Sampler
    held: dict[tuple[int, int], pa.Table] = field(default_factory=dict, init=False)
    last: int = field(default=0, init=False)  # the latest round that has draws
    _shortfalls: dict[int, float] = field(default_factory=dict, init=False)

    def read(self, round_: int, batch: int) -> pa.Table | None:
        return self.held.get((round_, batch))

    def write(self, round_: int, batch: int, draws: pa.Table) -> None:
        self.held[round_, batch] = draws

    def missing(self, round_: int) -> list[int]:
        return [batch for batch in range(self.sampler.batches) if not self.read(round_, batch)]

    def fill(self, round_: int, executor: Executor, among: Sequence[int] | None = None) -> int:
        """Make a round's batches that are missing, and say how many there were."""
        among = range(self.sampler.batches) if among is None else among
        if not (missing := [batch for batch in self.missing(round_) if batch in among]):
            return 0
        if round_:
            self.fill(round_ - 1, executor, missing)
        tasks = [
            (batch, round_, self.read(round_ - 1, batch) if round_ else None) for batch in missing
        ]
        label, seconds = SAMPLING + " further" * bool(round_), self.sampler.seconds * 3**round_
        with executor.progress(label, len(among), len(among) - len(missing)) as advance:
            for index, draws in executor.map(_batch, self.sampler, tasks, seconds):
                self.write(round_, missing[index], draws)
                advance(1)
        return len(missing)

    @cached_property
    def _judged(self) -> dict[int, Sampled]:
        return {}

    def _sampled(self, round_: int) -> Sampled:
        if round_ not in self._judged:
            batches = [self.read(round_, batch) for batch in range(self.sampler.batches)]
            self._judged.clear()
            self._judged[round_] = Sampled(self.ranking, self.sampler.posterior(batches), round_)
        return self._judged[round_]

    def _shortfall(self, round_: int) -> float:
        if round_ not in self._shortfalls:
            self._shortfalls[round_] = self._sampled(round_).shortfall
        return self._shortfalls[round_]

    def _could_converge(self) -> bool:
        """In the next round, going by what the last one gained on that before it."""
        if not self.last or self.missing(self.last - 1):
            return True
        before, now = map(self._shortfall, (self.last - 1, self.last))
        return bool(now <= np.clip(before / now * _LONGER, _LEAST_GAIN, _MOST_GAIN))

    def due(self) -> int | None:
        """The round that is to be made next. None once one has converged, or none could."""
        rounds, count = range(self.sampler.rounds), self.sampler.batches
        self.last = max((own for own in rounds if len(self.missing(own)) < count), default=0)
        if self.missing(self.last):
            return self.last
        if self.last == rounds[-1]:
            return None
        with one_thread():
            if not self._sampled(self.last).faults:
                return None
            self._shortfall(self.last)  # now, while its draws are at hand
            return self.last + 1 if self._could_converge() else None

    def finish(self, executor: Executor) -> Sampled:
        while (round_ := self.due()) is not None:
            if round_ > self.last and executor.progress is not silent:
                faults = "; ".join(self._sampled(self.last).faults)
                _log.info("Not converged yet (%s), so the chains will be run longer.", faults)
            self.fill(round_, executor)
        return self._sampled(self.last)


def sampler_of(ranking: Ranking, repeated: bool = False) -> Sampler | None:
    """For the chosen models, if their averages come from draws."""
    run, selection = ranking.pool[0], ranking.selection
    if not (averager := run.likelihood.averager) or not averager.samples(selection, repeated):
        return None
    chosen = ranking.chosen.sort_values("model")
    fits = run.fits.take(chosen["model"].to_numpy())
    return averager.sampler(run.space, fits, shares_of(chosen), selection.break_doubt)


def sampled_in_memory(ranking: Ranking, repeated: bool = False) -> Sampled | None:
    sampler = sampler_of(ranking, repeated)
    return Rounds(ranking, sampler).finish(Executor()) if sampler else None


def averages(
    ranking: Ranking,
    sampled: Sampled | None,
    quantities: Mapping[str, Quantity],
    function: Function = FittedModel.estimates,
) -> Averages:
    if sampled:
        return DrawnEstimates(ranking, quantities, sampled, function)
    return Estimates.of(ranking, quantities, function)


def repeated_averages(ranking: Ranking, quantities: Mapping[str, Quantity]) -> Averages:
    """Of one of many searches, with no run folder."""
    return averages(ranking, sampled_in_memory(ranking, repeated=True), quantities)
