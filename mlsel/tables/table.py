"""The one reader: any source to a Table, whose columns are parsed by the names that mlsel uses."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, counted, listing, quoted

from . import values
from .choices import UNDECIDED, Choice, Question
from .delimited import read_delimited
from .encoding import read_bytes
from .grid import Column, Grid, HeaderScore, header_key, label_key, tidy
from .headers import Headers
from .ledger import OUTSIDE, ROWS_SHOWN, Ledger, LeftOut, Problems
from .options import TableOptions
from .typed import read_frame, read_parquet
from .workbook import SIGNATURES, read_workbook

Source: TypeAlias = Path | pd.DataFrame | Grid
_TOTALS = re.compile(r"(?:.{0,30} )?(?:sub-?)?(?:totals?|totaux|totale|sum|summe|gesamt)\b.{0,30}")
_UNITS = re.compile(
    r"[(\[].*[)\]]|(in )?(years?|yrs?|months?|weeks?|days?|thousands|kg|g|[kcm]m|%|#|count|number"
    r"|no\.|individuals|animals|-+|unitless|dimensionless|none|f/m|m/f|yyyy|[dmy]+([-/.][dmy]+){2})"
)
_MANY_DEATHS = 0.1  # of them all: to lose so many lowers the estimate of mortality by as much
_MOST_CODES = 30  # a column with more unknown values is not one of codes


def read_grid(source: Source, options: TableOptions, score: HeaderScore, role: str) -> Grid:
    """A file's kind is told from its content, since people rename files."""
    if isinstance(source, Grid):
        return source
    if isinstance(source, pd.DataFrame):
        return read_frame(f"the {role} DataFrame", source)
    content = read_bytes(source, limits.TABLE_BYTES)
    if content.startswith(b"PAR1"):
        return read_parquet(source.name, content)
    if content.startswith(SIGNATURES):
        return read_workbook(source.name, content, options.sheet, score)
    return read_delimited(source.name, content, options.encoding, score)


def header_score(names: Iterable[str], options: TableOptions) -> HeaderScore:
    keys = {header_key(options.columns.get(name, name)) for name in names}
    return lambda row: len(keys.intersection(map(header_key, row[: limits.COLUMNS])))


def _is_remark(text: str) -> bool:
    return text.startswith("#") or (len(text.split()) > 2 and text.strip()[0] not in "0123456789")


