"""One formula's likelihoods, by grouping, break position and point of the SDs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros
from mlsel.formulas.orthonormal import orthonormal_basis
from mlsel.formulas.structure import Structure
from mlsel.kinds.population.model.formulas import joined_columns

from .kernel import Room, Task, solve_groupings, sum_over_points
from .marginal import Level, Marginal
from .tree import tree_of

_FITS_AT_ONCE = 16_384
_NUMBERS_AT_ONCE = 1_000_000  # of the columns at several break positions
_MOST_COLUMNS = 700  # of all units; with more, groupings are solved a few at a time


def _side_by_side(own: np.ndarray, p: int, others: np.ndarray, grouped: np.ndarray) -> np.ndarray:
    """Survival's columns and the other rates', with the p ungrouped ones of both first."""
    height, width = own.shape[2:]
    both = np.zeros((*others.shape[:2], height + others.shape[2], width + len(grouped)))
    both[..., :height, :width], both[..., height:, width:] = own, others
    later = np.append(np.arange(width) >= p - (~grouped).sum(), grouped)
    return both[..., np.argsort(later, kind="stable")]


class Solutions(NamedTuple):
    """The normal posteriors of the coefficients of k fits."""

    columns: np.ndarray
    takes: np.ndarray
    groupings: np.ndarray
    # (k, 1 + width, 1 + width), led by the constant: the mean, and then an upper triangular root
    # of the covariance. A column that a fit lacks, or that is aliased, is 0.
    coefficients: np.ndarray

    def values(self, fits: np.ndarray | slice, wanted: slice) -> np.ndarray:
        """(areas, F, fits, wanted) the formula's values for some of those columns."""
        by_area = self.takes[self.groupings[fits]] @ self.coefficients[fits, None, :, wanted]
        return np.moveaxis(self.columns[fits] @ by_area, 0, 2)

    def by_unit(self, fit: int) -> tuple[np.ndarray, np.ndarray]:
        """One fit's values (units, F, columns) of its own columns; and each area's unit."""
        grouping, own = self.groupings[fit], self.coefficients[fit]
        apart = self.columns.shape[1] > 1
        groups = grouping if apart else np.arange(grouping.max() + 1)
        values = self.columns[fit] @ (self.takes[groups] @ own[:, own.any(axis=0)])
        return values, np.arange(len(grouping)) if apart else grouping

    @property
    def log_volumes(self) -> np.ndarray:
        diagonal = np.diagonal(self.coefficients, axis1=1, axis2=2)[:, 1:]
        return np.asarray(np.log(np.where(diagonal > 0, diagonal, 1)).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Scores:
    marginal: Marginal
    structure: Structure
    groupings: np.ndarray  # (groupings, areas)
    breaks: np.ndarray  # (positions, breaks)

    def on(self, marginal: Marginal) -> "Scores":
        other = replace(self, marginal=marginal)
        vars(other).update(_design=self._design, _rows=self._rows, _units=self._units)
        return other

    @cached_property
    def _design(self) -> tuple[np.ndarray, int]:
        """Columns (positions, areas or 1, F, 1 + p + m) as the kernel takes them, and p."""
        data, model, structure = self.marginal.data, self.marginal.quadratic.model, self.structure
        # With every area in the second group, each has all the columns that it can ever have.
        second = np.full((len(self.breaks), self.groupings.shape[1]), int(structure.grouped))
        design = data.design(structure, second, self.breaks)
        rows = design.columns.rows[design.models.design][:, design.columns.row]
        rows = rows[:, :, np.unique(design.models.unit[0])]
        raw = model.survival_formula.placed(np.moveaxis(rows, 2, 1), design.profiles)
        p = data.width(structure, 1) - len(data.extras)
        if rates := list(model.formulas.values()):
            apart = raw.shape[1] > 1 or any(rate.differs_by_area(structure) for rate in rates)
            others = joined_columns(rates, structure, second, self.breaks)
            raw = _side_by_side(raw, p, others.values[:, : None if apart else 1], others.grouped)
        columns = np.zeros((*raw.shape[:2], 1 + raw.shape[2], 1 + raw.shape[3]))
        columns[..., 0, 0] = 1
        for own in (slice(0, p), slice(p, raw.shape[3])):
            if own.stop > own.start:  # raw powers of age are too nearly aliased to solve for
                basis = orthonormal_basis((raw[..., own].mT @ raw[..., own]).sum(axis=1))
                columns[..., 1:, 1:][..., own] = raw[..., own] @ basis[:, None]
        return columns, p

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's group in each grouping, and its areas (units, areas).

        In place of the first unit's stand all the areas, which the ungrouped columns cover.
        """
        first: dict[bytes, int] = {}
        leader = [
            first.setdefault(own.tobytes(), area) for area, own in enumerate(self.groupings.T)
        ]
        leaders = np.unique(leader)
        member = (leaders[:, None] == leader) | (leaders[:, None] == 0)
        return np.ascontiguousarray(self.groupings[:, leaders]), member * 1.0

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """The ungrouped columns and then the grouped, each (positions, areas or 1, them, F)."""
        columns, p = self._design
        return [np.ascontiguousarray(own) for own in np.split(columns.mT, [1 + p], axis=2)]

    def _by_unit(self, level: Level, positions: np.ndarray | slice) -> list[np.ndarray]:
        """The blocks and the borders of a ``Task``."""
        columns, member, found = self._design[0][positions], self._units[1], []
        count, areas, size, width = columns.shape
        for part, units in enumerate((member[:1], member[1:])):
            rows = self._rows[part][positions]
            if areas > 1:
                by_area = rows @ level.rows.mT
                halves = by_area[..., :size] @ columns, by_area[..., size:]
                found += [units @ own.swapaxes(1, 2) for own in halves]
                continue
            # Where areas share their columns, one large product serves every unit and position.
            blocks, border = level.by_unit(member)[2 * part :][:2]
            shape, rows = (count, len(rows[0, 0]), len(units)), rows.reshape(-1, size)
            blocks = (rows @ blocks.reshape(size, -1)).reshape(count, -1, size) @ columns[:, 0]
            border = (rows @ border.reshape(size, -1)).reshape(*shape, border.shape[2])
            found += [blocks.reshape(*shape, width), border]
        return found

    def _by_node(self, restricted: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As ``by_point``, for the nodes of the groupings' tree; and each grouping's node."""
        (columns, p), groups, levels = self._design, self._units[0], self.marginal.levels
        if len(groups) > 1 and groups.shape[1] * (columns.shape[3] - 1 - p) > _MOST_COLUMNS:
            halves = [
                replace(self, groupings=half).by_point(restricted)
                for half in np.array_split(self.groupings, 2)
            ]
            logliks, ranks = zip(*halves, strict=True)
            return np.concatenate(logliks, axis=2), np.hstack(ranks), np.arange(len(groups))
        tree = tree_of(groups)
        loglik = aligned_zeros(len(levels), len(self.breaks), len(tree.depth), WIDTH)
        rank, room = np.zeros(loglik.shape[1:3]), None
        for level, found in zip(levels, loglik, strict=True):
            blocks, border, unit_blocks, unit_border = self._by_unit(level, slice(None))
            task = Task(
                blocks,
                border,
                unit_blocks,
                unit_border,
                level.year_lanes,
                level.offset[None],
                tree.depth,
                tree.width,
                tree.target,
                restricted,
                found,
                rank,
            )
            solve_groupings(task, room := room or Room.of(task))
        return loglik, rank.round().astype(np.int64), tree.node_of

    def by_point(self, restricted: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods with the prior (levels, positions, groupings, WIDTH), and ranks."""
        loglik, rank, nodes = self._by_node(restricted)
        return loglik[:, :, nodes], rank[:, nodes]

    def _parts(self) -> Iterator["Scores"]:
        data, parameters = self.marginal.data, self.marginal.parameters
        numbers = parameters.areas * parameters.formula.stop * data.width(self.structure, 2)
        step = max(1, min(_FITS_AT_ONCE // len(self.groupings), _NUMBERS_AT_ONCE // numbers))
        for first in range(0, len(self.breaks), step):
            part = replace(self, breaks=self.breaks[first : first + step])
            vars(part)["_units"] = self._units
            yield part

    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """(groupings, positions) log-likelihoods, summed over the points, and ranks."""
        logliks, ranks = [], []
        for by_point, rank, nodes in (part._by_node(False) for part in self._parts()):
            summed = np.empty(rank.size)
            sum_over_points(
                np.ascontiguousarray(by_point).reshape(len(by_point), -1, WIDTH), summed
            )
            logliks.append(summed.reshape(rank.shape)[:, nodes])
            ranks.append(rank[:, nodes])
        return np.vstack(logliks).T, np.vstack(ranks).T

    def solved(
        self, level: Level, grouping: np.ndarray, position: np.ndarray, lane: np.ndarray
    ) -> "Solutions":
        """Of k fits, each in its lane."""
        (columns, p), groups = self._design, self._units[0][grouping]
        distinct, place = np.unique(position, return_inverse=True)
        blocks, border, unit_blocks, unit_border = (
            own[place] for own in self._by_unit(level, distinct)
        )
        m, n_groups = columns.shape[3] - 1 - p, groups.max() + 1
        width = 1 + p + m * (n_groups - 1)
        # For each group, which of the model's coefficients each of its columns takes.
        takes = np.zeros((n_groups, 1 + p + m, width))
        takes[:, : 1 + p, : 1 + p] = np.eye(1 + p)
        takes[1:, 1 + p :, 1 + p :] = np.eye(m * (n_groups - 1)).reshape(
            n_groups - 1, m, width - 1 - p
        )
        # For each fit, (m, the other units, width): the coefficients that those columns take.
        spread = takes[groups[:, 1:], 1 + p :].swapaxes(1, 2)
        flat = spread.reshape(len(groups), -1, width).mT
        own = (unit_blocks[..., 1 + p :].swapaxes(1, 2) @ spread.swapaxes(1, 2)).swapaxes(1, 2)
        own[..., : 1 + p] = unit_blocks[..., : 1 + p]
        information = flat @ own.reshape(flat.mT.shape)
        information[:, : 1 + p] = information[..., : 1 + p].mT
        information[:, : 1 + p, : 1 + p] = blocks[:, :, 0, : 1 + p]
        whole = flat @ unit_border.reshape(len(groups), -1, border.shape[3])
        whole[:, : 1 + p] = border[:, :, 0]
        whole = level.whitened(whole.mT, lane)
        information -= whole.mT @ whole
        root = orthonormal_basis(information[:, 1:, 1:])
        mean = root @ (root.mT @ information[:, 1:, :1])
        led = np.zeros(information.shape)
        led[:, 0, 0], led[:, 1:] = -1, np.concatenate([mean, root], axis=2)
        return Solutions(columns[position], takes, self.groupings[grouping], led)
