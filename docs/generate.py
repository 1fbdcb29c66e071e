"""Write the reference pages from the code. Run it with ``make reference``.

The sections, keys, choices and defaults of a study come from its settings classes, and their
meanings from ``keys.toml``. A key with no meaning, or a meaning with no key, is an error.
"""

import inspect
import json
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import mlsel
from benchmarks import published
from mlsel import demography
from mlsel.cli import app
from mlsel.kinds.population.model.truth import TruthKeys
from mlsel.kinds.population.readers.classes import ClassOptions
from mlsel.kinds.registry import KINDS
from mlsel.tables.options import TableOptions

DOCS = Path(__file__).parent
NOTICE = "<!-- Written by docs/generate.py. Change the source, then run `make reference`. -->"
Fields = dict[str, FieldInfo]


def _page(title: str, *blocks: str) -> str:
    return "\n\n".join([f"# {title}", NOTICE, *filter(None, blocks)]) + "\n"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    top = ["| " + " | ".join(header) + " |", "|" + "---|" * len(header)]
    return "\n".join([*top, *lines]) if rows else ""


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _section_of(field: FieldInfo) -> type[BaseModel] | None:
    classes = (p for p in _parts(field.annotation) if not get_origin(p) and isinstance(p, type))
    return next((found for found in classes if issubclass(found, BaseModel)), None)


def _sections(meanings: dict[str, Any]) -> tuple[dict[str, Fields], dict[str, list[str]]]:
    """The keys of every section, and the likelihoods that take it."""
    sections: dict[str, Fields] = {"table": dict(TableOptions.model_fields)}
    sections["surveys"] = {
        k: v for k, v in ClassOptions.model_fields.items() if k not in sections["table"]
    }
    users: dict[str, list[str]] = {}

    def add(name: str, model: type[BaseModel], likelihood: str) -> None:
        for key, field in model.model_fields.items():
            path, inner = f"{name}.{key}".removeprefix("study."), _section_of(field)
            if path not in meanings:
                sections.setdefault(name, {}).setdefault(key, field)
                continue
            sections.setdefault(path, {})
            if name == "study":
                users.setdefault(path, []).append(likelihood)
            if inner:
                add(path, inner, likelihood)

    for likelihood, kind in KINDS.items():
        module, settings = kind.settings.split(":")
        add("study", getattr(import_module(module), settings), likelihood)
    add("truth", TruthKeys, "")
    return sections, users


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel):
        inner = ", ".join(f"{k} = {json.dumps(v)}" for k, v in value if v is not None)
        return f"`{{ {inner} }}`"
    return "" if value in (None, (), {}, "") else f"`{json.dumps(value)}`"


def _choices(field: FieldInfo) -> str:
    literals = [part for part in _parts(field.annotation) if get_origin(part) is Literal]
    values = [json.dumps(value) for part in literals for value in get_args(part)]
    return f" Choices: {_listed(values)}." if len(set(values)) > 1 else ""


def keys() -> str:
    meanings = tomllib.loads((DOCS / "keys.toml").read_text("utf-8"))
    sections, users = _sections(meanings)
    titles = {name: entry.get("_title", f"`[{name}]`") for name, entry in meanings.items()}
    blocks = ["[The study file](study-file.md) explains formulas, schedules and the size limits."]
    for name, entry in meanings.items():
        fields = sections[name]
        own = {key: text for key, text in entry.items() if not key.startswith("_")}
        left = [key for key in fields if key not in own]
        notes = [entry.get("_about", "")]
        for other in entry.get("_shares", ()):
            shared = [key for key in left if key in meanings[other]]
            left = [key for key in left if key not in shared]
            anchor = re.sub(r"[^\w -]", "", titles[other].lower()).replace(" ", "-")
            what = "the keys" if other == "table" else _listed(shared)
            notes.append(f"It takes {what} described under [{titles[other]}](#{anchor}).")
        if wrong := [*left, *(key for key in own if key not in fields)]:
            raise ValueError(f"docs/keys.toml and the code disagree on {wrong} in [{name}].")
        if name in users:
            notes.append(f"Likelihoods: {_listed(users[name])}.")
        rows = [[f"`{k}`", _default(fields[k]), own[k] + _choices(fields[k])] for k in own]
        blocks += [f"## {titles[name]}", " ".join(notes).strip()]
        blocks.append(_table(["Key", "Default", "Meaning"], rows))
    return _page("Study keys", *blocks)


