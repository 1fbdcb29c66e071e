"""Each source of data beside the others: its fit, any conflict, and the fit without it.

All use one representative fit at typical SDs, where the quadratic's posterior is normal.
"""

import numpy as np
import pandas as pd

from mlsel.fitting.covariance import Curvature
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.labels import Alignment
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_tables import TYPICAL
from mlsel.kinds.population.posterior.coordinates import typical, with_typical_sds
from mlsel.kinds.population.posterior.objectives import Approximated
from mlsel.kinds.population.search.marginal import Marginal
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.search.quadratic import Quadratic
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.population.sources.source import Source

_UNTESTABLE = 1e-2  # of a bias's information: with less left, the fit takes it up whole
_RATES = {TYPICAL + "stages": "survival", TYPICAL + "growth": "growth", "changes": "change"}


def refitted(best: Scores, quadratic: Quadratic, vectors: np.ndarray) -> Mixture:
    middle = typical(quadratic.model.parameters, vectors)
    return Mixture.of_one(best.on(Marginal.at(best.marginal.data, quadratic, middle)))


def _score_tests(fit: Mixture, source: Source) -> list[float]:
    """In standard errors, a steady bias and a growing one, against what all else predicts."""
    place = fit.marginal.parameters.at[f"{source.name} bias"]
    rows = fit.marginal.quadratic.matrix[:, 1:][:, place]
    information, z = rows[..., 1:][..., place].sum(axis=0), []
    for direction in np.array([[1, 0], [-information[0, 1] / (information[0, 0] + 1e-300), 1]]):
        slopes, whole = direction @ rows, direction @ information @ direction
        variance = whole - fit.variance_of(slopes[:, 1:])
        score = slopes[:, 0].sum() - np.vdot(slopes[:, 1:], fit.mean)
        z.append(score / np.sqrt(variance) if variance > _UNTESTABLE * whole else np.nan)
    return z


def with_biases(best: Scores, vectors: np.ndarray) -> Quadratic:
    density = best.marginal.quadratic.density
    vectors = with_typical_sds(density.model.parameters, vectors)
    return Quadratic.over(density, vectors, biased=True, rough=True)


def sources_table(
    best: Scores, quadratic: Quadratic, vectors: np.ndarray, path: Trajectory, births: float = 1.0
) -> pd.DataFrame:
    """A steady bias in the counts is only another size, and in the totals another recovery.

    The quadratic is one ``with_biases``. ``births`` is a multiple of those that were given.
    """
    model, rows = quadratic.model, []
    fit = refitted(best, quadratic.with_births(births) if births != 1 else quadratic, vectors)
    sds = dict(
        zip(model.parameters.sds, model.parameters.sds_of(vectors).mean(axis=0), strict=True)
    )
    for source in model.sources:
        tested = len(model.sources) > 1 and source.has_score_test
        steady, growing = _score_tests(fit, source) if tested else [np.nan] * 2
        rows.append(
            {
                "source": source.name,
                "observations": source.n_observations or len(source.table),
                "dispersion": source.dispersion(path),
                "extra_sd": sds.get(source.extra, np.nan),
                "bias_z": np.nan if source is model.counts or source.by_area else steady,
                "trend_z": growing if np.ptp(source.times) else np.nan,
            }
        )
    return pd.DataFrame(rows)


def left_out(best: Scores, whole: Quadratic, vectors: np.ndarray) -> pd.DataFrame:
    """Its rates without each source in turn, as means over areas and years."""
    data, density, tables = best.marginal.data, best.marginal.quadratic.density, []
    quantities, vectors = data.quantities(), with_typical_sds(density.model.parameters, vectors)
    scales = {name: quantities[name].scale for name in _RATES}
    for name in ("none", *(source.name for source in data.sources)):
        rest = whole if name == "none" else Quadratic.over(density, vectors, [name], rough=True)
        fit = refitted(best, rest, vectors)
        root, objective = fit.yearly_root, Approximated(fit, best)
        curvature = Curvature(root, root[:, :0], is_peak=True)
        fitted = FittedModel(
            0, best.structure, objective, 0, fit.mean.ravel(), curvature, Alignment()
        )
        fixed = data.fixed_by([source for source in data.sources if source.name != name]).any()
        for table, (value, variance) in fitted.delta_method(FittedModel.estimates, scales).items():
            rows = quantities[table].rows
            rows = rows.assign(stage=rows.get("stage", ""), sex=rows.get("sex", ""))
            error = np.sqrt(variance) * (1 if fixed else np.nan)
            rows = rows.assign(
                left_out=name, rate=_RATES[table], estimate=value + 0 * error, se=error
            )
            by_rate = rows.groupby(["left_out", "rate", "stage", "sex"], sort=False)
            tables.append(by_rate[["estimate", "se"]].mean(skipna=False).reset_index())
    return pd.concat(tables, ignore_index=True)