class Table(Headers):
    """Parsers report faults to ``problems``, and pass over rows that are already left out."""

    def __init__(self, grid: Grid, options: TableOptions, names: Collection[str]) -> None:
        super().__init__(grid, options, names)
        self.problems = Problems(grid.name)
        self.ledger = Ledger(source=grid.name, notes=grid.notes)
        self._missing = values.MISSING | {label_key(text) for text in options.missing}
        self._read: set[int] = set()
        self._tidied: dict[int, Column] = {}
        self._searched: set[str | int] = set()  # for a spreadsheet's errors
        self._units: int | None = None  # the row that holds them
        self._losses: list[tuple[str, np.ndarray]] = []  # each reason, with its rows
        self.animals = np.ones(len(grid.rows))  # or whatever else the ledger's unit is, by row
        self.deaths = np.zeros(len(grid.rows))  # by row, where others lived
        self.totals = np.zeros(len(grid.rows), dtype=bool)

        filled = [
            column.map(lambda text: text.strip(" \t\xa0\x1a") not in ("", values.MERGED), bool)
            for column in grid.columns
        ]
        self.cells_filled = (
            np.sum(filled, axis=0) if filled else np.zeros(len(grid.rows), dtype=int)
        )
        self.live = self.cells_filled > 0
        self._chosen = self.live  # the rows that `keep` and `drop` leave
        self.ledger.rows = int(self.live.sum())
        if not self.ledger.rows:
            raise InputError(f"{grid.name} has no rows under its header. Is it the right file?")

    def note(self, text: str) -> None:
        if text not in self.ledger.notes:
            self.ledger.notes.append(text)

    def need(self, name: str, why: str = "") -> None:
        if name not in self:
            headers = listing(map(quoted, filter(None, self.grid.headers)))
            found = (
                f"{quoted(h)} ({listing(self.texts(i)[:3])})"
                for i, h in self.free_columns().items()
            )
            raise Question(
                f"{self.grid.name} has no column {quoted(name)}{why}. Its headers are {headers}. "
                f'Rename one, or name it in the study: columns = {{ {name} = "..." }}.',
                [
                    Choice(
                        {"columns": {name: UNDECIDED}},
                        f"the header of {quoted(name)}{why}: one of {listing(found, 20)}",
                    )
                ],
            )

    def column(self, name: str | int) -> Column:
        position = name if isinstance(name, int) else self.position[name]
        self._read.add(position)
        if position not in self._tidied:
            raw = self.grid.columns[position]
            self._tidied[position] = Column(raw.codes, [tidy(text) for text in raw.texts])
        return self._tidied[position]

    @contextmanager
    def unread(self) -> Iterator[None]:
        """A look at a column does not count as using it."""
        read = self._read.copy()
        yield
        self._read = read

    def is_unread(self, position: int) -> bool:
        return position not in self._read

    def weigh(self, animals: np.ndarray, unit: str) -> None:
        """Say how many animals each row holds, so that what is left out is measured in them."""
        self.animals, self.ledger.unit = np.nan_to_num(animals), unit

    def lose(self, animals: np.ndarray, reason: str) -> None:
        """Leave out some of each row's animals."""
        if count := round(animals.sum()):
            self.ledger.lost[reason] = self.ledger.lost.get(reason, 0) + count
            self.animals = self.animals - animals

    def leave_out(self, rows: np.ndarray, reason: str) -> None:
        if (lost := rows & self.live).any():
            self._losses.append((reason, lost))
        self.set_aside(rows, reason)

    def set_aside(self, rows: np.ndarray, reason: str) -> None:
        """Leave out rows that hold no data of their own."""
        rows = rows & self.live
        if rows.any():
            first = self.grid.rows[rows][:ROWS_SHOWN].tolist()
            self.ledger.left_out.append(LeftOut(reason=reason, count=int(rows.sum()), rows=first))
            self.live = self.live & ~rows

    def complain(
        self, name: str | int, rows: np.ndarray, message: str, key: str | None = None
    ) -> None:
        """The remedy gets the values that were found. ``key`` is a study key that settles it."""
        found = np.flatnonzero(rows & self.live)
        if not len(found):
            return
        column = self.column(name)
        firsts = found[np.sort(np.unique(column.codes[found], return_index=True)[1])]
        shown = sorted({*firsts[:ROWS_SHOWN], *found[:ROWS_SHOWN]})
        examples = [(int(self.grid.rows[i]), column.text(i)) for i in shown]
        texts = [*{label_key(t): t for t in map(column.text, firsts[: _MOST_CODES + 1])}.values()]
        why = f"{quoted(self.header(name))} holds {listing(map(quoted, texts), 5)}: {message}"
        if key == "recode" and len(texts) <= _MOST_CODES:
            self.problems.choices.append(
                Choice({key: {name: dict.fromkeys(texts, UNDECIDED)}}, why)
            )
            pairs = ", ".join(f'{quoted(text)} = "{UNDECIDED}"' for text in texts)
            message += f": recode = {{ {name} = {{ {pairs} }} }}"
        elif key and key != "recode":
            self.problems.choices.append(Choice({key: UNDECIDED}, why))
        elif "missing = [...]" in message and len(texts) <= ROWS_SHOWN:
            message = message.replace("[...]", f"[{listing(map(quoted, texts))}]")
            if codes := [text for text in texts if re.fullmatch("-9+|99+", text)]:
                self.problems.choices.append(Choice({"missing": codes}, "these look like codes"))
        self.problems.add(self.header(name), message, len(found), examples)

    def set_aside_other_rows(self, keys: Sequence[str], labels: Collection[str] = ()) -> None:
        """Leave out units, totals, remarks and repeated headers; then apply `keep` and `drop`."""
        self._set_aside_units()
        known = {
            label_key(label)
            for label in (*labels, *(k for m in self.options.recode.values() for k in m))
        }
        positions = [self.position[name] for name in keys if name in self]
        repeated, totals = (
            np.full(len(self.live), bool(positions)),
            np.zeros(len(self.live), dtype=bool),
        )
        for position in positions:
            column = self.column(position)
            header = self.header(position)
            repeated &= column.map(header.__eq__, bool) & bool(header)
            totals |= column.map(
                lambda t: label_key(t) not in known and bool(_TOTALS.fullmatch(t.casefold())), bool
            )
        first = self.grid.columns[0]
        words = {"total", "totals", "grand total", "sum"} - known
        totals |= first.map(lambda text: text.strip(" :").casefold() in words, bool)
        self.set_aside(repeated, "the header again")
        self.totals = totals & self.live
        self.set_aside(totals, "a total")
        lone = (self.cells_filled == 1) & (len(self.grid.columns) > 1)
        self.set_aside(first.where(_is_remark, among=lone), "a remark")
        for key, filters in (("keep", self.options.keep), ("drop", self.options.drop)):
            for header, chosen in filters.items():
                self._filter(key, header, chosen)

    def _set_aside_units(self) -> None:
        row = int(self.live.argmax())
        cells = [tidy(column.text(row)).casefold() for column in self.grid.columns]
        if self.ledger.rows < 2 or any(re.match(r"[-+<>.]?[0-9]", cell) for cell in cells):
            return
        # An animal may have no number either, and "none" or "-" for a remark.
        used = [cells[i] for i in self.position.values() if cells[i]] or [*filter(None, cells)]
        if 2 * sum(bool(_UNITS.fullmatch(cell)) for cell in used) > len(used):
            self._units = row
            self.set_aside(np.arange(len(self.live)) == row, "units")

    def described(self, name: str | int) -> str:
        """A column's header with its units, in lower case."""
        units = "" if self._units is None else self.column(name).text(self._units)
        return f"{self.header(name)} {units}".strip().casefold()

    def _refuse_faults(
        self, name: str | int, column: Column, allowed: Collection[str] = ()
    ) -> None:
        if name not in self._searched:
            self._searched.add(name)
            faults = dict[str, list[int]]()
            for code, text in enumerate(column.texts):
                if (fault := values.sheet_fault(text)) and label_key(text) not in allowed:
                    faults.setdefault(fault, []).append(code)
            for fault, codes in faults.items():
                self.complain(name, np.isin(column.codes, codes), fault)

    def _filter(self, key: str, header: str, chosen: Sequence[str]) -> None:
        position = self.position[header] if header in self else self.require(header, key)
        column, wanted = self.column(position), {label_key(text) for text in chosen}
        self._refuse_faults(position, column, wanted | self._missing)
        if wanted & self._missing:
            wanted |= self._missing
        present = {label_key(text) for text in column.texts}
        if absent := [text for text in chosen if label_key(text) not in present | self._missing]:
            self.ledger.notes.append(
                f"`{key}` lists {listing(map(quoted, absent))}, which no row has under "
                f"{quoted(header)}."
            )
        matches = column.map(lambda text: label_key(text) in wanted, bool)
        verb = "is not" if key == "keep" else "is"
        self.leave_out(matches != (key == "keep"), f"{header} {verb} {' or '.join(chosen)}")
        self._chosen = self.live

    def recoded(self, name: str | int) -> Column:
        """The column after `recode`, with every missing value blank."""
        recode = {
            label_key(old): tidy(new) for old, new in self.options.recode.get(str(name), {}).items()
        }
        column = self.column(name)
        texts = [recode.get(label_key(text), text) for text in column.texts]
        column = Column(column.codes, ["" if self.is_missing(text) else text for text in texts])
        self._refuse_faults(name, column)
        return column

    def texts(self, name: str | int) -> list[str]:
        """The distinct values of the rows in use, in the order in which they come."""
        column = self.recoded(name)
        found = (column.texts[code] for code in pd.unique(column.codes[self.live]))
        return [text for text in dict.fromkeys(found) if text]

    def written(self, name: str | int) -> list[str]:
        """As ``texts``, but before `recode`, and with no complaint."""
        column = self.column(name)
        found = (column.texts[code] for code in pd.unique(column.codes[self.live]))
        return [text for text in dict.fromkeys(found) if not self.is_missing(text)]

    def is_missing(self, text: str) -> bool:
        return (
            label_key(text) in self._missing or re.sub(r"[.,]0+$", "", text) in self.options.missing
        )

    def parse(
        self, name: str | int, parser: Callable[[str], Any], missing: Any = np.nan
    ) -> np.ndarray:
        column = self.recoded(name)
        parsed, faults = [], dict[tuple[str, str | None], list[int]]()
        for code, text in enumerate(column.texts):
            try:
                parsed.append(parser(text) if text and not values.sheet_fault(text) else missing)
            except values.BadValue as fault:
                parsed.append(missing)
                faults.setdefault((str(fault), fault.key), []).append(code)
        for (message, key), codes in faults.items():
            self.complain(name, np.isin(column.codes, codes), message, key)
        return np.array(parsed)[column.codes]

    def refuse_sentinels(
        self,
        name: str | int,
        numbers: np.ndarray,
        series: np.ndarray,
        beside: Sequence[np.ndarray] = (),
    ) -> None:
        """999 or 9999 is a code for 'missing' where it is far from the rest of its series."""
        nines = self.column(name).map(lambda text: bool(re.fullmatch("9{3,7}", text)), bool)
        if nines.any():
            peers = pd.DataFrame(np.column_stack([numbers, *beside]))
            peers = peers.mask(peers.isin(np.unique(numbers[nines]).tolist())).loc[self.live]
            grouped = peers.groupby(series[self.live])
            most, least = (
                grouped.max().max(axis=1).reindex(series),
                grouped.min().min(axis=1).reindex(series),
            )
            odd = (numbers > 2 * most) | (2 * numbers < least)
            remedy = "Declare it with missing = [...], or end it with .0 if it is a true number"
            self.complain(
                name, nines & odd.to_numpy(), f"looks like a code for a missing value. {remedy}"
            )

    def is_blank(self, name: str | int) -> np.ndarray:
        return self.recoded(name).map("".__eq__, bool)

    def decimal(self, names: Iterable[str | int], whole: bool = False) -> str | None:
        """The decimal mark: as given, or as the columns prove it, or as the format implies it.

        Among numbers of animals (``whole``), 1.250 is as likely to be 1250, even in a CSV file.
        """
        if self.options.decimal:
            return self.options.decimal
        texts = [text for name in names for text in self.recoded(name).texts]
        proven = values.decimal_marks(
            text for text in texts if not (self.grid.typed and "." in text)
        )
        if proven:
            return proven.pop() if len(proven) == 1 else None
        return None if whole and any("." in text for text in texts) else self.grid.decimal

    def labels(self, name: str, allowed: Sequence[str], remedy: str) -> np.ndarray:
        """Each row's position among the allowed labels; -1 where it is missing."""
        index = {label_key(label): i for i, label in enumerate(allowed)}
        # A label that the study lists is never a missing value, even if it is "NA".
        self._missing, missing = self._missing - set(index), self._missing

        def position(text: str) -> int:
            if label_key(text) not in index:
                raise values.BadValue(remedy)
            return index[label_key(text)]

        found = self.parse(name, position, missing=-1)
        self.doubt_spellings(name)
        self._missing = missing
        return found

    def doubt_spellings(self, name: str, key: Callable[[str], str] = label_key) -> None:
        """Labels that differ only by case or a full stop. Those of one ``key`` are read as one."""
        spellings = dict[str, list[str]]()
        for text in self.texts(name):
            spellings.setdefault(text.casefold().replace(".", ""), []).append(text)
        alike = [
            texts for texts in spellings.values() if texts[1:] and not values.is_number(texts[0])
        ]
        for merged, how in ((False, "different labels"), (True, "one label")):
            if some := [texts for texts in alike if (len(set(map(key, texts))) == 1) == merged]:
                said = listing((" and ".join(map(quoted, texts)) for texts in some), 4)
                self.doubt(
                    f"under {quoted(self.header(name))}, {said} were read as {how}. Give each "
                    "thing one spelling, in the file or with `recode`."
                )

    def doubt(self, text: str) -> None:
        if text not in self.ledger.doubts:
            self.ledger.doubts.append(text)

    def _account_for_deaths(self) -> None:
        deaths = self.deaths * self._chosen
        lost = {reason: round(deaths[rows].sum()) for reason, rows in self._losses}
        if gone := sum(lost.values()):
            said = f"rows left out hold {gone:,} of its {counted(round(deaths.sum()), 'death')}"
            if gone > _MANY_DEATHS * deaths.sum():
                self.doubt(
                    f"the {said}, so survival may be too high. Most were left out for: "
                    f"{max(lost, key=lost.__getitem__)}."
                )
            else:
                self.note(f"The {said}.")

    def close(self, holds: str, taken_for: str = "") -> Ledger:
        self.problems.raise_any()
        if not self.live.any():
            reasons = "; ".join(map(str, self.ledger.left_out))
            raise InputError(
                f"No row of {self.grid.name} can be used. {reasons}. Check the study's years and "
                "ages."
            )
        self.ledger.used, self.ledger.holds = int(self.live.sum()), holds
        self.ledger.taken_for = taken_for
        self._account_for_deaths()
        for reason, rows in self._losses:
            self.lose(self.animals * rows, reason)
        self.ledger.kept = round(self.animals[self.live].sum())
        rows_lost = {part.reason: part.count for part in self.ledger.left_out}
        for reason, count in self.ledger.lost.items():
            if reason.startswith(OUTSIDE):
                self.doubt(
                    f"{count:,} of its {self.ledger.unit} lie {reason}, and were left out. To use "
                    "them, change `years`. If you mean to leave them out, `drop` their years."
                )
            elif count != rows_lost.get(reason):
                self.note(f"{count:,} of its {self.ledger.unit} left out: {reason}.")
        self.ledger.unused_columns = [
            tidy(h) for i, h in enumerate(self.grid.headers) if i not in self._read and h.strip()
        ]
        return self.ledger
