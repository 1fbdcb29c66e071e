"""Whether the state-space model's posterior was computed well enough to report."""

import numpy as np
import pandas as pd

from mlsel.inference.sampling import Sampled
from mlsel.report.checks import Check
from mlsel.report.wording import joined, percent

CONVERGED = "The chains converged"
_GRAVE_RHAT = 1.1
_OTHER_SUPPORT = 0.1
_FAR = 1.0  # SDs of the draws


def convergence(sampled: Sampled) -> Check:
    posterior, rhat = sampled.posterior, sampled.diagnostics["rhat"].max()
    size = sampled.effective_size
    causes = (
        "Most often two quite different stories fit the data: the counts rise faster than "
        "[reproduction] allows, sources conflict, or a rate may run to 0 or 1. Correct those, try "
        "fewer terms, or narrow a prior under [process.priors]."
    )
    return Check.judged(
        CONVERGED,
        bool(sampled.faults),
        f"Of {len(posterior.params):,} draws in {posterior.chains} chains, the largest R-hat is "
        f"{rhat:.3f}, and {posterior.divergent:.1%} of the trajectories diverged."
        + f" Nine tenths of the stages have an effective sample size of {size:,.0f} or more."
        * (size == size),
        f"The sampler did not converge, even with longer chains: {joined(sampled.faults)}. "
        f"{causes}",
        fatal=rhat > _GRAVE_RHAT,
    )


def weights(sampled: Sampled, support: pd.DataFrame) -> Check:
    """The search's support for each factor, against the share of the draws that hold it."""
    name = "The draws confirm the weights"
    if "drawn" not in support or support.empty:
        return Check.skipped(name, "No factor is in question among all the models at even odds.")
    held = np.array([sampled.holding(factor) for factor in support["factor"]], dtype=float)
    by_chain = held.reshape(len(held), sampled.posterior.chains, -1).mean(axis=2)
    error = by_chain.std(axis=1, ddof=1) / np.sqrt(by_chain.shape[1])
    gaps = (support["drawn"] - support["weight"]).abs()
    worst = support.iloc[int((gaps - 2 * error).argmax())]
    said = (
        f"the search gives {worst['factor']} {percent(worst['weight'])} of the weight, and the "
        f"exact draws give it {percent(worst['drawn'])}"
    )
    return Check.judged(
        name,
        (gaps - 2 * error).max() > _OTHER_SUPPORT,
        f"Where they differ most, {said}.",
        f"The weights are rough: {said}. Quote the second, which is `drawn` in support.csv. The "
        "averaged rates follow the draws, and need no correction.",
    )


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
