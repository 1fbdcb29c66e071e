"""What a fitted state-space model says of its own process variation, and of its data."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.formulas.terms import GROUP, TIME
from mlsel.kinds.population.assemble.model import Model
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL, YEAR
from mlsel.kinds.population.model.process_keys import MOST_CORRELATION, Gamma
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.posterior.coordinates import typical, with_typical_sds
from mlsel.kinds.population.posterior.density import Density
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.search.marginal import Marginal
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.search.quadratic import Quadratic
from mlsel.kinds.population.sources.removals import Kills
from mlsel.kinds.population.sources.totals import Totals

_TAILS = np.array([0.025, 0.975])
_LEANING = 0.1  # on the link scale: the mean of the year effects, beyond their scatter
_CONTESTED = 0.1  # the least weight on each side of a question
_RIVALS = 1.3  # an SD is this many times larger without a term than with it
_UNSEEN = 0.8  # of the births' prior variance: with more left, the data say nothing of them
_RIVAL_OF = {TIME: "year_sd", GROUP: "local_sd"}
_STEP = 1e-6


def draws_and_priors(model: Model, vectors: np.ndarray) -> dict[str, tuple[np.ndarray, list]]:
    """Of each SD and the like: its draws, and its prior's mean and 95% limits."""
    from scipy import special

    parameters, process, fitted = model.parameters, model.process, {}
    sds, given = parameters.sds_of(vectors), [np.nan] * 3
    block = partial(parameters.block_of, vectors)
    of_sources = {name for source in model.components for name in source.sd_names}
    for slot, (name, prior) in enumerate(parameters.sds.items()):
        if isinstance(prior, Gamma):
            shape, rate = prior.shape_and_rate
            fitted[name] = sds[:, slot], [prior.mean, *special.gammaincinv(shape, _TAILS) / rate]
        elif name not in of_sources and (name != "local_sd" or parameters.areas > 1):
            fitted[name] = sds[:, slot], given
    if process.year_sd:
        normal = process.priors.year_correlation
        grid = np.linspace(-MOST_CORRELATION, MOST_CORRELATION, 3601)
        weights = special.softmax(-(((grid - normal.mean) / normal.sd) ** 2) / 2)
        limits = np.interp(_TAILS, np.cumsum(weights) - weights / 2, grid)
        before = [round(weights @ grid, 10), *limits] if parameters.fits_correlation else given
        fitted["year_correlation"] = parameters.correlation_of(vectors), before
    sd = np.sqrt(np.log1p(process.births_cv**2))
    before = [np.exp(sd**2 / 2), *np.exp(sd * special.ndtri(_TAILS))] if sd else given
    fitted["births_level"] = np.exp(block(BIRTHS_LEVEL)[:, 0, 0]), before
    if counts := model.counts:
        effects = block(counts.name)[:, 0].T
        for (name, series), logs in zip(counts.detectors.items(), effects, strict=True):
            usual, sd = counts.detection[0, series.argmax()], counts.doubt[series.argmax()]
            before = [usual * np.exp(sd**2 / 2), *usual * np.exp(sd * special.ndtri(_TAILS))]
            fitted[f"detection[{name}]"] = usual * np.exp(logs), before
    for source in model.components:
        if isinstance(source, Kills) and source.reporting:
            shares = source.reported(block(source.name)[:, 0]).T
            limits = source.reported(special.ndtri(_TAILS)[:, None] * source.prior_sds).T
            for (table, stated), draws, ends in zip(
                source.reporting.items(), shares, limits, strict=True
            ):
                fitted[f"reported[{table}]"] = draws, [stated.estimate, *ends]
        if isinstance(source, Totals) and source.prior:
            before = [
                source.prior[0] / sum(source.prior),
                *special.betaincinv(*source.prior, _TAILS),
            ]
            shares = special.expit(block(source.name)[..., 0])
            for area, draws in zip(model.frame.areas, shares.T, strict=True):
                fitted["recovery" + f"[area {area}]" * (parameters.areas > 1)] = draws, before
    return fitted


def priors_and_posteriors(model: Model, vectors: np.ndarray) -> pd.DataFrame:
    """The mean and 95% interval of each, after the data and before. What is given has neither."""
    return pd.DataFrame(
        [
            [
                name,
                *(
                    [draws.mean(), *np.quantile(draws, _TAILS)]
                    if np.ptp(draws)
                    else [draws[0], np.nan, np.nan]
                ),
                *before,
            ]
            for name, (draws, before) in draws_and_priors(model, vectors).items()
        ],
        columns=["source", "estimate", "lower", "upper", "prior", "prior_lower", "prior_upper"],
    )


def years_lean(model: Model, vectors: np.ndarray) -> bool:
    """Whether the year effects stand in for a constant that the formula lacks."""
    years = model.parameters.rows_of(vectors.mean(axis=0))[0, model.parameters.at[YEAR]]
    return bool(abs(years.mean()) > _LEANING + years.std())


@dataclass(frozen=True)
class Rivalry:
    """A term and a random effect that explain the same thing."""

    factor: str
    source: str
    with_it: float  # the SD, in the models that hold the factor
    without: float