def _options(command: Any) -> str:
    rows = []
    for option in command.params:
        if getattr(option, "hidden", False):
            continue
        names = [*option.opts, *option.secondary_opts]
        if option.param_type_name == "argument":
            names = [option.metavar or option.name.upper()]
        value = option.default
        default = "" if value is None or value is False else f"`{value}`"
        meaning = " ".join((option.help or "").split())
        rows.append([_listed(names), "required" if option.required else default, meaning])
    return _table(["Argument or option", "Default", "Meaning"], rows)


def commands() -> str:
    group: Any = typer.main.get_command(app)
    blocks = [
        "Every command exits with status 0 on success, 2 on bad input and 1 on any other failure. "
        "These options go before the name of the command:",
        _options(group),
    ]
    for name, command in group.commands.items():
        blocks += [f"## `mlsel {name}`", inspect.cleandoc(command.help or ""), _options(command)]
    return _page("Commands", *blocks)


def _docstring(thing: Any) -> str:
    """As Markdown, with each entry under a heading such as ``Args:`` as an item of a list."""
    text = (inspect.getdoc(thing) or "").replace("``", "`")

    def as_list(section: re.Match[str]) -> str:
        body = re.sub(r"\n {8,}", " ", section[2])
        body = re.sub(r"^ {4}(\*{0,2}\w+(?:, \w+)*):", r"- `\1`:", body, flags=re.MULTILINE)
        title = "" if section[1] == "Args" else f"{section[1]}:\n\n"
        return title + re.sub(r"^ {4}", "", body, flags=re.MULTILINE)

    text = re.sub(r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE)
    return re.sub(r"^(\w+):\n((?: {4}.*\n?)+)", as_list, text, flags=re.MULTILINE)


def _signature(name: str, function: Callable[..., Any]) -> str:
    given = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def _returned(function: Callable[..., Any]) -> str:
    """The fields of a result that is a plain record."""
    kind = inspect.signature(function).return_annotation
    names = getattr(kind, "_fields", None) or getattr(kind, "__dataclass_fields__", ())
    return f"The result has the fields {_listed(list(names))}." if names else ""


def _described(name: str, thing: Any, level: str) -> list[str]:
    blocks = [f"{level} `{name}`"]
    if not isinstance(thing, type):
        if not callable(thing):
            return [*blocks, _docstring(thing)]
        return [*blocks, _signature(name, thing), _docstring(thing), _returned(thing)]
    if is_dataclass(thing):
        blocks.append(_signature(name, thing))
    blocks.append(_docstring(thing))
    for member, value in vars(thing).items():
        shown = inspect.isfunction(value) or hasattr(value, "fget") or hasattr(value, "func")
        if shown and not member.startswith("_"):
            blocks += _described(f"{thing.__name__}.{member}", value, level + "#")
    return blocks


def _names(module: ModuleType, level: str) -> list[str]:
    names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
    return [block for name in names for block in _described(name, getattr(module, name), level)]


def api() -> str:
    intro = (
        "These are the public names of `mlsel`. The [tutorial](tutorial.md#from-python) has an "
        "example."
    )
    of_demography = (
        "These are the public names of `mlsel.demography`, which has [a guide](demography.md). "
        "An array's shape is given in brackets, so (n,) is a list and (n, n) is a square matrix."
    )
    others = "## Demography", of_demography, *_names(demography, "###")
    return _page("Python API", intro, *_names(mlsel, "##"), *others)


def published_values() -> str:
    """Only its last section is generated."""
    heading = "## The figures"
    written = (DOCS / "published-values.md").read_text("utf-8").partition(heading)[0]
    return f"{written}{heading}\n\n{NOTICE}\n\n{published.tables(published.figures()).strip()}\n"


PAGES = {
    "keys.md": keys,
    "commands.md": commands,
    "api.md": api,
    "published-values.md": published_values,
}

if __name__ == "__main__":
    for file, write in PAGES.items():
        (DOCS / file).write_text(write(), "utf-8")
