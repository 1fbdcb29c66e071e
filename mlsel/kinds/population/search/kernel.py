"""Generalised least squares for every grouping of a formula, with a year prior in each lane.

Columns are the constant, then the formula's p ungrouped ones, then its m for a group. The
ungrouped are eliminated once, and then one group at each node of the groupings' tree.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, inline, kernel
from mlsel.compiled.lanes import (
    WIDTH,
    Lanes,
    across,
    aligned_zeros,
    broadcast,
    exp,
    greatest,
    if_less,
    log,
)
from mlsel.compiled.views import as_lanes, in_blocks, view

_ALIASED = 1e-11  # of a column's information: with less of its own, it repeats earlier columns


class Task(NamedTuple):
    """For one level. A unit's areas are never parted. The first unit is in group 0."""

    blocks: np.ndarray  # (positions, 1 + p, 1, 1 + p + m) of all the areas together
    border: np.ndarray  # (positions, 1 + p, 1, S)
    unit_blocks: np.ndarray  # (positions, m, the other units, 1 + p + m)
    unit_border: np.ndarray  # (positions, m, the other units, S)
    year_roots: np.ndarray  # (T, T, WIDTH) of the border's last rows
    offset: np.ndarray  # (1, WIDTH)
    depth: np.ndarray  # this and the next two are the tree's
    width: np.ndarray
    target: np.ndarray
    restricted: bool  # whether the coefficients are integrated out, as in REML
    loglik: np.ndarray  # (positions, nodes, WIDTH) the result, with the offset
    rank: np.ndarray  # (positions, nodes)


