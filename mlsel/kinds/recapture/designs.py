"""A rate's formula, packed for the kernel. Rates recur in many models, so each piece is kept.

Rows that a formula cannot tell apart share a cell. So a model pays only for the variables that
it holds, and the cost of an individual covariate falls on no other model.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros
from mlsel.formulas.structure import Column, Structure
from mlsel.formulas.terms import GROUP, TIME

from .kernel import LINK_CODES, Part
from .rates import LENGTH, Rate
from .tracks import firsts, numbered

_KEPT_NUMBERS = 20_000_000  # roughly, of each store
_PROBES = 3
Value = TypeVar("Value")
ColumnKey = tuple[tuple[tuple[str, int], ...], str]  # its parts, and the name of its time column


class Store:
    """A cache that empties itself when it is full, or is sent to a worker."""

    def __init__(self) -> None:
        self.kept: dict[Hashable, Any] = {}
        self.size = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Store, ()

    def get(self, key: Hashable, make: Callable[[], Value], size: Callable[[Value], int]) -> Value:
        if (value := self.kept.get(key)) is None:
            value = make()
            if self.size > _KEPT_NUMBERS:
                self.kept, self.size = {}, 0
            self.kept[key], self.size = value, self.size + size(value) + 1000
        return value


class Cells:
    """A rate's rows, pooled by some variables, and padded so that a block has one place."""

    def __init__(self, of: "Designer", variables: frozenset[str]) -> None:
        rate, self.variables = of.rate, variables
        by_area = GROUP in variables or not variables.isdisjoint(rate.yearly)
        self.parting = variables | {"area"} if by_area else variables  # those that part its tracks
        area, year = rate.place_of(rate.rows)
        area, year = area * (GROUP in variables), year * (TIME in variables)
        examples, place = np.unique(year * len(rate.areas) + area, True, True)[1:]
        self.area, self.year = area[examples], year[examples]
        traits = sorted(variables - {TIME, GROUP}) + [LENGTH] * rate.is_timed
        cell = numbered(rate.rows[traits].assign(_=place))
        self.example = firsts(cell)
        place = place[self.example]
        # The lower tiers come first in each place, so that a sketch touches few blocks.
        tier = np.full(len(place), 2)
        np.minimum.at(tier, cell, rate.tracks.tier[rate.track])
        order, sizes = np.lexsort((tier, place)), np.bincount(place)
        blocks = -(-sizes // WIDTH)
        gaps = WIDTH * (np.cumsum(blocks) - blocks) - (np.cumsum(sizes) - sizes)
        self.slot = np.empty(len(place), dtype=np.int64)
        self.slot[order] = np.arange(len(place)) + gaps[place[order]]
        self.of_row, self.size = self.slot[cell], int(WIDTH * blocks.sum())
        self.place, self.starts = (
            np.repeat(np.arange(len(sizes)), blocks),
            np.cumsum(blocks) - blocks,
        )
        self.probes = self.pooled(of.probes)
        self.weights = np.bincount(self.of_row, minlength=self.size) / len(cell)
        self.lengths = aligned_zeros(self.size * rate.is_timed) + 1
        if rate.is_timed:
            self.lengths[self.slot] = rate.rows[LENGTH].to_numpy()[self.example]

    def pooled(self, by_row: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self.of_row, own, self.size) for own in by_row])


@dataclass(frozen=True)
class Packed:
    """A formula's own columns on its cells, with their sums in each place."""

    cells: Cells
    own: np.ndarray  # (blocks, own columns, WIDTH)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(k, own columns, places) of (k, cells) values times each column."""
        by_block = self.own @ values.reshape(len(values), -1, WIDTH).transpose(1, 2, 0)
        return np.add.reduceat(by_block, self.cells.starts).T

    @cached_property
    def squares(self) -> np.ndarray:
        return self.sums(self.flat * self.cells.weights)

    @cached_property
    def probes(self) -> np.ndarray:
        return self.sums(self.cells.probes)

    @property
    def flat(self) -> np.ndarray:
        return self.own.transpose(1, 0, 2).reshape(self.own.shape[1], -1)


