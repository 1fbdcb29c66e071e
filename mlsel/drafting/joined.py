"""A table of the animals that were marked, with tables of what befell some of them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mlsel.kinds.recapture.keys import RECAPTURES, RECOVERIES, Marks
from mlsel.kinds.recapture.readers import recaptures
from mlsel.kinds.recapture.readers.joins import read_marked_animals, read_markings
from mlsel.kinds.recapture.readers.letters import Setting
from mlsel.study.settings import table_name
from mlsel.study.writing import toml_line
from mlsel.tables import identity, wide
from mlsel.tables.choices import Choice
from mlsel.tables.extent import Extent
from mlsel.tables.grid import label_key, words
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source

from . import guesses
from .age_codes import ask_about_age_codes
from .parts import Part, marked
from .roles import ROLES, Role
from .sheets import Sheet

_ROLE_OF = {role.section: role for role in ROLES}
_MARKING = r"(?<![a-z])(ring|band|mark|tagg|releas)"
_DEAD = r"recover|dea[dt]|died|found|find|shot|harvest|kill|carcass"
_ALIVE = r"recap|sight|seen|retrap|observ|encounter"
_ENDS = ("ch", "exit", "duration", "fate", "year_found")  # of a table that stands by itself


def _read_markings(
    source: Source, keys: Marks, _: Extent, used: list[str]
) -> tuple[pd.DataFrame, Ledger]:
    options, name = Marks(marked=keys), table_name((RECAPTURES, "marked"))
    read = read_markings({name: source}, RECAPTURES, options, Setting(), used)
    return read.traits, read.table.close("")


_MARKINGS = Role("marked", (*recaptures.NAMES, "year_marked"), "", Marks, _read_markings)


class Joined(Part):
    """Encounters of the animals in another table."""

    def __init__(self, section: str, sheet: Sheet, doubt: str, animal: str, markings: Part) -> None:
        super().__init__(replace(_ROLE_OF[section], read=self._read), sheet, doubt)
        self.markings = markings
        self.sightings: Joined | None = None  # of the same animals; their section names `marked`
        _link(self, animal)

    def _read(
        self, source: Source, keys: Marks, extent: Extent, used: list[str]
    ) -> tuple[pd.DataFrame, Ledger]:
        first = self.sightings or self
        sections = {first.role.section: first.options(extent), self.role.section: keys}
        sources = {first.role.section: first.sheet.path, self.role.section: source}
        name, markings = first.role.section, self.markings.options(extent)
        sections[name] = sections[name].model_copy(update={"marked": markings})
        sources[table_name((name, "marked"))] = self.markings.sheet.path
        return read_marked_animals(sections, sources, Setting(), {name: used})[name]

    def settle(
        self, extent: Extent, used: Sequence[str] = (), source: Source | None = None
    ) -> None:
        """The markings come first, so that each question goes to the table that it is about."""
        self.markings.settle(extent, used)
        if self.markings.ledger and (not self.sightings or self.sightings.ledger):
            super().settle(extent, used, source)
        else:
            self.fault = self.markings.fault

    def lines(self, folder: Path, several: bool = False) -> list[str]:
        lines, own = super().lines(folder, several), self.markings
        if not self.sightings:
            keys = {"file": own.file(folder)} | {k: v for k, v in own.keys.items() if v}
            reasons = dict.fromkeys(why for whys in own.reasons.values() for why in whys)
            why = "; ".join(["this table was taken for all the animals that were marked", *reasons])
            after = next(i for i, line in enumerate(lines) if line.startswith("file = ")) + 1
            lines.insert(after, marked(toml_line("marked", keys), why))
        return lines


def _link(part: Part, header: str) -> None:
    if not (table := part.table) or "animal" not in table or table.header("animal") != header:
        part.add(Choice({"columns": {"animal": header}}, "both tables name these animals"))


def _names(sheet: Sheet) -> dict[str, pd.Series]:
    """By header, the cells of each column that may name animals."""
    if (table := sheet.open(_MARKINGS, {})) is None:
        return {}
    headers = {i: table.header(i) for i in range(len(table.grid.headers))}
    cells = {
        header: pd.Series(table.column(i).map(label_key, object))[table.live]
        for i, header in headers.items()
        if guesses.sounds_like("animal", header) or header == sheet.given.get("animal")
    }
    return {header: own[own != ""] for header, own in cells.items()}


def _words(sheet: Sheet) -> str:
    return " ".join(map(words, [sheet.name, *(sheet.grid.headers if sheet.grid else ())]))


def _lists_encounters(sheet: Sheet) -> bool:
    headers = sheet.grid.headers if sheet.grid else ()
    timed = any(
        guesses.sounds_like(name, h) or words(h) == name
        for name in ("year", "date")
        for h in headers
    )
    whole = any(words(h) == "ch" or guesses.sounds_like("ch", h) for h in headers)
    return timed and not whole and not any(map(wide.header_year, headers))


def _lists_markings(sheet: Sheet) -> bool:
    headers = sheet.grid.headers if sheet.grid else ()
    ended = any(
        guesses.sounds_like(name, header) or words(header) == words(name)
        for name in _ENDS
        for header in headers
    )
    return (
        _lists_encounters(sheet) and not ended and not re.search(_DEAD + "|" + _ALIVE, sheet.name)
    )


def _section(sheet: Sheet, names: pd.Series) -> tuple[str, str]:
    """With any doubt of it."""
    for said in (sheet.name, _words(sheet)):
        dead, alive = (bool(re.search(pattern, said)) for pattern in (_DEAD, _ALIVE))
        if dead != alive and (alive or names.is_unique or said == sheet.name):
            return (RECOVERIES if dead else RECAPTURES), ""
    if not names.is_unique:
        return RECAPTURES, "some animals have several rows, so they were taken to be seen alive"
    return RECOVERIES, "its animals were taken to be found dead. If seen alive, write [recaptures]"


def find_joined(sheets: Sequence[Sheet]) -> list[Joined]:
    """Those whose animals are nearly all in one other table, which lists each of them once."""
    names = {sheet: _names(sheet) if _lists_encounters(sheet) else {} for sheet in sheets}
    for listed in filter(_lists_markings, sheets):
        for header, everyone in names[listed].items():
            if everyone.nunique() <= identity.MOST * len(everyone):
                continue
            markings, found = Part(_MARKINGS, listed), dict[str, Joined]()
            for sheet in (sheet for sheet in sheets if sheet is not listed):
                # Two tables that only number their rows share those numbers too.
                told = re.search(_MARKING, _words(listed)) or re.search(
                    "recover|recap|resight", sheet.name
                )
                for own, some in names[sheet].items() if told else ():
                    alike = (
                        some.tolist() == everyone.tolist()[: len(some)]
                        and some.iloc[:1].eq("1").all()
                    )
                    if some.isin(everyone).mean() > identity.MOST and not alike:
                        section, doubt = _section(sheet, some)
                        found.setdefault(section, Joined(section, sheet, doubt, own, markings))
                        break
            if found:
                _link(markings, header)
                ask_about_age_codes(markings)
                if RECOVERIES in found:
                    found[RECOVERIES].sightings = found.get(RECAPTURES)
                return [found[section] for section in sorted(found)]
    return []
