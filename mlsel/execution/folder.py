"""The run folder's fixed part: the manifest and the cleaned data."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import pyarrow as pa
from pydantic import BaseModel, ValidationError

from mlsel.errors import InputError, listing
from mlsel.fitting.survey import Trial
from mlsel.study.study import Study, settings_from
from mlsel.study.toml import Origin
from mlsel.tables.ledger import Ledger
from mlsel.version import __version__

from .files import TEMPORARY, write_file
from .sealed import FORMAT, Damaged, read_sealed, write_sealed

MANIFEST = "manifest.json"


class Manifest(BaseModel):
    format: int = FORMAT
    created: str
    versions: dict[str, str]
    data_hash: str
    study_hash: str
    study: dict[str, Any]
    ledgers: dict[str, Ledger]
    fingerprint: float | None = None
    thorough: bool
    seconds_per_fit: float
    chunks: int = 48  # in a stage, unless that puts their fits outside the range below
    chunk_fits: tuple[int, int] = (128, 50_000)


@dataclass(frozen=True)
class Folder:
    path: Path
    manifest: Manifest
    study: Study

    @property
    def seal(self) -> dict[str, str]:
        return {"data": self.manifest.data_hash, "study": self.manifest.study_hash}


def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("numpy", "scipy", "pandas", "numba", "pyarrow")}
    return {"mlsel": __version__, "python": python_version(), **packages}


def check_vacant(path: Path, study: Study) -> None:
    """Refuse a folder that holds anything but the start of this study's run."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. Choose a folder for the run.")
    ours = {f"{name}.parquet" for name in study.tables}
    others = [
        found.name
        for found in (path.iterdir() if path.is_dir() else ())
        if not found.name.startswith(".")
        and not (
            found.name == "data"
            and found.is_dir()
            and all(f.name in ours or f.name.startswith(TEMPORARY) for f in found.iterdir())
        )
    ]
    if others and not (path / MANIFEST).exists():
        raise InputError(
            f"{path} is not a run folder, and holds other files ({listing(sorted(others), 3)}). "
            "Choose a new or empty folder."
        )


def create_folder(path: Path, study: Study, trial: Trial, fingerprint: float | None) -> Folder:
    manifest = Manifest(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=versions(),
        data_hash=study.data_hash,
        study_hash=study.identity,
        study=study.settings.model_dump(mode="json"),
        ledgers=dict(study.ledgers),
        fingerprint=fingerprint,
        thorough=trial.rugged,
        seconds_per_fit=trial.seconds_per_fit,
    )
    _write_tables(path, study)
    if not (path / MANIFEST).exists():  # else another process has just planned it
        write_file(path / MANIFEST, manifest.model_dump_json(indent=2))
    return reopen_folder(path, study)


def _write_tables(path: Path, study: Study) -> None:
    for name, frame in study.tables.items():
        file, seal = path / "data" / f"{name}.parquet", {"data": study.data_hash}
        try:
            read_sealed(file, seal)
        except Damaged:
            write_sealed(file, pa.Table.from_pandas(frame, preserve_index=False), seal)


def reopen_folder(path: Path, study: Study) -> Folder:
    """The folder of this study. Its title, stages and selection may have changed; nothing else."""
    manifest = _read_manifest(path)
    elsewhere = "Choose another folder with --out, or delete this one."
    before, now = (
        settings_from(manifest.study, Origin(str(path / MANIFEST))).of_the_fits(),
        study.settings.of_the_fits(),
    )
    if changed := sorted(
        key for key in before.keys() | now.keys() if before.get(key) != now.get(key)
    ):
        raise InputError(
            f"{path} holds another study: it differs in {listing(f'[{key}]' for key in changed)}. "
            f"{elsewhere}"
        )
    if manifest.data_hash != study.data_hash:
        raise InputError(f"{path} holds another study: it was fitted to other data. {elsewhere}")
    _write_tables(path, study)
    updated = manifest.model_copy(
        update={"study": study.settings.model_dump(mode="json"), "ledgers": dict(study.ledgers)}
    )
    if updated.model_dump_json() != manifest.model_dump_json():
        write_file(path / MANIFEST, updated.model_dump_json(indent=2))
    return Folder(path, updated, study)


def open_folder(path: Path) -> Folder:
    manifest, origin = _read_manifest(path), Origin(str(path / MANIFEST))
    try:
        tables = {
            name: read_sealed(path / "data" / f"{name}.parquet", {"data": manifest.data_hash})[
                0
            ].to_pandas()
            for name in manifest.ledgers
        }
    except Damaged as damage:
        raise InputError(
            f"{damage} is missing or damaged. Restore it with `mlsel plan STUDY --out {path}`."
        ) from None
    study = Study(settings_from(manifest.study, origin), tables, manifest.ledgers, origin)
    if (study.data_hash, study.identity) != (manifest.data_hash, manifest.study_hash):
        raise InputError(
            f"The study or the data in {path} were edited after the run was planned. Undo that, "
            "or start a new run."
        )
    return Folder(path, manifest, study)


def _read_manifest(path: Path) -> Manifest:
    file = path / MANIFEST
    if not file.is_file():
        raise InputError(
            f"{path} is not a run folder: it has no {MANIFEST}. Make one with `mlsel run` or "
            "`mlsel plan`."
        )
    try:
        stored = json.loads(file.read_bytes())
        if stored["format"] != FORMAT:
            raise InputError(
                f"{file} has format version {stored['format']}, and this mlsel reads version "
                f"{FORMAT}. Upgrade mlsel."
            )
        return Manifest.model_validate(stored)
    except (OSError, ValueError, KeyError, TypeError, ValidationError):
        raise InputError(
            f"{file} is damaged, or is not mlsel's. Restore it from a copy, or start a new run."
        ) from None
