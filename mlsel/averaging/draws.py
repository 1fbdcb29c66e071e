"""Carry a selection's doubt into anything: draw models by weight, and then their parameters."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mlsel.likelihoods.protocol import Scale, Surfaces

from .average import chosen_models
from .delta_method import FittedModel, Function
from .ranking import Ranking

_AT_ONCE = 200


@dataclass(frozen=True)
class Draws:
    values: Mapping[str, np.ndarray]  # each quantity as (draws, rows), in order of the models
    undetermined: float  # the share of draws from a model that leaves some row undetermined
    models: int  # how many were drawn


def draw(
    ranking: Ranking, function: Function, scales: Mapping[str, Scale], count: int, seed: int
) -> Draws:
    """``function`` at ``count`` draws, from the normal with each model's covariance.

    Directions in which a model's likelihood is flat have no covariance, and are held fixed.
    """
    rng, shares = np.random.default_rng(seed), ranking.chosen["share"].to_numpy()
    counts = rng.multinomial(count, shares / shares.sum())
    drawn, counts = ranking.chosen[counts > 0], counts[counts > 0]
    parts, undetermined, c_hat = defaultdict(list), 0, ranking.criterion.c_hat
    for model in chosen_models(ranking, drawn, ranking.selection.break_doubt):
        if model.curvature.flat.size and any(
            np.isnan(variance).any() for _, variance in model.spread(function, scales).values()
        ):
            undetermined += counts[model.rank]
        root = np.sqrt(c_hat) * model.curvature.root
        for surfaces, which, centre, own in _positions(model, counts[model.rank], rng):
            params = centre + rng.standard_normal((own, root.shape[1])) @ root.T
            for first in range(0, own, _AT_ONCE):
                for name, rows in function(surfaces, which, params[first:][:_AT_ONCE]).items():
                    parts[name].append(rows)
    values = {name: np.concatenate(rows) for name, rows in parts.items()}
    return Draws(values, undetermined / count, len(drawn))


def _positions(
    model: FittedModel, count: int, rng: np.random.Generator
) -> Iterator[tuple[Surfaces, int, np.ndarray, int]]:
    """A model's draws, shared among its break years. All use the best one's covariance."""
    if model.others:
        weights, surfaces, params = model.others
        *counts, count = rng.multinomial(count, [*weights, 1 - weights.sum()])
        for which, own in enumerate(counts):
            centre = np.zeros(len(model.params))
            centre[: params.shape[1]] = params[which]
            yield surfaces, which, centre, own
    yield model.surfaces, model.which, model.params, count
