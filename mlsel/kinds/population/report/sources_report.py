"""What a report says of a study's several sources of data."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.posterior.conflicts import left_out, sources_table
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.population.sources.carcasses import StandingAges
from mlsel.kinds.population.state_space import StateSpace
from mlsel.report.checks import CLEAR, Check
from mlsel.report.presenter import Listing, Plot
from mlsel.selection.executor import one_thread

from . import estimable
from .checks import ages

AGREEMENT = "The sources agree"
# For each source: what its data are when they lie above the rest and below, and a likely cause.
_CONFLICTS = {
    "carcasses": ("the carcasses are", "older", "younger", "recovery differs by age"),
    "standing_ages": ("the live animals are", "older", "younger", "selectivity differs by age"),
    "counts": ("the counts are", "higher", "lower", "detection changed, or animals moved"),
    "totals": ("the carcasses found are", "more", "fewer", "the search changed"),
    "fates": ("followed animals die", "more often", "less often", "they are not typical"),
    "births": ("examined females have", "more young", "fewer young", "they are not typical"),
    **dict.fromkeys(
        ("recaptures", "recoveries"),
        ("marked animals die", "more often", "less often", "they leave, or lose their marks"),
    ),
    "growth": ("the given growth is", "higher", "lower", "it is of other years or animals"),
}
_OF_THE_PAPER = {"carcasses", "counts", "growth"}  # other checks speak of their conflicts
_SHORT = 0.1  # of a year's removals


def _in_words(source: str, test: str, z: float) -> str:
    subject, above, below, cause = _CONFLICTS[source]
    return (
        f"{'In the later years' if test == 'trend_z' else 'On the whole'}, {subject} "
        f"{above if z > 0 else below} than the rest predict, by {abs(z):.1f} standard errors "
        f"(perhaps {cause})."
    )


@dataclass(frozen=True)
class SourcesReport:
    data: StateSpace
    best: Scores
    vectors: np.ndarray
    path: Trajectory

    @property
    def _several(self) -> bool:
        names = {source.name for source in self.data.sources}
        return len(names) > 1 and not names <= _OF_THE_PAPER

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        with one_thread():
            tables = {"sources": sources_table(self.best, self.vectors, self.path)}
            if self._several:
                tables["sources_left_out"] = left_out(self.best, self.vectors)
        for source in (*self.data.sources, *filter(None, [self.data.explanations.causes])):
            if source.name not in _OF_THE_PAPER:
                tables[f"fitted_{source.name}"] = source.residuals(self.path)
        return tables

    def checks(self) -> list[Check]:
        found = [
            ages.against_fit(
                source,
                self.path,
                "Most likely some ages are caught more often (`fit_selectivity`, `min_age`).",
            )
            for source in self.data.sources
            if isinstance(source, StandingAges)
        ]
        return found + self._removals() + ([self._agreement()] if self._several else [])

    def _agreement(self) -> Check:
        tests = self.tables["sources"].set_index("source")[["bias_z", "trend_z"]].stack().dropna()
        if tests.empty:
            return Check.skipped(AGREEMENT, "No source speaks of what another does.")
        worst = tests.iloc[np.argsort(-np.abs(tests.to_numpy()))]
        clear = worst[worst.abs() > CLEAR].groupby("source", sort=False).head(1).head(3)
        said = " ".join(
            _in_words(source, test, z) for (source, test), z in zip(clear.index, clear, strict=True)
        )
        return Check.judged(
            AGREEMENT,
            not clear.empty,
            f"No source lies over {abs(worst.iloc[0]):.1f} standard errors from what the others "
            f"predict.",
            f"The sources conflict, so the estimates are a compromise. {said} One faulty source "
            f"makes others seem so too: sources_left_out.csv has the estimates without each.",
        )

    def _removals(self) -> list[Check]:
        if not (removals := self.data.model.removals):
            return []
        given = removals.numbers.sum(axis=2)
        short = given - np.sum(self.path.removed, axis=(2, 3))
        excess = short - _SHORT * given - 1
        area, year = np.unravel_index(excess.argmax(), excess.shape)
        check = Check.judged(
            "The population can give the removals",
            excess.max() > 0,
            f"The fit takes out {(given - short).sum():,.0f} of the {given.sum():,.0f} removed.",
            f"{given[area, year]:,.0f} animals were removed from area {self.data.areas[area]} in "
            f"{self.data.years[year]}, but the fit can give only "
            f"{(given - short)[area, year]:,.0f} of such ages and sexes, so its rates are wrong. "
            "Check the removals, and the share of the animals that the counts detect.",
        )
        return [check]

    def items(self, stages: pd.DataFrame) -> list[Plot | Listing]:
        from .figures.sources import without_each

        caption = (
            "Each source's size and fit. Dispersion is 1 if it scatters as sampling alone would. "
            "A z beyond 3 means that it lies apart from the other sources, throughout (bias) or "
            "more with the years (trend)"
        )
        items: list[Plot | Listing] = [Listing(caption, self.tables["sources"], folded=True)]
        if (table := self.tables.get("sources_left_out")) is not None:
            caption = (
                "A leading model's typical rates with each source left out in turn, for females: "
                "means over areas and years, with 1.96 times the mean standard error. The line is "
                "the estimate from all. A rate is missing where the rest do not determine it."
            )
            drawn = table[~table["stage"].isin(estimable.unseen_stages(stages))]
            if len(estimable.fixed_years(self.data)) < len(self.data.years):
                drawn = drawn[drawn["rate"] != "change"]
            draw, name = partial(without_each, drawn), "The influence of each source of data"
            items.append(Plot("sources_left_out", caption, draw, name))
            items.append(Listing("The rates with each source left out", table, folded=True))
        return items
