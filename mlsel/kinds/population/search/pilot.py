"""The few models over whose draws the quadratic is taken, when a space is too large to repeat."""

from dataclasses import replace

import numpy as np

from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import GROUP, INTERCEPT, TIME
from mlsel.selection.survey import evenly
from mlsel.space.groupings import ListedGroupings, boundaries_of
from mlsel.space.space import Space

from .marginal import Marginal
from .scores import Scores

_FITS, _STRUCTURES = 3_000, 120
_GROUPINGS_TRIED, _GROUPINGS_KEPT, _BOUNDARIES = 4_000, 3, 3


def reference_structure(space: Space) -> Structure:
    """Every term but those of time and place, whose work the year effects do."""
    terms = Structure(space.terms).without(TIME, GROUP).terms
    return Structure(terms or (INTERCEPT,))


def _best_groupings(marginal: Marginal, space: Space) -> ListedGroupings:
    """Tried with the least and fullest formula of each time form, and screened by boundary."""
    codes = space.groupings.codes(np.arange(min(space.groupings.size, _GROUPINGS_TRIED)))
    merit = np.full(len(codes), -np.inf)
    for form in np.unique(space.forms[space.grouped]):
        own = np.flatnonzero(space.grouped & (space.forms == form))
        for structure in (space.structure(own[end]) for end in (0, -1)):
            positions = space.timeline.positions(structure.dating)
            loglik, rank = Scores(
                marginal, structure, codes, positions[evenly(len(positions), 3)]
            ).profile()
            merit = np.maximum(merit, (loglik - rank).max(axis=1))
    parted = boundaries_of(codes)
    merit -= parted.sum(axis=1)
    weak = np.argsort(-np.exp(merit - merit.max()) @ parted, kind="stable")[_BOUNDARIES:]
    # The best of thousands would fit noise; those with no weak boundary come first.
    best = np.sort(np.lexsort((-merit, parted[:, weak].any(axis=1)))[:_GROUPINGS_KEPT])
    return ListedGroupings(tuple(map(tuple, codes[best].tolist())))


def pilot_space(marginal: Marginal, space: Space) -> Space:
    if space.n_fits > _FITS and space.grouped.any() and space.groupings.size > _GROUPINGS_KEPT:
        space = replace(space, groupings=_best_groupings(marginal, space))
    count = min(_STRUCTURES, max(8, len(space.masks) * _FITS // space.n_fits))
    return space.subset(evenly(len(space.masks), count))
