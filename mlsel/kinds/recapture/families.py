"""Structures with no groups or breaks have one fit each, so they are fitted many at a time.

A family's envelope has every column of its members, and each member is a choice among those. The
envelope's cells, chain, slopes and Hessian are worked out once, and serve them all.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mlsel import limits
from mlsel.fitting.envelope import Envelope
from mlsel.fitting.protocol import Members
from mlsel.formulas.orthonormal import orthonormal_basis
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import GROUP, TIME, Term
from mlsel.formulas.time_forms import BREAKS, FORMS
from mlsel.space.space import NO_TIME, Space

from . import kernel
from .chains import Chains
from .designs import Designer, Store, variables_of
from .objective import MarkObjective, estimable, near_an_edge, sketched
from .paths import CHOICES, SURVIVAL

_MANY_VALUES = 25  # of a covariate, which then multiplies the cells of a rate that holds it
_WIDEST = 250  # columns of an envelope; beyond that, its members are quicker by themselves
_WELL_CONDITIONED = 1e10  # of squared slopes, so far short of what counts as redundant
Key = tuple[frozenset[str], ...]  # the variables that each rate may hold


def part_of(structure: Structure, rate: str) -> Structure:
    own = structure.of(rate * (rate != SURVIVAL))
    return own.with_routes() if rate in CHOICES else own


class _Formula(NamedTuple):
    """One rate's part of a structure."""

    variables: frozenset[str]
    columns: list[int]  # their numbers among all that the rate can have
    labels: list[str]


class _Catalogue:
    """All that one rate can have in a family."""

    def __init__(self, designer: Designer, space: Space) -> None:
        self.designer, self.name = designer, designer.rate.name
        self.terms = part_of(Structure(space.terms), self.name).terms
        self.variables = variables_of(Structure(self.terms)) - {GROUP}
        forms = {term.form for term in space.terms if term.rate == self.name}
        if self.name == SURVIVAL:
            forms = {FORMS[form] for form in np.unique(space.forms) if form != NO_TIME}
        # With annual columns first, it is plain that the smoother ones only repeat them.
        self.forms = sorted(
            (form for form in forms if form and form not in BREAKS),
            key=lambda form: (form != "annual", form),
        )
        keys = (key for own in self.within(self.variables) for key in designer.keyed(own))
        self.number = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        self._formulas = Store()

    def within(self, variables: frozenset[str]) -> list[Structure]:
        """The fullest formula of those variables: without time, and then in each form of it."""
        terms = tuple(term for term in self.terms if term.variables <= variables)
        timed = [Structure(terms, form) for form in self.forms if TIME in variables]
        return [Structure(terms).without(TIME), *timed]

    def formula(self, structure: Structure) -> _Formula:
        rate = self.name * (self.name != SURVIVAL)
        terms = tuple(term for term in structure.terms if term.rate == rate)
        key = terms, None if rate else structure.time
        return self._formulas.get(key, partial(self._formula, *key), lambda own: len(own.columns))

    def _formula(self, terms: tuple[Term, ...], time: str | None) -> _Formula:
        part = part_of(Structure(terms, time), self.name)
        columns = self.designer.keyed(part)
        labels = [self.designer.rate.prefix + column.name for column in columns.values()]
        return _Formula(variables_of(part), [self.number[key] for key in columns], labels)


class Families:
    def __init__(self, chains: Chains, designers: Mapping[str, Designer], space: Space) -> None:
        self.chains, self._store = chains, Store()
        self.catalogues = [_Catalogue(designer, space) for designer in designers.values()]
        tracks = chains.tracks
        self.costly = {n for n in tracks.covariates if tracks.traits[n].nunique() > _MANY_VALUES}
        # Formulas that are listed one by one can have a far larger union than any of them.
        self.is_small = sum(len(own.number) for own in self.catalogues) <= _WIDEST and all(
            len(own.designer.rate.rows) * len({parts for parts, _ in own.number})
            <= limits.DESIGN_CELLS
            for own in self.catalogues
        )

    def key(self, structure: Structure) -> Key | None:
        """A trait that parts the tracks for one rate costs little more in the others."""
        if structure.grouped or structure.dating in BREAKS or not self.is_small:
            return None
        held = [own.formula(structure).variables for own in self.catalogues]
        cheap = frozenset().union(*held) - self.costly - {TIME}
        return tuple(
            (own | cheap | ({TIME} if own.isdisjoint(self.costly) else own)) & catalogue.variables
            for own, catalogue in zip(held, self.catalogues, strict=True)
        )

    def members(self, structures: Sequence[Structure]) -> "MarkMembers":
        key = self.key(structures[0])
        assert key is not None
        family = self._store.get(key, partial(_Family, self, key), lambda own: own.size)
        formulas = [[own.formula(structure) for own in self.catalogues] for structure in structures]
        labels = [[label for own in row for label in own.labels] for row in formulas]
        columns = np.full((len(labels), max(map(len, labels))), kernel.ABSENT)
        for into, row in zip(columns, formulas, strict=True):
            found = [
                at[c] for at, own in zip(family.position, row, strict=True) for c in own.columns
            ]
            into[: len(found)] = found
        return MarkMembers(family, columns, labels)


