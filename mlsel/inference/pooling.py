"""Several runs on the same data as one set of candidates, with each model counted once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.formulas.time_forms import BREAKS
from mlsel.selection.candidates import Candidates
from mlsel.selection.criteria import Criterion
from mlsel.selection.survey import same_spans, specimen
from mlsel.space.groupings import letters

MOST_POOLED = 3_000_000


def pooled(runs: Sequence[Candidates], links: Sequence[str]) -> list[Candidates]:
    """Of a model that several runs hold, the best fit stands."""
    if len(runs) == 1:
        return list(runs)
    if (size := sum(run.space.size for run in runs)) > MOST_POOLED:
        raise InputError(
            f"These runs hold {size:,} models; at most {MOST_POOLED:,} can be pooled. Run one "
            "study that lists all their terms."
        )
    kinds = _structure_kinds(runs, links)
    parts = []
    for number, run in enumerate(runs):
        for scores in run.scores(Criterion()):
            models = scores["model"].to_numpy()
            kind, grouping = (
                kinds[number][run.space.structure_of(models)],
                letters(run.space.codes(models)),
            )
            parts.append(
                scores[["model", "criterion"]].assign(run=number, kind=kind, grouping=grouping)
            )
    models = pd.concat(parts).sort_values(["criterion", "run"])
    repeats = models[models.duplicated(["kind", "grouping"])]
    return [
        replace(run, repeats=repeats["model"][repeats["run"] == number].to_numpy())
        for number, run in enumerate(runs)
    ]


def _structure_kinds(runs: Sequence[Candidates], links: Sequence[str]) -> list[np.ndarray]:
    """A label for each structure of each run, shared by those that are the same model."""
    spans, names = [], []
    for run, link in zip(runs, links, strict=True):
        for index in range(len(run.space.masks)):
            structure = run.space.structure(index)
            breaks = BREAKS.get(structure.dating or "", 0)
            position = np.array([run.space.timeline.years[1 : 1 + breaks]], dtype=np.int64)
            span = specimen(run.likelihood, run.space, structure, position).span(0)
            names.append(f"{link} {breaks} {structure.formula if span is None else ''}")
            spans.append(np.zeros(1) if span is None else span)
    labels = same_spans(np.column_stack([pd.factorize(np.array(names))[0], spans]))
    return np.split(labels, np.cumsum([len(run.space.masks) for run in runs])[:-1])
