"""The numbered models. Structures are listed, simplest first; their groupings are only counted."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb

import numpy as np

from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import GROUP, TIME, Term
from mlsel.formulas.time_forms import BREAKS, FORMS, Timeline, contains

from .groupings import Groupings, boundaries_of

NO_TIME = -1
_HELD_CODES = 5_000_000
Key = tuple[int, int]  # a structure's mask of terms, and its position in FORMS or NO_TIME


@dataclass(frozen=True, eq=False)
class Space:
    terms: tuple[Term, ...]
    masks: np.ndarray  # for each structure; bit i stands for terms[i]
    forms: np.ndarray  # for each structure
    timeline: Timeline
    areas: tuple[str, ...]
    groupings: Groupings
    max_k: int | None = None
    listed: bool = False  # whether the masks are a list, in place of all subsets
    named: bool = False  # whether each structure is one term, which names it
    aliases: Mapping[Key, Key] = field(default_factory=dict)  # removed duplicates, to those kept

    def bits(self, factor: str) -> int:
        return sum(1 << i for i, term in enumerate(self.terms) if factor in term.factors)

    def bits_with(self, *variables: str) -> int:
        """Of the terms that use any of these, in any function."""
        return sum(self.bit(term) for term in self.terms if term.variables.intersection(variables))

    def bit(self, term: Term) -> int:
        return 1 << self.terms.index(term) if term in self.terms else 0

    @cached_property
    def grouped(self) -> np.ndarray:
        return self.masks & self.bits(GROUP) != 0

    @cached_property
    def fits_each(self) -> np.ndarray:
        """For each structure, the break positions of one model."""
        counts = [comb(len(self.timeline.break_years), breaks) for breaks in range(3)]
        return np.array(counts)[self.n_breaks]

    @cached_property
    def size(self) -> int:
        return int((~self.grouped).sum()) + int(self.grouped.sum()) * self.groupings.size

    @cached_property
    def n_fits(self) -> int:
        pooled, parted = (int(self.fits_each[rows].sum()) for rows in (~self.grouped, self.grouped))
        return pooled + parted * self.groupings.size

    @cached_property
    def first(self) -> np.ndarray:
        """The number of each structure's first model, and last of all the size of the space."""
        each = self.groupings.size if self.grouped.any() else 1
        return np.concatenate([[0], np.cumsum(np.where(self.grouped, each, 1))])

    @cached_property
    def digest(self) -> str:
        """Differs between two spaces that number their models differently."""
        described = f"{[sorted(term.factors) for term in self.terms]}{self.timeline.break_years}"
        some = self.groupings.size if self.grouped.any() else 0
        sample = self.groupings.codes(np.arange(0, some, some // 100 + 1)) if some else ()
        arrays = b"".join(
            np.asarray(a, dtype="<i8").tobytes() for a in (self.masks, self.forms, [some], sample)
        )
        return hashlib.sha256(described.encode() + arrays).hexdigest()

    def key(self, index: int) -> Key:
        return int(self.masks[index]), int(self.forms[index])

    def structure(self, index: int) -> Structure:
        mask, form = self.key(index)
        terms = tuple(term for i, term in enumerate(self.terms) if mask >> i & 1)
        return Structure(
            terms, None if form == NO_TIME else FORMS[form], str(terms[0]) if self.named else None
        )

    def structure_of(self, numbers: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.first, numbers, side="right") - 1

    @cached_property
    def _all_codes(self) -> np.ndarray | None:
        """Decoded once, where many structures share them. The last row pools every area."""
        if self.grouped.sum() < 2 or self.groupings.size * len(self.areas) > _HELD_CODES:
            return None
        codes = self.groupings.codes(np.arange(self.groupings.size))
        return np.pad(codes, ((0, 1), (0, 0))).astype(np.int8)

    def distinct_codes(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some groupings (k, areas), and each model's row among them."""
        structures = self.structure_of(numbers)
        rows = np.where(self.grouped[structures], numbers - self.first[structures], -1)
        if len(numbers) > self.groupings.size / 8 and self._all_codes is not None:
            return self._all_codes, rows % len(self._all_codes)
        distinct, place = np.unique(rows, return_inverse=True)
        codes = np.zeros((len(distinct), len(self.areas)), dtype=np.int8)
        if (grouped := distinct >= 0).any():
            codes[grouped] = self.groupings.codes(distinct[grouped])
        return codes, place

    def codes(self, numbers: np.ndarray) -> np.ndarray:
        """Each model's grouping, (models, areas). With no group term, all areas are group 0."""
        codes, place = self.distinct_codes(numbers)
        return codes[place].astype(np.int64)

    def n_boundaries(self, numbers: np.ndarray) -> np.ndarray:
        codes, place = self.distinct_codes(numbers)
        return np.asarray(boundaries_of(codes).sum(axis=1)[place])

    def weight_by_boundary(self, numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
        codes, place = self.distinct_codes(numbers)
        return np.asarray(np.bincount(place, weights, len(codes)) @ boundaries_of(codes))

    @cached_property
    def n_breaks(self) -> np.ndarray:
        """For each structure."""
        found = np.array([*(BREAKS.get(form, 0) for form in FORMS), 0])[self.forms]
        for bit, term in enumerate(self.terms):
            if term.form in BREAKS:
                found = np.maximum(found, BREAKS[term.form] * (self.masks >> bit & 1))
        return found

    def by_structure(self, numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each structure among the models, with their positions in ``numbers``."""
        structures = self.structure_of(numbers)
        order = np.argsort(structures, kind="stable")
        found, starts = np.unique(structures[order], return_index=True)
        return zip(found.tolist(), np.split(order, starts[1:]), strict=False)

    def subset(self, kept: np.ndarray) -> "Space":
        return replace(self, masks=self.masks[kept], forms=self.forms[kept])

    @cached_property
    def _index(self) -> dict[Key, int]:
        index = {
            key: i
            for i, key in enumerate(zip(self.masks.tolist(), self.forms.tolist(), strict=True))
        }
        return index | {alias: index[kept] for alias, kept in self.aliases.items() if kept in index}

    @cached_property
    def _aliases_of(self) -> dict[Key, list[Key]]:
        found: dict[Key, list[Key]] = {}
        for alias, kept in self.aliases.items():
            found.setdefault(kept, []).append(alias)
        return found

    @cached_property
    def _timed(self) -> int:
        return self.bits(TIME)

    def parents(self, index: int) -> list[int]:
        """Structures nested in this one. Every other nested structure is nested in one of them."""
        own = self.key(index)
        keys = [
            key for twin in (own, *self._aliases_of.get(own, ())) for key in self._nested(*twin)
        ]
        return sorted({self._index[key] for key in keys if key in self._index} - {index})

    def nested_pairs(
        self, index: int, models: np.ndarray, coarser: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pairs: a position among models of one structure, and a model one step simpler than it."""
        groupings, parents = models - self.first[index], self.parents(index)
        rows = [np.tile(np.arange(len(models)), len(parents))]
        nested = [
            models[:0],
            *(self.first[parent] + groupings * self.grouped[parent] for parent in parents),
        ]
        if self.grouped[index]:
            finer, pooled = coarser or self.groupings.coarser(groupings)
            rows.append(finer)
            nested.append(self.first[index] + pooled)
        return np.concatenate(rows), np.concatenate(nested)

    def _nested(self, mask: int, form: int) -> Iterator[Key]:
        present = [i for i in range(len(self.terms)) if mask >> i & 1]
        smaller = (
            np.unique(self.masks[self.masks & ~mask == 0]).tolist()
            if self.listed
            else [mask & ~(1 << i) for i in present]
        )
        for fewer in smaller:
            yield fewer, form if fewer & self._timed else NO_TIME
        if form != NO_TIME:
            factors = {self.terms[i].factors for i in present}
            with_margins = all(own - {TIME} in factors for own in factors)
            for other, name in enumerate(FORMS):
                if contains(FORMS[form], name, with_margins):
                    yield mask, other
