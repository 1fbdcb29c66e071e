"""Which of a table's headers stand for the columns that mlsel reads."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

import numpy as np

from mlsel import limits
from mlsel.tables import identity, shapes, values, wide
from mlsel.tables.grid import words
from mlsel.tables.table import Table
from mlsel.tables.unused import CAUSE

_NUMBER_OF = "(n|no|nr|num|number|count|total)( of)?"
# Patterns for a header's words. An earlier name has the first claim on a header.
_SPELLINGS = {
    "year_marked": "year (of )?(ring|band|tagg|mark)(ed|ing)|(ring|band|tagg|mark)(ed|ing) year",
    "year_found": "year (of )?(found|recover(ed|y))|(recovery|finding) year",
    "year": r"yr|yyyy|died|death|ann[eé]e|jahr|a[nñ]o|(?!.*(age|birth|born))(.* )?year( .*)?",
    "month": "mm|mo|mon|mois",
    "day": "dd|jour",
    "birth_date": "born|dob|birth|(date|year) of birth|birth (year|yr)",
    "death_date": "died|dod|death|date of death",
    "entry": "(date )?(start|begin|enter|entry|captured?|collared|tagged|released?)( date| day)?"
    "|deploy on (date|timestamp)",
    "exit": "(date )?(end|stop|exit|last (seen|heard)|fate(?= date))( date| day)?"
    "|deploy off (date|timestamp)",
    "date": "(?!.*(birth|born))(.* )?date( .*)?",
    "area": "(study )?(area|site|region|segment|zone|pod|colony|stratum)( name| id| code)?",
    "sex": "gender|sexe|sexo|animal sex|sex (?!ratio).*",
    "age": "(.* )?([aâ]ges?|tooth|glgs?|cementum|annuli)( .*)?",
    "animal": "((animal|tag|collar|individual|bird|nest) )?id|tag|individual",
    "at_risk": f"({_NUMBER_OF} )?(at )?risk",
    "deaths": f"{_NUMBER_OF} (deaths|dead|died|events?)",
    "died": "event|dead|death|mort|mortality",
    "fate": "status|outcome|mort\\w* ?code|fate .*|deployment end type",
    "cause": CAUSE,
    "duration": "time|futime|(days|weeks|months|years)( (followed|tracked|alive))?|survival time",
    "interval": "week|occasion|period",
    "ch": "((capture|encounter) )?history",
    "released": f"({_NUMBER_OF} )?(released|marked|ringed|banded|tagged)|total|r i",
    "never": "na|(never|not) .*",
    "females": f"({_NUMBER_OF} )?(females|cows|does|examined)( (examined|sampled|checked))?",
    "young": f"({_NUMBER_OF} )?(young|pups|calves|fawns|lambs|cubs|offspring|pregnant|fo?etuses)",
    "total_se": "(.* )?(se|std err(or)?|standard error)( .*)?",
    "pups": f"({_NUMBER_OF} )?(pups|calves|young)",
    "independents": f"({_NUMBER_OF} )?(independents?|adults)",
    "total": "n|n ?hat|number|estimate|(.* )?(counts?|abundance|pop|population|total)( .*)?",
}


def _date(text: str) -> object:
    return values.is_date(text) or values.day(text, None, serials=True)


_amount = partial(values.amount, decimal=".")
_PARSERS: dict[str, Callable[[str], object]] = {
    "year": partial(values.year, split="first"),
    "month": values.month,
    "day": values.day_of_month,
    **dict.fromkeys(("date", "death_date"), _date),
    "age": partial(values.age, decimal=".", last_class=limits.AGE_CLASSES),
    **dict.fromkeys(("total", "total_se", "pups", "independents", "duration"), _amount),
    **dict.fromkeys(("n", "at_risk", "deaths", "interval"), _amount),
}
_OF_M_ARRAYS = ("released", "never")
_CELL = ("year", "interval", "area", "sex", "age")
_A_SPELL = 30  # days; a necropsy follows the finding of a carcass sooner
_SAMPLE = 200  # distinct values, enough to judge a column by


def sounds_like(name: str, header: str) -> bool:
    if name == "animal" and identity.header_names_animals(header):
        return True
    return name in _SPELLINGS and bool(re.fullmatch(_SPELLINGS[name], words(header)))


def could_hold(table: Table, name: str, position: int) -> bool:
    """Whether most of a column's values would do under that name."""
    texts = table.texts(position)
    if name == "n" and _numbers_the_rows(table, position):
        return False
    if name not in _PARSERS:
        return bool(texts)
    sample, good = texts[:_SAMPLE], 0
    for text in sample:
        try:
            _PARSERS[name](text)
            good += 1
        except values.BadValue:
            continue
    return 2 * good > len(sample)


