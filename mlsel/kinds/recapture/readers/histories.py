"""Encounter histories, as strings or with a column for each occasion."""

import re
from dataclasses import dataclass

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, listing, quoted
from mlsel.tables import identity, values, wide
from mlsel.tables.choices import Choice, Question
from mlsel.tables.grid import label_key
from mlsel.tables.table import Table

from .opening import check_years, first_year
from .options import UNSUPPORTED, MarkOptions

UNSEEN, SEEN, NO_SEARCH = 0, 1, 2
_CODES = {"0": UNSEEN, "1": SEEN, ".": NO_SEARCH}
_WORDS = {"false": UNSEEN, "no": UNSEEN, "true": SEEN, "yes": SEEN, "na": NO_SEARCH}
_EXCEL_DIGITS = 15
_AS_TEXT = "Go back to the original, and format the column as text before it is filled"
_OTHER = f"not a history of 0, 1 and dots. {UNSUPPORTED}. Correct it, or write 1 for any sighting"


@dataclass(frozen=True)
class Histories:
    codes: np.ndarray  # (rows, occasions); for recoveries, two to a year
    first_year: int
    column: str | int  # to which a row's faults are put down


def from_strings(table: Table, options: MarkOptions, each: int = 1) -> Histories:
    """A year takes ``each`` characters."""
    column = table.recoded("ch")
    table.complain("ch", table.is_blank("ch"), "no history. Fill it in")
    texts = [
        text.replace(" ", "") if re.fullmatch(rf"(\S{{{each}}} )+\S{{{each}}}", text) else text
        for text in column.texts
    ]

    def among(flags: list[bool]) -> np.ndarray:
        return np.array(flags)[column.codes]

    # Stored as a number, a long history keeps 15 digits, and the rest are zeros or noise.
    rounded = among(
        [
            bool(re.fullmatch(r"[0-9.,]+e\+?[0-9]+", text.casefold()))
            or bool(re.fullmatch(r"[01]{12}[0-9]{3,}[3-9][0-9]*|[01]+9{4}[0-9]*", text))
            for text in texts
        ]
    )
    table.complain("ch", rounded, f"a spreadsheet has rounded it as a number. {_AS_TEXT}")
    foreign = among([bool(text.strip("01.")) for text in texts])
    table.complain("ch", foreign & ~rounded, _OTHER)
    table.problems.raise_any()
    live = [texts[code] for code in np.unique(column.codes[table.live])]
    if live and all(re.fullmatch(r"[01]+\.0+", text) for text in live):
        table.complain("ch", table.live, f"written as a decimal number. {_AS_TEXT}")
    longest = max(map(len, live), default=each)
    length = each * options.occasions if options.occasions else longest + longest % each
    if length > each * limits.YEARS:
        raise InputError(f"{table.grid.name}: a history may cover at most {limits.YEARS} years.")
    lengths = np.array(list(map(len, texts)))[column.codes]
    table.complain("ch", lengths > length, "longer than `occasions` allows. Correct one of them")
    if (short := (lengths < length) & table.live).any():
        _restore_zeros(table, options, live, short, length // each)
    table.problems.raise_any()
    padded = "".join(text.zfill(length)[:length] for text in texts).encode("ascii", "replace")
    characters = np.frombuffer(padded, np.uint8).reshape(-1, length)
    codes = np.select([characters == ord("1"), characters == ord(".")], [SEEN, NO_SEARCH], UNSEEN)
    first = first_year(table, options)
    check_years(table, options, first, first + length // each - 1)
    return Histories(codes.astype(np.int8)[column.codes], first, "ch")


def _restore_zeros(
    table: Table, options: MarkOptions, texts: list[str], short: np.ndarray, occasions: int
) -> None:
    # A history with a dot may have stayed text, and so kept its zeros.
    if any(text[0] == "0" and text.strip("0") and "." not in text for text in texts):
        table.complain("ch", short, f"too short for {occasions} occasions. Complete it")
    elif (long := [t for t in texts if len(t) > _EXCEL_DIGITS and "." not in t]) and not any(
        text[_EXCEL_DIGITS:].strip("0") for text in long
    ):
        table.complain(
            "ch",
            short,
            "its leading zeros are lost, and a spreadsheet that drops them also turns every digit "
            f"after the {_EXCEL_DIGITS}th to 0. {_AS_TEXT}",
        )
    elif options.occasions:
        table.note(f"Leading zeros were put back in {short.sum():,} of its histories.")
    else:
        row = int(short.argmax())
        raise Question(
            f"{table.grid.name}, row {table.grid.rows[row]}, {quoted(table.column('ch').text(row))}"
            ": the histories differ in length and none starts with 0, so a spreadsheet has dropped "
            f"their leading zeros. To put them back, give the number of years: occasions = "
            f"{occasions}, if some animal was marked in the first.",
            [Choice({"occasions": occasions}, "leading zeros were lost; this many years?")],
        )


def _numbered(header: str) -> tuple[str, int] | None:
    found = re.fullmatch(r"((?:h:)?[a-z]{0,10})[ _.]?([0-9]{1,3})", header.casefold())
    return (found[1], int(found[2])) if found else None


def occasion_columns(table: Table) -> dict[int, int]:
    """By position, each column's year or, where they are numbered from 1, its number."""
    if len(years := wide.columns_of(table, wide.header_year)) > 1:
        return years
    series: dict[str, dict[int, int]] = {}
    for position, (stem, number) in wide.columns_of(table, _numbered).items():
        series.setdefault(stem, {})[position] = number
    runs = [own for own in series.values() if sorted(own.values()) == [*range(1, len(own) + 1)]]
    return runs[0] if len(runs) == 1 and len(runs[0]) > 1 else {}


def refuse_several_a_year(table: Table) -> None:
    parts = r"(?:x|y|year|yr)?[ _.]?([12][0-9]{3})(?:[-_. ][1-9][0-9]?|[-_. ]?[a-h]|)"
    found = [re.fullmatch(parts, header.casefold()) for header in table.free_columns().values()]
    years = [own[1] for own in found if own]
    if twice := [own[0] for own in found if own and years.count(own[1]) > 1]:
        raise InputError(
            f"{table.grid.name} has several columns for one year ({listing(twice, 4)}). "
            f"{UNSUPPORTED}. Merge each year's columns, with 1 for any sighting."
        )


def from_columns(table: Table, options: MarkOptions) -> Histories:
    columns = wide.years_across(table)
    if len(columns) < 2:
        columns = occasion_columns(table)
        columns = {i: first_year(table, options) + number - 1 for i, number in columns.items()}
    first, last = min(columns.values()), max(columns.values())
    check_years(table, options, first, last)
    for position, header in table.free_columns().items():
        within = min(columns) - 1 <= position <= max(columns) + 1
        if position not in columns and within and re.search("[0-9]{2}", header):
            raise InputError(
                f"{table.grid.name}: the header {quoted(header)} is not a year. Correct it, or "
                f"add ignore = [{quoted(header)}]."
            )
    codes = np.full((len(table.live), last - first + 1), NO_SEARCH, dtype=np.int8)
    known, blanks, several = _CODES | _WORDS, {}, np.full(len(table.live), -1)
    for position, year in columns.items():
        column = table.column(position)
        own = column.map(lambda text: known.get(label_key(text), -1), np.int8)
        tallied = column.map(lambda text: label_key(text).isdecimal(), bool) & (own < 0)
        blanks[position] = column.map("".__eq__, bool)
        declared = column.map(lambda text: text in options.missing, bool) & ~blanks[position]
        faulty = column.map(lambda text: bool(values.sheet_fault(text)), bool)
        table.recoded(position)  # which names a spreadsheet's errors
        several[tallied & ~declared] = position
        own[tallied] = SEEN
        table.complain(
            position,
            (own < 0) & ~blanks[position] & ~declared & ~faulty,
            f"not 1 (seen), 0 (not seen) or a dot (no search). {UNSUPPORTED}. Correct it, or "
            "write 1 for any sighting",
        )
        codes[:, year - first] = np.where(declared, NO_SEARCH, own)
    if len(rows := np.flatnonzero((several >= 0) & table.live)) and not options.repeats:
        raise Question(
            f"{table.grid.name}, row {listing(table.grid.rows[rows], 5)}: a year's cell holds a "
            f"number above 1, such as {table.column(int(several[rows[0]])).text(rows[0])}. If that "
            f'is how often the animal was seen, add repeats = "any". {UNSUPPORTED}.',
            [Choice({"repeats": "any"}, "only if each cell is how often the animal was seen")],
        )
    live = codes[table.live]
    marked = np.maximum.accumulate(codes == SEEN, axis=1)
    if (live == UNSEEN).any():
        # A table may leave every year before an animal's marking blank, but not only some.
        marked |= (live == UNSEEN)[~marked[table.live]].any()
        for position, year in columns.items():
            table.complain(
                position,
                blanks[position] & marked[:, year - first],
                "blank. Write 0 if the animal was not seen, or a dot if there was no search",
            )
    elif (live == NO_SEARCH)[:, [year - first for year in columns.values()]].any():
        table.ledger.doubts.append(
            "it has no 0, and its dots and NAs were read as years with no search. If they mean "
            "that an animal was not seen, write 0 in their place."
        )
    elif (live < 0).any():
        table.note("It has no 0, so a blank was read as not seen.")
    if skipped := sorted(set(range(first, last)) - set(columns.values())):
        table.note(f"It has no column for {listing(skipped)}, read as years with no search.")
    return Histories(np.maximum(codes, UNSEEN), first, min(columns))


def refuse_repeats(table: Table) -> None:
    """For a table in which each animal has one row."""
    if "animal" in table:
        animal = identity.numbered(table, "animal")
        again = np.zeros(len(animal), dtype=bool)
        again[identity.repeats(animal, np.arange(len(animal)))[0]] = True
        table.complain(
            "animal",
            again,
            "has a second row. Delete a copy, merge the two, or give another animal another name",
        )
