"""Parquet files that say what they belong to, and are verified when read."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mlsel.errors import InputError, reraise_lack_of_memory
from mlsel.version import __version__

from .files import read_file, write_file

FORMAT = 4
READABLE = (1, 2, 3, 4)  # 1 has no labels: its numbers are in the order of the manifest's keys
_KEY = b"mlsel"
_FOREIGN = {
    "format": "was written by an incompatible version of mlsel",
    "data": "was fitted to other data",
    "study": "belongs to another study",
    "space": "belongs to another set of models",
    "part": "was renamed, or holds other models than its name says",
}


class Damaged(Exception):
    """A file that is missing, cut short or corrupt. Its work can be done again."""


def write_sealed(
    path: Path,
    table: pa.Table,
    seal: Mapping[str, Any],
    keep: Callable[[], object] | None = None,
    **extra: Any,
) -> None:
    about = {"format": FORMAT, "version": __version__, **seal, **extra}
    buffer = pa.BufferOutputStream()
    table = table.replace_schema_metadata({_KEY: json.dumps(about)})
    pq.write_table(
        table, buffer, write_page_checksum=True, use_dictionary=["labels"], write_statistics=False
    )
    write_file(path, buffer.getvalue().to_pybytes(), keep)


def read_sealed(
    path: Path, seal: Mapping[str, Any], columns: Sequence[str] | None = None
) -> tuple[pa.Table, dict[str, Any]]:
    """The table and what was stored with it. A sound file from elsewhere is refused, not redone."""
    try:
        content = pa.BufferReader(read_file(path))
        with pq.ParquetFile(content, page_checksum_verification=True) as file:
            about = json.loads((file.metadata.metadata or {})[_KEY])
            for key, expected in {"format": None, **seal}.items():
                if about.get(key) not in (READABLE if key == "format" else [expected]):
                    raise InputError(
                        f"{path} {_FOREIGN[key]} (written by mlsel {about.get('version')}). Move "
                        "it out of the run folder."
                    )
            return file.read(
                columns and list(columns), use_threads=False
            ).replace_schema_metadata(), about
    except PermissionError:
        raise InputError(f"{path} may not be read. Ask its owner for permission.") from None
    except (OSError, pa.ArrowException, KeyError, ValueError) as error:
        reraise_lack_of_memory(error)
        raise Damaged(path) from error
