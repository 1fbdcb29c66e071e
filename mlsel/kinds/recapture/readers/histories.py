"""Encounter histories, as strings or with a column for each occasion."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, listing, quoted
from mlsel.kinds.recapture.options import UNSUPPORTED, MarkOptions
from mlsel.tables import identity, values, wide
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.grid import label_key
from mlsel.tables.table import Table

from .letters import A_RECOVERY, NONE, Letters
from .opening import check_years, first_year

UNSEEN, SEEN, NO_SEARCH = 0, 1, 2
_CODES = {"0": UNSEEN, "1": SEEN, ".": NO_SEARCH}
_WORDS = {"false": UNSEEN, "no": UNSEEN, "true": SEEN, "yes": SEEN, "na": NO_SEARCH}
_EXCEL_DIGITS = 15
_AS_TEXT = "Go back to the original, and format the column as text before it is filled"
_OTHER = (
    "If it is a state, list the letters in `states`; if a 2 is a recovery, add live_dead = true; "
    "and otherwise correct it"
)
_MANY = 0.05  # of the histories: so many with other letters are no slip
_SURELY_PAIRS = 4  # histories that end in the second place of a pair
_TALLIES = "only if each cell is how often the animal was seen, and is not one of its `states`"
_PAIRS = Choice({"live_dead": True}, "each pair is a live encounter, and a death after it")
_RECOVERIES = Choice({"live_dead": True}, "a 2 is an animal that was found dead")


@dataclass(frozen=True)
class Histories:
    codes: np.ndarray  # (rows, occasions * each)
    letters: np.ndarray  # the number of each one's letter, where it is SEEN
    first_year: int
    column: str | int  # to which a row's faults are put down
    each: int = 1


def of_recaptures(table: Table, options: MarkOptions, letters: Letters) -> Histories:
    """With `live_dead` they are MARK's pairs, unless a letter of their own marks the deaths."""
    texts = [text.replace(" ", "") for text in table.texts("ch")]
    of_death = set(letters.meanings.index[letters.meanings["dead"]])
    if options.live_dead and not of_death & set("".join(texts)):
        return from_strings(table, options, letters, each=2)
    met = _if_paired(texts)
    if options.live_dead and met and any("2" in text[1:-1:2] for text in met):
        raise InputError(
            f"{table.grid.name} has pairs with a 2, which in Barker's model is a sighting between "
            "occasions. That is not supported. Write 0 for each 2."
        )
    deaths = [text for text in met if text and not len(text) % 2 and text[-1] == "1"]
    final = not any(text[1:-1:2].strip("0") for text in met)
    unsaid = options.live_dead is None and not options.finds_dead
    if unsaid and final and len(deaths) >= _SURELY_PAIRS:
        raise Question(
            f"{table.grid.name} seems to hold MARK's pairs of live and dead encounters: no history "
            "starts in a second place, and none goes on after a 1 there. If so, add live_dead = "
            "true; if not, add live_dead = false.",
            [_PAIRS],
        )
    return from_strings(table, options, letters)


def _if_paired(texts: list[str]) -> list[str]:
    """The histories up to their last encounters, if each starts in the first place of a pair."""
    plain = [text.replace(".", "0") for text in texts]
    odd = any(len(text) % 2 or len(text.lstrip("0")) % 2 for text in plain)
    return [] if odd else [text.rstrip("0") for text in plain]


def _other_letters(options: MarkOptions, histories: list[list[str]]) -> list[Choice]:
    """What `init` would write for histories with other letters than 0, 1 and dots."""
    met = [[cell for cell in own if cell not in ("0", ".", "")] for own in histories]
    found, odd = sorted({c for own in met for c in own}), [own for own in met if {*own} - {"1"}]
    if options.states or len(odd) < max(2, _MANY * len(met)) or len(found) > limits.STATES:
        return []
    if all(own[0] == "1" and own[-1] == A_RECOVERY and {*own[:-1]} == {"1"} for own in odd):
        return [_RECOVERIES]
    why = "each letter is a state, such as a site or a stage"
    firsts, seconds = ({c for own in histories for c in own[i::2]} - {"0", "."} for i in (0, 1))
    if seconds == {"1"} and firsts - seconds and not any(len(own) % 2 for own in histories):
        return [Choice({"states": sorted(firsts)}, why), _PAIRS]
    return [Choice({"states": found}, why)]


