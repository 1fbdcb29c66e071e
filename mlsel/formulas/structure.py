"""A formula with its time form, and the columns that it makes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

from .terms import GROUP, TIME, Term, written_terms
from .time_forms import BREAKS

_ROUTE_MARGINS = (("from", "to"), ("to",), ("from",), ())


@dataclass(frozen=True)
class Column:
    name: str
    parts: tuple[tuple[str, int], ...]  # which column of each factor but time and group
    time: int  # which time column, from 1; 0 for none
    group: int  # which group's indicator, from 1; 0 for none

    def label(self, names: Mapping[str, Sequence[str]]) -> str:
        """Its name, whatever the order in which its factors were written."""
        return ":".join(names[factor][part] for factor, part in self.parts) or self.name


@dataclass(frozen=True)
class Structure:
    """A model, but for its grouping. Its time form, columns and width are those of survival."""

    terms: tuple[Term, ...]
    time: str | None = None
    name: str | None = None  # in place of the formula, for a named curve

    @cached_property
    def grouped(self) -> bool:
        return any(GROUP in term.factors for term in self.terms)

    @cached_property
    def dating(self) -> str | None:
        """The time form with the most breaks. A model's rates share their break years."""
        forms = [self.time, *(term.form for term in self.terms)]
        return max(forms, key=lambda form: BREAKS.get(form or "", 0))

    def of(self, rate: str) -> "Structure":
        """One rate's part, as a structure by itself. Survival's rate is blank."""
        own = [term for term in self.terms if term.rate == rate]
        form = next((term.form for term in own if term.form), None) if rate else self.time
        return Structure(tuple(dict.fromkeys(term.plain for term in own)), form, self.name)

    @property
    def written(self) -> list[str]:
        return [self.name] if self.name else written_terms(self.terms)

    @cached_property
    def formula(self) -> str:
        return " + ".join(self.written)

    def without(self, *factors: str) -> "Structure":
        terms = tuple(term for term in self.terms if term.plain.factors.isdisjoint(factors))
        timed = any(TIME in term.factors for term in terms)
        return Structure(terms, self.time if timed else None, self.name)

    def with_routes(self) -> "Structure":
        """So that from:to gives each route a value, a term with both brings its margins in them."""
        terms = [
            Term(tuple(factor for factor in term.ordered if factor.text not in dropped))
            for term in self.terms
            for dropped in (_ROUTE_MARGINS if {"from", "to"} <= _names(term) else [()])
        ]
        return Structure(tuple(dict.fromkeys(terms)), self.time, self.name)

    def width(self, names: Mapping[str, Sequence[str]], n_groups: int) -> int:
        sizes = {factor: len(columns) for factor, columns in names.items()} | {GROUP: n_groups - 1}
        return sum(prod(sizes[factor] for factor in t.factors) for t in self.terms if not t.rate)

    def columns(self, names: Mapping[str, Sequence[str]], n_groups: int) -> list[Column]:
        """All products of each term's factors' columns, whichever other terms are present.

        ``names`` has the column names of every factor but group. Each group's columns follow those
        of the groups before it, so a model with fewer groups uses the start of the list.
        """
        groups = [f"group[{chr(ord('A') + group)}]" for group in range(1, n_groups)]
        columns = [
            column
            for term in self.terms
            if not term.rate
            for column in _term_columns(term, {**names, GROUP: groups})
        ]
        return sorted(columns, key=lambda column: column.group)


def _names(term: Term) -> set[str]:
    return {factor.text for factor in term.ordered}


def _term_columns(term: Term, names: Mapping[str, Sequence[str]]) -> Iterable[Column]:
    factors = [factor.key for factor in term.ordered]
    for choice in product(*(range(len(names[factor])) for factor in factors)):
        parts = dict(zip(factors, choice, strict=True))
        name = ":".join(names[factor][part] for factor, part in parts.items()) or "(Intercept)"
        time, group = parts.pop(TIME, -1) + 1, parts.pop(GROUP, -1) + 1
        yield Column(name, tuple(sorted(parts.items())), time, group)
