"""Headers that name a sex or an age, such as calves, cows and bulls."""

import re
from typing import Any

from mlsel.tables import wide
from mlsel.tables.choices import Choice
from mlsel.tables.grid import words
from mlsel.tables.table import Table

from .guesses import could_hold

_YOUNG = "calf|calves|fawns?|kids?|lambs?|chicks?|cubs?|pups?|young|juv\\w*"
_SEXES = {
    "F": "females?|cows?|does?|hinds?|ewes?|hens?|nann(y|ies)|sows?",
    "M": "males?|bulls?|bucks?|stags?|rams?|cocks?|bill(y|ies)|boars?|spikes?",
}
_OTHER_WORDS = "adults?|yearlings?|n|no|num|number|of|count|counted|seen|harvest|shot|killed"


def _holds(pattern: str, header: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(header).split())


def classes_of(table: Table, sexed: bool) -> list[Choice]:
    """None unless two columns name classes; or, if they must be ``sexed``, unless one has a sex."""
    known = "|".join([_YOUNG, *_SEXES.values(), _OTHER_WORDS])
    named = "|".join([_YOUNG, *_SEXES.values(), "adults?|yearlings?"])
    headers = [
        header
        for position, header in table.free_columns().items()
        if _holds(named, header)
        and all(re.fullmatch(known, word) for word in words(header).split())
        and could_hold(table, "total", position)
    ]
    grown = 2 if any(_holds("yearlings?|spikes?", header) for header in headers) else 1
    has_young, classes = any(_holds(_YOUNG, header) for header in headers), dict[str, Any]()
    for header in headers:
        sexes = [sex for sex, pattern in _SEXES.items() if _holds(pattern, header)]
        animals: dict[str, Any] = {"sex": sexes[0]} if len(sexes) == 1 else {}
        if _holds(_YOUNG, header) or _holds("yearlings?|spikes?", header):
            animals["ages"] = 0 if _holds(_YOUNG, header) else 1
        elif (
            has_young or grown > 1 or not _holds("(fe)?males?", header) or _holds("adults?", header)
        ):
            animals["ages"] = f"{grown}+"
        classes[header] = animals
    if len(classes) < 2 or (sexed and not any("sex" in animals for animals in classes.values())):
        return []
    choices = [
        Choice({"classes": classes}, "the sex and the ages, at the last census, of each column")
    ]
    if totals := [
        header
        for header in table.free_columns().values()
        if wide.is_total(header) or words(header).startswith("total ")
    ]:
        choices.append(Choice({"ignore": totals}, "taken for the sum of the classes"))
    return choices
