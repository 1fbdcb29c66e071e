"""What a report says of a study's several sources of data."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from mlsel.kinds.population.analyses import estimable
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.sources.composition import Composition
from mlsel.kinds.population.sources.estimates import Estimates
from mlsel.kinds.population.sources.minimum_counts import MinimumCounts
from mlsel.report.presenter import Listing, Plot

# The label of the axis, and the caption.
_SHOWN = {
    Composition: ("Share", "Each class's share of the classified animals, as seen and as fitted."),
    Estimates: ("Estimate", "The estimates, with 1.96 standard errors, and the fitted values."),
    MinimumCounts: ("Animals", "The minimum counts, which should lie below the fitted numbers."),
}


def source_items(
    data: CarcassCount, tables: Mapping[str, pd.DataFrame], stages: pd.DataFrame
) -> list[Plot | Listing]:
    from .figures.sources import beside_the_fit, without_each

    caption = (
        "Each source's size and fit. Dispersion is 1 if it scatters as sampling alone would. "
        "A z beyond 3 means that it lies apart from the other sources, throughout (bias) or "
        "more with the years (trend)"
    )
    items: list[Plot | Listing] = []
    for source in data.sources:
        shown = next((words for kind, words in _SHOWN.items() if isinstance(source, kind)), None)
        if shown and (rows := tables[f"fitted_{source.name}"])["year"].notna().any():
            about, draw = (
                f"The fit to the {source.name.replace('_', ' ')}",
                partial(beside_the_fit, rows, shown[0]),
            )
            items.append(Plot(source.name, shown[1], draw, about))
    items.append(Listing(caption, tables["sources"], folded=True))
    if (table := tables.get("sources_left_out")) is not None:
        caption = (
            "A leading model's typical rates with each source left out in turn, for females: "
            "means over areas and years, with 1.96 times the mean standard error. The line is "
            "the estimate from all. A rate is missing where the rest do not determine it."
        )
        drawn = table[~table["stage"].isin(estimable.unseen_stages(stages))]
        if len(estimable.fixed_years(data)) < len(data.years):
            drawn = drawn[drawn["rate"] != "change"]
        draw, name = partial(without_each, drawn), "The influence of each source of data"
        items.append(Plot("sources_left_out", caption, draw, name))
        items.append(Listing("The rates with each source left out", table, folded=True))
    return items
