"""Tables about the models themselves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.errors import InputError
from mlsel.fitting.fits import Status
from mlsel.fitting.profile import profile_limits
from mlsel.selection.ranking import Ranking
from mlsel.space.groupings import letters

from .delta_method import FittedModel
from .intervals import Z

_TEXT = ("formula", "time", "breaks", "grouping")


def described(ranking: Ranking, scores: pd.DataFrame) -> pa.Table:
    """Scores, with each model in words. Each distinct text is made once."""
    words = {name: [pa.array([""])] for name in _TEXT}
    places = {name: np.zeros(len(scores), dtype=np.int64) for name in _TEXT}
    counts = dict.fromkeys(_TEXT, 1)

    def say(name: str, rows: np.ndarray, texts: Any, which: np.ndarray | int = 0) -> None:
        places[name][rows] = counts[name] + which
        words[name].append(pa.array(texts, pa.string()))
        counts[name] += len(texts)

    models, position = scores["model"].to_numpy(), scores["position"].to_numpy()
    for number, run in enumerate(ranking.pool):
        space, own = run.space, np.flatnonzero(scores["run"] == number)
        for index, members in space.by_structure(models[own]):
            rows, structure = own[members], space.structure(index)
            say("formula", rows, [structure.formula])
            say("time", rows, [structure.time or ""])
            if space.n_breaks[index]:
                used, which = np.unique(position[rows], return_inverse=True)
                years = space.timeline.positions(structure.dating)[used]
                say("breaks", rows, [" ".join(map(str, breaks)) for breaks in years], which)
        if len(grouped := own[space.grouped[space.structure_of(models[own])]]):
            codes, which = space.distinct_codes(models[grouped])
            say("grouping", grouped, letters(codes), which)
    places["breaks"][scores["status"] == Status.FAILED] = 0
    numbers = ("k", "loglik", "criterion", "delta", "weight")
    return pa.table(
        {
            name: pa.concat_arrays(words[name]).dictionary_encode().take(places[name])
            for name in _TEXT
        }
        | {name: pa.array(scores[name].to_numpy(), from_pandas=True) for name in numbers}
        | {"status": pa.array([own.text for own in Status]).take(scores["status"].to_numpy())}
        | {"checked": scores["checked"].to_numpy()}
    )


def models_table(ranking: Ranking, most: int | None = None) -> pd.DataFrame:
    leaders = ranking.leaders[:most]
    share = leaders[["run", "model"]].merge(ranking.chosen[["run", "model", "share"]], how="left")[
        "share"
    ]
    table = (
        described(ranking, leaders)
        .to_pandas()
        .astype(dict.fromkeys(_TEXT, str))
        .assign(averaged=share.fillna(0.0), extends=_extends(ranking, leaders))
    )
    return table.assign(prior=leaders["prior"].to_numpy()) if ranking.prior else table


def _extends(ranking: Ranking, leaders: pd.DataFrame) -> pd.Series:
    """The rank of a better model that this one only adds a term, a time step or a group to."""
    extends, ranked = np.full(len(leaders), np.inf), leaders["criterion"].notna()
    for number, run in enumerate(ranking.pool):
        own = np.flatnonzero((leaders["run"] == number) & ranked)
        models = leaders["model"].to_numpy()[own]
        lookup = pd.Index(models)
        for index, members in run.space.by_structure(models):
            rows, nested = run.space.nested_pairs(index, models[members])
            found = lookup.get_indexer(pd.Index(nested))
            better = (found >= 0) & (found < members[rows])
            np.minimum.at(extends, own[members[rows[better]]], own[found[better]] + 1)
    return pd.Series(extends).replace(np.inf, np.nan).astype("Int64")


def coefficients_table(model: FittedModel, c_hat: float, profile: bool) -> pd.DataFrame:
    """On the scale of the formula, at the model's best break years. An aliased column is blank."""
    objective, width = model.objective, model.objective.widths[model.which]
    if profile and objective.no_profile:
        raise InputError(objective.no_profile)
    basis = objective.basis[objective.design[model.which]]
    # In units of each parameter's own step, so that a flat direction shows at any scale of column.
    unit = np.linalg.norm(basis, axis=1)
    scaled = replace(model, scales={}).delta_method(  # coefficients rest on no rate
        lambda _, params: {"": objective.coefficients(params) / np.where(unit > 0, unit, 1)},
        {"": "identity"},
        c_hat,
    )
    estimate = np.where(basis.any(axis=0), objective.coefficients(model.params[None])[0], np.nan)
    se = np.sqrt(scaled[""][1]) * np.where(unit > 0, unit, np.nan)
    table = {
        "coefficient": objective.names,
        "estimate": estimate,
        "se": se,
        "lower": estimate - Z * se,
        "upper": estimate + Z * se,
    }
    if profile:
        limits = profile_limits(
            objective, model.which, model.params, model.curvature, c_hat * Z**2 / 2
        )
        table["profile_lower"], table["profile_upper"] = limits
    return pd.DataFrame(table).head(width)
