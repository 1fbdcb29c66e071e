"""One table's section of a study: its reader is tried, and each question becomes a marked key."""

import os
import re
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from mlsel.errors import InputError
from mlsel.kinds.recapture.keys import OBSERVED_BY
from mlsel.study.toml import MARK
from mlsel.study.writing import toml_line
from mlsel.tables import values
from mlsel.tables.choices import UNDECIDED, Choice, OtherKind, Question
from mlsel.tables.extent import Extent
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source, Table

from . import guesses
from .classes import classes_of
from .roles import Role
from .sheets import Sheet

# Answers that let a reader go on to its next question. They are never written.
_STAND_INS = {
    "date_order": "dmy",
    "decimal": ".",
    "repeats": "mean",
    "split_year": "first",
    "last_day": "",
    "first_year": 2000,
    "intervals_per_year": 12,
    "intervals": {"days": 1},
}
_LONG_AGO = 1900  # for histories, which must not end in the future
_RECODED = {"age": "1", "sex": "U", "fate": "alive", "died": "alive"}
_MOST_TRIALS = 12
TAKEN = " was taken"  # in the comment that says what a table holds


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def marked(line: str, why: str) -> str:
    return f"{line}  # {MARK}: {_one_line(why)}".lstrip()


class Part:
    def __init__(self, role: Role, sheet: Sheet, doubt: str = "") -> None:
        """``doubt`` says why the table may be of another kind."""
        self.role, self.sheet, self.doubt = role, sheet, doubt
        self.keys: dict[str, Any] = {"sheet": sheet.title} if sheet.title else {}
        self.reasons: dict[str, list[str]] = {}
        self.rows: pd.DataFrame | None = None  # as read, with stand-ins for what is undecided
        self.ledger: Ledger | None = None
        self.fault: InputError | None = None  # what no key can mend
        if named := sheet.named(role):
            self.keys["columns"] = named
        if role.classed and (table := self.table):
            for choice in classes_of(table, sexed=role.section == "counts"):
                self.add(choice)
        if role.section == "counts" and re.search("(?<![a-z])min(imum)?(?![a-z])", sheet.name):
            self.add(Choice({"minimum": True}, "its name says that these are lower bounds"))
        if (table := self.table) and (found := guesses.match(table, role.names)):
            self.add(Choice({"columns": found}, "matched by their names"))

    @property
    def table(self) -> Table | None:
        """With the columns that are decided."""
        columns = self.keys.get("columns", {})
        decided = {name: header for name, header in columns.items() if header != UNDECIDED}
        classed = [*self.keys.get("classes", ()), *self.keys.get("ignore", ())] * (
            "classes" in self.keys
        )
        return self.sheet.open(self.role, decided, classed)

    @property
    def lacks_a_column(self) -> bool:
        return UNDECIDED in self.keys.get("columns", {}).values()

    def is_undecided(self, name: str) -> bool:
        recoded = self.keys.get("recode", {}).get(name, {})
        return UNDECIDED in (self.keys.get("columns", {}).get(name), *recoded.values())

    def add(self, choice: Choice) -> None:
        for key, value in choice.keys.items():
            if key == "columns":  # a header has one name
                taken = set(value.values()) - {UNDECIDED}
                self.keys[key] = {n: h for n, h in self.keys.get(key, {}).items() if h not in taken}
            self.keys[key] = _merged(self.keys.get(key), value)
            if choice.why not in self.reasons.setdefault(key, []):
                self.reasons[key].append(choice.why)

    def ignore(self, name: str, why: str) -> None:
        table = self.table
        assert table is not None
        self.keys.get("columns", {}).pop(name, None)
        self.add(Choice({"ignore": [table.header(name)]}, why))

    def settle(
        self, extent: Extent, used: Sequence[str] = (), source: Source | None = None
    ) -> None:
        """Read the table, and take up the reader's questions until it has no new one."""
        self.rows, self.ledger, self.fault = None, None, None
        for _ in range(_MOST_TRIALS):
            if (keys := self._trial_keys(extent)) is None:
                return
            before = repr(self.keys)
            try:
                options = self.role.options.model_validate(keys)
                read = self.role.read(source or self.sheet.path, options, extent, list(used))
                self.rows, self.ledger = read
                return
            except ValidationError as error:  # as of a state that is called 0
                self.fault = InputError(error.errors()[0]["msg"].removeprefix("Value error, "))
                return
            except OtherKind as error:
                self.doubt = str(error)
                return
            except InputError as error:
                for choice in error.choices if isinstance(error, Question) else ():
                    self._consider(choice)
                if repr(self.keys) == before:
                    self.fault = error
                    return

    def options(self, extent: Extent) -> Any:
        """Those with which it was last read."""
        return self.role.options.model_validate(self._trial_keys(extent))

    def _consider(self, choice: Choice) -> None:
        """A reader goes by headers. Its choice is weighed here against the values."""
        columns, recode = self.keys.get("columns", {}), choice.keys.get("recode", {})
        if any(columns.get(name) == UNDECIDED for name in recode):
            return
        if table := self.table:
            free = {header: position for position, header in table.free_columns().items()}
            for name, header in choice.keys.get("columns", {}).items():
                if header in free and not guesses.could_hold(table, name, free[header]):
                    choice = Choice({"ignore": [header]}, f"{header} does not seem to be `{name}`")
            # Beside F and M, another code is likely to be a doubt; and "unknown" is never wrong.
            if "sex" in recode and {"F", "M"} <= set(map(values.sex_code, table.texts("sex"))):
                choice = Choice({"recode": {"sex": dict.fromkeys(recode["sex"], "U")}}, choice.why)
        self.add(choice)

    def _trial_keys(self, extent: Extent) -> dict[str, Any] | None:
        keys: dict[str, Any] = {
            k: _STAND_INS[k] if v == UNDECIDED else v for k, v in self.keys.items()
        }
        if self.keys.get("last_day") == UNDECIDED and (table := self.table):
            # The latest time that the table has, in its own spelling.
            times = [
                text for name in ("entry", "exit") if name in table for text in table.texts(name)
            ]
            keys["last_day"] = max(times, key=guesses.time_of, default=str(date.today()))
        if self.keys.get("first_year") == UNDECIDED and self.role.section in OBSERVED_BY:
            keys["first_year"] = _LONG_AGO
        for key in (key for key in ("groups", "covariates") if UNDECIDED in keys.get(key, ())):
            keys[key] = [f"{key}{i}" for i in range(len(keys[key]))]
        keys["recode"] = {
            name: {
                old: _RECODED.get(name, extent.area_names[0]) if new == UNDECIDED else new
                for old, new in codes.items()
            }
            for name, codes in keys.get("recode", {}).items()
        }
        keys["columns"], table = dict(keys.get("columns", {})), self.table
        for name in [name for name, header in keys["columns"].items() if header == UNDECIDED]:
            if table is None or not (found := guesses.candidates(table, name)):
                return None
            # The column with the fewest values is the least likely to be a record number.
            position = min(found, key=lambda i: len(table.texts(i)))
            table.assign(name, position)
            keys["columns"][name] = table.header(position)
        return keys

    def file(self, folder: Path) -> str:
        try:
            file = Path(os.path.relpath(self.sheet.path.resolve(), folder.resolve()))
        except ValueError:  # on another drive
            file = self.sheet.path.resolve()
        return file.as_posix()

    def lines(self, folder: Path, several: bool = False) -> list[str]:
        heading = f"[[{self.role.section}]]" if several else f"[{self.role.section}]"
        heading = marked(heading, self.doubt) if self.doubt else heading
        lines = ["", heading, toml_line("file", self.file(folder))]
        lines += [toml_line("name", (self.sheet.title or self.sheet.path.stem)[:60])] * several
        for key, value in self.keys.items():
            if value and key in self.reasons:
                lines.append(marked(toml_line(key, value), "; ".join(self.reasons[key])))
            elif value:
                lines.append(toml_line(key, value))
        if self.lacks_a_column:  # its stand-in may be to blame for what the reader says
            return lines
        if not self.ledger:
            return lines + [marked("", str(self.fault))] * bool(self.fault)
        guessed = ", with guesses for what is open," * (UNDECIDED in repr(self.keys))
        lines.insert(
            2, "# " + _one_line(f"{self.sheet}{TAKEN}{guessed} for {self.ledger.taken_for}.")
        )
        said = [text.removeprefix(f"{self.ledger.source}: ") for text in self.ledger.cautions]
        return lines + [
            marked("", text)
            for text in said
            if re.search("ignore = |left out|year_starts = .09", text)
        ]


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, Mapping):
        return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
    return old + [item for item in new if item not in old] if isinstance(old, list) else new
