"""Any quantities, averaged over the chosen models."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlsel.likelihoods.protocol import Quantity, Surfaces

from .delta_method import FittedModel, Function, fitted_models
from .intervals import average
from .ranking import Ranking
from .spill import Spill


def own_estimates(surfaces: Surfaces, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
    return surfaces.estimates(which, params)


def chosen_models(
    ranking: Ranking, chosen: pd.DataFrame, vary_breaks: bool = False
) -> Iterator[FittedModel]:
    return fitted_models(ranking.pool, chosen, vary_breaks, ranking.criterion.c_hat)


@dataclass(frozen=True)
class Estimates:
    """Every chosen model's values and variances, to be averaged over any number of the best."""

    ranking: Ranking
    quantities: Mapping[str, Quantity]
    spills: Mapping[str, Spill]
    ranks: np.ndarray  # of the models, in the order in which they were spilled

    @classmethod
    def of(
        cls,
        ranking: Ranking,
        quantities: Mapping[str, Quantity],
        function: Function = own_estimates,
        tick: Callable[[], object] = lambda: None,
    ) -> "Estimates":
        spills = {name: Spill(len(quantity.rows)) for name, quantity in quantities.items()}
        scales, ranks = {name: quantity.scale for name, quantity in quantities.items()}, []
        for model in chosen_models(ranking, ranking.chosen, ranking.selection.break_doubt):
            for name, (values, variances) in model.spread(
                function, scales, ranking.criterion.c_hat
            ).items():
                spills[name].append(values, variances)
            ranks.append(model.rank)
            tick()
        return cls(ranking, quantities, spills, np.array(ranks))

    def columns(self, name: str, best: int | None = None) -> dict[str, np.ndarray]:
        rules, scale = self.ranking.selection, self.quantities[name].scale
        rows = self.ranks < (best or len(self.ranks))
        weights = self.ranking.chosen["share"].to_numpy()[self.ranks[rows]]
        weights = weights / weights.sum()
        blocks = [
            average(weights, values[rows], variances[rows], scale, rules.variance, rules.interval)
            for values, variances in self.spills[name].blocks()
        ]
        return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}

    def table(self, name: str, best: int | None = None) -> pd.DataFrame:
        return self.quantities[name].rows.assign(**self.columns(name, best))
