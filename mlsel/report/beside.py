"""One run's estimates beside those of an earlier run."""

from collections.abc import Mapping

import pandas as pd

from mlsel.errors import InputError

_NUMBERS = ["estimate", "se", "lower", "upper"]


def paired(new: Mapping[str, pd.DataFrame], old: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The rows that both have, with the ``shift`` of each estimate in the old standard errors."""
    tables = []
    for name in (name for name in new if name in old):
        labels, others = (list(own[name].loc[:, :"estimate"])[:-1] for own in (new, old))
        if labels and labels == others:
            ours, theirs = (own[name][labels + _NUMBERS] for own in (new, old))
            ours, theirs = (own.astype(dict.fromkeys(labels, object)) for own in (ours, theirs))
            theirs = theirs.rename(columns={number: f"old_{number}" for number in _NUMBERS})
            tables.append(ours.merge(theirs, on=labels).assign(table=name))
    if not any(map(len, tables)):
        raise InputError(
            "The two runs have no estimate in common. Give --beside an earlier run of the same "
            "population, with the same names for its areas."
        )
    rows = pd.concat(tables, ignore_index=True)
    numbers = [*_NUMBERS, *(f"old_{number}" for number in _NUMBERS)]
    rows = rows[["table", *rows.columns.drop(["table", *numbers]), *numbers]]
    errors = rows["old_se"].where(rows["old_se"] > 1e-12)
    return rows.assign(shift=(rows["estimate"] - rows["old_estimate"]) / errors)


def largest_shifts(rows: pd.DataFrame) -> pd.DataFrame:
    """For each table, the estimate that moved most, and the median size of its shifts."""
    rows = rows.dropna(subset="shift")
    sizes = rows["shift"].abs().groupby(rows["table"], sort=False)
    most = rows.loc[sizes.idxmax()]
    labels = most.loc[:, "table":"estimate"].iloc[:, 1:-1]
    where = [" / ".join(map(str, row.dropna())) for _, row in labels.iterrows()]
    table = most[["table", "old_estimate", "estimate", "shift"]].assign(
        median_shift=sizes.median().to_numpy()
    )
    table.insert(1, "moved_most", where)
    return table.reset_index(drop=True)