@dataclass(frozen=True)
class Design:
    """One rate's part of several designs, which differ in their groupings and break years."""

    rate: Rate
    packed: Packed
    columns: list[Column]
    own_of: np.ndarray
    times: np.ndarray  # (designs, time columns, years)
    shared: np.ndarray  # (designs, columns, places)

    @cached_property
    def gram(self) -> np.ndarray:
        """(designs, columns, columns), as a mean over the rate's rows."""
        gram = np.zeros((len(self.shared), len(self.columns), len(self.columns)))
        for u, squares in enumerate(self.packed.squares):
            weighted = (self.shared * squares[self.own_of]).transpose(0, 2, 1)
            gram[:, self.own_of == u] = self.shared[:, self.own_of == u] @ weighted
        return gram

    def products(self, design: int, sums: np.ndarray) -> np.ndarray:
        """(k, columns) from ``Packed.sums``."""
        return np.asarray((sums[:, self.own_of] * self.shared[design]).sum(axis=2))

    def predictor(self, design: int, coefficients: np.ndarray) -> np.ndarray:
        """At each of the rate's rows."""
        cells, own = self.packed.cells, self.packed.own
        by_place = np.zeros((own.shape[1], self.shared.shape[2]))
        np.add.at(by_place, self.own_of, coefficients[:, None] * self.shared[design])
        return np.asarray((by_place.T[cells.place][:, None] @ own).ravel()[cells.of_row])

    def part(self, first: int, blocks: np.ndarray, parameter: np.ndarray) -> Part:
        cells, own = self.packed.cells, self.packed.own
        return Part(
            LINK_CODES[self.rate.link_name],
            first,
            blocks,
            own.reshape(len(own), -1),
            cells.place,
            cells.lengths,
            self.shared,
            self.own_of,
            np.atleast_2d(parameter),
            np.zeros((len(cells.starts), own.shape[1])),
        )


def variables_of(structure: Structure) -> frozenset[str]:
    return frozenset(name for term in structure.terms for name in term.variables)


@dataclass
class Designer:
    rate: Rate
    _store: Store = field(default_factory=Store)

    @cached_property
    def probes(self) -> np.ndarray:
        """Fixed noise at each row, by whose projection two designs are compared."""
        rows, rng = len(self.rate.rows), np.random.default_rng(list(self.rate.name.encode()))
        return rng.normal(size=(_PROBES, rows)) / np.sqrt(rows)

    def design(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Design:
        """``structure`` is this rate's part of a model."""
        key = structure, breaks.shape, groupings.tobytes(), breaks.tobytes()
        return self._store.get(
            key, lambda: self._design(structure, groupings, breaks), lambda own: 2 * own.shared.size
        )

    def _design(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Design:
        columns = structure.columns(self.rate.names(structure), groupings.max() + 1)
        times = self.rate.timeline.columns(structure.time, breaks)
        return self._of_columns(variables_of(structure), columns, times, groupings)

    def keyed(self, structure: Structure) -> dict[ColumnKey, Column]:
        """The columns of a formula with no groups or breaks, by keys that hold in every other."""

        def make() -> dict[ColumnKey, Column]:
            names = self.rate.names(structure)
            return {(c.parts, ["", *names[TIME]][c.time]): c for c in structure.columns(names, 1)}

        return self._store.get(("keyed", structure), make, len)

    def union(self, structures: Sequence[Structure]) -> tuple[Design, list[ColumnKey]]:
        """One design with every column of such formulas, and the key of each."""
        columns: dict[ColumnKey, Column] = {}
        times = np.zeros((1, 0, len(self.rate.timeline.years)))
        for structure in structures:
            for key, column in self.keyed(structure).items():
                columns.setdefault(key, replace(column, time=column.time + times.shape[1]))
            own = self.rate.timeline.columns(structure.time, np.zeros((1, 0), dtype=np.int64))
            times = np.concatenate([times, own], axis=1)
        variables = frozenset().union(*map(variables_of, structures))
        pooled = np.zeros((1, len(self.rate.areas)), dtype=np.int64)
        return self._of_columns(variables, list(columns.values()), times, pooled), list(columns)

    def _of_columns(
        self,
        variables: frozenset[str],
        columns: list[Column],
        times: np.ndarray,
        groupings: np.ndarray,
    ) -> Design:
        kinds = {column.parts: column for column in columns}
        packed = self._store.get(
            (variables, tuple(kinds)),
            lambda: self._packed(variables, list(kinds.values())),
            lambda own: own.own.size,
        )
        cells, own_of = packed.cells, np.array([[*kinds].index(c.parts) for c in columns])
        time, group = np.array([(c.time, c.group) for c in columns]).T
        member = (group[:, None] == 0) | (groupings[:, None, cells.area] == group[:, None])
        shared = np.ascontiguousarray(times[:, time][:, :, cells.year] * member)
        return Design(self.rate, packed, columns, own_of, times, shared)

    def _packed(self, variables: frozenset[str], columns: list[Column]) -> Packed:
        cells = self._store.get(
            variables, lambda: Cells(self, variables), lambda own: 8 * own.size + len(own.of_row)
        )
        factors, used = self.rate.factors, {key for c in columns for key, _ in c.parts}
        parts = {key: [own[cells.example] for own in factors.own[key]] for key in used}
        own = aligned_zeros(len(cells.place), len(columns), WIDTH)
        block, lane = np.divmod(cells.slot, WIDTH)
        own[block, :, lane] = factors.products(columns, parts, len(cells.slot)).T
        return Packed(cells, own)
