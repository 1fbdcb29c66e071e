"""The paths, unrolled through time into a graph for the kernel.

A node's value is the chance of ending as some releases did, from one slot at one moment. It is a
sum over the node's edges, each of which is two factors times a later node's value. Releases that
end alike share their nodes. Where only one path is possible, it leaves no more than a count of
each factor, which is all that most animals that were found again need.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlsel.errors import InputError, quoted

from .readers.releases import AREA_FOUND, STATE_FOUND, STATE_LEFT
from .tracks import CERTAIN, IMPOSSIBLE, Tracks

NONE = -1


@dataclass(frozen=True)
class Trellis:
    """Edges are in order of their nodes, and each leads to an earlier node."""

    terminals: int  # the first nodes, whose values are given
    track: np.ndarray  # (nodes,)
    place: np.ndarray  # (nodes,) rising; the same for nodes that differ only in their track
    weight: np.ndarray  # (nodes,) the animals that start from each
    node: np.ndarray  # (edges,)
    to: np.ndarray
    factors: np.ndarray  # (2, edges)
    counts: np.ndarray  # (factors,)

    def only(self, nodes: np.ndarray, number: np.ndarray) -> "Trellis":
        """Those nodes, each of which stands for all that have its new ``number``."""
        kept = np.zeros(len(self.track), dtype=bool)
        kept[nodes] = True
        edges = np.flatnonzero(kept[self.node])
        edges = edges[np.argsort(number[self.node[edges]], kind="stable")]
        return replace(
            self,
            track=self.track[nodes],
            place=self.place[nodes],
            weight=np.bincount(number, self.weight, len(nodes)),
            node=number[self.node[edges]],
            to=number[self.to[edges]],
            factors=self.factors[:, edges],
        )

    def merged(self, tracks: np.ndarray) -> "Trellis":
        """For a model that cannot tell apart the tracks of one number."""
        keys = self.place * (tracks.max() + 1) + tracks[self.track]
        return self.only(*np.unique(keys, return_index=True, return_inverse=True)[1:])


def of_the_data(tracks: Tracks) -> Trellis:
    paths, last, endings = tracks.paths, tracks.releases["found by"].to_numpy(), tracks.endings
    kind = last * (paths.lost + 1) + endings
    example, goal = np.unique(kind * len(tracks.traits) + tracks.track, True, True)[1:]
    ending, last = endings[example], last[example]
    # A death may lie in any step of the interval in which it was found.
    interval = tracks.of_steps("occasion", tracks.track[example], last)

    def terminate(ahead: np.ndarray, goals: np.ndarray, step: int) -> None:
        never = ending[goals] == paths.lost
        due = tracks.of_steps("occasion", tracks.track[example[goals]], 0 * goals + step)
        due = never | (due == interval[goals])
        ahead[due, ending[goals[due]]] = 0
        ahead[never & (last[goals] == step), : paths.living] = 0

    releases = np.arange(len(goal))
    trellis, entry = _unrolled(tracks, releases, goal, kind[example], last, 1, terminate)
    if (entry == NONE).any():
        raise InputError(_ruled_out(tracks, int(entry.argmin())))
    return _pruned(replace(trellis, weight=np.bincount(entry, tracks.n, len(trellis.track))), True)


def of_any_find(tracks: Tracks, tier: int) -> Trellis:
    """For the tracks of a tier, with a terminal for each step and way of being found."""
    finds, releases = tracks.paths.finds, np.flatnonzero(tracks.tier[tracks.track] <= tier)
    track, goal = np.unique(tracks.track[releases], return_inverse=True)
    ways = finds.stop - finds.start

    def terminate(ahead: np.ndarray, goals: np.ndarray, step: int) -> None:
        interval = tracks.of_steps("occasion", track[goals], 0 * goals + step)
        opening = tracks.of_steps("occasion", track[goals], 0 * goals)
        ahead[:, finds] = (interval - opening)[:, None] * ways + np.arange(ways)

    last, terminals = tracks.last_step[track], tracks.n_steps * ways
    trellis, entry = _unrolled(tracks, releases, goal, 0 * track, last, terminals, terminate)
    weight = np.bincount(entry[entry != NONE], minlength=len(trellis.track)) * 1.0
    return _pruned(replace(trellis, weight=weight), False)


def _unrolled(
    tracks: Tracks,
    releases: np.ndarray,
    goal: np.ndarray,
    kind: np.ndarray,
    last: np.ndarray,
    terminals: int,
    terminate: Callable[[np.ndarray, np.ndarray, int], None],
) -> tuple[Trellis, np.ndarray]:
    """Backwards in time, from each goal: a track, and a ``kind`` of ending by its ``last`` step.

    With it comes the node from which each release starts.
    """
    paths, slots, kinds = tracks.paths, tracks.paths.lost + 1, int(kind.max()) + 1
    start, slot = tracks.first[releases], tracks.slot[releases]
    track, first = np.zeros_like(last), last.copy()
    track[goal] = tracks.track[releases]
    np.minimum.at(first, goal, start)
    of_slot, entry = np.full((len(last), slots), NONE), np.full(len(releases), NONE)
    nodes = [np.array([np.zeros(terminals, dtype=np.int64), np.arange(terminals)])]
    edges, count = list[np.ndarray](), terminals
    for step in reversed(range(tracks.n_steps)):
        goals = np.flatnonzero((first <= step) & (step <= last))
        ahead = of_slot[goals]
        ahead[:, paths.living :] = NONE
        terminate(ahead, goals, step)
        for phase in reversed(paths.phases):
            to, factor = ahead[:, phase.end], tracks.acting[phase.rate].factors[track[goals], step]
            ahead[:, phase.start] = NONE
            row, arc = np.nonzero(factor == CERTAIN)
            ahead[row, phase.start[arc]] = to[row, arc]
            row, arc = np.nonzero((to != NONE) & (factor > IMPOSSIBLE))
            new, node = np.unique(row * slots + phase.start[arc], return_inverse=True)
            ahead.flat[new], own = count + np.arange(len(new)), goals[new // slots]
            place = terminals + (len(edges) * kinds + kind[own]) * slots + new % slots
            nodes.append(np.array([track[own], place]))
            layer = np.array([count + node, to[row, arc], factor[row, arc]])
            edges.append(layer[:, np.argsort(node, kind="stable")])
            count += len(new)
        of_slot[goals], now = ahead, start == step
        entry[now] = of_slot[goal[now], slot[now]]
    (track, place), (node, to, factor) = np.hstack(nodes), np.hstack(edges)
    factors, counts = np.array([factor, 0 * factor + CERTAIN]), np.zeros(tracks.n_factors)
    return Trellis(terminals, track, place, np.zeros(count), node, to, factors, counts), entry


def _pruned(trellis: Trellis, counting: bool) -> Trellis:
    """An edge to a node with one way on takes that way too. Then only what is reached is kept."""
    node, count = trellis.node, len(trellis.track)
    one_way, edge_of = np.bincount(node, minlength=count) == 1, np.searchsorted(node, range(count))
    to, factors, fused = trellis.to.copy(), trellis.factors.copy(), one_way[trellis.to]
    onward = edge_of[trellis.to[fused]]
    to[fused], factors[1, fused] = trellis.to[onward], trellis.factors[0, onward]

    weight, counts = trellis.weight.copy(), trellis.counts.copy()
    needed, stop = np.arange(count) < trellis.terminals, len(node)
    farthest = np.maximum.accumulate(to)
    while stop:  # through runs of edges, none of which leads to another's node
        run = np.arange(np.searchsorted(node, farthest[stop - 1], "right"), stop)
        if counting:
            only = run[one_way[node[run]]]
            animals, weight[node[only]] = weight[node[only]], 0
            np.add.at(weight, to[only], animals)
            for factor in factors[:, only]:
                np.add.at(counts, factor, animals)
        needed[node[run]] |= weight[node[run]] > 0
        needed[to[run[needed[node[run]]]]], stop = True, run[0]
    weight[: trellis.terminals] = 0
    trellis = replace(trellis, to=to, factors=factors, weight=weight, counts=counts)
    return trellis.only(np.flatnonzero(needed), np.cumsum(needed) - 1)


def _ruled_out(tracks: Tracks, release: int) -> str:
    row = tracks.releases.iloc[release]

    def where(*names: str) -> str:
        labels = [row[name] for name in names[not tracks.design.follows_areas :] if name in row]
        return " and ".join(quoted(label) for label in labels if label)

    return (
        f"an animal that was in {where('area', STATE_LEFT)} at occasion {row['year']} was next "
        f"seen in {where(AREA_FOUND, STATE_FOUND)} at {row['next_year']}, which the study rules "
        "out. Correct its history, or add that change to `allowed`."
    )
