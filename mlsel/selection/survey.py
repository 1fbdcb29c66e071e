"""A look at a space before it is searched: its duplicates, its modes and its cost."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mlsel import limits
from mlsel.errors import InputError
from mlsel.fitting.fitter import Fitter
from mlsel.fitting.protocol import Likelihood, Objective
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import GROUP, INTERCEPT, TIME
from mlsel.formulas.time_forms import FORMS
from mlsel.space.groupings import even_grouping
from mlsel.space.space import NO_TIME, Space

_SAMPLED_STRUCTURES = 10
_SAMPLED_FITS = 24  # of each
_SAMPLED_SOLVES = 10_000
_ANOTHER_PEAK = 1e-3


def specimen(
    likelihood: Likelihood, space: Space, structure: Structure, positions: np.ndarray
) -> Objective:
    """The structure in two groups, which stand for all: what coincides there coincides in any."""
    grouping = even_grouping(len(space.areas), 1 + structure.grouped)
    return likelihood.objective(structure, np.tile(grouping, (len(positions), 1)), positions)


def same_spans(spans: np.ndarray) -> np.ndarray:
    """For each row of ``Objective.span`` values, the first row that is equal, but for rounding."""
    label = np.zeros(len(spans), dtype=np.int64)
    for values in spans.T:
        order = np.lexsort((values, label))
        apart = (np.diff(label[order]) != 0) | (
            np.diff(values[order]) > 1e-6 * (1 + np.abs(values[order][1:]))
        )
        label[order] = np.concatenate([[0], np.cumsum(apart)])
    return np.unique(label, return_index=True)[1][label]


def _fullest(space: Space) -> list[Structure]:
    """With every term, in each combination of the rates' time forms."""
    forms = [FORMS[form] for form in np.unique(space.forms) if form != NO_TIME]
    others: dict[str, dict[str, None]] = {}
    for term in space.terms:
        if term.form:
            others.setdefault(term.rate, {})[term.form] = None
    choices = (dict(zip(others, own, strict=True)) for own in product(*others.values()))
    return [
        Structure(tuple(t for t in space.terms if t.form in (None, chosen.get(t.rate))), form)
        for chosen in choices
        for form in forms or [None]  # type: ignore[list-item]
    ]


def check_width(space: Space, likelihood: Likelihood) -> int:
    """The most parameters that any model can have; refused if too many to fit."""
    if space.named:
        return 0
    groups = (
        int(space.groupings.codes(np.array([space.groupings.size - 1])).max()) + 1
        if space.bits(GROUP)
        else 1
    )
    widest = max(likelihood.width(structure, groups) for structure in _fullest(space))
    if widest > limits.PARAMETERS:
        raise InputError(
            f"With every term, a model has {widest:,} parameters; the limit is "
            f"{limits.PARAMETERS}. Remove "
            'interactions, use fewer groups, or use a smoother time form than "annual".'
        )
    return widest


def fixed_rates(likelihood: Likelihood, space: Space) -> int:
    """How many rates no parameter can move, in the simplest model that has no intercept."""
    if likelihood.formula_gives is None:
        return 0
    if not len(lacking := np.flatnonzero(space.masks & space.bit(INTERCEPT) == 0)):
        return 0
    structure = space.structure(int(lacking[0]))
    objective = specimen(
        likelihood, space, structure, space.timeline.positions(structure.dating)[:1]
    )
    steps = np.random.default_rng(0).normal(0, 0.01, (2, len(objective.names)))
    rates = objective.estimates(0, objective.start() + steps @ objective.basis[0].T)
    return int(np.equal(*rates[likelihood.formula_gives]).sum())


def _may_repeat(likelihood: Likelihood, space: Space) -> bool:
    timed = space.bits(TIME) or any(term.form for term in space.terms)
    if timed and (len(space.timeline.years) < 6 or len(space.timeline.break_years) < 3):
        return True  # over so few years, one time form can equal another
    full = (
        specimen(likelihood, space, s, space.timeline.positions(s.dating)[:1])
        for s in _fullest(space)
    )
    return any(objective.rank[0] < objective.widths[0] for objective in full)


