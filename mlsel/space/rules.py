"""The [survival] keys to a Space, refusing what cannot be searched."""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, counted, listing, located, quoted
from mlsel.formulas.expressions import Expression
from mlsel.formulas.terms import GROUP, INTERCEPT, TIME, Term, parse_terms
from mlsel.formulas.time_forms import BREAKS, FORMS, Timeline
from mlsel.study.settings import Rate, Terms

from .groupings import AllGroupings, Groupings, ListedGroupings, from_letters
from .space import NO_TIME, Space

Parse = Callable[[str], tuple[Term, ...]]


@dataclass(frozen=True)
class Search:
    """The whole space and, for a search in two stages, the screen that narrows its groupings."""

    space: Space
    screen: Space | None = None
    keep_boundaries: int = 0

    def narrowed(self, boundaries: np.ndarray) -> Space:
        return replace(self.space, groupings=self.space.groupings.within(boundaries))

    @property
    def typical(self) -> Space:
        """The last stage or, before the screen has chosen boundaries, a space of its size."""
        if self.screen is None or isinstance(self.space.groupings, ListedGroupings):
            return self.space
        return self.narrowed(np.arange(len(self.space.areas) - 1) < self.keep_boundaries)


class OtherRate(NamedTuple):
    keys: Rate
    names: Collection[str]
    place: Callable[..., str]


def _masks(
    keys: Rate, parse: Parse, place: Callable[..., str]
) -> tuple[tuple[Term, ...], np.ndarray]:
    return _listed_masks(keys, parse, place) if keys.formulas else _all_masks(keys, parse, place)


def _masks_of_rate(rate: str, own: OtherRate) -> tuple[tuple[Term, ...], np.ndarray, int]:
    """With a copy of each time term for each form; and the mask of the fullest formula."""
    plain, masks = _masks(own.keys, partial(parse_terms, names=own.names), own.place)
    if own.keys.max_k:
        raise InputError(f"{own.place('max_k')}: it caps the whole model. Move it to [survival].")
    if INTERCEPT not in plain or not (masks >> plain.index(INTERCEPT) & 1).all():
        raise InputError(f'{own.place()}: each formula needs its intercept. Remove "0 +".')
    copies = [
        [Term(term.ordered, rate, form if TIME in term.factors else None) for term in plain]
        for form in dict.fromkeys(own.keys.time or ("linear",))
    ]
    with located(own.place()):
        terms = _distinct([term for copy in copies for term in copy])
    bits = np.array([[1 << terms.index(term) for term in copy] for copy in copies])
    held = masks[:, None] >> np.arange(len(plain)) & 1
    return terms, np.unique(held @ bits.T), int(bits[0].sum())


