"""The run folder's fixed part: the manifest and the cleaned data."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import pyarrow as pa
from pydantic import BaseModel, ConfigDict, ValidationError

from mlsel.errors import InputError, listing
from mlsel.selection.plan import Plan
from mlsel.study.study import Kinds, Study, settings_from
from mlsel.study.toml import Origin, validate
from mlsel.tables.ledger import Ledger
from mlsel.version import __version__

from .files import TEMPORARY, read_file, write_file
from .sealed import FORMAT, READABLE, Damaged, read_sealed, write_sealed

MANIFEST = "manifest.json"
EXPANSION = "expansion.parquet"


class Manifest(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="strings")  # delta may be infinite

    format: int = FORMAT
    created: str
    versions: dict[str, str]
    data_hash: str
    study_hash: str
    study: dict[str, Any]
    ledgers: dict[str, Ledger]
    fingerprint: float | None = None
    # The digest of that file. Format 2 held numbers here, for a method that is no longer used.
    expansion: str | dict[str, Any] | None = None
    thorough: bool  # whether the likelihood is multimodal
    seconds_per_fit: float
    chunks: int = 48  # in a stage, unless that puts their fits outside the range below
    chunk_fits: tuple[int, int] = (128, 50_000)


@dataclass(frozen=True)
class Folder:
    path: Path
    manifest: Manifest
    study: Study
    changed: bool = False  # whether the manifest differs from the one on disk

    @property
    def seal(self) -> dict[str, str]:
        return {"data": self.manifest.data_hash, "study": self.manifest.study_hash}

    @property
    def superseded(self) -> bool:
        """Whether it was planned for the state-space method of format 2."""
        return isinstance(self.manifest.expansion, dict)

    @property
    def scored_otherwise(self) -> bool:
        """Whether its stored scores may not stand beside new ones."""
        moving = self.manifest.format < 4 and self.manifest.study.get("movement") is not None
        return self.superseded or moving

    def plan(self) -> Plan:
        """On the stored expansion. One that is lost, or was never stored, is made again."""
        stored = _stored_expansion(self.path, self.study) if self.manifest.expansion else None
        plan = Plan.of(self.study, stored)
        if (made := plan.likelihood.expansion) is None:
            return plan
        if not (self.superseded or digest_of(made) == self.manifest.expansion):
            raise InputError(
                f"{self.path / EXPANSION} is missing or damaged, and this machine does not make it "
                "again to the last digit. Restore it from a copy, or start a new run."
            )
        if stored is None:
            with suppress(OSError, InputError):  # a folder that may only be read still opens
                if digest_of(keep_expansion(self.path, self.study, made)) != digest_of(made):
                    return self.plan()
        return plan

    def save(self) -> None:
        _write_tables(self.path, self.study)
        if self.changed:
            write_file(self.path / MANIFEST, self.manifest.model_dump_json(indent=2))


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
        and found.name != EXPANSION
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


def create_folder(path: Path, plan: Plan) -> Folder:
    """The manifest comes first. Of studies that race for a folder, the first to write it wins."""
    study, trial, likelihood = plan.study, plan.trial, plan.likelihood
    expansion = likelihood.expansion
    manifest = Manifest(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=versions(),
        data_hash=study.data_hash,
        study_hash=study.identity,
        study=study.settings.model_dump(mode="json"),
        ledgers=dict(study.ledgers),
        fingerprint=likelihood.fingerprint,
        expansion=expansion and digest_of(expansion),
        thorough=trial.multimodal,
        seconds_per_fit=trial.seconds_per_fit,
        chunk_fits=likelihood.chunk_fits,
    )
    write_file(path / MANIFEST, manifest.model_dump_json(indent=2), (path / MANIFEST).exists)
    folder = reopen_folder(path, study)
    _write_tables(path, folder.study)
    if expansion and folder.manifest.expansion == manifest.expansion:
        keep_expansion(path, study, expansion)
    return folder


def digest_of(table: pa.Table) -> str:
    arrays = (column.combine_chunks() for column in table.columns)
    flat = (own.flatten() if pa.types.is_nested(own.type) else own for own in arrays)
    numbers = (own.to_numpy().tobytes() for own in flat if pa.types.is_primitive(own.type))
    return hashlib.sha256(b"".join(numbers)).hexdigest()


def _stored_expansion(path: Path, study: Study) -> pa.Table | None:
    try:
        return read_sealed(path / EXPANSION, {"data": study.data_hash, "study": study.identity})[0]
    except Damaged:
        return None


def keep_expansion(path: Path, study: Study, expansion: pa.Table) -> pa.Table:
    """The one that is stored. Of processes that race, the first to write wins."""
    seal = {"data": study.data_hash, "study": study.identity}
    write_sealed(path / EXPANSION, expansion, seal, lambda: _stored_expansion(path, study))
    return _stored_expansion(path, study) or expansion


def _write_tables(path: Path, study: Study) -> None:
    for name, frame in study.tables.items():
        file, seal = path / "data" / f"{name}.parquet", {"data": study.data_hash}
        try:
            read_sealed(file, seal)
        except Damaged:
            write_sealed(file, pa.Table.from_pandas(frame, preserve_index=False), seal)


def _in_order_of(stored: Any, keys: Any) -> Any:
    if not (isinstance(stored, dict) and isinstance(keys, dict)):
        return keys
    return {key: _in_order_of(stored.get(key), keys[key]) for key in stored | keys if key in keys}


def _as_stored(path: Path, manifest: Manifest, study: Study) -> Study:
    """The order of keys numbers models and picks reference levels, so the folder's own stands."""
    keys, tables = study.settings.model_dump(mode="json"), dict(study.tables)
    keys = _in_order_of(manifest.study | {"stages": None}, keys)
    for name, frame in study.tables.items():
        with suppress(Damaged):
            columns = read_sealed(path / "data" / f"{name}.parquet", {})[0].column_names
            tables[name] = frame[columns] if set(columns) == set(frame) else frame
    settings = validate(type(study.settings), keys, study.origin)
    return replace(study, settings=settings, tables=tables, planned_in=manifest.format)


