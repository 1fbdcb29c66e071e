"""The log-likelihoods of the carcasses and the counts, with their slopes, for m trajectories."""

import numpy as np

from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.paper.records import CarcassRecords
from mlsel.kinds.population.sources.counts import Counts


def score_carcasses(records: CarcassRecords, path: Trajectory) -> tuple[np.ndarray, ...]:
    """With its slopes by the deaths, and by the logs of any fitted recoveries."""
    source, weights = records.source, records.weights
    recovery = source.sampling.found(path, source.name)
    recorded = (path.deaths * recovery).reshape(*path.deaths.shape[:-2], -1)
    totals = np.where(weights != 0, recorded @ records.sets.T, 1)
    loglik = records.constant + (weights * np.log(totals)).sum(axis=(-3, -2, -1))
    slopes = ((weights / totals) @ records.sets).reshape(path.deaths.shape) * recovery
    member = source.sampling.fitted[:, None] == np.arange(len(source.parameters))
    return loglik, slopes, (slopes * path.deaths).sum(axis=(-4, -3, -2)) @ member


def score_counts(counts: Counts, path: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """With its slopes by the independents, the pups and the total."""
    expected, innovations, sd, rho = counts.errors(path)
    loglik = -(np.log(2 * np.pi * sd**2) + (innovations / sd) ** 2).sum(axis=-1) / 2
    pull = innovations / sd**2
    pull = pull - np.roll(counts.carried(rho) * pull, -1, axis=-1)
    slopes = np.zeros(path.counted.shape)
    slopes[..., *counts.cells] = pull / expected if counts.lognormal else pull
    return loglik + counts.jacobian, slopes * counts.detection
