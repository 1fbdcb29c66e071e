"""A file of marked animals to a Table, whether it is MARK's or any other."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, listing, quoted
from mlsel.kinds.known_fate.fates import is_inp
from mlsel.kinds.known_fate.mark import parse_inp, read_inp, statements
from mlsel.kinds.recapture.options import UNSUPPORTED, MarkOptions
from mlsel.study.writing import toml_line
from mlsel.tables import identity, values, wide
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.encoding import decode, read_bytes
from mlsel.tables.grid import Grid, gather, header_key
from mlsel.tables.table import Source, Table, header_score, read_grid
from mlsel.tables.unused import headed

_MATRIX = re.compile(r"recovery ?matrix ?group ?= ?([1-9][0-9]{0,2})", re.IGNORECASE)
_OF_STATES = r"states?|strat(um|a)"
_OTHER_DESIGNS = (
    rf"{_OF_STATES}|(primary|secondary)( (occasion|period|session))?|(trap|detector)( id)?"
)
_LOOKALIKES = {
    "n": ("count", "frequency", "number", "tally", "animals", "birds", "individuals"),
    "area": ("site", "region", "colony"),
    "sex": ("gender",),
}


def open_marks(
    source: Source,
    options: MarkOptions,
    names: Collection[str],
    used: Sequence[str],
    areas: Sequence[str] | None,
    role: str,
) -> Table:
    names = (*names, *used)
    if isinstance(source, Path) and is_inp(source):
        grid = _read_inp(source, options, role)
        lettered = ["age"] * any(own.age for own in options.letters.values())
        given = {header_key(header) for header in (*grid.headers, "year", "area", *lettered)}
        for name in (name for name in used if header_key(name) not in given):
            if name == "sex" and (crossed := crossed_groups(options.groups)):
                raise Question(
                    f"{grid.name} has no sex, which the study uses. Its groups seem to cross sex "
                    f"with area. If so, under [{role}], write {toml_line('groups', crossed)}.",
                    [Choice({"groups": crossed}, "each group's sex and area")],
                )
            groups = (
                f'groups_are = "{name}" if its groups are that; a table for each group, as groups '
                f'= [{{ {name} = "...", area = "..." }}, ...], if they cross two factors; or '
            ) * (name in ("sex", "age") or bool(options.groups))
            raise InputError(
                f"{grid.name} has no {name}, which the study uses. Under [{role}], add {groups}"
                "covariates = [...] with the names of its last columns, in order."
            )
    else:
        grid = read_grid(source, options, wide.or_wide(header_score(names, options)), role)
    table = Table(grid, options, names)
    keys = ["ch", "animal", "year", "year_marked", "area"]
    labels = [label for own in _groups(options)[1] for label in own]
    table.set_aside_other_rows(keys, [*(areas or ()), *labels])
    if "freq" in table and "n" not in table:
        table.assign("n", table.position["freq"])  # RMark's name
    for name, header in {"ch": "H:", "n": "S:"}.items():  # U-CARE's and E-SURGE's
        if name not in table and header in grid.headers:
            table.assign(name, grid.headers.index(header))
    table.refuse_lookalikes(_LOOKALIKES)
    for position in headed(table, _OTHER_DESIGNS):
        with table.unread():
            if len(found := table.written(position)) > 1:
                header = quoted(table.header(position))
                if position in headed(table, _OF_STATES):
                    choice = _for_states(table, position, found, role)
                    raise Question(
                        f"{grid.name} has a column {header} ({listing(found, 4)}). If animals move "
                        f"between these, list them in `states`; if not, add ignore = [{header}].",
                        [choice],
                    )
                raise InputError(
                    f"{grid.name} has a column {header} ({listing(found, 4)}). {UNSUPPORTED}. If "
                    f"that will do for your data, add ignore = [{header}]."
                )
    return table


def _for_states(table: Table, position: int, found: list[str], role: str) -> Choice:
    """A state that no animal leaves is more likely to be a province."""
    header = table.header(position)
    if role == "recaptures" and "animal" in table and len(found) <= limits.STATES:
        animal, state = (identity.numbered(table, own) for own in ("animal", position))
        later, earlier = identity.repeats(np.where(state < 0, -1, animal), np.arange(len(state)))
        if (state[later] != state[earlier]).any():
            keys = {"columns": {"state": header}, "states": sorted(found)}
            return Choice(keys, "the states between which animals move")
    return Choice({"ignore": [header]}, f"no animal is seen to change its {quoted(header)}")


def crossed_groups(labels: Sequence[object]) -> list[dict[str, str]]:
    """Nothing, unless each label is a sex and one of several areas, as in "females east"."""
    groups = []
    for label in labels:
        parts = re.split(r"[\s_,:/-]+", label.strip()) if isinstance(label, str) else []
        sexes = [part for part in parts if part.isalpha() and values.sex_code(part) in ("F", "M")]
        if len(sexes) != 1 or len(parts) < 2:
            return []
        parts.remove(sexes[0])
        groups.append({"sex": str(values.sex_code(sexes[0])), "area": " ".join(parts)})
    varied = all(len({own[key] for own in groups}) > 1 for key in ("sex", "area"))
    return groups if varied else []


def _groups(options: MarkOptions) -> tuple[list[str], list[list[str]]]:
    """The columns that an .inp file's groups make, and each group's cells."""
    first = options.groups[0] if options.groups else ""
    columns: list[str] = list(first) if isinstance(first, dict) else [options.groups_are]
    cells = [[g[name] for name in columns] if isinstance(g, dict) else [g] for g in options.groups]
    return columns, cells


def first_year(table: Table | str, options: MarkOptions) -> int:
    """The number of the first occasion: its year, unless they are not yearly."""
    if options.first_year is None and not options.dates:
        raise Question(
            f"{table if isinstance(table, str) else table.grid.name} does not name its years. "
            "Give the year of its first occasion, as first_year = 1981.",
            [
                Choice(
                    {"first_year": UNDECIDED},
                    "the year of the first occasion; `ignore` any column that is none",
                )
            ],
        )
    return options.first_year if options.is_yearly and options.first_year else 1


def check_years(
    table: Table, options: MarkOptions, first: int, last: int, pairs: bool = False
) -> None:
    """For a table whose own columns or histories say where it ends."""
    if (given := options.listed_intervals) not in (None, needed := last - first + pairs):
        key, extra = ("dates", 1) if options.dates else ("intervals", 0)
        raise InputError(
            f"{table.grid.name} has {last - first + 1} occasions, so `{key}` needs "
            f"{needed + extra} values, and has {(given or 0) + extra}. Correct it."
            + " The last closes the time in which deaths were found."
            * pairs
        )
    for key, own in (("first_year", first), ("last_year", last)) if options.is_yearly else ():
        if (given := getattr(options, key)) not in (None, own):
            raise InputError(
                f"{table.grid.name} runs from {first} to {last}, but {key} = {given}. Remove or "
                "correct the key."
            )


def last_year(
    table: Table, options: MarkOptions, years: dict[str, np.ndarray], least: int = 0
) -> int:
    """For a table that ends with whatever was last recorded. ``years`` is by column."""
    if options.last_year is None:
        last = int(np.nan_to_num(np.array([*years.values()]))[:, table.live].max(initial=least))
        said = (
            f"{last}; `last_year` gives another year" if options.is_yearly else f"occasion {last}"
        )
        table.note(f"The search was taken to end with {said}.")
        return last
    for name, own in years.items():
        table.complain(name, own > options.last_year, "after `last_year`. Correct one of them")
    return options.last_year


def read_tally(table: Table, name: str | int = "n", signed: bool = False) -> np.ndarray:
    """1 for each row, if there is no such column. A blank is NaN."""
    if isinstance(name, str) and name not in table:
        return np.ones(len(table.live))
    decimal = table.decimal([name], whole=True) if table.grid.decimal != "." else "."

    def number(text: str) -> float:
        negative = signed and text.startswith("-")
        return values.whole_number(text[negative:], table.options.decimal or decimal) * (
            -1 if negative else 1
        )

    tally = table.parse(name, number).astype(float)
    if isinstance(name, str):
        table.complain(name, table.is_blank(name), "no tally. Write the number of animals, or 0")
    return tally


def holds_matrices(path: Path, encoding: str | None = None) -> bool:
    return any(_MATRIX.fullmatch(text) for _, text in _statements_of(path, encoding))


def _statements_of(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    text = decode(path.name, read_bytes(path, limits.TABLE_BYTES), encoding)[0]
    return list(statements(path.name, text))


def _read_inp(path: Path, options: MarkOptions, role: str) -> Grid:
    if holds_matrices(path, options.encoding):
        if role != "recoveries":
            raise InputError(f"{path.name} holds recovery matrices. Put it under [recoveries].")
        return _read_matrices(path, options)
    inp = parse_inp(path, options.encoding, any_history=True)
    if inp.form != "history":
        raise InputError(f"{path.name} holds known fates. Put it under [fates].")
    return read_inp(inp, *_groups(options), options.covariates)


def _read_matrices(path: Path, options: MarkOptions) -> Grid:
    """As an m-array. Each row starts in its year of marking, and the numbers marked come last."""
    blocks: dict[int, list[tuple[int, list[str]]]] = {}
    block: list[tuple[int, list[str]]] | None = None
    for line, text in _statements_of(path, options.encoding):
        if (heading := _MATRIX.fullmatch(text)) and int(heading[1]) not in blocks:
            block = blocks[int(heading[1])] = []
        elif block is not None and text[0].isdigit():
            block.append((line, text.split()))
        elif not text.casefold().startswith("glabel"):
            raise InputError(
                f"{path.name}, line {line}, {quoted(text)}: this is no part of a recovery matrix. "
                'Begin each group once, as "recovery matrix group=1;".'
            )
    if sorted(blocks) != list(range(1, (len(options.groups) or 1) + 1)):
        raise Question(
            f"{path.name} has matrices for groups {listing(blocks)}. Name each in `groups`, and "
            "say whether they are areas, sexes or ages in `groups_are`.",
            [Choice({"groups": [UNDECIDED] * len(blocks)}, "name the groups")],
        )
    first, rows, lines = first_year(path.name, options), [], []
    columns, groups = _groups(options)
    width = max((len(cells) for own in blocks.values() for _, cells in own[:1]), default=0)
    for group, own in blocks.items():
        if not own or len(own[-1][1]) != len(own) - 1:
            raise InputError(
                f"{path.name}, group {group}: its last row must give the number marked for each "
                "row above it. Look for a missing value or semicolon."
            )
        for i, ((line, cells), marked) in enumerate(zip(own, own[-1][1], strict=False)):
            if len(cells) not in (width, width - i):
                raise InputError(
                    f"{path.name}, line {line}, {quoted(' '.join(cells))}: it needs {width - i} "
                    "numbers. Look for a missing value or semicolon."
                )
            padded = [""] * (width - len(cells)) + cells
            rows.append([*(groups[group - 1] if groups else ()), str(first + i), marked, *padded])
            lines.append(line)
    headers = [*columns * bool(groups), "year", "released"]
    headers += [str(first + i) for i in range(width)]
    return Grid(path.name, headers, gather(path.name, rows, len(headers))[0], np.array(lines), ".")
