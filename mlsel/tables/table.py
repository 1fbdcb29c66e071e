"""The one reader: any source to a Table, whose columns are parsed by the names that mlsel uses."""

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, listing, quoted, suggestion

from . import values
from .delimited import read_delimited
from .encoding import read_bytes
from .grid import Column, Grid, HeaderScore, header_key, label_key, tidy
from .ledger import ROWS_SHOWN, Ledger, LeftOut, Problems
from .options import TableOptions
from .typed import read_frame, read_parquet, read_workbook

Source: TypeAlias = Path | pd.DataFrame
_TOTALS = re.compile(r"(?:.{0,30} )?(?:sub-?)?(?:totals?|totaux|totale|sum|summe|gesamt)\b.{0,30}")


def read_grid(source: Source, options: TableOptions, score: HeaderScore, role: str) -> Grid:
    """A file's kind is told from its content, since people rename files."""
    if isinstance(source, pd.DataFrame):
        return read_frame(f"the {role} DataFrame", source)
    content = read_bytes(source, limits.TABLE_BYTES)
    if content.startswith(b"PAR1"):
        return read_parquet(source.name, content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(source.name, content, options.sheet, score)
    return read_delimited(source.name, content, options.encoding, score)


def header_score(names: Iterable[str], options: TableOptions) -> HeaderScore:
    keys = {header_key(options.columns.get(name, name)) for name in names}
    return lambda row: len(keys.intersection(map(header_key, row[: limits.COLUMNS])))


def _is_remark(text: str) -> bool:
    return text.startswith("#") or (len(text.split()) > 2 and text.strip()[0] not in "0123456789")


class Table:
    """Parsers report faults to ``problems``, and pass over rows that are already left out."""

    def __init__(self, grid: Grid, options: TableOptions, names: Collection[str]) -> None:
        self.grid, self.options = grid, options
        self.problems = Problems(grid.name)
        self.ledger = Ledger(source=grid.name, notes=grid.notes)
        self._missing = values.MISSING | {label_key(text) for text in options.missing}
        self._read: set[int] = set()
        self._tidied: dict[int, Column] = {}
        for key, mapping in (("columns", options.columns), ("recode", options.recode)):
            for name in set(mapping) - set(names):
                raise InputError(
                    f"`{key}` names {quoted(name)}, which is not a column that mlsel reads here. "
                    f"{suggestion(name, names)}"
                )
        self.position = self._match_headers(names)

        filled = [
            column.map(lambda text: bool(text.strip(" \t\xa0\x1a")), bool)
            for column in grid.columns
        ]
        self.cells_filled = (
            np.sum(filled, axis=0) if filled else np.zeros(len(grid.rows), dtype=int)
        )
        self.live = self.cells_filled > 0
        self.ledger.rows = int(self.live.sum())
        if not self.ledger.rows:
            raise InputError(f"{grid.name} has no rows under its header. Is it the right file?")

    def _find(self, header: str) -> int | None:
        headers = self.grid.headers
        found = [
            i for i, text in enumerate(headers) if header_key(text) == header_key(header) != ""
        ]
        if len(found) > 1:
            found = (
                [i for i in found if headers[i] == header]
                if header in self.options.columns.values()
                else found
            )
            if len(found) != 1:
                raise InputError(
                    f"{self.grid.name} has several columns called {quoted(header)}. Rename all "
                    "but one."
                )
        return found[0] if found else None

    def _require(self, header: str, key: str) -> int:
        if (position := self._find(header)) is None:
            raise InputError(
                f"{self.grid.name} has no column {quoted(header)}, which `{key}` names. "
                + suggestion(header, filter(None, self.grid.headers))
            )
        return position

    def _match_headers(self, names: Collection[str]) -> dict[str, int]:
        position = {
            name: self._require(header, "columns") for name, header in self.options.columns.items()
        }
        self._taken = {
            *position.values(),
            *(self._require(h, "ignore") for h in self.options.ignore),
        }
        for name in names:
            if (
                name not in position
                and (found := self._find(name)) is not None
                and found not in self._taken
            ):
                position[name] = found
        self._taken |= set(position.values())
        return position

    def __contains__(self, name: str) -> bool:
        return name in self.position

    def free_columns(self) -> dict[int, str]:
        """The columns that have no part yet, and that the study does not ignore or filter by."""
        filters = {header_key(header) for header in (*self.options.keep, *self.options.drop)}
        return {
            i: tidy(header)
            for i, header in enumerate(self.grid.headers)
            if i not in self._taken and header_key(header) not in {"", *filters}
        }

    def need(self, name: str, why: str = "") -> None:
        if name not in self:
            headers = listing(map(quoted, filter(None, self.grid.headers)))
            raise InputError(
                f"{self.grid.name} has no column {quoted(name)}{why}. Its headers are {headers}. "
                f'Rename one, or name it in the study: columns = {{ {name} = "..." }}.'
            )

    def refuse_lookalikes(self, lookalikes: Mapping[str, Sequence[str]]) -> None:
        """A column that may be an optional one under another name would be lost without a word."""
        for name, others in lookalikes.items():
            for header in () if name in self else self.free_columns().values():
                key = header_key(header)
                words = re.findall(r"[^\W_]+", header.casefold())
                if (
                    key in others
                    or words[0] == name
                    or difflib.get_close_matches(key, [header_key(name)], cutoff=0.85)
                ):
                    raise InputError(
                        f"{self.grid.name} has no column {quoted(name)}, but has "
                        f"{quoted(header)}. If that is it, add columns = "
                        f"{{ {name} = {quoted(header)} }}; if not, add ignore = "
                        f"[{quoted(header)}]."
                    )

    def column(self, name: str | int) -> Column:
        position = name if isinstance(name, int) else self.position[name]
        self._read.add(position)
        if position not in self._tidied:
            raw = self.grid.columns[position]
            self._tidied[position] = Column(raw.codes, [tidy(text) for text in raw.texts])
        return self._tidied[position]

    def header(self, name: str | int) -> str:
        return tidy(self.grid.headers[name if isinstance(name, int) else self.position[name]])

    def leave_out(self, rows: np.ndarray, reason: str) -> None:
        rows = rows & self.live
        if rows.any():
            first = self.grid.rows[rows][:ROWS_SHOWN].tolist()
            self.ledger.left_out.append(LeftOut(reason=reason, count=int(rows.sum()), rows=first))
            self.live = self.live & ~rows

    def complain(self, name: str | int, rows: np.ndarray, message: str) -> None:
        found = np.flatnonzero(rows & self.live)
        if len(found):
            column = self.column(name)
            firsts = found[np.sort(np.unique(column.codes[found], return_index=True)[1])]
            shown = sorted({*firsts[:ROWS_SHOWN], *found[:ROWS_SHOWN]})
            examples = [(int(self.grid.rows[i]), column.text(i)) for i in shown]
            self.problems.add(self.header(name), message, len(found), examples)

    def set_aside_other_rows(self, keys: Sequence[str], labels: Collection[str] = ()) -> None:
        """Leave out totals, remarks and repeated headers, and then apply `keep` and `drop`."""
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
            repeated &= column.map(self.header(position).__eq__, bool)
            totals |= column.map(
                lambda t: label_key(t) not in known and bool(_TOTALS.fullmatch(t.casefold())), bool
            )
        first = self.grid.columns[0]
        words = {"total", "totals", "grand total", "sum"} - known
        totals |= first.map(lambda text: text.strip(" :").casefold() in words, bool)
        self.leave_out(repeated, "the header again")
        self.leave_out(totals, "a total")
        lone = (self.cells_filled == 1) & (len(self.grid.columns) > 1)
        self.leave_out(first.where(_is_remark, among=lone), "a remark")
        for key, filters in (("keep", self.options.keep), ("drop", self.options.drop)):
            for header, chosen in filters.items():
                self._filter(key, header, chosen)

    def _filter(self, key: str, header: str, chosen: Sequence[str]) -> None:
        column = self.column(
            self.position[header] if header in self else self._require(header, key)
        )
        wanted = {label_key(text) for text in chosen}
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

    def recoded(self, name: str | int) -> Column:
        """The column after `recode`, with every missing value blank."""
        recode = {
            label_key(old): tidy(new) for old, new in self.options.recode.get(str(name), {}).items()
        }
        column = self.column(name)
        texts = [recode.get(label_key(text), text) for text in column.texts]
        return Column(column.codes, ["" if self._is_missing(text) else text for text in texts])

    def _is_missing(self, text: str) -> bool:
        return (
            label_key(text) in self._missing or re.sub(r"[.,]0+$", "", text) in self.options.missing
        )

    def parse(
        self, name: str | int, parser: Callable[[str], Any], missing: Any = np.nan
    ) -> np.ndarray:
        column = self.recoded(name)
        parsed, faults = [], dict[str, list[int]]()
        for code, text in enumerate(column.texts):
            try:
                parsed.append(parser(text) if text else missing)
            except values.BadValue as fault:
                parsed.append(missing)
                faults.setdefault(str(fault), []).append(code)
        for message, codes in faults.items():
            self.complain(name, np.isin(column.codes, codes), message)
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
        self._missing = missing
        return found

    def days(self, *names: str) -> list[np.ndarray]:
        """Dates as ordinal days. The columns share one order of day and month."""
        order: str | None = self.options.date_order
        if order is None:
            proven = values.date_orders(text for name in names for text in self.recoded(name).texts)
            order = proven.pop() if len(proven) == 1 else None
        return [
            self.parse(name, lambda text: float(values.day(text, order).toordinal()))
            for name in names
        ]

    def years(self, year_starts: str | None, lead: int = 0) -> np.ndarray:
        """From `year`, or from `date`: the year of the last census day up to ``lead`` days on."""
        year_starts = self.options.year_starts or year_starts
        if not self.is_dated(year_starts):
            return self.parse("year", values.year)
        if not year_starts:
            self.ledger.doubts.append(
                "its dates were read as calendar years, as if the census were on 1 January. Give "
                'the census day under [population], as year_starts = "05-01".'
            )
        days, inverse = np.unique(self.days("date")[0], return_inverse=True)

        def census_year(ordinal: float) -> float:
            day = date.fromordinal(int(ordinal)) + timedelta(
                lead if year_starts and ordinal < 3e6 else 0
            )
            return day.year - (day.strftime("%m-%d") < (year_starts or ""))

        return np.array([np.nan if np.isnan(day) else census_year(day) for day in days])[inverse]

    def is_dated(self, year_starts: str | None) -> bool:
        named = self.options.columns
        prefers_date = "year" not in named and bool(
            "date" in named or year_starts or self.options.year_starts
        )
        return "date" in self and ("year" not in self or prefers_date)

    def close(self, holds: str) -> Ledger:
        self.problems.raise_any()
        if not self.live.any():
            reasons = "; ".join(map(str, self.ledger.left_out))
            raise InputError(
                f"No row of {self.grid.name} can be used. {reasons}. Check the study's years and "
                "ages."
            )
        self.ledger.used, self.ledger.holds = int(self.live.sum()), holds
        self.ledger.unused_columns = [
            tidy(h) for i, h in enumerate(self.grid.headers) if i not in self._read and h.strip()
        ]
        return self.ledger
