"""Which way survival and births go with the covariates that the data support."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.report.wording import SOME_SUPPORT
from mlsel.runs.analysis import Analysis

from .changes import way_of


class CovariateEffect(NamedTuple):
    rate: str
    name: str
    way: str  # "higher" or "lower"; empty unless the best model has one clear slope for it


def covariate_effects(
    analysis: Analysis, data: CarcassCount, support: Mapping[str, float]
) -> dict[str, CovariateEffect]:
    """By the name of the factor."""
    supported = [
        (prefix, rate, name)
        for prefix, rate in {"": SURVIVAL, f"{FECUNDITY}:": FECUNDITY}.items()
        for name in data.covariates
        if support.get(prefix + name, 0) >= SOME_SUPPORT
    ]
    effects, table = {}, analysis.coefficients() if supported else None
    for prefix, rate, name in supported:
        assert table is not None
        labels = table["coefficient"]
        of_rate = labels.str.startswith(FECUNDITY) == (rate == FECUNDITY)
        rows = table[of_rate & labels.str.contains(rf"\b{re.escape(name)}\b")]
        straight = len(rows) == 1 and re.fullmatch(
            rf"({prefix} ?)?{name}", rows["coefficient"].iloc[0]
        )
        ways = ["higher", "lower"]
        if rate == SURVIVAL and data.settings.survival.link == "log_hazard":
            ways.reverse()
        way = (
            dict(zip(("rose", "fell"), ways, strict=True)).get(way_of(rows.iloc[0]), "")
            if straight
            else ""
        )
        effects[prefix + name] = CovariateEffect(rate, name, way)
    return effects
