"""The model space, and each model's columns.

A term belongs to the source or to the sink. A population with no term keeps its baseline, so the
formula's own intercept stands for no column. A last term, such as sink.logit, names each modifier.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, located
from mlsel.formulas.design import Factors, times_and_groups
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import INTERCEPT, TIME, Term, parse_terms
from mlsel.formulas.time_forms import Timeline
from mlsel.space.rules import Search, build_search
from mlsel.tables.extent import ONLY_AREA

from .keys import SourceSinkSettings
from .modifiers import MODIFIERS

POPULATIONS = ("source", "sink")
SOURCE, SINK = range(2)
_VARIABLES = (*POPULATIONS, "age", "sex", "elapsed", TIME)
_NAMING = {f"{population}.{form}": form for population in POPULATIONS for form in MODIFIERS}


def search_of(settings: SourceSinkSettings, place: Callable[..., str]) -> Search:
    """The [survival] search, with each formula under each choice of modifiers."""
    keys = settings.survival.model_copy(update={"time": settings.survival.time or ("1 break",)})
    search = build_search(keys, _VARIABLES, range(*settings.population.years), (ONLY_AREA,), place)
    space = search.space
    with located(place()):
        for term in space.terms:
            _check_term(term)
        names = [
            f"{p}.{f}" for p in POPULATIONS for f in dict.fromkeys(getattr(settings.modifiers, p))
        ]
        terms = (*space.terms, *(parse_terms(name, names)[-1] for name in names))
        if len(terms) > limits.TERMS:
            raise InputError(
                f"there are {len(terms)} terms and modifiers; the limit is {limits.TERMS}."
            )
        bit = {str(term): 1 << i for i, term in enumerate(terms)}
        crossed = []
        for mask, form in zip(space.masks.tolist(), space.forms.tolist(), strict=True):
            choices = []
            for population in POPULATIONS:
                if mask & space.bits(population) and not mask & bit.get(population, 0):
                    raise InputError(
                        f"a formula has a term with {population}, but not {population} by itself, "
                        "which is its intercept. Add it."
                    )
                own = [bit[name] for name in names if name.startswith(population)]
                choices.append(own if mask & space.bits(population) else [0])
            crossed += [(mask | sum(chosen), form) for chosen in product(*choices)]
    masks, forms = np.array(crossed).T
    space = replace(space, terms=terms, masks=masks, forms=forms, listed=True)
    return Search(space)


def _check_term(term: Term) -> None:
    variables = [factor.variables for factor in term.ordered if factor.text not in POPULATIONS]
    if term != INTERCEPT and (
        len(term.factors & {*POPULATIONS}) != 1 or any(own & {*POPULATIONS} for own in variables)
    ):
        raise InputError(
            f"the term {term} must have either sink or source as a factor, as in sink:age."
        )


def factors_of(terms: tuple[Term, ...], ages: np.ndarray, n_years: int) -> Factors:
    """With a row for each year, sex and age."""
    cells = crossed(elapsed=np.arange(1.0, n_years + 1), sex=[0.0, 1.0], age=ages)
    return Factors(terms, cells.assign(**dict.fromkeys(POPULATIONS, 1.0)), by_level=False)


@dataclass(frozen=True)
class Block:
    """One population's part of a model."""

    population: int
    form: str
    names: list[str]  # the intercept first
    columns: np.ndarray  # (positions, T * 2 * A, parameters)


def blocks_of(
    structure: Structure, factors: Factors, timeline: Timeline, positions: np.ndarray
) -> list[Block]:
    """A block for each population that has terms, at each choice of break years."""
    names, blocks = factors.names | {TIME: timeline.names(structure.time)}, []
    times = timeline.columns(structure.time, positions)
    for index, population in enumerate(POPULATIONS):
        terms = [
            Term(tuple(sorted(term.ordered, key=lambda part: part.text != population)))
            for term in sorted(structure.terms, key=lambda term: len(term.factors) > 1)
            if population in term.factors
        ]
        if columns := Structure(tuple(terms)).columns(names, 1):
            by_cell = factors.products(columns).reshape(len(columns), len(timeline.years), -1)
            by_year = times_and_groups(columns, times, np.zeros((len(times), 1)))[:, :, 0, :, None]
            values = (by_year * by_cell).reshape(len(times), len(columns), -1).swapaxes(1, 2).copy()
            form = next(str(t) for t in structure.terms if str(t).startswith(f"{population}."))
            blocks.append(Block(index, _NAMING[form], [c.name for c in columns], values))
    return blocks
