"""A Study: validated settings and cleaned tables."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import pandas as pd

from mlsel.errors import InputError, quoted, suggestion
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source

from .idle_keys import name_idle_keys
from .settings import KeyPath, Settings, table_name
from .toml import Origin, read_toml, validate

_SET_RULES = ("delta", "cumulative_weight", "best")
StudySource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Kind:
    """Where a kind of study keeps its classes, as ``module:name``; imported only when needed."""

    settings: str
    likelihood: str
    presenter: str


Kinds = Mapping[str, Kind]  # by the study's ``likelihood`` key; the first is the default


@dataclass(frozen=True)
class Study:
    settings: Settings
    tables: Mapping[str, pd.DataFrame]
    ledgers: Mapping[str, Ledger]
    origin: Origin
    kind: Kind
    planned_in: int | None = None  # the format of its run folder, whose density it keeps

    def likelihood(self) -> Any:
        return resolve_name(self.kind.likelihood)(self)

    def reconsidered(self, selection: Mapping[str, Any], **sections: Any) -> "Study":
        """With other [selection] keys, and other sections that no fit depends on.

        One new rule for the set of models replaces all the old ones.
        """
        keys = self.settings.model_dump(mode="json")
        if any(rule in selection for rule in _SET_RULES):
            keys["selection"] |= dict.fromkeys(_SET_RULES)
        keys["selection"] |= selection
        keys |= {name: own for name, own in sections.items() if own is not None}
        return replace(self, settings=validate(type(self.settings), keys, Origin("the options")))

    def has_data_of(self, other: "Study") -> bool:
        return _hash_of(self.tables, sorted) == _hash_of(other.tables, sorted)

    @cached_property
    def data_hash(self) -> str:
        """Of the cleaned values, so that the same data saved another way have the same hash."""
        return _hash_of(self.tables, list)

    @cached_property
    def identity(self) -> str:
        """Equal for two studies that have the same fits."""
        settings = json.dumps(self.settings.of_the_fits(), sort_keys=True)
        return hashlib.sha256((settings + self.data_hash).encode()).hexdigest()


def _hash_of(tables: Mapping[str, pd.DataFrame], ordered: Callable[[Any], list[str]]) -> str:
    digest = hashlib.sha256()
    for name, frame in sorted(tables.items()):
        for column in ordered(frame):
            digest.update(json.dumps([name, column, frame[column].tolist()]).encode())
    return digest.hexdigest()


def study_from(source: StudySource, kinds: Kinds) -> Study:
    """From a file, or from its keys, among which a table may be a DataFrame."""
    if isinstance(source, Mapping):
        given, origin, folder = source, Origin(), Path()
    else:
        (given, origin), folder = read_toml(Path(source)), Path(source).parent
    origin.refuse_undecided()
    sources: dict[str, Source] = {}
    keys = {name: _without_frames(section, (name,), sources) for name, section in given.items()}
    settings = settings_from(keys, origin, kinds)
    for name, (path, options) in settings.table_sections.items():
        if name not in sources:
            if not options.file:
                raise InputError(
                    f'{origin.place(*path)}: "file" is missing. Add file = "{name}.csv".'
                )
            sources[name] = folder / os.path.expanduser(options.file)
    tables = settings.read_tables(sources)
    name_idle_keys(settings, sources, tables)
    cleaned = {name: frame for name, (frame, _) in tables.items()}
    ledgers = {name: ledger for name, (_, ledger) in tables.items()}
    return Study(settings.in_view_of(tables), cleaned, ledgers, origin, kinds[settings.likelihood])


def settings_from(keys: Mapping[str, Any], origin: Origin, kinds: Kinds) -> Settings:
    kind = keys.get("likelihood", next(iter(kinds)))
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(
            f"{origin.place('likelihood')}: {quoted(kind)} is not known. "
            f"{suggestion(str(kind), kinds)}"
        )
    return validate(resolve_name(kinds[kind].settings), keys, origin)


def _without_frames(keys: Any, path: KeyPath, frames: dict[str, Source]) -> Any:
    """A section's keys. Its DataFrames go into ``frames``, by the names of their tables."""
    if isinstance(keys, pd.DataFrame):
        keys = {"data": keys}
    if isinstance(keys, list | tuple):
        return [_without_frames(item, (*path, i), frames) for i, item in enumerate(keys)]
    if not isinstance(keys, Mapping):
        return os.fspath(keys) if isinstance(keys, os.PathLike) else keys
    plain = {}
    for key, value in keys.items():
        if key in ("data", "file") and isinstance(value, pd.DataFrame):
            frames[table_name(path)] = value
        else:
            plain[key] = _without_frames(value, (*path, key), frames)
    return plain
