"""Summed weights, as the exact draws correct them.

The chains move among the averaged models, so their visits share out those models' weight anew.
The other models keep the weight that the search gave them.
"""

from dataclasses import replace

import numpy as np

from mlsel.formulas.time_forms import FORMS
from mlsel.selection.ranking import Ranking, Support
from mlsel.space.groupings import boundaries_of
from mlsel.space.space import NO_TIME, Space

_CLEAR = 0.03  # a difference, beyond two Monte Carlo errors


def _holding(support: Support, space: Space, models: np.ndarray) -> np.ndarray:
    """(models, sums) whether each counts towards each factor, term, time form and boundary."""
    structures, named = space.structure_of(models), {str(term): term for term in space.terms}
    bits = [
        *map(space.bits_with, support.factors),
        *(space.bit(named[own]) for own in support.terms["term"]),
    ]
    forms = [NO_TIME if own == "none" else FORMS.index(own) for own in support.time_forms["time"]]
    return np.hstack(
        [
            space.masks[structures, None] & np.array(bits, dtype=space.masks.dtype) != 0,
            space.forms[structures, None] == forms,
            boundaries_of(space.codes(models)),
        ]
    )


def corrected_support(ranking: Ranking, models: np.ndarray) -> Support:
    """From each draw's model (chains, draws).

    The search's sums have no Monte Carlo error, so they stand unless one of them is clearly wrong.
    Then all are corrected, so that they still agree with each other.
    """
    searched, space, chosen = ranking.support, ranking.pool[0].space, ranking.chosen
    weights = chosen["weight"].to_numpy()
    visits = _holding(searched, space, models.ravel()).reshape(*models.shape, -1)
    by_chain = visits.mean(axis=1) * weights.sum()
    shift = by_chain.mean(axis=0) - weights @ _holding(searched, space, chosen["model"].to_numpy())
    error = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
    if (np.abs(shift) <= _CLEAR + 2 * error).all():
        return searched
    sums = (
        [*searched.factors.values()],
        searched.terms["weight"],
        searched.time_forms["weight"],
        searched.boundaries,
    )
    factors, terms, forms, boundaries = np.split(
        (np.concatenate(sums) + shift).clip(0, 1), np.cumsum([*map(len, sums)])[:-1]
    )
    return replace(
        searched,
        terms=searched.terms.assign(weight=terms),
        time_forms=searched.time_forms.assign(weight=forms),
        boundaries=boundaries,
        factors=dict(zip(searched.factors, factors.tolist(), strict=True)),
    )
