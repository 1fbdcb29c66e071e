"""What a user should know of a population's data before any model is fitted."""

from collections.abc import Sequence

import numpy as np

from mlsel.errors import listing
from mlsel.kinds.known_fate.clock import WITHIN
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.readers.estimates import EstimateKeys
from mlsel.kinds.population.readers.fates import FateKeys
from mlsel.kinds.population.readers.survey_days import YEAR
from mlsel.kinds.population.sources.carcasses import Carcasses
from mlsel.kinds.population.sources.composition import Composition
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.estimates import RatioEstimates, SurvivalEstimates
from mlsel.kinds.population.sources.fates import Fates
from mlsel.kinds.population.sources.marks import Marks
from mlsel.kinds.population.sources.series import INDEX_SD
from mlsel.kinds.population.sources.source import Source
from mlsel.kinds.population.sources.totals import Totals
from mlsel.space.rules import Search
from mlsel.study.idle_keys import not_used
from mlsel.study.settings import each

_LATE = 0.75  # of the year
_AGED = Carcasses | Fates | Marks | Composition | SurvivalEstimates | RatioEstimates


def cautions(
    settings: CarcassCountSettings,
    sources: Sequence[Source],
    frame: Frame,
    search: Search,
    fixed_years: np.ndarray,
    scaled: bool,
) -> list[str]:
    notes = []
    if settings.reproduction.placeholder:
        notes.append(
            "[reproduction] holds placeholders, so no result can be used. Put in your species' "
            "values, and delete `placeholder`."
        )
    notes += _of_ages(sources, frame, search) + ([] if fixed_years.any() else _of_level(sources))
    for counts in (source for source in sources if isinstance(source, Counts)):
        notes += _of_counts(counts, settings, scaled)
    if not scaled and any(counts.minimum for counts in each(settings.counts)):
        notes.append(
            "The minimum counts were not used, since nothing bounds the population from above. "
            "Add a true count, or an estimate of abundance in any year."
        )
    if not (counted := any(isinstance(source, Counts) for source in sources)):
        notes += _of_recruitment(sources, settings)
    notes += _of_hunted_deaths(sources, settings)
    notes += _of_others(sources, settings) + _of_timing(sources, settings)
    return notes + _idle_keys(settings, frame, counted, scaled)


def _of_recruitment(sources: Sequence[Source], settings: CarcassCountSettings) -> list[str]:
    """With no counts, nothing checks how many of the young that were seen become adults."""
    tables = [s.table for s in sources if isinstance(s, Composition | RatioEstimates)]
    days = np.concatenate([[0], *(rows.get("day", [0]) for rows in tables)]) % YEAR
    if not tables or settings.timing or not 0 < days.max() < _LATE * YEAR:
        return []
    return [
        f"The young were last classified {(YEAR - days.max()) / 30.4:.0f} months before they "
        "became adults, and their hazard was taken as even through the year. If more die in "
        "winter, growth is too high. Add [timing], counts, or a survey at the end of winter."
    ]


def _of_hunted_deaths(sources: Sequence[Source], settings: CarcassCountSettings) -> list[str]:
    notes = []
    for source in (own for own in sources if isinstance(own, Fates | SurvivalEstimates)):
        (section, *_), keys = settings.table_sections[source.table_name]
        assert isinstance(keys, FateKeys | EstimateKeys)
        if not settings.removals or "removed" in source.table:
            why = "its causes say which were" if settings.removals else "there are no [removals]"
            notes += not_used(str(section), keys, ["includes_removals"], why)
        elif keys.includes_removals is None:
            notes.append(
                f"Every death in [{section}] was taken for a natural one. If any of them are also "
                "in [removals], the harvest counts twice and survival is too low. Say which, with "
                "includes_removals = true or false."
                + ' Better still, give each death\'s cause, and add removed = "..." under [causes].'
                * (section == "fates")
            )
    return notes


def _of_timing(sources: Sequence[Source], settings: CarcassCountSettings) -> list[str]:
    if not settings.timing:
        why = "[seasons] was not used, since there is no [timing]. Add that, or remove this."
        return [why] * bool(settings.seasons)
    return [
        "No [fates] are followed by month, so the seasons' shares of the hazard rest on their "
        "prior and on any dated surveys."
    ] * (not any(WITHIN in source.table for source in sources))


def _idle_keys(
    settings: CarcassCountSettings, frame: Frame, counted: bool, scaled: bool
) -> list[str]:
    process, movement = settings.process, settings.movement
    priors, notes = process.priors if process else None, []
    samples = (settings.carcasses, *each(settings.standing_ages))
    selective = settings.removals or any(
        getattr(keys, "fit_recovery", ()) or getattr(keys, "fit_selectivity", ())
        for keys in samples
    )
    if "density" not in settings.variables:
        notes += not_used(
            "population", settings.population, ["habitat"], "no formula has `density`"
        )
        notes += not_used("process.priors", priors, ["density"], "no formula has `density`")
    for name, rate in settings.other_rates.items():
        if "time" not in rate.variables:
            notes += not_used(name, rate, ["time"], "none of its terms holds `time`")
    if len(frame.areas) == 1:
        notes += not_used("process", process, ["local_sd"], "there is one area")
        notes += not_used("process.priors", priors, ["local_sd"], "there is one area")
    if not scaled:
        notes += not_used("process", process, ["demographic"], "nothing counts the animals")
    if not counted:
        notes += not_used("process.priors", priors, ["count_sd"], "there are no counts")
    for counts in each(settings.counts):
        if not process and isinstance(counts.detection, float):
            why = "only [process] estimates the number of animals"
            notes += not_used("counts", counts, ["detection"], why)
    if not settings.use_totals:
        notes += not_used("process.priors", priors, ["recovery"], "`use_totals` is not set")
    if not selective:
        notes += not_used("process.priors", priors, ["selectivity"], "none is fitted")
    if movement and not movement.immigration:
        notes += not_used("movement", movement, ["immigrant_ages"], "there is no `immigration`")
    return notes


