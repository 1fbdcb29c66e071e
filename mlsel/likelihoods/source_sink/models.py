"""The model space, and each model's columns.

A term belongs to the source or to the sink. A population with no term keeps its baseline, so the
formula's own intercept stands for no column. A last term, such as sink.logit, names each modifier.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, located
from mlsel.likelihoods.factors import factor_columns, refuse_near_aliases
from mlsel.space.formula import INTERCEPT, TIME, Term, parse_terms
from mlsel.space.rules import Search, build_search
from mlsel.space.structure import Structure
from mlsel.space.time_forms import Timeline
from mlsel.study.source_sink import SourceSinkSettings
from mlsel.tables.extent import ONLY_AREA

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
    notes = [note for note in search.notes if settings.survival.time or "`time`" not in note]
    return Search(space, notes=tuple(notes))


def _check_term(term: Term) -> None:
    variables = [factor.variables for factor in term.ordered if factor.text not in POPULATIONS]
    if term != INTERCEPT and (
        len(term.factors & {*POPULATIONS}) != 1 or any(own & {*POPULATIONS} for own in variables)
    ):
        raise InputError(
            f"the term {term} must have either sink or source as a factor, as in sink:age."
        )


def factor_grids(
    terms: tuple[Term, ...], ages: np.ndarray, n_years: int
) -> dict[str, dict[str, np.ndarray]]:
    """The columns (T, 2, A) of each factor but time and the populations, by their names."""
    grid = np.meshgrid(np.arange(1.0, n_years + 1), [0.0, 1.0], ages, indexing="ij")
    variables = {
        name: axis.ravel() for name, axis in zip(("elapsed", "sex", "age"), grid, strict=True)
    }
    found = {
        factor.text: factor_columns(factor, variables)
        for term in terms
        for factor in term.ordered
        if factor.variables <= variables.keys()
    }
    columns = {name: column for own in found.values() for name, column in own.items()}
    refuse_near_aliases({"the intercept": np.ones(grid[0].size), **columns})
    return {
        factor: {name: column.reshape(grid[0].shape) for name, column in own.items()}
        for factor, own in found.items()
    }


@dataclass(frozen=True)
class Block:
    """One population's part of a model."""

    population: int
    form: str
    names: list[str]  # the intercept first
    columns: np.ndarray  # (positions, T * 2 * A, parameters)


def blocks_of(
    structure: Structure,
    grids: Mapping[str, Mapping[str, np.ndarray]],
    timeline: Timeline,
    positions: np.ndarray,
    n_ages: int,
) -> list[Block]:
    """A block for each population that has terms, at each choice of break years."""
    periods = timeline.columns(structure.time, positions)[:, 1:, :, None, None].swapaxes(0, 1)
    factors = {**grids, TIME: dict(zip(timeline.names(structure.time), periods, strict=True))}
    ones = np.ones((len(positions), len(timeline.years), 2, n_ages))
    blocks = []
    for index, population in enumerate(POPULATIONS):
        own = sorted(
            (term for term in structure.terms if population in term.factors),
            key=lambda term: len(term.factors) > 1,
        )
        columns = {}
        for term in own:
            parts = [factors[part.text].items() for part in term.ordered if part.text != population]
            for choice in product(*parts):
                column = ones
                for _, values in choice:
                    column = column * values
                columns[":".join([population, *(name for name, _ in choice)])] = column
        if columns:
            named = (
                str(term) for term in structure.terms if str(term).startswith(f"{population}.")
            )
            stacked = np.stack(list(columns.values()), axis=-1).reshape(len(ones), -1, len(columns))
            blocks.append(Block(index, _NAMING[next(named)], list(columns), stacked))
    return blocks
