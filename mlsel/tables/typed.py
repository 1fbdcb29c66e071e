"""Sources whose cells have types: Parquet files and DataFrames."""

import io
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, reraise_lack_of_memory

from .grid import Column, Grid, check_size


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
        check_unpacked(
            name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        return read_frame(name, file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        reraise_lack_of_memory(error)
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None


def check_unpacked(name: str, size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to {size // 10**6:,} MB. Keep only the table that is needed."
        )
