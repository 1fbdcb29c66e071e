"""Keys that change nothing in a study. A released study must still run, so they are only named."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from pydantic import BaseModel

from mlsel.errors import InputError
from mlsel.tables.table import Source

from .settings import KeyPath, Settings, Tables

_CHECKED_BY_READERS = ("file", "columns", "ignore", "name")
_TRUE_ANYWAY = ("encoding", "decimal", "date_order", "missing", "year_starts")  # so only a note


def not_used(name: str, section: BaseModel | None, keys: Iterable[str], why: str) -> list[str]:
    """A caution for each of these keys that the section sets to other than its default."""
    given = section.model_dump(exclude_defaults=True) if section else {}
    return [
        f"`{key}` under [{name}] was not used, since {why}. Correct the study, or remove the key."
        for key in keys
        if key in given
    ]


def name_idle_keys(settings: Settings, sources: Mapping[str, Source], tables: Tables) -> None:
    """Reading keys, by reading the tables again without each. They are named in the ledgers."""
    tried: list[tuple[str, KeyPath, BaseModel, str]] = [
        (name, path, options, key)
        for name, (path, options) in settings.table_sections.items()
        for key in options.model_dump(exclude_defaults=True)
        if name in tables and key not in (*_CHECKED_BY_READERS, *options.beyond_reading)
    ]
    if (population := getattr(settings, "population", None)) and population.year_starts:
        timed = bool(getattr(settings, "timing", None))
        tried += [(next(iter(tables)), ("population",), population, "year_starts")] * (not timed)
    for name, path, section, key in tried:
        default = type(section).model_fields[key].get_default(call_default_factory=True)
        if not _reads_alike(settings.with_key((*path, key), default), sources, tables):
            continue
        if key in _TRUE_ANYWAY:
            tables[name][1].notes.append(f"It reads the same without `{key}`.")
        else:
            why = "the table reads the same without it"
            tables[name][1].doubts += not_used(str(path[0]), section, [key], why)
    for name, table in settings.table_sections.items():
        if not isinstance(sources[name], Path) and name in tables:
            tables[name][1].doubts += not_used(
                table.kind, table.options, ["file"], "`data` is given"
            )


def _reads_alike(settings: Settings, sources: Mapping[str, Source], tables: Tables) -> bool:
    try:
        again = settings.read_tables(sources)
    except InputError:
        return False
    return all(
        rows.equals(again[table][0]) and ledger == again[table][1]
        for table, (rows, ledger) in tables.items()
    )
