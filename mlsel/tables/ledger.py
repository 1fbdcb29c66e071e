"""The account of a table: what was used, what was left out, and what was wrong."""

from collections.abc import Sequence

from pydantic import BaseModel

from mlsel.errors import counted, listing, quoted

from .choices import Choice, Faults

ROWS_SHOWN = 8
OUTSIDE = "outside the"  # how the reason begins for rows that lie outside the study's years
_MUCH = 0.25  # of a table, when it is left out


class LeftOut(BaseModel):
    reason: str
    count: int
    rows: list[int]  # the first few

    def __str__(self) -> str:
        more = ", ..." if self.count > len(self.rows) else ""
        return f"{counted(self.count, 'row')}: {self.reason} (row {listing(self.rows)}{more})"


class Ledger(BaseModel):
    """``used`` and the counts in ``left_out`` add up to ``rows``. Blank rows are not rows."""

    source: str
    rows: int = 0
    used: int = 0
    holds: str = ""  # what the used rows amount to, such as "742 carcasses"
    taken_for: str = ""  # the same in a plain phrase, which shows a table that is misread
    left_out: list[LeftOut] = []
    unused_columns: list[str] = []
    notes: list[str] = []
    doubts: list[str] = []  # readings that may be wrong; they become reasons for caution
    # The same account in what the rows stand for, such as carcasses. Format 2 has only rows.
    unit: str = "rows"
    kept: int | None = None
    lost: dict[str, int] = {}  # by reason

    @property
    def cautions(self) -> list[str]:
        kept, lost = self.kept, self.lost
        if kept is None:
            kept, lost = self.used, {part.reason: part.count for part in self.left_out}
        found, gone = self.doubts.copy(), sum(lost.values())
        if gone > _MUCH * (kept + gone):
            found.append(
                f"{gone:,} of its {kept + gone:,} {self.unit} ({gone / (kept + gone):.0%}) were "
                f"left out, most of them for: {max(lost, key=lost.__getitem__)}."
            )
        return [f"{self.source}: {text}" for text in found]


class Problems:
    """Collects a file's faults, so that one message can give them all."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.choices: list[Choice] = []
        self.groups: dict[tuple[str, str], tuple[int, list[tuple[int, str]]]] = {}

    def add(
        self, column: str, message: str, count: int, examples: Sequence[tuple[int, str]]
    ) -> None:
        before, shown = self.groups.get((column, message), (0, []))
        self.groups[column, message] = before + count, [*shown, *examples]

    def raise_any(self) -> None:
        if not self.groups:
            return
        lines, cells = [f"{self.source} cannot be used as it is."], dict[str, list[str]]()
        for (column, message), (count, examples) in self.groups.items():
            first_row = {text: row for row, text in sorted(examples, reverse=True)}
            distinct = sorted((row, text) for text, row in first_row.items())
            chosen = (distinct if len(distinct) > 1 else sorted(examples))[:ROWS_SHOWN]
            places = ", ".join(f"row {row} {quoted(text)}" for row, text in chosen)
            more = f" and {counted(count - len(chosen), 'more row')}" if count > len(chosen) else ""
            lines.append(f"  Column {quoted(column)}, {places}{more}: {message}.")
            cells.setdefault(column, []).extend(first_row)
        raise Faults("\n".join(lines), self.choices, cells)
