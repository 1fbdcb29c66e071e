"""Which column of a grid holds each of the names that a reader knows."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence

from mlsel.errors import InputError, quoted, suggestion

from .choices import Choice, Question
from .grid import Grid, header_key, tidy
from .options import TableOptions


class Headers:
    def __init__(self, grid: Grid, options: TableOptions, names: Collection[str]) -> None:
        self.grid, self.options = grid, options
        for key, mapping in (("columns", options.columns), ("recode", options.recode)):
            for name in set(mapping) - set(names):
                raise InputError(
                    f"`{key}` names {quoted(name)}, which is not a column that mlsel reads here. "
                    f"{suggestion(name, names)}"
                )
        self.position = self._match_headers(names)

    def _find(self, header: str) -> int | None:
        headers = self.grid.headers
        found = [
            i for i, text in enumerate(headers) if header_key(text) == header_key(header) != ""
        ]
        if len(found) > 1:
            found = (
                [i for i in found if headers[i] == header]
                if header in self.options.columns.values()
                else found
            )
            if len(found) != 1:
                raise InputError(
                    f"{self.grid.name} has several columns called {quoted(header)}. Rename all "
                    "but one."
                )
        return found[0] if found else None

    def require(self, header: str, key: str) -> int:
        if (position := self._find(header)) is None:
            raise InputError(
                f"{self.grid.name} has no column {quoted(header)}, which `{key}` names. "
                + suggestion(header, filter(None, self.grid.headers))
            )
        return position

    def _match_headers(self, names: Collection[str]) -> dict[str, int]:
        position = {
            name: self.require(header, "columns") for name, header in self.options.columns.items()
        }
        self._taken = {
            *position.values(),
            *(self.require(h, "ignore") for h in self.options.ignore),
        }
        for name in names:
            if (
                name not in position
                and (found := self._find(name)) is not None
                and found not in self._taken
            ):
                position[name] = found
        self._taken |= set(position.values())
        return position

    def __contains__(self, name: str) -> bool:
        return name in self.position

    def assign(self, name: str, position: int) -> None:
        """Read a column under a name that its header lacks."""
        self.position = {n: i for n, i in self.position.items() if i != position} | {name: position}
        self._taken.add(position)

    def release(self, *names: str) -> None:
        """Pass over columns that this shape of table does not use."""
        self._taken -= {self.position.pop(name) for name in names if name in self}

    def is_free(self, position: int) -> bool:
        return position not in self._taken

    def free_columns(self) -> dict[int, str]:
        """The columns that have no part yet, and that the study does not ignore or filter by."""
        filters = {header_key(header) for header in (*self.options.keep, *self.options.drop)}
        return {
            i: tidy(header)
            for i, header in enumerate(self.grid.headers)
            if i not in self._taken and header_key(header) not in {"", *filters}
        }

    def refuse_lookalikes(self, lookalikes: Mapping[str, Sequence[str]]) -> None:
        """A column that may be an optional one under another name would be lost without a word."""
        for name, others in lookalikes.items():
            for header in () if name in self else self.free_columns().values():
                key = header_key(header)
                words = re.findall(r"[^\W_]+", header.casefold())
                if (
                    key in others
                    or words[0] == name
                    or difflib.get_close_matches(key, [header_key(name)], cutoff=0.85)
                ):
                    raise Question(
                        f"{self.grid.name} has no column {quoted(name)}, but has "
                        f"{quoted(header)}. If that is it, add columns = "
                        f"{{ {name} = {quoted(header)} }}; if not, add ignore = "
                        f"[{quoted(header)}].",
                        [Choice({"columns": {name: header}}, "matched by their names")],
                    )

    def header(self, name: str | int) -> str:
        return tidy(self.grid.headers[name if isinstance(name, int) else self.position[name]])