def build_search(
    keys: Terms,
    names: Collection[str],
    years: Sequence[int],
    areas: tuple[str, ...],
    place: Callable[..., str],
    plain: bool = False,
    others: Mapping[str, OtherRate] | None = None,
) -> Search:
    """``names`` are the variables that terms may use; ``place`` says where a key stands.

    The space has every combination of survival's formulas with those of the ``others``.
    """
    terms, masks = _masks(keys, partial(parse_terms, names=names, plain=plain), place)
    fullest, listed = 2 ** len(terms) - 1, bool(keys.formulas)
    for rate, own in (others or {}).items():
        more, their_masks, their_fullest = _masks_of_rate(rate, own)
        if len(masks) * len(their_masks) > limits.FORMULAS or len(terms + more) > limits.TERMS:
            raise InputError(
                f"{own.place()}: the rates together have over {limits.FORMULAS:,} formulas or "
                f"{limits.TERMS} terms. Use fewer `optional` terms or `time` forms."
            )
        masks = (masks[:, None] | their_masks << len(terms)).ravel()
        fullest, terms = fullest | their_fullest << len(terms), terms + more
        listed |= bool(own.keys.formulas)
    timed, grouped = (any(factor in term.factors for term in terms) for factor in (TIME, GROUP))
    forms = tuple(dict.fromkeys(keys.time or ("linear",))) * timed
    every_form = [*forms, *(term.form for term in terms if term.form)]
    with located(place("break_years" if keys.break_years is not None else "time")):
        timeline = _timeline(keys, years, every_form) if every_form else Timeline(tuple(years), ())
    with located(place("groupings" if keys.groupings is not None else "optional")):
        groupings = _groupings(keys, len(areas)) if grouped else ListedGroupings(())

    def space_of(masks: np.ndarray, forms: Sequence[str]) -> Space:
        space = Space(terms, masks, masks, timeline, areas, groupings, keys.max_k, listed)
        has_time = masks & space.bits(TIME) != 0
        all_masks = np.concatenate([masks[~has_time], *[masks[has_time]] * len(forms)])
        all_forms = np.repeat(
            [NO_TIME, *map(FORMS.index, forms)], [(~has_time).sum(), *[has_time.sum()] * len(forms)]
        )
        order = np.lexsort((all_masks, all_forms, np.bitwise_count(all_masks)))
        return replace(space, masks=all_masks[order], forms=all_forms[order])

    screen = None
    if grouped and keys.keep_boundaries:
        screen = replace(space_of(np.array([fullest]), forms[:1]), max_k=None)
    search = Search(space_of(masks, forms), screen, keys.keep_boundaries or 0)
    with located(place()):
        _check_size(search)
    return search


def named_search(names: Sequence[str]) -> Search:
    """A model for each name, none of them nested in another."""
    terms = tuple(
        Term((Expression(name, frozenset(), ast.Name(name), plain=True),)) for name in names
    )
    masks, forms = 1 << np.arange(len(terms)), np.full(len(terms), NO_TIME)
    return Search(
        Space(
            terms,
            masks,
            forms,
            Timeline((), ()),
            ("all",),
            ListedGroupings(()),
            listed=True,
            named=True,
        )
    )


def _all_masks(
    keys: Rate, parse: Parse, place: Callable[..., str]
) -> tuple[tuple[Term, ...], np.ndarray]:
    with located(place("always")):
        always = parse(keys.always or "1")
        if not always:
            raise InputError(
                "a model with no terms has nothing to fit. Add a term, or remove the key."
            )
    with located(place("optional")):
        optional = [term for text in keys.optional for term in _optional_terms(text, parse)]
        terms = _distinct([*always, *optional])
    with located(place("exclusive")):
        rivals = [
            {t for text in texts for t in _optional_terms(text, parse)} for texts in keys.exclusive
        ]
        for term in set().union(*rivals) - set(terms[len(always) :]):
            raise InputError(
                f"{term} is not among the optional terms. List it there, or remove it here."
            )

    if (masks := marginal_masks(terms, len(always), rivals)) is None:
        raise InputError(
            f"{place('optional')}: these terms make over {limits.FORMULAS:,} formulas. Move "
            "some to `always`, remove some, or use `exclusive` or `formulas`."
        )
    return terms, masks


def marginal_masks(
    terms: Sequence[Term], n_always: int, rivals: Sequence[set[Term]] = (), most: float = np.inf
) -> np.ndarray | None:
    """Each subset of up to ``most`` terms that has its interactions' margins; None if too many."""
    masks = np.array([2**n_always - 1])
    for i in sorted(range(n_always, len(terms)), key=lambda i: len(terms[i].factors)):
        needed = sum(1 << j for j, other in enumerate(terms) if other.factors < terms[i].factors)
        barred = sum(
            1 << j for j, other in enumerate(terms) if any({other, terms[i]} <= s for s in rivals)
        )
        allowed = (masks & (needed | barred) == needed) & (np.bitwise_count(masks) < most)
        masks = np.concatenate([masks, masks[allowed] | 1 << i])
        if len(masks) > limits.FORMULAS:
            return None
    return masks


