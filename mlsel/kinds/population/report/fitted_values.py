"""The fitted values beside the given ones and the priors, from the table of process.csv."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.paper.likelihood import CarcassCount

BIRTHS = "births_level"
_MOVED = 0.1  # on the log scale


def said(process: pd.DataFrame, name: str, times: float = 1.0) -> str:
    """The posterior mean and interval; empty for what was not fitted."""
    named = process["source"].to_numpy() == name
    rows = zip(
        *(times * process[key].to_numpy(float)[named] for key in ("estimate", "lower", "upper")),
        strict=True,
    )
    return "".join(
        "{:.3g} (95% interval {:.3g} to {:.3g})".format(*own)
        for own in rows
        if not np.isnan(own[1])
    )


def _most_given(data: CarcassCount) -> float:
    return float(data.schedule.max())


def births(process: pd.DataFrame, data: CarcassCount) -> str:
    if not (multiple := said(process, BIRTHS)):
        return ""
    return (
        f"The fitted births were {multiple} times those given, so the highest given rate of "
        f"{_most_given(data):.3g} young per female per year became "
        f"{said(process, BIRTHS, _most_given(data))}."
    )


def births_level(process: pd.DataFrame) -> pd.Series:
    return process[process["source"] == BIRTHS].iloc[0]


def births_moved(process: pd.DataFrame) -> bool:
    row = births_level(process)
    return bool(abs(np.log(row["estimate"])) > _MOVED or row["lower"] > 1 or row["upper"] < 1)


def births_table(process: pd.DataFrame, data: CarcassCount) -> pd.DataFrame:
    given = {"as a multiple of those given": 1.0, "young per female, at most": _most_given(data)}
    level = process.loc[process["source"] == BIRTHS, ["estimate", "lower", "upper"]]
    fitted = np.outer([*given.values()], level.to_numpy(dtype=float))
    return pd.DataFrame({"births": [*given], "given": [*given.values()]}).assign(
        fitted=fitted[:, 0], lower=fitted[:, 1], upper=fitted[:, 2]
    )
