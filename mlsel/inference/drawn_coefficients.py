"""One model's coefficients at its best break years, from draws of that fit alone."""

import numpy as np
import pandas as pd

from mlsel.errors import InputError

from .convergence import rhat_and_ess
from .sampling import AT_ONCE, MOST_RHAT, Sampled, summarised

_ENOUGH = 400  # draws


def drawn_coefficients(sampled: Sampled, row: pd.DataFrame, profile: bool) -> pd.DataFrame:
    """If the run has too few draws of that ``row`` of its ranking, more are made.

    A coefficient is blank if it is aliased, or if those chains never agree on it.
    """
    run, whole = sampled.ranking.pool[0], sampled.posterior
    assert run.likelihood.averager
    fit = run.fits.take(row["model"].to_numpy())
    sampler = run.likelihood.averager.sampler(run.space, fit, np.ones(1), breaks=False)
    objective = sampler.objective
    if profile:
        raise InputError(objective.no_profile)

    def values(params: np.ndarray) -> np.ndarray:
        parts = np.split(params, range(AT_ONCE, len(params), AT_ONCE))
        return np.vstack([objective.coefficients(part) for part in parts]).T

    same = (whole.models == row["model"].iloc[0]) & (whole.positions == row["position"].iloc[0])
    apart = np.zeros(len(objective.names), dtype=bool)
    if same.sum() >= _ENOUGH:
        draws = values(whole.params[same])
    else:
        for round_ in range(sampled.round, sampler.rounds):
            posterior = sampler.briefly(whole, round_)
            draws = values(posterior.params)
            apart = rhat_and_ess(draws.reshape(len(draws), posterior.chains, -1))[0] > MOST_RHAT
            if not apart.any():
                break
    blank = apart | ~objective.basis[objective.design[0]].any(axis=0)
    numbers = np.where(blank, np.nan, summarised(draws))
    table = dict(zip(("estimate", "se", "lower", "upper"), numbers, strict=True))
    return pd.DataFrame({"coefficient": objective.names} | table).head(objective.widths[0])