class _Family:
    def __init__(self, of: Families, key: Key) -> None:
        designs, keys, chains = {}, {}, of.chains
        for own, variables in zip(of.catalogues, key, strict=True):
            designs[own.name], keys[own.name] = own.designer.union(own.within(variables))
        pooled = np.zeros((1, len(chains.tracks.design.areas)), dtype=np.int64)
        self.whole = whole = MarkObjective(chains, {}, designs, pooled, np.zeros(1, dtype=np.int64))
        # For each rate, from the numbers of its columns to their places in the envelope.
        self.position = [
            {own.number[k]: int(at) for k, at in zip(keys[n], whole.positions[n], strict=True)}
            for own, n in zip(of.catalogues, designs, strict=True)
        ]
        self.envelope = Envelope(whole, whole.gram[0])
        few = whole.layout(tier=0 if chains.has_many_tracks else 1)
        problem = few.problem(designs, whole.positions, whole.design)
        self.slopes = sketched(problem, whole.start()[None])[0]
        self.probed = whole.probed(0)
        self.size = whole.compiled.work.size + 6 * self.slopes.size


class MarkMembers(Members):
    def __init__(self, family: _Family, columns: np.ndarray, labels: list[list[str]]) -> None:
        """``columns`` (n, P) are places in the envelope, and then ABSENT."""
        self.family, self.columns, self.labels = family, columns, labels
        self.names, self.design = max(labels, key=len), np.arange(len(columns))
        self.widths = (columns != kernel.ABSENT).sum(axis=1)
        self.basis, self.plain = family.envelope.bases(columns), family.envelope.plain(columns)
        self.compiled = self._problem(self.design)

    def _problem(self, which: np.ndarray, tier: int | None = None) -> kernel.Problem:
        whole, columns = self.family.whole, self.columns[which]
        parameter = np.full((len(which), len(whole.names)), kernel.ABSENT)
        row, own = np.nonzero(columns != kernel.ABSENT)
        parameter[row, columns[row, own]] = own
        positions = {name: parameter.take(at, axis=1) for name, at in whole.positions.items()}
        return whole.layout(tier).problem(whole.designs, positions, np.arange(len(which)))

    def first_guesses(self) -> tuple[np.ndarray, np.ndarray]:
        return self.family.envelope.first_guesses(self.columns, self.basis)

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        return near_an_edge(self.compiled, which, params)

    def span(self, which: int) -> np.ndarray:
        products = self.family.probed[:, self.columns[which]] @ self.basis[which]
        return np.asarray(np.square(products).sum(axis=1))

    @cached_property
    def rank(self) -> np.ndarray:
        """A rank that is full at any one point is full. The plain start is a point of most."""
        whole, ranks = self.family.whole, self.basis.any(axis=1).sum(axis=1)
        slopes = self.family.slopes.T[self.columns].transpose(0, 2, 1) @ self.basis
        inverse_root = orthonormal_basis(slopes.transpose(0, 2, 1) @ slopes)
        condition = np.square(slopes).sum(axis=(1, 2)) * np.square(inverse_root).sum(axis=(1, 2))
        full = (inverse_root.any(axis=1).sum(axis=1) == ranks) & (condition < _WELL_CONDITIONED)
        full &= np.count_nonzero(self.plain, axis=1) == np.count_nonzero(whole.start())
        if len(rest := np.flatnonzero(~full)):
            problem = partial(self._problem, rest)
            ranks[rest] = estimable(whole.chains, problem, self.plain[rest], self.basis[rest])[1]
        return np.asarray(ranks)
