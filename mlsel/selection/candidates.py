"""The fitted models of a run, and which of them a selection admits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mlsel.errors import InputError, quoted, suggestion
from mlsel.fitting.fits import RevisedFits, Status, column, mean_over_positions, usable
from mlsel.fitting.protocol import Likelihood
from mlsel.formulas.terms import INTERCEPT, Term, parse_terms
from mlsel.formulas.time_forms import FORMS
from mlsel.space.groupings import from_letters
from mlsel.space.space import NO_TIME, Space
from mlsel.study.settings import Selection

from .criteria import Criterion

LogPrior = Callable[
    [np.ndarray, np.ndarray], np.ndarray
]  # of structures, and numbers of boundaries


@dataclass
class Candidates:
    likelihood: Likelihood
    space: Space
    fits: RevisedFits
    repeats: np.ndarray = field(
        default_factory=lambda: np.zeros(0, dtype=np.int64)
    )  # of another run's models

    def scores(self, criterion: Criterion, prior: LogPrior | None = None) -> Iterator[pd.DataFrame]:
        """Every model's scores, a part at a time.

        Its weight is in proportion to exp(-score / 2). With no ``prior``, the score is the
        criterion. Both are NaN for a model that can have no weight.
        """
        for part in self.fits.scan():
            scores = {name: column(part, name) for name in part.column_names if name != "profile"}
            loglik = np.where(usable(scores["status"]), scores["loglik"], np.nan)
            scores["score"] = scores["criterion"] = criterion(loglik, scores["k"])
            if prior:
                structures = self.space.structure_of(scores["model"])
                boundaries = self.space.n_boundaries(scores["model"])
                log_prior = prior(structures, boundaries)
                # The prior has charged for boundaries and breaks, so K does not.
                k = scores["k"] - boundaries - self.space.n_breaks[structures]
                mean = criterion(mean_over_positions(part, criterion.tempering), k)
                scores["score"] = mean - 2 * log_prior + 0 * scores["criterion"]
                scores["prior"] = np.exp(log_prior)
            kept = (scores["status"] != Status.OVER_MAX_K) & ~np.isin(scores["model"], self.repeats)
            yield pd.DataFrame({name: values[kept] for name, values in scores.items()})


class Filter:
    """The selection's conditions on terms, time forms and groupings."""

    def __init__(self, selection: Selection, spaces: Sequence[Space]) -> None:
        known = {term for space in spaces for term in space.terms if term.ordered}
        self.needed = [_find_term(text, known) for text in selection.with_terms]
        self.barred = [_find_term(text, known) for text in selection.without_terms]
        self.forms = [NO_TIME if form == "none" else FORMS.index(form) for form in selection.time]
        n_areas = len(spaces[0].areas)
        for text in selection.groupings:
            if len(text) != n_areas:
                raise InputError(
                    f"The grouping {quoted(text)} must have one letter for each of the {n_areas} "
                    "areas."
                )
        self.groupings = [from_letters(text.upper()) for text in selection.groupings]

    def admits(self, space: Space, models: np.ndarray) -> np.ndarray:
        structures = space.structure_of(models)
        admitted = np.ones(len(models), dtype=bool)
        for terms, wanted in ((self.needed, True), (self.barred, False)):
            for term in terms:
                admitted &= (space.masks[structures] & space.bit(term) != 0) == wanted
        if self.forms:
            admitted &= np.isin(space.forms[structures], self.forms)
        if self.groupings:
            codes = space.codes(models)
            admitted &= np.any(
                [(codes == grouping).all(axis=1) for grouping in self.groupings], axis=0
            )
        return admitted


def _find_term(text: str, known: set[Term]) -> Term:
    by_factors = {
        frozenset([str(term)] if term.rate else map(str, term.ordered)): term for term in known
    }
    wanted = {frozenset([text])}  # a curve's name need not be a formula
    if wanted.isdisjoint(by_factors):
        names = {name for term in known for factor in term.ordered for name in factor.variables}
        terms = parse_terms(text, names, plain=True) if names else ()
        wanted = {frozenset(map(str, term.ordered)) for term in terms if term != INTERCEPT}
    if len(wanted) != 1 or wanted.isdisjoint(by_factors):
        raise InputError(
            f"{quoted(text)} is not a term of the search. "
            f"{suggestion(text, sorted(map(str, known)))}"
        )
    return by_factors[wanted.pop()]


def check_selection(selection: Selection) -> None:
    if selection.criterion.startswith("Q") and selection.c_hat is None:
        raise InputError(
            f"{selection.criterion} needs the overdispersion. Give c_hat, which `mlsel bootstrap` "
            "estimates."
        )
