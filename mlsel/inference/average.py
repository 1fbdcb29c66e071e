"""Any quantities, averaged over the chosen models."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlsel.fitting.fits import HeldFits, RevisedFits
from mlsel.fitting.protocol import Quantity, Scale
from mlsel.selection.candidates import Candidates
from mlsel.selection.executor import Executor
from mlsel.selection.ranking import Ranking

from .delta_method import FittedModel, Function, blended_models, fitted_models, shares_of
from .intervals import average
from .spill import Spill

_CUTOFFS = (0, 2, 4, 7, 10, 15, 20)
_PIECE = 16  # models in one task
_SECONDS_PER_MODEL = 0.01
Moments = dict[str, tuple[np.ndarray, np.ndarray]]  # each quantity's values and variances


def chosen_models(
    ranking: Ranking, chosen: pd.DataFrame, vary_breaks: bool = False, jointly: bool = True
) -> Iterator[FittedModel]:
    """Unless ``jointly``, covariances may serve the rows of the tables alone."""
    run, rules, c_hat = ranking.pool[0], ranking.selection, ranking.criterion.c_hat
    if not run.likelihood.averager:
        return fitted_models(ranking.pool, chosen, vary_breaks, c_hat)
    apart = rules.interval == "mata" or rules.variance == "original"
    return blended_models(run, chosen, vary_breaks, c_hat, jointly, apart)


@dataclass(frozen=True)
class _DeltaMethod:
    """For some of the chosen models, wherever their fits are sent."""

    pool: Sequence[Candidates]
    function: Function
    scales: Mapping[str, Scale]
    vary_breaks: bool
    c_hat: float

    def of(self, models: Iterator[FittedModel]) -> Iterator[tuple[int, float, Moments]]:
        for own in models:
            yield own.rank, own.share, own.delta_method(self.function, self.scales, self.c_hat)

    def of_piece(self, chosen: pd.DataFrame) -> list[tuple[int, float, Moments]]:
        return list(self.of(fitted_models(self.pool, chosen, self.vary_breaks, self.c_hat)))

    def in_pieces(
        self, chosen: pd.DataFrame, executor: Executor
    ) -> Iterator[tuple[int, float, Moments]]:
        """In an order that the workers cannot change, since that would move a sum's last digits."""
        order, shares = np.lexsort((chosen["model"], chosen["run"])), shares_of(chosen)
        ranks = np.array_split(order, -(-len(order) // _PIECE))
        held = [
            run.fits.take(np.sort(chosen["model"][chosen["run"] == number].to_numpy()))
            for number, run in enumerate(self.pool)
        ]
        pool = [
            replace(run, fits=RevisedFits(HeldFits(own)))
            for run, own in zip(self.pool, held, strict=True)
        ]
        pieces, seconds = [chosen.iloc[own] for own in ranks], len(chosen) * _SECONDS_PER_MODEL
        early, due = {}, 0
        for index, found in executor.map(
            _DeltaMethod.of_piece, replace(self, pool=pool), pieces, seconds
        ):
            early[index] = found
            while due in early:
                for row, _, moments in early.pop(due):
                    yield int(ranks[due][row]), shares[ranks[due][row]], moments
                due += 1


@dataclass(frozen=True)
class Averages(ABC):
    """Of some quantities, over the chosen models or any number of the best."""

    ranking: Ranking
    quantities: Mapping[str, Quantity]

    @abstractmethod
    def columns(self, name: str, best: int | None = None) -> dict[str, np.ndarray]:
        """The estimate, se, lower and upper, and the weight that leaves each undetermined."""

    def table(self, name: str, best: int | None = None) -> pd.DataFrame:
        return self.quantities[name].rows.assign(**self.columns(name, best))

    def cutoffs(self, name: str) -> pd.DataFrame:
        """A table, averaged over ever more of the chosen models."""
        chosen = self.ranking.chosen
        behind = (chosen["score"] - chosen["score"].iloc[0]).to_numpy()
        reach = {int((behind <= cutoff).sum()): cutoff for cutoff in reversed(_CUTOFFS)}
        reach.setdefault(len(chosen), behind[-1].round(2))
        tables = [
            self.table(name, count).assign(
                delta=float(cutoff), models=count, weight=chosen["weight"][:count].sum()
            )
            for count, cutoff in sorted(reach.items())
        ]
        return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True)
class Estimates(Averages):
    """From every chosen model's values and variances, by the delta method."""

    spills: Mapping[str, Spill]
    ranks: np.ndarray  # of the models, in the order in which they were spilled
    shares: np.ndarray

    @classmethod
    def of(
        cls,
        ranking: Ranking,
        quantities: Mapping[str, Quantity],
        function: Function = FittedModel.estimates,
        executor: Executor | None = None,
        best: int | None = None,
    ) -> "Estimates":
        spills = {name: Spill(len(quantity.rows)) for name, quantity in quantities.items()}
        scales, ranks = {name: quantity.scale for name, quantity in quantities.items()}, []
        chosen, shares, executor = ranking.chosen[:best], [], executor or Executor()
        breaks, jointly = ranking.selection.break_doubt, function != FittedModel.estimates
        method = _DeltaMethod(ranking.pool, function, scales, breaks, ranking.criterion.c_hat)
        with executor.progress("Averaging", len(chosen), 0) as advance:
            for rank, share, moments in (
                method.of(chosen_models(ranking, chosen, breaks, jointly))
                if ranking.pool[0].likelihood.averager
                else method.in_pieces(chosen, executor)
            ):
                for name, own in moments.items():
                    spills[name].append(np.stack(own))
                ranks.append(rank)
                shares.append(share)
                advance(1)
        return cls(ranking, quantities, spills, np.array(ranks), np.array(shares))

    def columns(self, name: str, best: int | None = None) -> dict[str, np.ndarray]:
        rules, quantity = self.ranking.selection, self.quantities[name]
        how = quantity.scale, rules.variance, rules.interval, quantity.keeps_edges
        count = len(self.ranking.chosen)
        if best and best < count and len(self.ranks) < count:  # a blend cannot be taken apart
            return Estimates.of(self.ranking, {name: self.quantities[name]}, best=best).columns(
                name
            )
        rows = self.ranks < (best or count)
        weights = self.shares[rows] / self.shares[rows].sum()
        blocks = [
            average(weights, values[rows], variances[rows], *how)
            for block in self.spills[name].blocks()
            for values, variances in [block.reshape(len(block), -1, 2).T]
        ]
        found = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
        return found | {end: found[end].clip(*quantity.limits) for end in ("lower", "upper")}


def cutoff_shifts(cutoffs: pd.DataFrame) -> pd.DataFrame:
    """A row for each cutoff, with how far its estimates lie from the last one's."""
    by_cutoff = [table.reset_index(drop=True) for _, table in cutoffs.groupby("models")]
    final = by_cutoff[-1]
    rows = [
        {
            "delta": f"{table['delta'][0]:g}",
            "models": table["models"][0],
            "weight": table["weight"][0],
            "mean shift": (table["estimate"] - final["estimate"]).abs().mean(),
            "largest shift": (table["estimate"] - final["estimate"]).abs().max(),
            "mean se": table["se"].mean(),
        }
        for table in by_cutoff
    ]
    return pd.DataFrame(rows)
