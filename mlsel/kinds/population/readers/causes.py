"""The causes of the deaths among carcasses and followed animals, as one table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing, quoted, suggestion
from mlsel.kinds.population.model.rate_keys import CauseKeys
from mlsel.tables.grid import label_key, natural_order
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Table

CELL = ["year", "area", "sex", "youngest", "oldest"]
_UNKNOWN = (
    *("unknown", "not known", "unk", "unkn", "u", "unidentified", "unclear"),
    *("undetermined", "not determined", "undet", "nd", "n.d", "n/a", "na"),
)
_BY_PEOPLE = r"(?i)hunt|harvest|shot|cull"
MOST_CAUSES = 12
Read = tuple[pd.DataFrame, Ledger]


def read_cause(table: Table) -> np.ndarray:
    """Each row's, as it is written; blank if it is missing."""
    table.doubt_spellings("cause", _key)
    return table.recoded("cause").map(str, object)


def _key(cause: str) -> str:
    """Field notes often end with a full stop."""
    return label_key(cause.rstrip(". "))


def _tidied(deaths: pd.DataFrame, keys: CauseKeys) -> pd.Series:
    """With one spelling for each cause, and a blank for the unknown."""
    unknown = set(map(_key, (*_UNKNOWN, *keys.unknown)))
    spelling = {_key(text): text.rstrip(". ") for text in deaths["cause"].unique()[::-1]}
    spelling |= dict.fromkeys(unknown, "")
    if keys.removed:
        if _key(keys.removed) not in spelling:
            raise InputError(
                f"[causes] removed: no death has the cause {quoted(keys.removed)}. "
                + suggestion(keys.removed, filter(None, spelling.values()))
            )
        spelling[_key(keys.removed)] = keys.removed
    return deaths["cause"].map({text: spelling[_key(text)] for text in set(deaths["cause"])})


def _without_causes(read: Read, taken: pd.Series, removed: bool) -> Read:
    """Removed animals are no natural deaths. Among the followed, they show the rate of removal."""
    rows, ledger = read[0].drop(columns="cause"), read[1]
    if "n" in rows:
        if count := int(rows["n"][taken].sum()):
            ledger.notes.append(f"{counted(count, 'carcass', 'carcasses')} belong to [removals].")
        return rows[~taken].groupby(CELL, as_index=False).sum(), ledger
    if removed:
        rows = rows.assign(deaths=rows["deaths"] * ~taken, removed=rows["deaths"] * taken)
    cells = [name for name in (*CELL, "per_year", "within") if name in rows]
    return rows.groupby(cells, as_index=False).sum(), ledger


def split_causes(tables: Mapping[str, Read], keys: CauseKeys) -> dict[str, Read]:
    """The tables that have a ``cause`` without it, and ``causes``: the deaths of known cause."""
    caused = {name: own[0] for name, own in tables.items() if "cause" in own[0]}
    if not caused:
        raise InputError(
            "[causes] needs a column `cause` in [carcasses] or [fates]. Name it there, as columns "
            '= { cause = "..." }.'
        )
    deaths = pd.concat(
        {name: rows.rename(columns={"deaths": "n"}) for name, rows in caused.items()}
    )
    deaths["cause"] = _tidied(deaths, keys)
    taken = deaths["cause"] == keys.removed
    found = {
        name: _without_causes(tables[name], taken[name], bool(keys.removed)) for name in caused
    }
    natural = deaths[~taken & (deaths["n"] > 0)].rename_axis(["source", None]).reset_index("source")
    known = natural[natural["cause"] != ""].groupby(["source", *CELL, "cause"], as_index=False)["n"]
    rows = known.sum()
    names = natural_order(rows["cause"].unique())
    if not 2 - bool(keys.removed) <= len(names) <= MOST_CAUSES:
        remedy = (
            'Merge some with recode = { cause = { "..." = "..." } }'
            if len(names) > MOST_CAUSES
            else "Fill in the column `cause`, or remove [causes]"
        )
        raise InputError(
            f"[causes] needs 2 to {MOST_CAUSES} known causes, and the data have "
            f"{listing(names) or 'none'}. {remedy}."
        )
    total, count = int(natural["n"].sum()), int(rows["n"].sum())
    note = f"The causes are {listing(names)}. {total - count:,} more are of unknown cause."
    if keys.removed:
        removed = counted(int(deaths["n"][taken].sum()), "death")
        note += f" Beside these, {removed} by {quoted(keys.removed)} counted as removals."
    ledger = Ledger(
        source="the causes of death",
        rows=count,
        used=count,
        holds=f"{counted(count, 'death')} of known cause",
        notes=[note],
    )
    hunted = rows["cause"][rows["cause"].str.contains(_BY_PEOPLE)].unique()
    if "removals" in tables and len(hunted) and not keys.removed:
        ledger.doubts.append(
            f"deaths by {quoted(hunted[0])} were taken as natural ones. If those animals are also "
            f"in [removals], they count twice: add removed = {quoted(hunted[0])} under [causes]."
        )
    return found | {"causes": (rows, ledger)}


def with_causes(rows: pd.DataFrame, known: pd.DataFrame, removed: str | None) -> pd.DataFrame:
    """A cleaned table with a ``cause`` again, from its deaths of ``known`` cause."""
    numbers, dead = (["n"], "n") if "n" in rows else (["at_risk", "deaths"], "deaths")
    # Several rows may share a cell. Their deaths stand in line, and so do its causes.
    rows = rows.reset_index(drop=True)
    lined = rows[CELL].assign(
        row=rows.index, last=rows.groupby(CELL)[dead].cumsum(), dead=rows[dead]
    )
    pairs = lined.merge(known.assign(stop=known.groupby(CELL)["n"].cumsum()))
    begin = np.maximum(pairs["last"] - pairs["dead"], pairs["stop"] - pairs["n"])
    parts = pairs[["row", "cause"]].assign(n=np.minimum(pairs["last"], pairs["stop"]) - begin)
    if "removed" in rows:
        taken = pd.DataFrame({"row": rows.index, "cause": removed, "n": rows["removed"]})
        parts = pd.concat([parts, taken])
        rows = rows.assign(deaths=rows["deaths"] + rows["removed"]).drop(columns="removed")
    parts = parts[parts["n"] > 0]
    gone = np.bincount(parts["row"], parts["n"], len(rows)).astype(np.int64)
    rest = rows.assign(cause="", **{name: rows[name] - gone for name in numbers})
    caused = rows.iloc[parts["row"]].assign(
        cause=parts["cause"].to_numpy(), **dict.fromkeys(numbers, parts["n"].to_numpy())
    )
    return pd.concat([caused, rest[rest[numbers[0]] > 0]], ignore_index=True)