def from_strings(table: Table, options: MarkOptions, letters: Letters, each: int = 1) -> Histories:
    """An occasion takes ``each`` characters. The second of a pair is 1 for a death."""
    column = table.recoded("ch")
    table.complain("ch", table.is_blank("ch"), "no history. Fill it in")
    texts = [
        text.replace(" ", "") if re.fullmatch(rf"(\S{{{each}}} )+\S{{{each}}}", text) else text
        for text in column.texts
    ]

    def among(flags: list[bool]) -> np.ndarray:
        return np.array(flags)[column.codes]

    numbers = {c: letters.number(c) for c in set("".join(texts)) - {"0", "."}}
    allowed = "0." + "1" * (each == 2) + "".join(c for c, own in numbers.items() if own != NONE)
    known = listing(["0", *(c for c in letters.meanings.index if len(c) == 1)]) + " and dots"
    foreign = among([bool(text.strip(allowed)) for text in texts])
    spaced = among([" " in text for text in texts])
    table.complain("ch", spaced, f"it has groups of occasions. {UNSUPPORTED}. Merge each group")
    # Stored as a number, a long history keeps 15 digits, and the rest are zeros or noise.
    rounded = foreign & among(
        [
            bool(re.fullmatch(r"[0-9.,]+e\+?[0-9]+", text.casefold()))
            or bool(re.fullmatch(r"[01]{12}[0-9]{3,}[3-9][0-9]*|[01]+9{4}[0-9]*", text))
            for text in texts
        ]
    )
    table.complain("ch", rounded, f"a spreadsheet has rounded it as a number. {_AS_TEXT}")
    table.complain("ch", foreign & ~rounded & ~spaced, f"not a history of {known}. {_OTHER}")
    if foreign.any() and not (rounded | spaced).any():
        live = [texts[code] for code in np.unique(column.codes[table.live])]
        table.problems.choices += _other_letters(options, list(map(list, live)))
    table.problems.raise_any()
    live = [texts[code] for code in np.unique(column.codes[table.live])]
    if live and all(re.fullmatch(r"[01]+\.0+", text) for text in live):
        table.complain("ch", table.live, f"written as a decimal number. {_AS_TEXT}")
    longest = max(map(len, live), default=each)
    length = each * options.occasions if options.occasions else longest + longest % each
    if length > each * limits.OCCASIONS:
        raise InputError(f"{table.grid.name}: a history may have {limits.OCCASIONS:,} occasions.")
    lengths = np.array(list(map(len, texts)))[column.codes]
    table.complain("ch", lengths > length, "longer than `occasions` allows. Correct one of them")
    if (short := (lengths < length) & table.live).any():
        _restore_zeros(table, options, live, short, length // each)
    table.problems.raise_any()
    padded = np.array([text.zfill(length)[:length] for text in texts], dtype=f"U{length}")
    characters = padded.view("U1").reshape(-1, length)
    codes = np.select([characters == "0", characters == "."], [UNSEEN, NO_SEARCH], SEEN)
    number = np.full(codes.shape, NONE, dtype=np.int8)
    for character, own in numbers.items():
        number[characters == character] = own
    if each == 2:
        deaths, living = letters.meanings["dead"].to_numpy(), number[:, ::2]
        odd = (~np.isin(characters[:, 1::2], [*"01."])) | (living == NONE) & (codes[:, ::2] == SEEN)
        pairs = "not a pair for each occasion: the live encounter, then 1 if found dead. Correct it"
        table.complain("ch", odd.any(axis=1)[column.codes], pairs)
        table.problems.raise_any()
        number[:, 1::2] = deaths.argmax()
    first = first_year(table, options)
    # Where no death was sought after the last occasion, no interval need follow it.
    closed = bool(options.live_dead) and all(text.endswith(".") for text in live)
    check_years(table, options, first, first + length // each - 1, each == 2 and not closed)
    return Histories(codes.astype(np.int8)[column.codes], number[column.codes], first, "ch", each)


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


def _header_date(header: str) -> date | None:
    if found := re.fullmatch(
        r"x?([12][0-9]{3})[-./_]([0-9]{1,2})[-./_]([0-9]{1,2})", header.lower()
    ):
        with suppress(ValueError):
            return date(*map(int, found.groups()))
    return None


def _within_years(table: Table) -> dict[int, str]:
    """The columns that are headed by a year, or by a part of one; with that year."""
    part = r"(?:[-_./ ][0-9]{1,2}){1,2}|[-_. ]?[a-h]|[-_. ]?[a-z]{3,9}|"
    found = wide.columns_of(
        table,
        lambda h: re.fullmatch(rf"(?:x|y|year|yr)?[ _.]?([12][0-9]{{3}})(?:{part})", h.lower()),
    )
    return {position: own[1] for position, own in found.items()}


def occasion_columns(table: Table, options: MarkOptions) -> dict[int, int]:
    """By position, each column's year or, where they are numbered from 1, its number."""
    if not options.is_yearly and len(dated := _within_years(table)) > 1:
        days = tuple(filter(None, map(_header_date, map(table.header, dated))))
        if options.dates and days and days != options.dates[: len(days)]:
            raise InputError(
                f"{table.grid.name}: its headers are not `dates`. Correct one of them."
            )
        return {position: number for number, position in enumerate(dated, 1)}
    if len(years := wide.columns_of(table, wide.header_year)) > 1:
        return years
    series: dict[str, dict[int, int]] = {}
    for position, (stem, number) in wide.columns_of(table, _numbered).items():
        series.setdefault(stem, {})[position] = number
    runs = [own for own in series.values() if sorted(own.values()) == [*range(1, len(own) + 1)]]
    return runs[0] if len(runs) == 1 and len(runs[0]) > 1 else {}


def refuse_several_a_year(table: Table, options: MarkOptions) -> None:
    years, days = _within_years(table), list(wide.columns_of(table, _header_date).values())
    twice = [table.header(i) for i, year in years.items() if [*years.values()].count(year) > 1]
    if options.is_yearly and "ch" not in table and (twice or days[1:]):
        choice: dict[str, object] = (
            {"dates": [*map(str, days)]} if days[1:] else {"intervals": UNDECIDED}
        )
        raise Question(
            f"{table.grid.name} has columns for parts of a year ({listing(twice or days, 4)}). If "
            "each is an occasion of its own, give their `dates` or `intervals`. If the population "
            f"was closed between them, merge them, with 1 for any sighting. {UNSUPPORTED}.",
            [Choice(choice, "only if animals could die between the occasions of one year")],
        )


def from_columns(table: Table, options: MarkOptions, letters: Letters) -> Histories:
    columns = wide.years_across(table) if options.is_yearly else {}
    if len(columns) < 2:
        columns = occasion_columns(table, options)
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
    blanks, several, number = {}, np.full(len(table.live), -1), np.full(codes.shape, NONE, np.int8)
    plain = NONE if options.states else letters.number("1")
    known = {
        text: code for text, code in (_CODES | _WORDS).items() if code != SEEN or plain != NONE
    }
    for position, year in columns.items():
        column = table.column(position)
        own = column.map(lambda text: known.get(label_key(text), -1), np.int8)
        lettered = column.map(letters.number, np.int8)
        own[lettered != NONE], number[:, year - first] = (
            SEEN,
            np.where(lettered < 0, plain, lettered),
        )
        tallied = column.map(lambda text: label_key(text).isdecimal(), bool) & (own < 0)
        tallied &= plain != NONE and not options.live_dead
        blanks[position] = column.map("".__eq__, bool)
        declared = column.map(lambda text: text in options.missing, bool) & ~blanks[position]
        faulty = column.map(lambda text: bool(values.sheet_fault(text)), bool)
        table.recoded(position)  # which names a spreadsheet's errors
        several[tallied & ~declared] = position
        own[tallied] = SEEN
        table.complain(
            position,
            (own < 0) & ~blanks[position] & ~declared & ~faulty,
            f"not {listing(letters.meanings.index)} (seen), 0 (not seen) or a dot (no search). "
            f"{_OTHER}",
        )
        codes[:, year - first] = np.where(declared, NO_SEARCH, own)
    rows, offered = np.flatnonzero((several >= 0) & table.live), []
    if table.problems.groups or (len(rows) and not options.repeats):
        cells = np.array([table.column(position).map(label_key, object) for position in columns])
        cells[np.isin(cells, [text for text, code in known.items() if code != SEEN])] = ""
        written = np.array([table.recoded(position).map(str, object) for position in columns])
        offered = _other_letters(options, np.where(cells == "", "", written).T[table.live].tolist())
        table.problems.choices += offered
    if len(rows) and not options.repeats:
        tallies = Choice({"repeats": "any"}, _TALLIES)
        raise Question(
            f"{table.grid.name}, row {listing(table.grid.rows[rows], 5)}: a year's cell holds a "
            f"number above 1, such as {table.column(int(several[rows[0]])).text(rows[0])}. If that "
            f'is how often the animal was seen, add repeats = "any". {_OTHER}.',
            offered if offered == [_RECOVERIES] else [tallies],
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
    return Histories(np.maximum(codes, UNSEEN), number, first, min(columns))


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
