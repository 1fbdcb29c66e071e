"""What every shape of table says of an animal: who it is, and what became of it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, listing, quoted
from mlsel.tables import identity, values
from mlsel.tables.choices import Choice, Question
from mlsel.tables.grid import label_key
from mlsel.tables.table import Table

ALIVE, DEAD, MISSING = 0, 1, 2
FATES = {
    **dict.fromkeys(("alive", "live", "lived", "survived", "censored"), ALIVE),
    **dict.fromkeys(("dead", "died", "death", "mortality"), DEAD),
    **dict.fromkeys(("missing", "disappeared", "lost"), MISSING),
    # Movebank's words for the end of a deployment.
    **dict.fromkeys(("fall off", "fall-off", "scheduled-detachment"), ALIVE),
    **dict.fromkeys(("equipment failure", "equipment-failure", "transmission-end"), MISSING),
}
DIED = {"0": ALIVE, "false": ALIVE, "no": ALIVE, "1": DEAD, "true": DEAD, "yes": DEAD}
FILL_IN = (
    "Fill it in, if need be with your best estimate. To delete such rows would bias survival, "
    "unless the dead and the living lack it equally often"
)
_UNKNOWN = ("unknown", "unk", "?")


def fate_column(table: Table) -> str:
    if "died" not in table:
        table.need("fate", ' or "died"')
    return "died" if "died" in table else "fate"


def read_fate(table: Table, more: Mapping[str, int] | None = None) -> np.ndarray:
    """NaN where blank. 0 and 1 are read only under `died`, where they can mean one thing."""
    name = fate_column(table)
    known = {**FATES, **(DIED if name == "died" else {}), **(more or {})}
    # Beside a 2, a 1 may mean alive, as it does for R's Surv().
    texts = {label_key(text) for text in table.texts(name)}
    if any(text.isdecimal() and text not in known for text in texts) and "0" not in texts:
        known.pop("1", None)

    def fate(text: str) -> float:
        if label_key(text) not in known:
            raise values.BadValue(
                'not a fate. Say whether each is "alive", "dead" or "missing"', "recode"
            )
        return known[label_key(text)]

    unknown = table.column(name).map(lambda text: label_key(text) in _UNKNOWN, bool)
    return np.where(unknown & table.is_blank(name), MISSING, table.parse(name, fate).astype(float))


def require_fates(table: Table, fate: np.ndarray) -> None:
    name = fate_column(table)
    table.complain(
        name,
        table.is_blank(name) & np.isnan(fate),
        'no fate. Keep these rows, and say whether a blank is "alive", "dead" or "missing"',
        "recode",
    )


def require(table: Table, *names: str) -> None:
    for name in names:
        table.need(name)
        table.complain(name, table.is_blank(name), f"no {name}. {FILL_IN}")


def read_tally(table: Table, name: str) -> np.ndarray:
    decimal = table.options.decimal or table.grid.decimal
    return table.parse(name, lambda text: values.whole_number(text, decimal)).astype(float)


def number_animals(table: Table) -> np.ndarray:
    """With no such column, each row is one."""
    if "animal" not in table:
        return np.arange(len(table.live))
    require(table, "animal")
    table.doubt_spellings("animal", str.casefold)
    return pd.factorize(table.column("animal").map(str.casefold, object))[0]


def _overlapping(animal: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """(2, pairs) each row that starts before its animal's row before has ended, and that row."""
    pairs = np.array(identity.repeats(animal, first))
    return np.asarray(pairs[:, first[pairs[0]] <= last[pairs[1]]])


def _question_unnamed(table: Table, first: np.ndarray, last: np.ndarray, dead: np.ndarray) -> None:
    """Copies of rows, under a header that names animals."""
    spell = pd.DataFrame([first, last, dead]).T.groupby([0, 1, 2], dropna=False).ngroup().to_numpy()
    for position, animal in identity.named_by_headers(table):
        later, earlier = _overlapping(animal, first, last)
        if 2 * len(later) <= table.live.sum() and (spell[later] == spell[earlier]).any():
            header = quoted(table.header(position))
            raise Question(
                f"{table.grid.name}: {header} seems to name animals, and has one at risk twice at "
                f"one time (row {listing(np.sort(table.grid.rows[later]), 5)}). If so, add columns "
                f"= {{ animal = {header} }}, and keep one copy of each row; if not, add ignore = "
                f"[{header}].",
                [Choice({"columns": {"animal": table.header(position)}}, "it names animals")],
            )


def refuse_overlaps(table: Table, first: np.ndarray, last: np.ndarray, dead: np.ndarray) -> None:
    if "animal" not in table:
        _question_unnamed(table, first, last, dead)
        return
    animal = np.where(table.live & ~np.isnan(first + last), number_animals(table), -1)
    later, earlier = identity.repeats(animal, first)
    twice = _overlapping(animal, first, last)[0]
    for faulty, message in (
        (
            twice,
            "at risk twice at one time. If a row is a copy, delete the copy; if not, correct its "
            "times, or give another animal another name",
        ),
        (
            np.setdiff1d(later[dead[earlier]], twice),
            "followed after its death. Correct its fate or, if its collar or number went to "
            "another animal, give that one another name",
        ),
    ):
        table.complain("animal", np.isin(np.arange(len(first)), faulty), message)


def each_interval(
    table: Table, first: np.ndarray, last: np.ndarray, unit: str
) -> tuple[np.ndarray, np.ndarray]:
    """A position in the table and an interval, for each from ``first`` to ``last`` of each row."""
    lengths = np.where(table.live, last - first + 1, 0).astype(np.int64)
    if lengths.sum() > 4 * limits.ROWS:
        raise InputError(
            f"{table.grid.name} holds over {4 * limits.ROWS:,} animal-{unit}. Check its times."
        )
    _doubt_the_longest(table, lengths, unit)
    position = np.repeat(np.arange(len(lengths)), lengths)
    within = np.arange(len(position)) - (np.cumsum(lengths) - lengths)[position]
    return position, first[position].astype(np.int64) + within


def _doubt_the_longest(table: Table, lengths: np.ndarray, unit: str) -> None:
    """One mistyped year adds more time at risk than many animals do."""
    if np.count_nonzero(lengths) >= 5:
        second, first = np.argsort(lengths)[-2:]
        if lengths[first] > 2 * lengths[second] + 12:
            table.ledger.doubts.append(
                f"the animal of row {table.grid.rows[first]} was followed for {lengths[first]:,} "
                f"{unit}, and no other for over {lengths[second]:,}. Check its dates."
            )
