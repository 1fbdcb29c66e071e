"""Whether the state-space model's posterior was computed well enough to report."""

import numpy as np
import pandas as pd

from mlsel.inference.sampling import MOST_DIVERGENT, MOST_RHAT, Sampled
from mlsel.report.checks import Check
from mlsel.report.wording import joined, percent

CONVERGED = "The chains converged"
_GRAVE_RHAT = 1.1
_ROUGH = 0.1
_FAR = 1.0  # SDs of the draws


def convergence(sampled: Sampled) -> Check:
    posterior, rhat = sampled.posterior, sampled.diagnostics["rhat"].max()
    size = min(sampled.effective_size, sampled.tail_size)
    cause = (
        "Chains that agree most often diverge where the data hardly bound a size or an SD."
        if rhat <= MOST_RHAT and posterior.divergent > MOST_DIVERGENT
        else "Most often two quite different stories fit the data."
    )
    return Check.judged(
        CONVERGED,
        bool(sampled.faults),
        f"Of {len(posterior.params):,} draws in {posterior.chains} chains, the largest R-hat is "
        f"{rhat:.3f}, and {posterior.divergent:.1%} of the trajectories diverged."
        + f" In stages.csv, 90% of the rates have an effective sample size of {size:,.0f} or more, "
        "in the tails too." * (size == size),
        f"The sampler did not converge, even with longer chains: {joined(sampled.faults)}. "
        f"{cause} Mend any other failed check first; then try fewer terms, or narrow a prior "
        "under [process.priors].",
        fatal=rhat > _GRAVE_RHAT,
    )


def rough_weights(sampled: Sampled) -> list[str]:
    """A caution, if the draws have corrected the weight of a factor or a term by much."""
    drawn, searched = (
        dict(own.terms[["term", "weight"]].to_numpy()) | own.factors
        for own in (sampled.support, sampled.ranking.support)
    )
    worst = max(drawn, key=lambda name: abs(drawn[name] - searched[name]), default=None)
    if worst is None or abs(drawn[worst] - searched[worst]) <= _ROUGH:
        return []
    return [
        f"The exact draws give {worst} {percent(drawn[worst])} of the weight, where the models in "
        f"models.csv give it {percent(searched[worst])}. The findings, the summed weights and the "
        "averaged rates follow the draws."
    ]


def approximation(stages: pd.DataFrame, drawn: np.ndarray) -> Check:
    """The approximate stage survival, against the pilot's draws of the exact density."""
    name = "The approximation holds"
    distance = (stages["estimate"] - drawn.mean(axis=0)).abs() / (drawn.std(axis=0) + 1e-12)
    if distance.isna().all() or not np.ptp(drawn, axis=0).any():
        return Check.skipped(name, "There is no random effect, or no rate is estimable.")
    far = distance.quantile(0.95)
    return Check.judged(
        name,
        far > _FAR,
        f"95% of the stages lie within {far:.2f} SD of the mean of the pilot's exact draws.",
        f"The normal approximation is rough: some stages lie {far:.1f} SD from the mean of the "
        'pilot\'s exact draws. Use method = "exact" under [process].',
    )