def _of_ages(sources: Sequence[Source], frame: Frame, search: Search) -> list[str]:
    aged = [source for source in sources if isinstance(source, _AGED)]
    if not aged:
        factors = (
            factor for term in search.space.terms if not term.rate for factor in term.ordered
        )
        asked = any(factor.variables & {"age", "sex"} for factor in factors)
        return ["With no carcasses, the data say almost nothing about age or sex."] * asked
    sampled = {area for source in aged for area in set(source.table["area"])}
    empty = [area for area in frame.areas if area not in sampled]
    what = "carcasses" if [source.name for source in aged] == ["carcasses"] else "aged animals"
    return [
        f"Area {listing(empty)} has no {what}, so its age pattern is borrowed from the others."
    ] * bool(empty)


def _of_level(sources: Sequence[Source]) -> list[str]:
    names = [source.name for source in sources]
    if any(source.gives_level for source in sources):
        return [
            "These data are too few or too rough to fix the level of survival, and none will be "
            "reported. Add counts over more years, or more [fates]."
        ]
    if names == ["carcasses"]:
        return [
            "Carcasses alone fix little more than survival divided by growth. Add [counts], or "
            "growth = { estimate, se } under [population]."
        ]
    return [
        "These data cannot fix the level of survival, and none will be reported: ages give only "
        "survival divided by growth, and an unknown share of the dead is found. Add [counts] or "
        "[fates], or growth = { estimate, se } under [population]."
    ]


def _of_counts(counts: Counts, settings: CarcassCountSettings, scaled: bool) -> list[str]:
    notes = []
    if counts.is_index and not (scaled and (settings.removals or settings.estimates)):
        notes.append(
            "The counts are an index, with a fitted detection. They give the trend, but nothing "
            "fixes the number of animals, so abundance is only relative to the first year."
        )
    for series in (counts.series[i] for i in counts.measures if counts.doubt[i] == INDEX_SD):
        numbers = counts.table["count"][counts.table["measure"] == series.name]
        if (numbers == 0).any() and (numbers % 1 > 0).any():
            notes.append(
                f"The index “{series.name}” has a 0, so it was taken for numbers of animals that "
                "were seen, and its units matter. Give it as such numbers, or leave the 0 out."
            )
    if {0, 1, 2} <= set(counts.measures):
        notes.append(
            "Independents, pups and totals are all fitted, which counts the same animals twice. "
            "`ignore` the total."
        )
    if settings.population.initial == "observed" and (odd := counts.odd_starts()):
        notes.append(
            f"In area {listing(counts.frame.areas[area] for area in odd)}, the first census is far "
            "from the next, and it sets the size from which all else follows. Check it, or add "
            "initial "
            '= "estimated" under [population].'
        )
    for area in np.flatnonzero(counts.empty.any(axis=1) & bool(settings.process)):
        where = f" in area {counts.frame.areas[area]}" * (len(counts.frame.areas) > 1)
        notes.append(
            f"No animal was counted{where} from {counts.frame.years[counts.empty[area].argmax()]} "
            "on, so the population is taken to be extinct, and no rate is given for those years."
        )
    return notes


def _of_others(sources: Sequence[Source], settings: CarcassCountSettings) -> list[str]:
    notes = []
    for source in sources:
        if isinstance(source, Totals) and not settings.effort and (gaps := source.gaps()):
            notes.append(
                f"No carcass was found in {listing(gaps)}, which is read as very high survival. If "
                f"none was looked for, add an [effort] table with 0 there, and 1 elsewhere."
            )
        if isinstance(source, Totals) and (count := int(source.by_chance.sum())):
            notes.append(
                f"Where the effort is 0, the number of carcasses is not used ({count:,} in all), "
                "though their ages are."
            )
        if (
            isinstance(source, Marks)
            and settings.movement
            and settings.movement.rate != 0
            and len(source.frame.areas) > 1
            and not source.sample.follows_areas
        ):
            notes.append(
                f"The animals of [{source.name}] are taken to stay in the area of their release. "
                "If they move out of reach, survival is too low."
            )
        if isinstance(source, Marks) and "reporting" in source.rates and settings.removals:
            notes.append(
                f"In [{source.name}], a marked animal that was hunted is taken to be reported as "
                "often as one that died naturally. If hunters report more, leave their marks out."
            )
        if isinstance(source, Fates) and settings.population.last_age == "closed":
            oldest = source.table[source.table["youngest"] == settings.population.ages[1]]
            if (oldest["at_risk"] / source.per_year).sum() > 2 * oldest["deaths"].sum() + 2:
                notes.append(
                    "Followed animals outlived the last age class, in which the model has all "
                    'die. Write last_age = "open" under [population], or raise `ages`.'
                )
    return notes