def _at_both_ends(
    likelihood: Likelihood, space: Space
) -> Iterator[tuple[int, Objective, list[int]]]:
    """Each structure's specimens, at its first and last break years."""
    for indices in Fitter(likelihood, space).batches(space.first[:-1]):
        structures = list(map(space.structure, indices.tolist()))
        if likelihood.family_of(structures[0]) is None:
            ends = space.timeline.positions(structures[0].dating)[[0, -1]]
            yield indices[0], specimen(likelihood, space, structures[0], ends), [0, 1]
        else:
            members = likelihood.members(structures)
            yield from ((index, members, [row, row]) for row, index in enumerate(indices))


def distinct(likelihood: Likelihood, space: Space) -> Space:
    """Without the structures that repeat another's column space, or always pass the cap on K."""
    if space.named or not (space.max_k or _may_repeat(likelihood, space)):
        return space
    spans = [np.full(1, index) for index in range(len(space.masks))]
    least_k = likelihood.n_profiled + space.n_breaks + space.grouped
    for index, objective, ends in _at_both_ends(likelihood, space):
        if space.max_k:  # else K only orders equal spans, whose ranks are equal too
            least_k[index] += objective.rank[ends].max()
        first, last = map(objective.span, ends)
        if first is not None and last is not None:
            spans[index] = np.concatenate([first, last])
    order = np.argsort(least_k, kind="stable")
    kept_as = np.empty(len(order), dtype=np.int64)
    kept_as[order] = order[same_spans(np.array(spans, dtype=float)[order])]
    repeated = kept_as != np.arange(len(order))
    allowed = least_k <= (space.max_k or np.inf)
    if not allowed.any():
        raise InputError(
            f"max_k = {space.max_k} leaves no model: the smallest has K = {min(least_k)}. Raise it."
        )
    aliases = {space.key(i): space.key(kept_as[i]) for i in np.flatnonzero(repeated).tolist()}
    return replace(space.subset(allowed & ~repeated), aliases=aliases)


@dataclass(frozen=True)
class Trial:
    multimodal: bool  # whether an extra start ever found a higher peak
    seconds_per_fit: float


def try_out(likelihood: Likelihood, space: Space) -> Trial:
    """Fit an even sample of the space, first from the usual start and then from several."""
    fitter, multimodal, seconds, fits = Fitter(likelihood, space), False, 0.0, 0
    failures = []
    sample = evenly(len(space.masks), _SAMPLED_STRUCTURES)
    if not likelihood.reviewed:
        return Trial(False, _seconds_per_solve(fitter, sample))
    for index in sample:
        first, stop = space.first[index : index + 2]
        models = first + evenly(stop - first, max(2, _SAMPLED_FITS // space.fits_each[index]))
        try:
            structure, batch = fitter.batch_of(models)
            fitter.search(structure, batch)
            began, evaluations, usual = time.perf_counter(), batch.evaluations, batch.loglik.copy()
            fitter.widen(batch, batch.tasks[evenly(len(batch.tasks), _SAMPLED_FITS)], 2)
        except Exception as error:  # the search records it, unless it is every model's fault
            failures.append(error)
            continue
        multimodal |= bool((batch.loglik > usual + _ANOTHER_PEAK).any())
        if batch.evaluations > evaluations:
            seconds += (
                (time.perf_counter() - began) * evaluations / (batch.evaluations - evaluations)
            )
        fits += len(batch.tasks)
    if len(failures) == len(sample):
        raise failures[0]
    return Trial(multimodal, (seconds / fits or 1e-3) * (6 if multimodal else 1))


def _seconds_per_solve(fitter: Fitter, structures: np.ndarray) -> float:
    """A structure's set-up is paid once, and neighbouring models share much of their work."""
    space, seconds, fits = fitter.space, 0.0, 0

    def timed(models: np.ndarray) -> float:
        began = time.perf_counter()
        fitter.fit(models)
        return time.perf_counter() - began

    timed(np.zeros(1, dtype=np.int64))  # what all share is left out
    for index in structures:
        models = np.arange(*space.first[index : index + 2])
        count = min(len(models), max(2, _SAMPLED_SOLVES // space.fits_each[index]))
        some = models[(len(models) - count) // 2 :][:count]
        seconds += (spent := timed(some))
        if count < len(models):
            seconds += max(spent - timed(some[[0, -1]]), spent / 4) * (len(models) / count - 1)
        fits += len(models) * space.fits_each[index]
    return seconds / fits


def evenly(size: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(size - 1, 0, min(size, count)).round().astype(np.int64))
