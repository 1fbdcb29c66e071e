"""Carry a selection's uncertainty into anything, by draws of its models and their parameters."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlsel.fitting.covariance import curvatures
from mlsel.fitting.protocol import Scale
from mlsel.selection.ranking import Ranking

from .average import chosen_models
from .delta_method import FittedModel, Function
from .sampling import Sampled

_AT_ONCE = 200
_STEP = 1e-4  # in standard errors


@dataclass(frozen=True)
class Draws:
    values: Mapping[str, np.ndarray]  # each quantity as (draws, rows), in order of the models
    undetermined: float  # the share of draws from a model that leaves some row undetermined
    models: int  # how many were drawn
    bend: float  # in standard errors: how far the gauge's band is from the delta method's


def draw(
    ranking: Ranking,
    sampled: Sampled | None,
    function: Function,
    scales: Mapping[str, Scale],
    count: int,
    seed: int,
    gauge: str,
) -> Draws:
    """``function`` at ``count`` draws, from those ``sampled`` or each model's normal.

    Directions in which a model's likelihood is flat have no covariance, and are held fixed.
    ``gauge`` names a quantity that the data fix well, by which to see if a normal is too crude.
    """
    rng, shares = np.random.default_rng(seed), ranking.chosen["share"].to_numpy()
    if sampled:
        posterior, model = sampled.posterior, sampled.model
        # Each is used once before any is used again.
        some = np.sort(np.resize(rng.permutation(len(posterior.params)), count))
        found = {
            name: sampled.values(function, name, some=some)
            for name in function(model, model.params[None])
        }
        resting = model.resting_on_blanks(function, [name for name in scales if name in found])
        lost = any(own.any() for own in resting.values())
        return Draws(found, float(lost), len(np.unique(posterior.models[some])), 0.0)
    counts = rng.multinomial(count, shares / shares.sum())
    drawn = ranking.chosen.assign(share=counts / count)[counts > 0]
    parts, tangents, undetermined = defaultdict(list), [], 0
    for best in chosen_models(ranking, drawn, ranking.selection.break_doubt):
        for model, own in _positions(best, round(best.share * count), rng):
            at = partial(function, model)
            moments = model.delta_method(function, scales).values()
            undetermined += own * any(np.isnan(variance).any() for _, variance in moments)
            root = np.sqrt(ranking.criterion.c_hat) * model.curvature.root
            normals = rng.standard_normal((own, root.shape[1]))
            for first in range(0, own, _AT_ONCE):
                for name, rows in at(model.params + normals[first:][:_AT_ONCE] @ root.T).items():
                    parts[name].append(rows)
            rows = at(np.vstack([model.params, model.params + _STEP * root.T]))[gauge]
            tangents.append(rows[0] + normals @ (rows[1:] - rows[0]) / _STEP)
    values = {name: np.concatenate(rows) for name, rows in parts.items()}
    bend = _bend(values[gauge], np.vstack(tangents))
    return Draws(values, undetermined / count, len(drawn), bend)


def _bend(drawn: np.ndarray, tangent: np.ndarray) -> float:
    """Both come from the same normals, so little of their difference is noise."""
    own, linear = (np.quantile(rows, [0.025, 0.5, 0.975], axis=0) for rows in (drawn, tangent))
    return float((np.abs(own - linear) / (tangent.std(axis=0) + 1e-9)).max())


def _positions(
    model: FittedModel, count: int, rng: np.random.Generator
) -> Iterator[tuple[FittedModel, int]]:
    """A model's draws, shared among its fits at each break year by their likelihoods."""
    best = replace(model, others=None)
    if model.others:
        weights, objective, params = model.others
        *counts, count = rng.multinomial(count, [*weights, 1 - weights.sum()])
        for which in np.flatnonzero(counts).tolist():
            (own,) = curvatures(objective, np.array([which]), params[[which]])
            other = replace(
                best, objective=objective, which=which, params=params[which], curvature=own
            )
            yield other, counts[which]
    yield best, count
