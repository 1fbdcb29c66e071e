"""A study's sources, from its sections and cleaned tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.model.classes import CLASS_AXES, Frame
from mlsel.kinds.population.readers.estimates import ABUNDANCE, HARVEST
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.marks import Marks
from mlsel.kinds.population.sources.removals import RemovedAges
from mlsel.kinds.population.sources.source import Context, Source, Steady
from mlsel.kinds.recapture.samples import NEEDS_JOINT
from mlsel.study.toml import Origin

_USUAL_HARVEST = 0.15  # of a population, where nothing else suggests its size


def _of_table(kind: type[Source], name: str, keys: Any, context: Context) -> Iterator[Source]:
    """One for each survey. It finds its rows under the name of its section."""
    section = context.sections.get(name)
    if section is None or kind.joins_tables:
        parts = {"": context}
    else:
        rows, number = context.tables[name], section.path[1:]
        origin = replace(context.origin, repeat=int(number[0]) if number else 0)
        label = getattr(keys, "name", None) or (f"table {origin.repeat + 1}" * bool(origin.repeat))
        surveys = rows.groupby("survey") if "survey" in rows else [("", rows)]
        parts = {
            ", ".join(filter(None, (label, str(survey)))): replace(
                context,
                origin=origin,
                tables={**context.tables, section.kind: some.reset_index(drop=True)},
            )
            for survey, some in surveys
        }
    for label, within in parts.items():
        if source := kind.of(keys, within):
            source.table_name = name
            if label and name != "carcasses":
                source.one_of_several(label, context.earlier)
            yield source


def sources_of(settings: CarcassCountSettings, context: Context) -> list[Source]:
    """Counts and the paper's other sources come first, since the rest build on them."""
    named = [
        (kind, name, keys)
        for name, keys, kinds in settings.sections_with_sources()
        for kind in kinds
    ]
    named.sort(key=lambda item: (not item[0].of_the_paper, not item[0].conflict))
    for kind, name, keys in named:
        if not (kind.joins_tables and kind.name in context.earlier):
            for source in _of_table(kind, name, keys, context):
                context.earlier[source.name] = source
    overdispersed = bool(context.process and context.process.overdispersed)
    for number, recorded in enumerate(context.hunts):
        if aged := RemovedAges.of_hunt(
            number, recorded, context.frame, context.origin, overdispersed
        ):
            if aged.name in context.earlier:
                aged.one_of_several(recorded.hunt.name, context.earlier)
            context.earlier[aged.name] = aged
    return list(context.earlier.values())


def estimates_of(quantity: str, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    parts = [rows[rows["quantity"] == quantity] for rows in tables.values() if "quantity" in rows]
    return pd.concat(parts) if parts else pd.DataFrame()


def rough_sizes(
    tables: Mapping[str, pd.DataFrame], frame: Frame, steady: Steady, kill: np.ndarray | None
) -> np.ndarray | None:
    """(areas,) from a mean abundance, or from the ``kill`` (areas, T); 0 with neither."""
    if len(means := estimates_of(ABUNDANCE, tables)):
        shares = (frame.classes.of_rows(means) * steady.shares).sum(axis=CLASS_AXES)
        sizes = (means["estimate"] / shares).groupby(means["area"].to_numpy()).mean()
        return sizes.reindex(frame.areas, fill_value=0.0).to_numpy(float)
    return None if kill is None else np.asarray(kill.mean(axis=1) / _harvest_rate(tables))


def _harvest_rate(tables: Mapping[str, pd.DataFrame]) -> float:
    followed = [rows for rows in tables.values() if "removed" in rows and rows["removed"].any()]
    if followed:
        taken, years = (
            sum(own)
            for own in zip(
                *(
                    (rows["removed"].sum(), (rows["at_risk"] / rows["per_year"]).sum())
                    for rows in followed
                ),
                strict=True,
            )
        )
        return float(min(taken / years, 0.8))
    rates = estimates_of(HARVEST, tables)
    return float(np.clip(rates["estimate"].mean(), 0.01, 0.8)) if len(rates) else _USUAL_HARVEST


def refuse_the_unsized(settings: CarcassCountSettings, context: Context, origin: Origin) -> None:
    """What cannot be fitted without some number of animals."""
    tables, counted = context.tables, Counts.name in context.earlier
    if not settings.removals and len(estimates_of(HARVEST, tables)):
        raise InputError(
            f"{origin.place('estimates')}: an estimate of the harvest rate needs [removals]. Add "
            "them, or `drop` those rows."
        )
    marks = [own.sample for own in context.earlier.values() if isinstance(own, Marks)]
    if settings.fidelity and not any(own.is_joint for own in marks):
        raise InputError(f"{origin.place('fidelity')}: {NEEDS_JOINT}")
    sized = counted or len(estimates_of(ABUNDANCE, tables))
    if settings.movement and not sized:
        raise InputError(
            f"{origin.place('movement')}: [movement] needs [counts], to say how many there are to "
            "move."
        )
    if not counted and context.rough_sizes is not None and not context.rough_sizes.all():
        raise InputError(
            f"{origin.name}: with no counts, every area needs removals or an estimate of its "
            "abundance. Add them, or merge areas with `recode`."
        )
