"""CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from mlsel.errors import InputError, counted, listing, quoted

from .encoding import decode
from .grid import HEADER_ROWS, Column, Grid, HeaderScore, find_header, gather, headers_for_histories

_DELIMITERS = ",;\t| "


def read_delimited(name: str, content: bytes, encoding: str | None, score: HeaderScore) -> Grid:
    text, assumed = decode(name, content, encoding)
    text = text.replace("\r\r\n", "\n")
    stated = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    delimiter = stated[1] if stated and stated[1] in _DELIMITERS else _sniff(text[:200_000], score)
    head = _first_rows(text[:200_000], delimiter)
    if not any(cell.strip() for row in head for cell in row):
        raise InputError(f"{name} is empty. It needs a header row, and a row for each record.")
    position = find_header(head, score)[1]
    headers = head[position]
    if supplied := headers_for_histories(headers):
        headers, position = supplied, position - 1

    rows = _checked_rows(name, text, delimiter)
    columns, lengths = gather(name, islice(rows, position + 1, None), len(headers))
    numbers = np.arange(len(lengths)) + position + 2
    grid = Grid(name, headers, columns, numbers, decimal="." if delimiter == "," else None)
    if _has_row_names(grid, lengths):
        grid.headers = ["", *headers]
    _check_row_lengths(grid, lengths, delimiter)
    if supplied:
        grid.notes.append(f"It has no headers, so its columns were named {listing(supplied, 4)}.")
    if assumed:
        grid.notes.append(
            "It is not UTF-8, and was read as Windows-1252; `encoding` names another."
        )
    return grid


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline=None)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    rows = []
    with suppress(csv.Error):  # reported with its row when the whole file is read
        for row in islice(_rows(text, delimiter, strict=False), HEADER_ROWS):
            rows.append(row)
    return rows


def _sniff(text: str, score: HeaderScore) -> str:
    def merit(delimiter: str) -> tuple[bool, int, bool, bool]:
        """Known headers count only if the rows below them are split too. A space comes last."""
        rows = _first_rows(text, delimiter)
        known, position = find_header(rows, score)
        header, *below = [len(row) > 1 for row in rows[position:] if row] or [False]
        split = header and 2 * sum(below) >= len(below)
        marked = split and delimiter != " "
        return marked and known > 0, known * (split or not header), marked, split

    return max(_DELIMITERS, key=merit)


def _checked_rows(name: str, text: str, delimiter: str) -> Iterator[list[str]]:
    number = 0
    if '"' in text and delimiter != " ":  # padding after a closing quote is no fault
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
    try:
        for number, row in enumerate(_rows(text, delimiter, strict=True), 1):  # noqa: B007
            yield row
    except csv.Error:
        raise InputError(
            f'{name}, row {number + 1}: a quotation mark (") is not closed where its cell ends. '
            "Remove it, or save the file again from a spreadsheet."
        ) from None


def _filled(column: Column) -> np.ndarray:
    return column.map(lambda text: bool(text.strip()), bool)


def _has_row_names(grid: Grid, lengths: np.ndarray) -> bool:
    """R's write.table puts a name before each row, and no header above the names."""
    if set(np.unique(lengths)) - {0} != {len(grid.headers) + 1}:
        return False
    names = grid.columns[0].texts[1:]
    numbered = len(names) == np.count_nonzero(lengths) and all(map(str.isdecimal, names))
    return numbered and min(map(float, names)) < 1000 and bool(_filled(grid.columns[-1]).any())


def _check_row_lengths(grid: Grid, lengths: np.ndarray, delimiter: str) -> None:
    width = len(grid.headers)
    for column in grid.columns[width:]:
        if len(spilled := np.flatnonzero(_filled(column))):
            raise InputError(
                f"{grid.name}, row {listing(grid.rows[spilled], 5)}: "
                f"{quoted(column.text(spilled[0]))} stands beyond the last header. Put quotation "
                f"marks around any cell that holds a {quoted(delimiter)}, or add the header."
            )
    del grid.columns[width:]
    for column in grid.columns:
        for code, text in enumerate(column.texts):
            if (
                "\n" in text
                and text.count(delimiter) >= width - 1 > 0
                and _holds_rows(text, delimiter, width)
            ):
                raise InputError(
                    f"{grid.name}, row {grid.rows[column.codes == code][0]}: the cell "
                    f"{quoted(text)} seems to have swallowed the rows below it. Remove its stray "
                    "quotation mark."
                )
    named = max(i for i, header in enumerate(grid.headers) if header.strip() or i == 0) + 1
    if len(short := np.flatnonzero((lengths > 1) & (lengths < named))):
        grid.notes.append(
            f"{counted(len(short), 'row')} stopped short of the last column, and the rest was read "
            f"as blank: row {listing(grid.rows[short], 5)}."
        )


def _holds_rows(text: str, delimiter: str, width: int) -> bool:
    # Two stray quotation marks in one column enclose a whole number of rows' delimiters.
    return text.count(delimiter) == text.count("\n") * (width - 1)