def rivalries(mixture: Mixture) -> list[Rivalry]:
    rivals, parameters = [], mixture.marginal.parameters
    for factor, source in _RIVAL_OF.items():
        sds = parameters.sds_of(mixture.marginal.points)[..., parameters.sd_slot[source]]
        holds = mixture.fits.holding(factor)
        sides = [mixture.weights[:, side].sum(axis=1) for side in (holds, ~holds)]
        if min(side.sum() for side in sides) > _CONTESTED:
            with_it, without = (np.vdot(side, sds) / side.sum() for side in sides)
            if without > _RIVALS * with_it:
                rivals.append(Rivalry(factor, source, with_it, without))
    return rivals


class BirthsConflict(NamedTuple):
    fitted: float  # as a multiple of those given
    wanted: float  # the same, were there no prior
    z: float


def births_conflict(model: Model, vectors: np.ndarray) -> BirthsConflict | None:
    """The births that the data want, beside those that were given.

    None if they say next to nothing. The year effects' SD is taken about their own mean, so that
    it cannot hide a level that is far off.
    """
    parameters, years = model.parameters, model.parameters.years
    level, yearly = (
        parameters.block_of(vectors, name)[:, 0] for name in (BIRTHS_LEVEL, "births_year")
    )
    overall = level[:, 0] + yearly.mean(axis=1)
    of_level = np.log1p(model.process.births_cv**2)
    of_years = np.mean(parameters.sds_of(vectors)[:, parameters.sd_slot["births_sd"]] ** 2)
    prior, posterior = of_level + of_years / years, overall.var()
    if not 0 < posterior < _UNSEEN * prior:
        return None
    # The prior has drawn the fit towards the given births, which is undone here.
    learnt, scatter = 1 - posterior / prior, min(yearly.var(axis=1).mean(), of_years)
    variance = of_level + scatter / years + posterior / learnt
    wanted = float(overall.mean() / learnt)
    return BirthsConflict(np.exp(overall.mean()), np.exp(wanted), wanted / np.sqrt(variance))


def _count_slopes(
    density: Density, about: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The logs of the expected counts; and for each area, those that its row moves, and how."""
    counts, (areas, width) = density.model.counts, about.shape
    assert counts

    def logs(stepped: np.ndarray) -> np.ndarray:
        moved = about + _STEP * np.eye(1 + width, width, -1)[:, None] * stepped[:, None]
        each = np.tile(sds, (len(moved), 1))
        expected = density.replayed("counts", lambda r: {"": counts.expected(r.path)}, moved, each)
        return counts.predict(expected[""])

    joined = density.model.joins_areas
    by_area = [logs(area) for area in np.eye(areas)] if joined else [logs(np.ones(areas))] * areas
    moves = [np.flatnonzero((counts.areas == area) | joined) for area in range(areas)]
    return by_area[0][0], [
        (rows, (moved[1:, rows] - moved[0, rows]) / _STEP)
        for rows, moved in zip(moves, by_area, strict=True)
    ]


def forecast_residuals(data: StateSpace, vectors: np.ndarray, path: Trajectory) -> pd.DataFrame:
    """Each count against its forecast from all earlier counts and all other data.

    They are independent and standard normal if the model is right. The formula and the SDs are
    held at their fitted values. An area's first count only sets its size, and has none.
    """
    from scipy.linalg import cholesky, solve_triangular

    model, density = data.model, data.density
    counts, parameters, middle = model.counts, model.parameters, typical(model.parameters, vectors)
    assert counts
    vectors = with_typical_sds(parameters, vectors)
    others = Quadratic.over(density, vectors, without=[counts.name], rough=True)
    (level,) = Marginal.at(data, others, middle).levels
    about, sds = parameters.rows_of(middle), parameters.sds_of(middle)
    formula = np.column_stack([-np.ones(parameters.areas), about[:, parameters.formula]])
    change = level.completed(formula[..., None], np.zeros(1, dtype=int))[..., 0] - about
    shared_root = level.shared_root(np.eye(len(level.offset))[0])

    predicted, slopes = _count_slopes(density, about, sds)
    residual, order = counts.transformed - predicted, np.argsort(counts.exact_times, kind="stable")
    turn, shared = np.argsort(order), np.zeros((len(residual), shared_root.shape[2]))
    for area, (rows, jacobian) in enumerate(slopes):
        residual[rows] -= change[area] @ jacobian
        shared[turn[rows]] += jacobian.T @ shared_root[area]
    covariance = shared @ shared.T
    covariance[turn, turn] += counts.log_variance(path, dict(zip(parameters.sds, sds, strict=True)))
    for area, (rows, jacobian) in enumerate(slopes):
        own = jacobian[parameters.own].T @ level.own_root[area]
        covariance[np.ix_(turn[rows], turn[rows])] += own @ own.T
    # In place, since thousands of counts make a large matrix.
    lower = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    standard = solve_triangular(lower, residual[order], lower=True, check_finite=False)[turn]
    sd = np.diag(lower)[turn]

    standard[order[np.unique(counts.areas[order], return_index=True)[1]]] = np.nan
    forecast = np.exp(np.minimum(counts.transformed - standard * sd, 100))
    return counts.residuals(path).assign(residual=standard, forecast=forecast)
