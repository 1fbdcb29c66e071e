"""TOML as people type it, to validated settings, with errors that give the line and the key."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd
from pydantic import BaseModel, ValidationError

from mlsel import limits
from mlsel.errors import InputError, quoted, suggestion
from mlsel.tables.choices import UNDECIDED
from mlsel.tables.encoding import decode, read_bytes

Model = TypeVar("Model", bound=BaseModel)
_TYPOGRAPHY = str.maketrans("“”„\u2018\u2019\xa0\u202f\u2212", '"""\'\'  -', "\u200b\ufeff")
_FILE_VALUE = re.compile(
    r"""((?:^|[{,.])[ \t]*file[ \t]*=[ \t]*)("(?:[^"\\\n]|\\.)*"|'[^'\n]*')""", re.MULTILINE
)
MARK = "CHECK"  # in the comment of a line that `mlsel init` could not be sure of
_MARKED = re.compile(rf"(?:#|;) {MARK}:")
_KINDS = {
    "tuple": "a list in square brackets",
    "dictionary": "a table",
    "string": "text in quotes",
    "integer": "a whole number",
}


@dataclass(frozen=True)
class Origin:
    """Where settings came from, so that an error can point there."""

    name: str = "the study"
    text: str = ""
    repeat: int = 0  # which of several [[sections]] of one name is meant

    def place(self, *keys: str | int) -> str:
        names = [key for key in keys if isinstance(key, str)]
        start, line = 0, ""
        repeat = keys[1] if keys[1:] and isinstance(keys[1], int) else self.repeat
        for depth, name in enumerate(names):
            key = re.escape(name)
            pattern = (
                rf"""^[ \t]*\[+[ \t]*(\w+\.)?{key}\b|^[^#\n]*?(?<![\w-])["']?{key}["']?[ \t]*="""
            )
            headings = list(re.finditer(rf"^[ \t]*\[+[ \t]*{key}\b", self.text, re.MULTILINE))
            headings = [found for found in headings if "[[" in found[0]][repeat:] or headings
            section = headings[0] if headings and depth == 0 else None
            if found := section or re.compile(pattern, re.MULTILINE).search(self.text, start):
                start = found.start()
                line = f", line {self.text.count(chr(10), 0, start) + 1}"
        path = f"[{names[0]}] {'.'.join(names[1:])}" if len(names) > 1 else "".join(names)
        return f"{self.name}{line}" + (f", {path}" if path else "")

    def marked_lines(self) -> list[str]:
        numbered = enumerate(self.text.split("\n"), 1)
        return [f"line {i}: {line.strip()}" for i, line in numbered if _MARKED.search(line)]

    def refuse_undecided(self) -> None:
        blank = re.compile(rf'line [0-9]+: (?:[^#"]|"(?:[^"\\]|\\.)*")*?"{re.escape(UNDECIDED)}"')
        if any(map(blank.match, lines := self.marked_lines())):
            start = f'{self.name} is not finished. Replace each "{UNDECIDED}", and read the rest:'
            raise InputError("\n  ".join([start, *lines]))


def read_toml(path: Path) -> tuple[dict[str, Any], Origin]:
    text, assumed = decode(path.name, read_bytes(path, limits.STUDY_BYTES))
    text = re.sub(r"\r+\n?", "\n", text)
    if assumed and (
        odd := re.search(r"^[^#\n]*?[^\x00-\x7f“”\u2018\u2019\xa0]", text, re.MULTILINE)
    ):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{path.name}, line {line}: the file is not UTF-8, so its accents are in doubt. Save "
            "it as UTF-8."
        )
    failure = ""
    for attempt in (text, text.translate(_TYPOGRAPHY)):
        attempt = _FILE_VALUE.sub(lambda found: found[1] + _forward_slashes(found[2]), attempt)
        try:
            return tomllib.loads(attempt), Origin(path.name, attempt)
        except (ValueError, RecursionError) as error:
            failure = str(error)
    found = re.search(r" \(at line (\d+), column \d+\)", failure)
    place = (
        f", line {found[1]}, {quoted(text.split(chr(10))[int(found[1]) - 1].strip())}"
        if found
        else ""
    )
    raise InputError(
        f"{path.name}{place}: this is not valid TOML "
        f"({failure.replace(found[0], '') if found else failure}). "
        'Write each setting once, as key = value, with text in straight quotes ("...") and lists '
        "in [...]."
    )


