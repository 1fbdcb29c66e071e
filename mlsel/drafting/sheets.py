"""The tables in the user's files, and the role that each plays."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from mlsel import limits
from mlsel.errors import InputError, listing, quoted
from mlsel.kinds.known_fate.fates import is_inp
from mlsel.kinds.recapture.keys import OBSERVED_BY
from mlsel.tables import wide
from mlsel.tables.encoding import read_bytes
from mlsel.tables.grid import Grid, header_key, label_key
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Table, read_grid
from mlsel.tables.workbook import SIGNATURES, sheet_titles

from . import guesses
from .mark_shapes import section_of_inp
from .roles import LIKELY, NO, ROLES, SURE, Role

_NAMES = {name for role in ROLES for name in role.names}
_STAND_ALONE = ("carcasses", "counts", "fates", "standing_ages", "births")  # the first roles
_CHOSEN = 100  # the evidence of a sheet that the user named


@dataclass(frozen=True, eq=False)
class Sheet:
    path: Path
    title: str | None  # in a workbook with several
    given: Mapping[str, str]  # the user's headers, by name

    def __str__(self) -> str:
        return self.path.name + (f", sheet {quoted(self.title)}" if self.title else "")

    @cached_property
    def grid(self) -> Grid | None:
        """None for MARK's files, and for one that cannot be read, whose reader will say why."""
        known = set(map(header_key, (*_NAMES, *self.given.values())))

        def is_known(cell: str) -> bool:
            return header_key(cell) in known or any(guesses.sounds_like(n, cell) for n in _NAMES)

        def score(row: Sequence[str]) -> int:
            return sum(map(is_known, row[:100])) if sum(map(bool, row)) > 1 else 0

        if not is_inp(self.path):
            with suppress(InputError):
                options = TableOptions(sheet=self.title)
                return read_grid(self.path, options, wide.or_wide(score), "")
        return None

    def named(self, role: Role) -> dict[str, str]:
        present = set(map(header_key, self.grid.headers if self.grid else ()))
        return {n: h for n, h in self.given.items() if n in role.names and header_key(h) in present}

    def open(self, role: Role, columns: Mapping[str, str]) -> Table | None:
        if self.grid:
            with suppress(InputError):
                table = Table(self.grid, TableOptions(columns=dict(columns)), role.names)
                table.set_aside_other_rows(("year", "date", "area", "age"))
                return table
        return None

    def contents(self, role: Role) -> int:
        """The evidence of its headers and values alone."""
        if is_inp(self.path):
            return SURE * (role.section == section_of_inp(self.path))
        if (table := self.open(role, self.named(role))) is None:
            return NO
        guesses.match(table, role.names)
        return role.evidence(table)

    @property
    def name(self) -> str:
        return (self.title or self.path.stem).casefold()

    def doubt(self, role: Role) -> str:
        """Why it may have another role; nothing if its contents settle this one."""
        own = self.contents(role)
        others = (other for other in ROLES if other is not role and not other.needs_name)
        rivals = [o.section for o in others if self.contents(o) >= max(own - (own < LIKELY), 1)]
        rivals = [name for name in rivals if not (role.proof and name == ROLES[0].section)]
        if rivals or own < LIKELY:
            listed = " or ".join(
                f"[{name}]" for name in rivals or _STAND_ALONE if name != role.section
            )
            ages = "; are the numbered columns ages?" * (
                "carcasses" in rivals and role.section == "counts"
            )
            return f"its headers do not make this plain. It might be {listed}{ages}"
        headers = " ".join(self.grid.headers if self.grid else ()).casefold()
        if role.proof and not re.search(
            role.proof, f"{headers} {self.name * (not role.needs_name)}"
        ):
            return (
                "its headers do not say whether these animals were found dead ([carcasses]), seen "
                "alive ([standing_ages]) or killed by people ([removals])"
            )
        return ""

    def evidence(self, role: Role) -> int:
        found, name = self.contents(role), self.name
        called = re.search(role.called, name)
        if role.needs_name:
            return (found + 1) * bool(found and called and not re.search(ROLES[0].called, name))
        return found + bool(found and called)


def find_sheets(paths: Sequence[Path], given: Mapping[str, str]) -> list[Sheet]:
    sheets = []
    for path in dict.fromkeys(paths):
        content, titles = read_bytes(path, limits.TABLE_BYTES), []
        if content.startswith(SIGNATURES):
            with suppress(InputError):
                titles = sheet_titles(path.name, content)
        sheets += [Sheet(path, title, given) for title in titles] or [Sheet(path, None, given)]
    return sheets


def cast(sheets: Sequence[Sheet], chosen: Mapping[str, str]) -> list[tuple[Role, Sheet, str]]:
    """The likeliest role of each sheet, with any doubt of it. ``chosen`` names some sheets."""
    evidence = np.array([[sheet.evidence(role) for sheet in sheets] for role in ROLES], float)
    for i, role in enumerate(ROLES):
        if title := chosen.get(role.section):
            own = [label_key(sheet.title or "") == label_key(title) for sheet in sheets]
            if not any(own):
                titles = listing(sheet.title for sheet in sheets if sheet.title) or "none"
                raise InputError(f"No file has a sheet {quoted(title)}. Their sheets: {titles}.")
            evidence[i] += _CHOSEN * np.array(own)
    # Where nothing else tells, the files come in the order of the roles.
    rows, columns = np.indices(evidence.shape)
    in_order = 0.1 * (rows == columns) - 0.01 * rows
    # Squares, so that two doubtful roles do not outweigh a plain one.
    pairs = zip(*linear_sum_assignment(evidence**2 + in_order, maximize=True), strict=True)
    files = [sheet.path for sheet in sheets]
    found = [
        (ROLES[i], sheets[j], "" if evidence[i, j] >= _CHOSEN else sheets[j].doubt(ROLES[i]))
        for i, j in pairs
        # A file that was named has some role, but a workbook's other sheets need not.
        if evidence[i, j] or (files.count(files[j]) == 1 and not evidence[:, j].any())
    ]
    if not any(role.section in (*_STAND_ALONE, *OBSERVED_BY) for role, _, _ in found):
        role = ROLES[int(evidence[: len(_STAND_ALONE), 0].argmax())]
        return [(role, sheets[0], sheets[0].doubt(role))]
    return found
