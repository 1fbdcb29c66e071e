"""Sources whose cells have types: Excel workbooks, Parquet files and DataFrames."""

import io
import zipfile
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, listing, quoted

from .grid import HEADER_ROWS, Column, Grid, HeaderScore, check_size, find_header, gather, label_key


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, (bool, np.bool_)):
        return str(value).upper()
    if isinstance(value, (float, np.floating)):
        # The exponent marks the point as a decimal point, whatever typed-in text beside it uses.
        text = str(int(value)) if float(value).is_integer() else str(value)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, date):
        return value.isoformat()[:10]
    return "" if value is None else str(value)


def read_frame(name: str, frame: pd.DataFrame) -> Grid:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    check_size(name, *frame.shape)
    columns = []
    for _, series in frame.items():
        try:
            codes, values = pd.factorize(series)
        except TypeError:  # cells that are lists, in a column that the study may not use
            codes, values = pd.factorize(series.astype(str))
        columns.append(Column(codes + 1, ["", *map(cell_text, values)]))
    headers = [cell_text(header) for header in frame.columns]
    return Grid(name, headers, columns, np.arange(len(frame)) + 1, decimal=None, typed=True)


def read_parquet(name: str, content: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(content))
        about = file.metadata
        check_size(name, about.num_rows, about.num_columns)
        _check_unpacked(
            name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        return read_frame(name, file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None


def read_workbook(name: str, content: bytes, choice: str | int | None, score: HeaderScore) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_unpacked(
                name, sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(content)).infolist())
            )
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        title = _choose_sheet(name, book, choice, score)
        sheet = book.get_sheet_by_name(title)
        name = f"{name}, sheet {quoted(title)}"
        cells = _cells(name, sheet, None)
    except (CalamineError, zipfile.BadZipFile) as error:
        message = (
            f"{name} cannot be opened as a workbook ({error}). Save it again, with no password."
        )
        raise InputError(message) from None
    if not cells:
        raise InputError(f"{name} is empty. Choose another with `sheet`.")
    position = find_header([list(map(cell_text, row)) for row in cells[:HEADER_ROWS]], score)[1]
    headers = list(map(cell_text, cells[position]))
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and position < top < bottom < len(cells) and left < len(headers):
            raise InputError(
                f"{name}, rows {top + 1} to {bottom + 1}: the cells under {quoted(headers[left])} "
                "are merged, so only the first holds a value. Unmerge them, and fill in each row."
            )
    body = (list(map(cell_text, row)) for row in cells[position + 1 :])
    columns, lengths = gather(name, body, len(headers))
    return Grid(name, headers, columns, np.arange(len(lengths)) + position + 2, None, typed=True)


def _cells(name: str, sheet: Any, rows: int | None) -> list[list[Any]]:
    if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > limits.WORKBOOK_CELLS:
        raise InputError(f"{name} has over {limits.WORKBOOK_CELLS:,} cells. Save its table as CSV.")
    return sheet.to_python(skip_empty_area=False, nrows=rows)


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
        head = _cells(name, book.get_sheet_by_name(title), HEADER_ROWS)
        return find_header([list(map(cell_text, row)) for row in head], score)[0]

    candidates = [title for title in titles if merit(title)]
    if len(candidates) == 1:
        return candidates[0]
    raise InputError(
        f"{name} has several sheets that could hold the table: {listing(candidates or titles)}. "
        f"Choose one, as in sheet = {quoted((candidates or titles)[0])} (for `mlsel init`, "
        "with --carcass-sheet or --count-sheet)."
    )


def _check_unpacked(name: str, size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to {size // 10**6:,} MB. Keep only the table that is needed."
        )
