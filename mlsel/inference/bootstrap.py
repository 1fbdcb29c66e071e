"""Intervals from repeats of a whole selection. Rows are replicates; columns are quantities."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlsel.fitting.protocol import Scale

from .average import Averages, chosen_models
from .intervals import TRANSFORMS
from .labels import arranged, positions
from .replicates import Replicate, choices, how_often


class Errors:
    """Sums of each replicate's errors about its own truth, gathered one replicate at a time.

    On the scale of its interval, a standard error becomes the largest of three: itself, the
    replicates' root mean square error, and itself times the root mean square of their errors in
    their own standard errors. Replicates lack any effect that the selection missed, so they can
    show that an interval is too narrow, but never that it is too wide. Differences and coefficients
    can have a standard error of 0 when selection drops their term, so they skip the third.
    """

    def __init__(self, scale: Scale, size: int) -> None:
        self.transform, self.studentised = TRANSFORMS[scale], scale != "identity"
        self.count, self.sum, self.squares, self.ratios = np.zeros((4, size))

    def add(self, truth: np.ndarray, estimate: np.ndarray, se: np.ndarray) -> None:
        centre, unit = self.transform.apply(estimate, se)
        with np.errstate(all="ignore"):
            error = centre - self.transform.apply(truth, se)[0]
            ratio = error / unit if self.studentised else 0 * error
        known = np.isfinite(ratio)
        self.count += known
        self.sum += np.where(known, estimate - truth, 0)
        self.squares += np.where(known, error, 0) ** 2
        self.ratios += np.where(known, ratio, 0) ** 2

    def intervals(
        self, estimate: np.ndarray, se: np.ndarray, inflation: float = 1.0
    ) -> dict[str, np.ndarray]:
        """Student's quantile allows for the noise in a mean square of few replicates."""
        from scipy.special import stdtrit

        count = np.where(self.count > 1, self.count, np.nan)
        centre, own = self.transform.apply(estimate, se)
        repeated = np.sqrt(np.maximum(self.squares, self.ratios * own**2) / count)
        error = np.maximum(own, inflation * repeated)
        reach = stdtrit(count, 0.975) * error
        return {
            "estimate": estimate,
            "se": error * self.transform.slope(estimate),
            "lower": self.transform.back(centre - reach),
            "upper": self.transform.back(centre + reach),
            "bias": self.sum / count,
            "replicates": self.count.astype(np.int64),
        }


@dataclass(frozen=True)
class Summary:
    tables: dict[str, pd.DataFrame]  # empty if no replicate was sound
    n_sound: int
    failures: Counter[str]


def summarise(estimates: Averages, replicates: Iterable[Replicate]) -> Summary:
    ranking, quantities = estimates.ranking, estimates.quantities
    errors = {name: Errors(own.scale, len(own.rows)) for name, own in quantities.items()}
    sound, failures, tables = [], Counter[str](), {}
    for replicate in replicates:
        if replicate.error:
            failures[replicate.error] += 1
            continue
        for name, values in replicate.values.items():
            places = positions(replicate.labels[name], quantities[name].labels)
            errors[name].add(
                *(arranged(values[key], places) for key in ("truth", "estimate", "se"))
            )
        sound.append(replace(replicate, values={}, labels={}))
    if not sound:
        return Summary({}, 0, failures)

    for name, own in quantities.items():
        usual = estimates.columns(name)
        # Replicates have no overdispersion, so c-hat cancels from their errors, and is put back.
        found = errors[name].intervals(
            usual["estimate"], usual["se"], np.sqrt(ranking.criterion.c_hat)
        )
        # Tail-area limits can be skewed past a wider, symmetric interval.
        found["lower"] = np.minimum(found["lower"], usual["lower"]).clip(*own.limits)
        found["upper"] = np.maximum(found["upper"], usual["upper"]).clip(*own.limits)
        tables[name] = ranking.pool[0].likelihood.annotate(name, own.rows.assign(**found))
    observed = pd.DataFrame(
        choices(ranking), columns=["kind", "name", "in_best", "observed_weight"]
    )
    tables["choices"] = observed.merge(how_often(sound), "left").fillna(
        {"chosen": 0.0, "weight": 0.0}
    )
    best = next(chosen_models(ranking, ranking.chosen.head(1)))
    others = np.array([r.goodness_of_fit for r in sound if r.goodness_of_fit is not None])
    if (
        len(others)
        and (statistic := best.objective.goodness_of_fit(best.which, best.params)) is not None
    ):
        p, mean = (1 + (others >= statistic).sum()) / (1 + len(others)), others.mean()
        fit = {"statistic": statistic, "expected": mean, "p": p, "c_hat": statistic / mean}
        tables["fit"] = pd.DataFrame([fit | {"replicates": len(others)}])
    return Summary(tables, len(sound), failures)
