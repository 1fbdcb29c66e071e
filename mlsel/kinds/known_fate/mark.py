"""Program MARK's .inp files: known fates as histories or as a summary, and nest survival."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, counted, listing, quoted
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.encoding import decode, read_bytes
from mlsel.tables.grid import Grid, gather

from .intervals import HISTORY, PAIRS
from .nests import VISITS

_LABEL = re.compile(r"glabel ?\( ?([1-9][0-9]{0,2}) ?\) ?= ?(.+)", re.IGNORECASE)
_BLOCK = re.compile(r"(known ?fates?|nest ?survival) ?group ?= ?([1-9][0-9]{0,2})", re.IGNORECASE)
_COLUMNS = {"history": ("ch",), "known": ("at_risk", "deaths"), "nest": (*VISITS, "fate", "n")}


class Record(NamedTuple):
    line: int
    fields: list[str]
    group: int  # of its block, from 0


@dataclass
class Inp:
    name: str
    form: str = "history"  # a key of _COLUMNS
    labels: dict[int, str] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)

    @property
    def groups(self) -> list[str]:
        """As far as the file itself says."""
        last = max([*self.labels, *(record.group for record in self.records)])
        return [self.labels.get(i, str(i + 1)) for i in range(last + 1) if self.labels or last]


def parse_inp(path: Path, encoding: str | None, any_history: bool = False) -> Inp:
    """With ``any_history``, the caller judges what the histories hold."""
    inp, group = Inp(path.name), 0
    text = decode(path.name, read_bytes(path, limits.TABLE_BYTES), encoding)[0]
    for line, statement in statements(path.name, text):
        place, fields = f"{path.name}, line {line}, {quoted(statement)}", statement.split()
        if label := _LABEL.fullmatch(statement):
            inp.labels[int(label[1]) - 1] = label[2]
        elif block := _BLOCK.fullmatch(statement):
            form, group = "nest" if block[1][0] in "nN" else "known", int(block[2]) - 1
            if inp.records and form != inp.form:
                raise InputError(f"{place}: the records above are of another kind. Keep one kind.")
            inp.form = form
        else:
            _check_record(inp, fields, place, any_history)
            inp.records.append(Record(line, fields, group))
    if not inp.records:
        raise InputError(f"{path.name} holds no record. Is it the right file?")
    return inp


def statements(name: str, text: str) -> Iterator[tuple[int, str]]:
    text = re.sub(
        r"/\*.*?(\*/|\Z)",
        lambda c: "\n" * c[0].count("\n") + (" " if c[1] else "/*"),
        re.sub(r"\r+\n?", "\n", text),
        flags=re.DOTALL,
    )
    line, parts = 1, text.split(";")
    for statement in parts:
        start = line + statement[: len(statement) - len(statement.lstrip())].count("\n")
        line += statement.count("\n")
        if statement.strip():
            yield start, " ".join(statement.split())
    if parts[-1].strip():
        raise InputError(
            f"{name}, line {start}: the file must end with a record and its semicolon."
        )


def _check_record(inp: Inp, fields: list[str], place: str, any_history: bool) -> None:
    history, wanted = inp.form == "history", _COLUMNS[inp.form]
    if history and any_history and not fields[1:]:
        raise InputError(
            f"{place}: write a history, its frequency, and then a semicolon. Put comments inside "
            "/* and */."
        )
    if history and not any_history and not (HISTORY.fullmatch(fields[0]) and fields[1:]):
        raise InputError(
            f"{place}: this is not a known-fate history with a frequency. {PAIRS}. Put comments "
            'inside /* and */. Begin nests with "Nest survival group=1;", and numbers at risk '
            'with "Known fate group=1;".'
        )
    if len(fields) < len(wanted) or (inp.form == "known" and len(fields) > len(wanted)):
        raise InputError(f"{place}: write {listing(wanted)}, and then a semicolon.")
    first = inp.records[0].fields if inp.records else fields
    if len(fields) != len(first) or (history and len(fields[0]) != len(first[0])):
        raise InputError(
            f"{place}: its length differs from the first record's. Look for a missing value or "
            "semicolon."
        )


def read_inp(
    inp: Inp, factors: Sequence[str], groups: Sequence[Sequence[str]], covariates: Sequence[str]
) -> Grid:
    """With the columns of an ordinary table, each group's cells of the factors, and covariates."""
    if groups and len(groups) < len(inp.groups):
        raise InputError(
            f"{inp.name} has {len(inp.groups)} groups ({listing(inp.groups)}), but `groups` names "
            f"{len(groups)}. Name them all, or remove the key."
        )
    groups, own = groups or [[name] for name in inp.groups], list(_COLUMNS[inp.form])
    frequencies = (len(groups) or 1) * (inp.form == "history")
    start = len(own) + frequencies
    notes = _account_for_columns(inp, groups, covariates, start)
    rows, lines, intervals = [], [], dict[int, int]()
    for line, fields, group in inp.records:
        if inp.form == "history":
            present = [i for i in range(frequencies) if fields[1 + i].strip("0.")] or [0]
            parts = [(i, [fields[0], fields[1 + i]]) for i in present]
        else:
            intervals[group] = intervals.get(group, 0) + 1
            parts = [(group, fields[:start] + [str(intervals[group])] * (inp.form == "known"))]
        for i, cells in parts:
            rows.append(
                [*cells, *(groups[i] if groups[i:] else ()), *fields[start:][: len(covariates)]]
            )
            lines.append(line)
    own += {"history": ["n"], "known": ["interval"], "nest": []}[inp.form]
    headers = [*own, *(factors if groups else ()), *covariates]
    columns = gather(inp.name, rows, len(headers))[0]
    return Grid(inp.name, headers, columns, np.array(lines), ".", notes=notes)


def _account_for_columns(
    inp: Inp, groups: Sequence[object], covariates: Sequence[str], start: int
) -> list[str]:
    """A column that is passed over must not be another group's frequencies."""
    first = inp.records[0].fields
    spare, history = len(first) - start - len(covariates), inp.form == "history"
    if not spare:
        return []
    if spare > 0 and not covariates and not (history and (groups or _may_be_groups(inp.records))):
        return [f"Its last {counted(spare, 'column')} went unused; `covariates` names them."]
    after = len(_COLUMNS[inp.form])
    numbers = (
        f"{counted(len(first) - after, 'number')} after each {'history' if history else 'record'}"
    )
    named = f"{counted(len(groups), 'group')} and " * history + counted(
        len(covariates), "covariate"
    )
    choice = {"covariates": [UNDECIDED] * (len(first) - start)}
    if history and not groups and _may_be_groups(inp.records):
        choice = {"groups": [UNDECIDED] * (len(first) - 1)}
    raise Question(
        f"{inp.name} has {numbers}, as in line {inp.records[0].line}, {quoted(' '.join(first))}, "
        f"with names for {named}. Name each, in order: "
        + "`groups` names the frequency columns, if there are several, and " * history
        + "`covariates` names the covariates.",
        [Choice(choice, f"name the {numbers}: frequencies in `groups`, the rest in `covariates`")],
    )


def _may_be_groups(records: Sequence[Record]) -> bool:
    """Individual covariates go with a frequency of 1; a second group's frequencies are whole."""
    return all(record.fields[2].lstrip("-").isdecimal() for record in records) and any(
        record.fields[1] != "1" for record in records
    )
