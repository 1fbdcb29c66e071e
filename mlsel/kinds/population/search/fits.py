"""A manageable set of fits, each one model at its break years, that stands for a whole average."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from mlsel.compiled.lanes import WIDTH
from mlsel.fitting.fits import column
from mlsel.space.space import Space

from .marginal import Marginal
from .scores import Scores

OUTSIDE = -1  # in place of the number of a model that need not be in the search


def thinned(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most this many positions, and new weights with the same sum.

    The heavy keep their own weights, and a systematic sample stands for the many light ones.
    """
    order = np.argsort(-weights, kind="stable")
    order = order[weights[order] > 1e-4 * weights.sum() / len(weights)]
    if len(order) <= most:
        return np.sort(order), weights[np.sort(order)]
    sizes = weights[order]
    steps = np.cumsum(sizes[::-1])[::-1][:most] / np.arange(most, 0, -1)
    kept = int(np.argmax(sizes[:most] <= steps))
    # The light ones are sampled in their own order, in which neighbours are alike.
    light = np.sort(order[kept:])
    sampled = np.searchsorted(
        np.cumsum(weights[light]), (np.arange(most - kept) + 0.5) * steps[kept]
    )
    taken = np.concatenate([order[:kept], light[sampled]])
    new = np.concatenate([sizes[:kept], np.full(most - kept, steps[kept])])
    return np.sort(taken), new[np.argsort(taken)]


@dataclass(frozen=True, eq=False)
class Fits:
    scores: list[Scores]  # one for each structure
    places: np.ndarray  # (fits, 3) each one's place in ``scores``, its grouping and its position
    weights: np.ndarray  # (fits,)
    numbers: np.ndarray  # (fits, 2) its model and its position in the search

    @classmethod
    def of(
        cls,
        marginal: Marginal,
        space: Space,
        fits: pa.Table,
        shares: np.ndarray,
        most: int,
        tempering: float = 1.0,
        breaks: bool = True,
    ) -> "Fits":
        """Without ``breaks``, each model stays at its best break years."""
        profiles = fits["profile"].combine_chunks()
        offsets = profiles.offsets.to_numpy() - profiles.offsets[0].as_py()
        owner = np.repeat(np.arange(len(fits)), np.diff(offsets))
        position = np.arange(len(owner)) - offsets[owner]
        likely = np.exp((profiles.flatten().to_numpy() - column(fits, "loglik")[owner]) / tempering)
        likely = (
            np.nan_to_num(likely) if breaks else 1.0 * (position == column(fits, "position")[owner])
        )
        taken, weights = thinned(likely * (shares / np.bincount(owner, likely))[owner], most)
        models, position = column(fits, "model")[owner[taken]], position[taken]

        scores, places = list[Scores](), np.empty((len(taken), 3), dtype=np.int64)
        for index, rows in space.by_structure(models):
            structure = space.structure(index)
            distinct, places[rows, 1] = np.unique(models[rows], return_inverse=True)
            used, places[rows, 2] = np.unique(position[rows], return_inverse=True)
            places[rows, 0], breaks_used = (
                len(scores),
                space.timeline.positions(structure.dating)[used],
            )
            scores.append(Scores(marginal, structure, space.codes(distinct), breaks_used))
        return cls(scores, places, weights / weights.sum(), np.column_stack([models, position]))

    @classmethod
    def only(cls, scores: Scores) -> "Fits":
        return cls([scores], np.zeros((1, 3), dtype=np.int64), np.ones(1), np.full((1, 2), OUTSIDE))

    @property
    def marginal(self) -> Marginal:
        return self.scores[0].marginal

    def on(self, marginal: Marginal) -> "Fits":
        return replace(self, scores=[own.on(marginal) for own in self.scores])

    @cached_property
    def by_point(self) -> np.ndarray:
        """(levels, fits, WIDTH) log-likelihoods with the coefficients integrated out.

        Each has its point's log weight added.
        """
        found = np.empty((len(self.marginal.points), len(self.places), WIDTH))
        for number, own in enumerate(self.scores):
            _, grouping, position = self.places[rows := self.places[:, 0] == number].T
            found[:, rows] = own.by_point(restricted=True)[0][:, position, grouping]
        return found

    def one(self, place: np.integer) -> Scores:
        number, grouping, position = self.places[place]
        own = self.scores[number]
        return replace(own, groupings=own.groupings[[grouping]], breaks=own.breaks[[position]])

    def holding(self, factor: str) -> np.ndarray:
        """(fits,) whether each has a term with this factor."""
        holds = [
            any(factor in term.variables for term in own.structure.terms) for own in self.scores
        ]
        return np.array(holds)[self.places[:, 0]]

    @property
    def heaviest(self) -> Scores:
        return self.one(self.weights.argmax())

    @property
    def representative(self) -> Scores:
        """The heaviest of those that answer the questions of time and group as most weight does.

        Where thousands of models share the weight of an effect, the heaviest of all may lack it.
        """
        answer = self.holding("time") + 2 * self.holding("group")
        usual = answer == np.bincount(answer, self.weights).argmax()
        return self.one((self.weights * usual).argmax())
