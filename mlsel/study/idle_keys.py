"""Keys that change nothing in a study. A released study must still run, so they are only named."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from pydantic import BaseModel

from mlsel.errors import InputError
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Source

from .settings import Settings, Tables

_CHECKED_BY_HEADERS = ("file", "columns", "ignore")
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
    idle = [
        (name, key)
        for name, section in settings
        if isinstance(section, TableOptions) and name in tables
        for key in section.model_dump(exclude_defaults=True)
        if key not in (*_CHECKED_BY_HEADERS, *section.beyond_reading)
        and _reads_alike(settings, sources, tables, name, key)
    ]
    population = getattr(settings, "population", None)
    if population and population.year_starts:
        idle += [("population", "year_starts")] * _reads_alike(
            settings, sources, tables, "population", "year_starts"
        )
    for name, key in idle:
        ledger = tables.get(name, next(iter(tables.values())))[1]
        if key in _TRUE_ANYWAY:
            ledger.notes.append(f"It reads the same without `{key}`.")
        else:
            why = "the table reads the same without it"
            ledger.doubts += not_used(name, getattr(settings, name), [key], why)
    for name, source in sources.items():
        if not isinstance(source, Path) and name in tables:
            tables[name][1].doubts += not_used(
                name, getattr(settings, name), ["file"], "`data` is given"
            )


def _reads_alike(
    settings: Settings, sources: Mapping[str, Source], tables: Tables, name: str, key: str
) -> bool:
    section = getattr(settings, name)
    default = type(section).model_fields[key].get_default(call_default_factory=True)
    without = settings.model_copy(update={name: section.model_copy(update={key: default})})
    try:
        again = without.read_tables(sources)
    except InputError:
        return False
    return all(
        rows.equals(again[table][0]) and ledger == again[table][1]
        for table, (rows, ledger) in tables.items()
    )
