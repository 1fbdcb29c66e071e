"""Tables of removals to hunts: which classes each tallies apart, and its kill of each."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.classes import CLASS_AXES, Frame
from mlsel.kinds.population.model.harvest import SELECTIVITY, Hunt
from mlsel.kinds.population.model.rate_keys import Estimated
from mlsel.kinds.population.model.seasons import Window
from mlsel.kinds.population.readers.carcasses import UNAGED
from mlsel.kinds.population.readers.removals import RemovalKeys
from mlsel.kinds.population.readers.survey_days import YEAR
from mlsel.kinds.population.sources.removals import Recorded
from mlsel.study.settings import TableSection

LEAST_CV = 0.05  # of a kill: the sampler needs some room about even an exact one
_MOST_BANDS = 3  # of ages that each have a hazard; more follow a curve
_UNKNOWN_SHARE = 0.3  # the CV of a class's share of the kill, in a year in which none was classed


def _tallies(rows: pd.DataFrame, frame: Frame, females_only: bool) -> tuple[np.ndarray, int | None]:
    """(U, 2, A); and the first of any ages within them that the records still tell apart."""
    classes, aged = frame.classes, rows[rows["youngest"] != UNAGED]
    spans = [*map(tuple, aged[["youngest", "oldest"]].drop_duplicates().to_numpy())]
    # Where most have no age, the few that have one cannot rule any age out.
    ends = (
        (aged["youngest"].min(), aged["oldest"].max())
        if 2 * aged["n"].sum() >= rows["n"].sum()
        else None
    )
    exposed, first, curved = classes.select(ages=ends), frame.ages[0], None
    if len(spans) > _MOST_BANDS:
        spans, curved = [(first, first)], int(first) + 1
    bands = classes.parted_by([exposed, *(classes.select(ages=span) for span in spans)])
    sexed, tallies = classes.of_rows(rows[rows["sex"] != "U"]), []
    for band in (band & exposed for band in bands.reshape(-1, *classes.shape)):
        if not females_only and (sexed & band).any():
            tallies += [band & classes.select(sex) for sex in "FM"]
        else:
            tallies.append(band)
    covered = classes.of_rows(rows).any(axis=0)
    return np.array([tally for tally in tallies if (tally & covered).any()]), curved


def _kill(
    rows: pd.DataFrame, tallies: np.ndarray, frame: Frame, steady: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(areas, T, U), and the variance of its log. Rows have ``n``, ``reported`` and ``cv``.

    An animal that might be of several tallies is shared among them as that year's others are.
    """
    covered = frame.classes.of_rows(rows)[:, None] & tallies
    might, place = covered.any(axis=CLASS_AXES), frame.locate(rows)
    sure = might & (might.sum(axis=1, keepdims=True) == 1)
    n, shape = rows["n"].to_numpy()[:, None], (len(frame.areas), len(frame.years), len(tallies))

    def summed(values: np.ndarray) -> np.ndarray:
        sums = np.zeros(shape)
        np.add.at(sums, place, values)
        return sums

    known = summed(n * sure)
    usual = known.sum(axis=(0, 1)) + (tallies * steady).sum(axis=CLASS_AXES) + 1e-9
    shares = (known + usual / usual.sum())[place] * might
    recorded = n * shares / shares.sum(axis=1, keepdims=True)
    reported, cv = (rows[name].to_numpy()[:, None] for name in ("reported", "cv"))
    kill, whole = summed(recorded / reported), summed(recorded / reported) + 1e-100
    guessed, classed = summed(recorded / reported * ~sure) / whole, known.sum(axis=2, keepdims=True)
    of_shares = np.where(classed > 0, (1 - known / (classed + 1)) / (known + 1), _UNKNOWN_SHARE**2)
    unreported = summed(recorded * (1 - reported) / reported**2) / whole**2
    stated = np.log1p((summed(recorded / reported * cv) / whole) ** 2)
    return kill, stated + unreported + guessed**2 * of_shares


def _alike(one: Recorded, other: Recorded) -> bool:
    """Whether nothing would tell two hunts' hazards apart but their kills."""
    plain = not any(own.hunt.selectivity or own.reporting for own in (one, other))
    same = one.hunt.window == other.hunt.window and np.array_equal(
        one.hunt.tallies, other.hunt.tallies
    )
    return plain and same and one.table == other.table