def _optional_terms(text: str, parse: Parse) -> list[Term]:
    terms = [term for term in parse(text) if term != INTERCEPT]
    if len(terms) != 1:
        raise InputError(
            f'{quoted(text)} must be one term. List each by itself, as in ["age", "sex", '
            '"age:sex"].'
        )
    return terms


def _listed_masks(
    keys: Rate, parse: Parse, place: Callable[..., str]
) -> tuple[tuple[Term, ...], np.ndarray]:
    with located(place("formulas")):
        if keys.always or keys.optional or keys.exclusive:
            raise InputError(
                "`formulas` takes the place of `always`, `optional` and `exclusive`. Remove them."
            )
        formulas = [parse(text) for text in keys.formulas]
        if not all(formulas):
            raise InputError("a model with no terms has nothing to fit. Remove it.")
        terms = _distinct([term for formula in formulas for term in formula])
    return terms, np.unique(
        [sum(1 << terms.index(term) for term in formula) for formula in formulas]
    )


def _distinct(terms: Sequence[Term]) -> tuple[Term, ...]:
    distinct = tuple(dict.fromkeys(terms))
    if len(distinct) > limits.TERMS:
        raise InputError(f"there are {len(distinct)} terms; the limit is {limits.TERMS}.")
    return distinct


def _timeline(keys: Terms, years: Sequence[int], forms: Sequence[str]) -> Timeline:
    if len(years) < 2:
        raise InputError(
            "a time term needs at least two survival years. Remove it, or widen `years`."
        )
    break_years = tuple(years[1:] if keys.break_years is None else sorted(set(keys.break_years)))
    if outside := [year for year in break_years if year not in years[1:]]:
        raise InputError(
            f"{listing(outside)} cannot start a new period. Choose from {years[1]} to {years[-1]}."
        )
    for form in forms:
        if BREAKS.get(form, 0) > len(break_years):
            raise InputError(
                f'"{form}" needs more than the {counted(len(break_years), "break year")} on '
                "offer. Remove it."
            )
    return Timeline(tuple(years), break_years)


def _groupings(keys: Terms, n_areas: int) -> Groupings:
    if n_areas < 2:
        raise InputError(
            "a group term needs at least two areas. List them in `areas`, or remove the term."
        )
    if keys.groupings is None:
        return AllGroupings(tuple(range(n_areas)), min(keys.max_groups, n_areas), keys.contiguous)
    if not 0 < len(keys.groupings) <= limits.LISTED_GROUPINGS:
        raise InputError(f"list 1 to {limits.LISTED_GROUPINGS:,} groupings, or remove the key.")
    for text in keys.groupings:
        if (
            len(text) != n_areas
            or not (text.isascii() and text.isalpha())
            or len(set(text.upper())) < 2
        ):
            raise InputError(
                f"{quoted(text)} must have one letter for each of the {n_areas} areas, and at "
                f"least two different letters, as in {'A' * (n_areas - 1)}B."
            )
    listed = {from_letters(text.upper()) for text in keys.groupings}
    return ListedGroupings(tuple(sorted(listed, key=lambda codes: (max(codes), codes))))


def _check_size(search: Search) -> None:
    for space in filter(None, (search.screen, search.typical)):
        if space.size > limits.MODELS or space.n_fits > limits.FITS:
            remedies = ["fewer `optional` terms or `time` forms", "a few `break_years`"]
            if space.grouped.any():
                remedies = [
                    "a lower `max_groups`",
                    "`contiguous = true`",
                    "a list of `groupings`",
                    "fewer areas (`recode`)",
                ]
                remedies += ["`keep_boundaries`"] * (space.groupings.size < limits.MODELS)
            raise InputError(
                f"the space has {_large(space.size)} models ({_large(space.groupings.size)} "
                f"groupings), which take {_large(space.n_fits)} fits. The limit is "
                f"{limits.MODELS:,} models and {limits.FITS:,} fits. Shrink it with "
                f"{listing(remedies[:-1])} or {remedies[-1]}."
            )


def _large(number: int) -> str:
    return f"{number:,}" if number < 10**24 else f"about 10^{len(str(number)) - 1}"
