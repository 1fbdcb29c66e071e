"""A trellis, fitted to the cells of one model. Many models share their cells, so each is kept."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros

from . import kernel
from .designs import Cells, Design, Store
from .paths import CHOICES
from .tracks import CERTAIN, IMPOSSIBLE, Tracks
from .trellis import Trellis, of_any_find, of_the_data

_FIRST_BLOCK = 1


@dataclass(frozen=True)
class Layout:
    chain: kernel.Chain
    blocks: Mapping[str, np.ndarray]  # of each rate, that it needs

    def problem(
        self,
        designs: Mapping[str, Design],
        positions: Mapping[str, np.ndarray],
        of_model: np.ndarray,
    ) -> kernel.Problem:
        """With scratch of its own, since threads may share a layout."""
        parts, first = [], _FIRST_BLOCK
        for name, design in designs.items():
            parts.append(design.part(first, self.blocks[name], positions[name]))
            first += 2 * len(design.packed.own)
        work = aligned_zeros(kernel.WORK_ROWS, len(self.chain.counts))
        nodes = aligned_zeros(2, self.chain.n_nodes)
        entered = aligned_zeros(len(self.chain.weight))
        work[kernel.CHANCES, CERTAIN] = nodes[0, 0] = 1
        spare = parts[:1] * (kernel.PARTS - len(parts))
        return kernel.Problem._make(
            [*parts, *spare, len(parts), of_model, self.chain, work, nodes, entered]
        )


class Chains:
    def __init__(self, tracks: Tracks) -> None:
        self.tracks, self.of_the_data, self._store = tracks, of_the_data(tracks), Store()

    @cached_property
    def has_many_tracks(self) -> bool:
        """Whether it pays to try a few of them first."""
        return bool((self.tracks.tier > 0).mean() > 0.5)

    def layout(self, cells: Mapping[str, Cells], tier: int | None = None) -> Layout:
        """Of the data or, for a tier of the tracks, of every way in which they could be found."""
        return self._store.get(
            (tier, *(own.variables for own in cells.values())),
            lambda: self._layout(cells, tier),
            lambda own: own.chain.edges.size // 2 + len(own.chain.counts),
        )

    def _trellis(self, tier: int | None, traits: tuple[str, ...] | None = None) -> Trellis:
        def make() -> Trellis:
            if traits is not None:
                return self._trellis(tier).merged(self.tracks.merged(traits))
            return self.of_the_data if tier is None else of_any_find(self.tracks, tier)

        return self._store.get(("trellis", tier, traits), make, lambda own: 6 * len(own.node))

    def _layout(self, cells: Mapping[str, Cells], tier: int | None) -> Layout:
        variables = {name for own in cells.values() for name in own.parting}
        trellis = self._trellis(tier, self.tracks.telling_apart(variables))
        used = trellis.counts > 0
        used[trellis.factors] = True
        chance_of, first, choices = np.arange(self.tracks.n_factors), WIDTH * _FIRST_BLOCK, []
        width = max((self.tracks.acting[n].phase.width for n in cells if n in CHOICES), default=1)
        blocks = {}
        for name, own in cells.items():
            acting, yes = self.tracks.acting[name], first + own.of_row + own.of_row // WIDTH * WIDTH
            factors = slice(acting.first, acting.stop)
            needed = np.asarray(used[factors].reshape(-1, acting.phase.width).any(axis=1))
            row, arc = acting.routes
            if name in CHOICES:
                odds = np.full((len(needed), width), IMPOSSIBLE)
                odds[:, 0], odds[row, acting.phase.outcome[arc]] = CERTAIN, yes
                choices.append((acting, needed, *_distinct(odds[needed])))
            else:
                chance_of[factors] = (yes[:, None] + [0, WIDTH]).ravel()
            touched = np.bincount(own.of_row[needed[row] | (tier is None)] // WIDTH)
            blocks[name], first = np.flatnonzero(touched), first + 2 * own.size
        routes = first
        for acting, needed, odds, choice in choices:
            chances = chance_of[acting.first : acting.stop].reshape(-1, acting.phase.width)
            chances[:] = IMPOSSIBLE
            chances[needed] = first + choice[:, None] * width + np.arange(acting.phase.width)
            first += odds.size
        edges = np.column_stack([trellis.node, trellis.to, *chance_of[trellis.factors]])
        entries = np.flatnonzero(trellis.weight)
        chain = kernel.Chain(
            trellis.terminals,
            edges.astype(np.int32),
            len(trellis.weight) + -len(trellis.weight) % WIDTH,
            entries,
            np.pad(trellis.weight[entries], (0, -len(entries) % WIDTH)),
            np.bincount(chance_of[used], trellis.counts[used], first + -first % WIDTH),
            np.vstack([np.zeros((0, width), dtype=np.int64), *(own[2] for own in choices)]),
            routes,
        )
        return Layout(chain, blocks)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique`` along the first axis, which is many times as slow."""
    number = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T[1:]:
        example, number = np.unique(number * (column.max(initial=0) + 1) + column, True, True)[1:]
    return rows[example], number
