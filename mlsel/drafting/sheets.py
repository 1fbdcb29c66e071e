"""The tables in the user's files."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mlsel import limits
from mlsel.errors import InputError, quoted
from mlsel.kinds.known_fate.fates import is_inp
from mlsel.tables import wide
from mlsel.tables.encoding import read_bytes
from mlsel.tables.grid import Grid, header_key
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Table, read_grid
from mlsel.tables.workbook import SIGNATURES, sheet_titles

from . import guesses
from .roles import ROLES, Role

_NAMES = {name for role in ROLES for name in role.names}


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

    def open(
        self, role: Role, columns: Mapping[str, str], taken: Sequence[str] = ()
    ) -> Table | None:
        if self.grid:
            with suppress(InputError):
                options = TableOptions(columns=dict(columns), ignore=tuple(taken))
                table = Table(self.grid, options, (*role.names, *columns))
                table.set_aside_other_rows(("year", "date", "area", "age"))
                return table
        return None

    @property
    def name(self) -> str:
        return (self.title or self.path.stem).casefold()


def find_sheets(paths: Sequence[Path], given: Mapping[str, str]) -> list[Sheet]:
    sheets = []
    for path in dict.fromkeys(paths):
        content, titles = read_bytes(path, limits.TABLE_BYTES), []
        if content.startswith(SIGNATURES):
            with suppress(InputError):
                titles = sheet_titles(path.name, content)
        sheets += [Sheet(path, title, given) for title in titles] or [Sheet(path, None, given)]
    return sheets
