"""One model's coefficients at its best break years, from draws of that fit alone."""

import logging

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.fitting.protocol import Objective, Posterior, Sampler
from mlsel.selection.executor import Executor

from .convergence import rhat_and_ess
from .sampling import AT_ONCE, MOST_RHAT, Rounds, Sampled, summarised

_ENOUGH = 400  # draws
_log = logging.getLogger("mlsel")


def _sampler_of(sampled: Sampled, row: pd.DataFrame) -> Sampler:
    run = sampled.ranking.pool[0]
    assert run.likelihood.averager
    fit = run.fits.take(row["model"].to_numpy())
    return run.likelihood.averager.sampler(run.space, fit, np.ones(1), breaks=False)


def _are_of(row: pd.DataFrame, draws: Posterior) -> np.ndarray:
    model, position = row[["model", "position"]].iloc[0]
    return np.asarray((draws.models == model) & (draws.positions == position))


def _values(objective: Objective, params: np.ndarray) -> np.ndarray:
    """(coefficients, draws). One that is aliased is NaN."""
    parts = np.split(params, range(AT_ONCE, len(params), AT_ONCE))
    values = np.vstack([objective.coefficients(part) for part in parts]).T
    values[~objective.basis[objective.design[0]].any(axis=0)] = np.nan
    return values[: objective.widths[0]]


def _apart(values: np.ndarray, chains: int) -> np.ndarray:
    by_chain = np.nan_to_num(values).reshape(len(values), chains, -1)
    return np.asarray(rhat_and_ess(by_chain)[0] > MOST_RHAT)


def coefficient_draws(sampled: Sampled, executor: Executor) -> pd.DataFrame:
    """Of the best model, in as many chains as the run has. Unless it stood alone, they are new."""
    row, posterior = sampled.ranking.chosen.head(1), sampled.posterior
    sampler = _sampler_of(sampled, row)
    if _are_of(row, posterior).all():
        values = _values(sampler.objective, posterior.params)
    else:
        rounds = Rounds(sampled.ranking, sampler)
        for round_ in range(sampler.rounds):
            rounds.fill(round_, executor)
            batches = [rounds.read(round_, batch) for batch in range(sampler.batches)]
            values = _values(sampler.objective, sampler.posterior(batches).params)
            if not (apart := _apart(values, posterior.chains)).any():
                break
        else:
            _log.warning(
                "The chains never agreed on %d coefficients, which are blank.", apart.sum()
            )
            values[apart] = np.nan
    names = pd.Index(sampler.objective.names[: len(values)], name="coefficient")
    return pd.DataFrame(values.T, columns=names)


def drawn_coefficients(sampled: Sampled, row: pd.DataFrame, profile: bool) -> pd.DataFrame:
    """If the run has too few draws of that ``row`` of its ranking, more are made.

    A coefficient is blank if it is aliased, or if those chains never agree on it.
    """
    sampler, whole = _sampler_of(sampled, row), sampled.posterior
    objective = sampler.objective
    if profile:
        raise InputError(objective.no_profile)
    if (same := _are_of(row, whole)).sum() >= _ENOUGH:
        draws = _values(objective, whole.params[same])
    else:
        for round_ in range(sampled.round, sampler.rounds):
            posterior = sampler.briefly(whole, round_)
            draws = _values(objective, posterior.params)
            if not (apart := _apart(draws, posterior.chains)).any():
                break
        draws[apart] = np.nan
    table = dict(zip(("estimate", "se", "lower", "upper"), summarised(draws), strict=True))
    return pd.DataFrame({"coefficient": objective.names[: len(draws)]} | table)
