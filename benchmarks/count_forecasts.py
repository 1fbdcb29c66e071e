"""Forecasts from a series of counts alone, and the score by which all forecasts are compared.

Nothing here imports mlsel.
"""

import numpy as np
import pandas as pd

DRAWS = 2000


def score(draws: np.ndarray, true: float) -> float:
    """The continuous ranked probability score. Lower is better."""
    ranks = np.arange(1, len(draws) + 1)
    apart = 2 * np.sort(draws) @ (2 * ranks - len(draws) - 1) / len(draws) ** 2
    return float(np.abs(draws - true).mean() - apart / 2)


def rival_scores(logs: pd.Series, year: float, true: float) -> dict[str, float]:
    """From log counts by year. The Gompertz model is fitted by least squares."""
    rng, values = np.random.default_rng(1), logs.to_numpy()
    gaps, ahead = np.diff(logs.index).clip(1), max(round(year - logs.index[-1]), 1)
    sd = np.sqrt(np.mean(np.diff(values) ** 2 / gaps) * ahead)
    yearly = np.interp(np.arange(logs.index[0], logs.index[-1] + 0.5), logs.index, values)
    slope = np.clip(np.polyfit(yearly[:-1], yearly[1:], 1)[0], -1, 1)
    rest, drawn = yearly[1:] - slope * yearly[:-1], values[-1]
    for _ in range(ahead):
        drawn = slope * drawn + rng.normal(rest.mean(), rest.std(ddof=2), DRAWS)
    walk = rng.normal(values[-1], sd, DRAWS)
    return {"random walk": score(walk, true), "Gompertz": score(drawn, true)}
