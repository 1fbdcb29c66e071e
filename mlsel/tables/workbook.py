"""Excel workbooks."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, counted, listing, quoted

from . import values
from .grid import HEADER_ROWS, Grid, HeaderScore, find_header, gather, label_key
from .typed import cell_text, check_unpacked
from .unseen import Unseen, find_unseen

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def _opened(name: str, content: bytes) -> Iterator[Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            check_unpacked(
                name, sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(content)).infolist())
            )
        yield CalamineWorkbook.from_filelike(io.BytesIO(content))
    except (CalamineError, zipfile.BadZipFile) as error:
        message = (
            f"{name} cannot be opened as a workbook ({error}). Save it again, with no password."
        )
        raise InputError(message) from None


def sheet_titles(name: str, content: bytes) -> list[str]:
    with _opened(name, content) as book:
        return book.sheet_names


def read_workbook(name: str, content: bytes, choice: str | int | None, score: HeaderScore) -> Grid:
    with _opened(name, content) as book:
        title = _choose_sheet(name, book, choice, score)
        sheet, merged = _with_merged_cells(book, title)
        name = f"{name}, sheet {quoted(title)}"
        cells, unseen = _cells(name, sheet, None), find_unseen(content, title)
    _restore(name, cells, unseen)
    if not cells:
        raise InputError(f"{name} is empty. Choose another with `sheet`.")
    position = find_header([list(map(cell_text, row)) for row in cells[:HEADER_ROWS]], score)[1]
    _mark_merged(cells, position, merged or ())
    headers = list(map(cell_text, cells[position]))
    body = (list(map(cell_text, row)) for row in cells[position + 1 :])
    columns, lengths = gather(name, body, len(headers))
    grid = Grid(name, headers, columns, np.arange(len(lengths)) + position + 2, None, typed=True)
    if unseen is None:
        cell = "a cell with an error" + ", or one that is merged," * (merged is None)
        grid.notes.append(f"In this format, {cell} cannot be told from a blank. Save it as xlsx.")
    elif hidden := [
        row + 1
        for row in unseen.hidden_rows
        if position < row < len(cells) and any(cell != "" for cell in cells[row])
    ]:
        grid.notes.append(
            f"{counted(len(hidden), 'hidden row')} counted like any other: row "
            f"{listing(hidden, 5)}. To leave rows out, use `keep` or `drop`."
        )
    return grid


def _with_merged_cells(book: Any, title: str) -> tuple[Any, list[Any] | None]:
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(title, load_merged_cells=True)
        return sheet, sheet.merged_cell_ranges
    except MergedCellsNotSupported:  # in an OpenDocument file
        return book.get_sheet_by_name(title, load_merged_cells=False), None


def _check_cells(name: str, rows: int, columns: int) -> None:
    if rows * columns > limits.WORKBOOK_CELLS:
        raise InputError(f"{name} has over {limits.WORKBOOK_CELLS:,} cells. Save its table as CSV.")


def _cells(name: str, sheet: Any, rows: int | None) -> list[list[Any]]:
    if sheet.end:
        _check_cells(name, sheet.end[0] + 1, sheet.end[1] + 1)
    return sheet.to_python(skip_empty_area=False, nrows=rows)


def _restore(name: str, cells: list[list[Any]], unseen: Unseen | None) -> None:
    if unseen and unseen.cells:
        height, width = np.max([*unseen.cells], axis=0) + 1
        width = max([width, *map(len, cells[:1])])
        _check_cells(name, max(height, len(cells)), width)
        cells += [[] for _ in range(len(cells), height)]
        for own in cells:
            own += [""] * (width - len(own))
        for (row, column), text in unseen.cells.items():
            cells[row][column] = text


def _mark_merged(cells: list[list[Any]], header: int, ranges: Any) -> None:
    """Only the first of some merged cells holds their value; the others must not pass as blank."""
    height, width = len(cells), len(cells[0])
    # The body first, since a header spreads only over columns that have values of their own.
    for (top, left), (bottom, right) in sorted(ranges, reverse=True):
        if top >= height or left >= width or bottom < header or cells[top][left] == "":
            continue
        for column in range(left, min(right + 1, width)):
            if top > header:
                for row in range(top + (column == left), min(bottom + 1, height)):
                    cells[row][column] = values.MERGED
            elif column == left or any(
                row[column] not in ("", values.MERGED) for row in cells[header + 1 :]
            ):
                cells[header][column] = cells[top][left]


def _choose_sheet(name: str, book: Any, choice: str | int | None, score: HeaderScore) -> str:
    titles: list[str] = book.sheet_names
    if choice is not None:
        matching = [title for title in titles if label_key(title) == label_key(str(choice))]
        if not matching and isinstance(choice, int) and 1 <= choice <= len(titles):
            return titles[choice - 1]
        if not matching:
            raise InputError(f"{name} has no sheet {quoted(choice)}. It has: {listing(titles)}.")
        return matching[0]
    if len(titles) == 1:
        return titles[0]

    def merit(title: str) -> int:
        head = _cells(name, book.get_sheet_by_name(title, load_merged_cells=False), HEADER_ROWS)
        return find_header([list(map(cell_text, row)) for row in head], score)[0]

    candidates = [title for title in titles if merit(title)]
    if len(candidates) == 1:
        return candidates[0]
    raise InputError(
        f"{name} has several sheets that could hold the table: {listing(candidates or titles)}. "
        f"Choose one, as in sheet = {quoted((candidates or titles)[0])}."
    )