class Room(NamedTuple):
    """For each depth. Columns are those to eliminate, each kept unit's, and the constant."""

    matrices: np.ndarray  # (depths, n, n, WIDTH)
    floors: np.ndarray  # (depths, n) below these, a pivot is rounding
    sums: np.ndarray  # (depths, 2, WIDTH) the rank and the log determinant so far
    kept: np.ndarray  # (depths,) units
    border: np.ndarray  # (n, S) with S rounded up, so that a column is whole lanes
    years: np.ndarray  # (n, T, WIDTH) the years' part of it, times their root
    scaled: np.ndarray  # (n, WIDTH)

    @classmethod
    def of(cls, task: Task) -> "Room":
        _, m, units, shared = task.unit_border.shape
        n, depths = task.blocks.shape[1] + units * m, int(task.depth.max()) + 1
        return cls(
            aligned_zeros(depths, n, n | 1, WIDTH),  # with an even width, rows share cache sets
            np.zeros((depths, n)),
            aligned_zeros(depths, 2, WIDTH),
            np.zeros(depths, dtype=np.int64),
            aligned_zeros(n, -(-shared // WIDTH) * WIDTH),
            aligned_zeros(n, len(task.year_roots), WIDTH),
            aligned_zeros(n, WIDTH),
        )


@inline
def _place(column: int, n: int) -> int:
    return column - 1 if column else n - 1


@kernel
def _assemble(task: Any, room: Any, position: int) -> None:
    """The lower triangle of the information on every unit's columns."""
    whole, border, floor = as_lanes(room.matrices)[0], room.border, room.floors[0]
    roots, years, shared = as_lanes(task.year_roots), as_lanes(room.years), task.border.shape[3]
    n, p, m = len(whole), task.blocks.shape[1] - 1, task.unit_blocks.shape[1]
    for a in range(1 + p):
        i, block, own = _place(a, n), task.blocks[position, a, 0], task.border[position, a, 0]
        floor[i] = _ALIASED * block[a]
        for s in range(shared):
            border[i, s] = own[s]
        for b in range(1 + p):
            whole[i, _place(b, n)] = broadcast(block[b])
    for unit in range(task.unit_blocks.shape[2]):
        start = p + unit * m
        for a in range(m):
            i, block = start + a, task.unit_blocks[position, a, unit]
            own, floor[i] = task.unit_border[position, a, unit], _ALIASED * block[1 + p + a]
            for s in range(shared):
                border[i, s] = own[s]
            whole[n - 1, i] = broadcast(block[0])
            for j in range(start):
                whole[i, j] = broadcast(block[1 + j] if j < p else 0.0)
            for b in range(a + 1):
                whole[i, start + b] = broadcast(block[1 + p + b])
    first, blocks = shared - len(roots), in_blocks(border)
    for i in range(n):
        for t in range(len(roots)):
            total = broadcast(0.0)
            for u in range(len(roots)):
                total += roots[t, u] * border[i, first + u]
            years[i, t] = total
        for s in range(first, shared):
            border[i, s] = 0.0
        # Two at a time, to load less.
        for j in range(0, i + 1, 2):
            k = min(j + 1, i)
            common = total = next_common = next_total = broadcast(0.0)
            for s in range(blocks.shape[1]):
                common += blocks[i, s] * blocks[j, s]
                next_common += blocks[i, s] * blocks[k, s]
            for t in range(len(roots)):
                total += years[i, t] * years[j, t]
                next_total += years[i, t] * years[k, t]
            whole[i, j] -= total + across(common)
            if j < i:
                whole[i, k] -= next_total + across(next_common)


@inline
def _log_determinant(matrix: Any, floor: Any, count: int) -> Lanes:
    """Of the columns that were eliminated."""
    total = broadcast(0.0)
    for k in range(count):
        total += log(if_less(floor[k], matrix[k, k], matrix[k, k], 1.0))
    return total


@inline
def _eliminate(matrix: Any, floor: Any, scaled: Any, count: int, size: int) -> Lanes:
    """Maximise over the first ``count`` columns of a lower triangle, and give their rank."""
    rank = broadcast(0.0)
    for k in range(count):
        pivot = matrix[k, k]
        rank += if_less(floor[k], pivot, 1.0, 0.0)
        inverse = if_less(floor[k], pivot, 1.0 / pivot, 0.0)
        for i in range(k + 1, size):
            row = matrix[i]
            own = row[k]
            scaled[i] = own * inverse
            for j in range(k + 1, i + 1):
                row[j] -= own * scaled[j]
    return rank


@inline
def _merge(room: Any, depth: int, target: Any, lead: int, m: int, last: int) -> None:
    """Sum the parent's blocks, which start at ``lead``. The constant goes to row ``last``."""
    matrices, units = as_lanes(room.matrices), room.kept[depth - 1]
    parent, merged = matrices[depth - 1], matrices[depth]
    floor, parent_floor, constant = room.floors[depth], room.floors[depth - 1], lead + units * m
    for i in range(last + 1):
        floor[i], row = 0.0, merged[i]
        for j in range(i + 1):
            row[j] = broadcast(0.0)
    merged[last, last] = parent[constant, constant]
    for unit in range(units):
        if target[unit] < 0:
            continue
        source, place = lead + unit * m, target[unit] * m
        for a in range(m):
            floor[place + a] += parent_floor[source + a]
            merged[last, place + a] += parent[constant, source + a]
        for other in range(units):
            if 0 <= target[other] <= target[unit]:
                across_source, across_place = lead + other * m, target[other] * m
                for a in range(m):
                    taken, into = parent[source + a], merged[place + a]
                    for b in range(m if across_place < place else a + 1):
                        into[across_place + b] += taken[across_source + b]


@EntryPoint
def solve_groupings(given: Task, scratch: Room) -> None:
    task, room = view(given), view(scratch)
    matrices, sums, scaled = as_lanes(room.matrices), as_lanes(room.sums), as_lanes(room.scaled)
    loglik, offset = as_lanes(task.loglik), as_lanes(task.offset)[0]
    p, m = task.blocks.shape[1] - 1, task.unit_blocks.shape[1]
    for position in range(len(task.blocks)):
        _assemble(task, room, position)
        for node in range(len(task.depth)):
            depth, count = task.depth[node], m if node else p
            last = count + task.width[node] * m
            rank = determinant = broadcast(0.0)
            if node:
                _merge(room, depth, task.target[node], p if depth == 1 else m, m, last)
                rank, determinant = sums[depth - 1, 0], sums[depth - 1, 1]
            matrix, floor = matrices[depth], room.floors[depth]
            rank += _eliminate(matrix, floor, scaled, count, last + 1)
            if task.restricted:
                determinant += _log_determinant(matrix, floor, count)
            sums[depth, 0], sums[depth, 1], room.kept[depth] = rank, determinant, task.width[node]
            loglik[position, node] = offset - (matrix[last, last] + determinant) * 0.5
            task.rank[position, node] = across(rank) / WIDTH
            for i in range(count, last):
                for j in range(count, i):
                    matrix[j, i] = matrix[i, j]


@EntryPoint
def sum_over_points(by_point: np.ndarray, summed: np.ndarray) -> None:
    """(fits,) the log of the summed likelihoods (levels, fits, WIDTH)."""
    loglik = as_lanes(view(by_point))
    for fit in range(len(summed)):
        highest = loglik[0, fit]
        for level in range(1, len(loglik)):
            highest = if_less(highest, loglik[level, fit], loglik[level, fit], highest)
        top, total = greatest(highest), broadcast(0.0)
        for level in range(len(loglik)):
            behind = loglik[level, fit] - top
            total += if_less(behind, -600.0, 0.0, exp(behind))
        summed[fit] = top + np.log(across(total))
