"""A Study: validated settings and cleaned tables."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import pandas as pd

from mlsel.errors import InputError, quoted, suggestion
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Source

from .settings import Settings
from .toml import Origin, read_toml, validate

StudySource = str | os.PathLike[str] | Mapping[str, Any]
KINDS = {
    "carcass_count": "mlsel.study.carcass_count:CarcassCountSettings",
    "known_fate": "mlsel.study.known_fate:KnownFateSettings",
    "curves": "mlsel.study.curves:CurveSettings",
    "glm": "mlsel.study.regression:GlmSettings",
    "custom": "mlsel.study.regression:CustomSettings",
    "source_sink": "mlsel.study.source_sink:SourceSinkSettings",
}


@dataclass(frozen=True)
class Study:
    settings: Settings
    tables: Mapping[str, pd.DataFrame]
    ledgers: Mapping[str, Ledger]
    origin: Origin

    @cached_property
    def data_hash(self) -> str:
        """Of the cleaned values, so that the same data saved another way have the same hash."""
        digest = hashlib.sha256()
        for name, frame in sorted(self.tables.items()):
            for column in frame:
                digest.update(json.dumps([name, column, frame[column].tolist()]).encode())
        return digest.hexdigest()

    @cached_property
    def identity(self) -> str:
        """Equal for two studies that have the same fits."""
        settings = json.dumps(self.settings.of_the_fits(), sort_keys=True)
        return hashlib.sha256((settings + self.data_hash).encode()).hexdigest()


def read_study(source: StudySource) -> Study:
    """From a file, or from its keys, among which a table may be a DataFrame."""
    if isinstance(source, Mapping):
        given, origin, folder = source, Origin(), Path()
    else:
        (given, origin), folder = read_toml(Path(source)), Path(source).parent
    keys, frames = _lift_frames(given)
    settings = settings_from(keys, origin)
    sources: dict[str, Source] = dict(frames)
    for name, section in settings:
        if isinstance(section, TableOptions) and name not in frames:
            if not section.file:
                raise InputError(
                    f'{origin.place(name)}: "file" is missing. Add file = "{name}.csv".'
                )
            sources[name] = folder / os.path.expanduser(section.file)
    tables = settings.read_tables(sources)
    cleaned = {name: frame for name, (frame, _) in tables.items()}
    return Study(settings, cleaned, {name: ledger for name, (_, ledger) in tables.items()}, origin)


def settings_from(keys: Mapping[str, Any], origin: Origin) -> Settings:
    kind = keys.get("likelihood", "carcass_count")
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(
            f"{origin.place('likelihood')}: {quoted(kind)} is not known. "
            f"{suggestion(str(kind), KINDS)}"
        )
    return validate(resolve_name(KINDS[kind]), keys, origin)


def _lift_frames(keys: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    plain, frames = {}, {}
    for name, section in keys.items():
        if isinstance(section, pd.DataFrame):
            section = {"data": section}
        if isinstance(section, Mapping):
            section = {
                k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in section.items()
            }
            for key in ("data", "file"):
                if isinstance(section.get(key), pd.DataFrame):
                    frames[name] = section.pop(key)
        plain[name] = section
    return plain, frames