def _forward_slashes(literal: str) -> str:
    """A path is read as TOML, unless that fails or makes a line break of the n in data\\new.csv."""
    if "\\" not in literal:
        return literal
    path = literal[1:-1]
    network = path.startswith("\\\\")
    with suppress(ValueError):
        if not re.search(r"[\x00-\x1f]", parsed := tomllib.loads(f"file = {literal}")["file"]):
            path = parsed
    return json.dumps("/" * network + re.sub(r"\\+", "/", path), ensure_ascii=False)


def _plain(value: Any) -> Any:
    """NumPy's and pandas' lists and numbers as Python's own."""
    if isinstance(value, Mapping):
        return {
            key.item() if isinstance(key, np.generic) else key: _plain(own)
            for key, own in value.items()
        }
    if isinstance(
        value, (np.ndarray, np.generic, pd.Index, pd.Series, pd.api.extensions.ExtensionArray)
    ):
        value = value.tolist()
    return list(map(_plain, value)) if isinstance(value, (list, tuple, range)) else value


def validate(model: type[Model], settings: Any, origin: Origin) -> Model:
    try:
        return model.model_validate(_plain(settings))
    except ValidationError as failure:
        # A misspelt key is also a missing one; the misspelling is the one to report.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(model, errors[0], origin)) from None


def _explain(model: type[BaseModel], error: Any, origin: Origin) -> str:
    keys = [key for key in error["loc"] if not re.fullmatch(r"\[\w+\]", str(key))]
    section, depth = model, 0
    while depth < len(keys) - 1 and (inner := _section_under(section, keys[depth])):
        section, depth = inner, depth + 1 + isinstance(keys[depth + 1], int)
    if error["type"] == "extra_forbidden":
        key = str(keys[-1])
        homes = [
            f"[{name}]"
            for name in model.model_fields
            if (s := _section_under(model, name)) and key in s.model_fields
        ]
        homes += ["the top of the file, before any [section]"] * (key in model.model_fields)
        hint = (
            f"It belongs under {' or '.join(homes)}."
            if homes
            else suggestion(key, section.model_fields)
        )
        return f"{origin.place(*keys)}: unknown key {quoted(key)}. {hint}"
    if error["type"] == "missing" and isinstance(keys[-1], str):
        return f"{origin.place(*keys[:-1])}: {quoted(keys[-1])} is missing. Add it."
    # Past its field, a location may name the members of a union, which mean nothing to a user.
    keys = [
        key for key in keys if not re.fullmatch(r"int|float|str|constrained-.*|.*\[.*\]", str(key))
    ]
    message = (
        error["msg"]
        .removeprefix("Value error, ")
        .replace("Input should", "it should")
        .replace("Tuple should", "it should")
    )
    for kind, words in _KINDS.items():
        message = re.sub(rf"a valid {kind}.*", words, message)
    message = message.replace("Field required", "the list is too short").replace(
        " after validation", ""
    )
    if error["type"] == "model_type" and isinstance(error["input"], list) and len(keys) == 1:
        return f"{origin.place(*keys)}: there can be only one. Write [{keys[0]}], once."
    value = "" if isinstance(error["input"], dict) else f"{quoted(error['input'])} cannot be used: "
    return f"{origin.place(*keys)}: {value}{message}."


def _section_under(model: type[BaseModel], key: str | int) -> type[BaseModel] | None:
    pending = (
        [model.model_fields[key].annotation]
        if isinstance(key, str) and key in model.model_fields
        else []
    )
    while pending:
        kind = pending.pop()
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            return kind
        pending += get_args(kind)
    return None