def _numbers_the_rows(table: Table, position: int) -> bool:
    texts = table.texts(position)
    if len(texts) < table.live.sum() or not all(map(str.isdecimal, texts)):
        return False
    rising = bool((np.diff(list(map(float, texts))) > 0).all())
    return rising or (len(texts) > 30 and not shapes.one_row_each(table, _CELL))


def candidates(table: Table, name: str) -> list[int]:
    return [position for position in table.free_columns() if could_hold(table, name, position)]


def _has_an_end(table: Table) -> bool:
    ends = ("exit", "duration")
    free = table.free_columns().values()
    return any(end in table or any(sounds_like(end, header) for header in free) for end in ends)


def spell_of(table: Table) -> tuple[int, int] | None:
    """The only two columns of dates, if one is never after the other: an entry and an exit."""
    dates = [i for i in range(len(table.grid.columns)) if could_hold(table, "date", i)]
    dates = [i for i in dates if any(map(values.is_date, table.texts(i)[:_SAMPLE]))]
    if len(dates) != 2 or any(sounds_like("birth_date", table.header(i)) for i in dates):
        return None
    for order in ("dmy", "mdy"):
        first, second = (table.parse(i, partial(_ordinal, order=order)) for i in dates)
        gaps = (second - first)[table.live & ~np.isnan(second - first)]
        if len(gaps) and abs(np.median(gaps)) > _A_SPELL and not gaps.min() < 0 < gaps.max():
            return (dates[0], dates[1]) if gaps.max() > 0 else (dates[1], dates[0])
    return None


def _ordinal(text: str, order: str) -> float:
    return values.day(text, order).toordinal()


def time_of(text: str) -> float:
    """A date or a day's number, to sort by."""
    with suppress(values.BadValue):
        return _ordinal(text, "dmy") if values.is_date(text) else values.number(text, ".")
    return 0


def match(table: Table, names: Collection[str]) -> dict[str, str]:
    """Give each missing name the one free column that is likely to be it; return their headers."""
    found, years_across = {}, wide.columns_of(table, wide.header_year)
    if "entry" in names and "first_found" not in table and (spell := spell_of(table)):
        for name, position in zip(("entry", "exit"), spell, strict=True):
            if name not in table and table.is_free(position):
                table.assign(name, position)
                found[name] = table.header(position)
    for name in (name for name in _SPELLINGS if name in names and name not in table):
        if (name == "date" and "year" in table) or (name in _OF_M_ARRAYS and not years_across):
            continue
        named = [i for i, header in table.free_columns().items() if sounds_like(name, header)]
        fitting = [i for i in named if could_hold(table, name, i)]
        if name == "entry" and not _has_an_end(table):  # "Collared" may be a number of animals
            continue
        # Age classes may be words.
        fitting = fitting or named * (name == "age")
        if name == "animal" and fitting[1:]:  # an animal may have had several tags
            fitting = [i for i in fitting if re.match("animal|indiv", words(table.header(i)))]
        if len(fitting) == 1:
            table.assign(name, fitting[0])
            found[name] = table.header(fitting[0])
    return found
