"""Rolling hindcasts of real counts, scored beside a random walk and a Gompertz model of them.

python -m benchmarks.hindcasts [time | density [POPULATION ...]]
"""

import sys

import numpy as np
import pandas as pd

from mlsel.kinds.population.analyses.forecast.futures import Futures
from mlsel.kinds.population.analyses.hindcasts import drawn_counts
from mlsel.kinds.population.analyses.retrospective import peeled
from mlsel.kinds.registry import read_study

from .common import show
from .count_forecasts import DRAWS, rival_scores, score
from .futures import sampled_of
from .real_series import HALVES, keys_of

_AHEAD, _FEWEST_YEARS, _FEWEST_COUNTS, _ORIGINS = 4, 10, 5, 8


def _scored(name: str, offered: str) -> list[dict[str, float]]:
    study, rows = read_study(keys_of(name, offered)), []
    whole = study.likelihood()
    counts, years = whole.counts, len(whole.years)
    every = pd.DataFrame(
        {
            "area": np.array(whole.areas)[counts.areas],
            "measure": np.array(counts.names)[counts.measure],
            "log": np.log(counts.observed),
        }
    ).set_index(whole.years[0] + counts.times)
    origins = np.linspace(min(_FEWEST_YEARS, years - _AHEAD), years - 1, _ORIGINS)
    for seen in np.unique(origins.astype(int)).tolist():
        futures = Futures.of(sampled_of(peeled(study, years - seen)), DRAWS, 1)
        later, drawn = drawn_counts(whole, futures)
        origin = whole.years[0] + seen
        for row, logs in zip(later.itertuples(), np.log(drawn.T + 0.5), strict=True):
            own = every[(every["area"] == row.area) & (every["measure"] == row.measure)]
            past, true = own["log"][own.index <= origin].sort_index(), np.log(row.observed + 0.5)
            if row.year <= origin + _AHEAD and len(past) >= _FEWEST_COUNTS:
                rows.append(
                    {
                        "mlsel": score(logs, true),
                        "held": 0.025 <= np.mean(logs < true) <= 0.975,
                        "log error": np.median(logs) - true,
                    }
                    | rival_scores(past, row.year, true)
                )
    return rows


def main(offered: str = "time", *names: str) -> None:
    halves = {name: half for half, own in HALVES.items() for name in own}
    table = []
    for name in names or halves:
        rows = pd.DataFrame(_scored(name, offered))
        means = rows.mean()
        ratios = means[["mlsel", "Gompertz"]] / means["random walk"]
        labels = {"half": halves[name], "population": name, "counts": len(rows)}
        table.append(labels | dict(ratios) | dict(means[["held", "log error"]]))
        print(table[-1], file=sys.stderr, flush=True)
    show(f"Scores over the random walk's, with `{offered}` offered", table)
    show("Their means", pd.DataFrame(table).groupby("half", as_index=False).mean(numeric_only=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