def reopen_folder(path: Path, study: Study) -> Folder:
    """The folder of this study. Its title, stages and selection may have changed; nothing else."""
    manifest, changed = _read_manifest(path), ["likelihood"]
    elsewhere = "Choose another folder with --out, or delete this one."
    if manifest.study.get("likelihood") == study.settings.likelihood:
        study = _as_stored(path, manifest, study)
        stored = validate(type(study.settings), manifest.study, Origin(str(path / MANIFEST)))
        changed = differing(stored.of_the_fits(), study.settings.of_the_fits())
    if changed:
        raise InputError(
            f"{path} holds another study: it differs in {listing(f'[{key}]' for key in changed)}. "
            f"{elsewhere}"
        )
    if manifest.data_hash != study.data_hash:
        raise InputError(f"{path} holds another study: it was fitted to other data. {elsewhere}")
    updated = manifest.model_copy(
        update={"study": study.settings.model_dump(mode="json"), "ledgers": dict(study.ledgers)}
    )
    return Folder(path, updated, study, updated.model_dump_json() != manifest.model_dump_json())


def differing(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    return sorted(key for key in {*ours, *theirs} if ours.get(key) != theirs.get(key))


def open_folder(path: Path, kinds: Kinds) -> Folder:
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
    settings = settings_from(manifest.study, origin, kinds)
    kind = kinds[settings.likelihood]
    study = Study(settings, tables, manifest.ledgers, origin, kind, manifest.format)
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
        stored = json.loads(read_file(file))
        if stored["format"] not in READABLE:
            raise InputError(
                f"{file} has format version {stored['format']}, and this mlsel reads up to "
                f"{FORMAT}. Upgrade mlsel."
            )
        return Manifest.model_validate(stored)
    except (OSError, ValueError, KeyError, TypeError, ValidationError):
        raise InputError(
            f"{file} is damaged, or is not mlsel's. Restore it from a copy, or start a new run."
        ) from None