def _together(one: Hunt, other: Hunt) -> Hunt:
    kill = one.kill + other.kill
    variance = sum(hunt.variance * hunt.kill**2 for hunt in (one, other)) / (kill**2 + 1e-100)
    return replace(one, name=f"{one.name} and {other.name}", kill=kill, variance=variance)


def _each_hunt(
    sections: Mapping[str, TableSection], tables: Mapping[str, pd.DataFrame], frame: Frame
) -> Iterator[tuple[str, str, RemovalKeys, pd.DataFrame]]:
    for table, (_, keys) in sections.items():
        if isinstance(keys, RemovalKeys):
            rows, share = tables[table], keys.reported
            if isinstance(share, tuple):
                rows = rows.assign(reported=np.array(share)[frame.locate(rows)[1]])
            usual = share.estimate if isinstance(share, Estimated) else share
            defaults = {"hunt": "", "opens": 0.0, "closes": 0.0, "reported": usual, "cv": keys.cv}
            rows = rows.assign(**{name: own for name, own in defaults.items() if name not in rows})
            for name, some in rows.groupby("hunt"):
                label = keys.name or table.replace("_", " ") * (table != "removals")
                yield table, ", ".join(filter(None, (label, str(name)))), keys, some


def hunts_of(
    sections: Mapping[str, TableSection],
    tables: Mapping[str, pd.DataFrame],
    frame: Frame,
    steady: np.ndarray,
    apart: str | None,
) -> list[Recorded]:
    """``steady`` (2, A) has the rough shares of the animals. The hunt ``apart`` stays apart."""
    hunts = list[Recorded]()
    for table, name, keys, rows in _each_hunt(sections, tables, frame):
        tallies, curved = _tallies(rows, frame, females_only=steady[1].sum() < 1e-9)
        window = Window(*(rows[["opens", "closes"]].iloc[0] / YEAR).tolist())
        number = sum(bool(own.hunt.selectivity) for own in hunts)
        selectivity = (SELECTIVITY + f" {number + 1}" * bool(number)) * (curved is not None)
        hunt = Hunt(name, window, tallies, *_kill(rows, tallies, frame, steady), selectivity)
        new = Recorded(
            hunt,
            table,
            rows,
            curved,
            keys.reported if isinstance(keys.reported, Estimated) else None,
        )
        twins = [
            i
            for i, own in enumerate(hunts)
            if _alike(own, new) and apart not in (name, own.hunt.name)
        ]
        if twins:
            first = hunts[twins[0]]
            hunts[twins[0]] = first._replace(
                hunt=_together(first.hunt, hunt), rows=pd.concat([first.rows, rows])
            )
        else:
            hunts.append(new)
    return [
        own._replace(hunt=replace(own.hunt, variance=own.hunt.variance + LEAST_CV**2))
        for own in hunts
    ]


def rough_numbers(
    hunts: list[Hunt], counted: np.ndarray, sizes: np.ndarray, steady: np.ndarray
) -> np.ndarray:
    """(areas, T, tallies) at each census, from log sizes (areas, T + 1) that are NaN if unknown.

    Before the first, the kill is added back. The animals always number a good deal more than it.
    """
    kill = np.concatenate([hunt.kill for hunt in hunts], axis=-1)
    totals, years = np.tile(sizes[:, None], kill.shape[1]), np.arange(kill.shape[1])
    for area, logs in enumerate(counted):
        if len(known := np.flatnonzero(np.isfinite(logs))):
            totals[area] = np.exp(np.interp(years, known, logs[known]))
            taken = kill[area].sum(axis=1)
            borne = taken[known[0] :].mean() if known[0] < len(taken) else 0.0
            totals[area] += ((taken - borne).clip(0) * (years < known[0]))[::-1].cumsum()[::-1]
    tallies = np.concatenate([hunt.tallies for hunt in hunts])
    numbers = totals[..., None] * (tallies * steady).sum(axis=CLASS_AXES)
    return np.asarray(np.maximum(numbers, kill / 0.6) + 1e-9)
