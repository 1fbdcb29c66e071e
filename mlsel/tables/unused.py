"""Unused columns that could change what a table means."""

import re
from collections.abc import Iterator, Mapping

from mlsel.errors import listing, quoted

from . import values
from .grid import words
from .identity import named_by_headers
from .table import Table

SPECIES = {r"(.* )?(species|spp?|taxon)( name| code)?": "all were pooled. Choose one with `keep`"}
CAUSE = r"(.* )?(causes?|cod|mort\w* ?(code|type|source)|manner)( .*)?"
_WHOLE = re.compile(r"[0-9]+([.,]0+)?|[0-9]{1,3}([,. ][0-9]{3})+")
_SAMPLE = 200  # distinct values, enough to tell a column's type by


def headed(table: Table, pattern: str) -> Iterator[int]:
    """The unused columns whose headers' words match."""
    return (i for i, own in table.free_columns().items() if re.fullmatch(pattern, words(own)))


def doubt_unused(table: Table, meanings: Mapping[str, str], least: int = 2) -> None:
    """For each pattern of a header, what passing it over does. It must have ``least`` values."""
    for pattern, meaning in meanings.items():
        for position in headed(table, pattern):
            with table.unread():
                texts = table.written(position)
            if len(texts) >= least:
                header = quoted(table.header(position))
                table.ledger.doubts.append(
                    f"{header} ({listing(texts, 4)}) was not used, so {meaning}. If it does not "
                    f"matter, add ignore = [{header}]."
                )


def _could_matter(table: Table, position: int) -> bool:
    """Whether a column could be a tally, a name or a fate. Dates and measurements cannot."""
    with table.unread():
        texts, blank = table.written(position), table.column(position).map(table.is_missing, bool)
    if not texts or (len(texts) == 1 and not blank[table.live].any() and not texts[0].isdecimal()):
        return False
    sample = texts[:_SAMPLE]
    return 2 * sum(map(_is_a_date_or_fraction, sample)) <= len(sample)


def _is_a_date_or_fraction(text: str) -> bool:
    return values.is_date(text) or (values.is_number(text) and not _WHOLE.fullmatch(text))


def question_other_classes(table: Table) -> None:
    """Where a table with a column for each class must hold every animal."""
    with table.unread():
        headers = [
            quoted(header)
            for position, header in table.free_columns().items()
            if (texts := table.written(position)) and all(map(_WHOLE.fullmatch, texts))
        ]
    if headers:
        table.doubt(
            f"the numbers under {listing(headers)} were not used. If they are more animals, add "
            "them to `classes`, with {} for those of unknown age and sex. If not, `ignore` them."
        )


def question_leftovers(table: Table, one: str, fated: bool = False) -> None:
    """Where each row counts as ``one`` animal. The values cannot show that a column is harmless."""
    if fated and "animal" in table:
        return
    lacking = (
        "a fate"
        if "animal" in table
        else "a tally or an animal's name"
        if fated
        else "a tally, an animal's name or a fate"
    )
    for position, animal in () if "animal" in table else named_by_headers(table):
        if (names := len(set(animal[animal >= 0]))) < (rows := (animal >= 0).sum()):
            header = quoted(table.header(position))
            table.doubt(
                f"{header} has {names:,} names in {rows:,} rows, and each row was read as another "
                f"{one}. If they name animals, add columns = {{ animal = {header} }}; if not, add "
                f"ignore = [{header}]."
            )
    said = " ".join(table.ledger.doubts)
    headers = [
        quoted(header)
        for position, header in table.free_columns().items()
        if table.is_unread(position)
        and quoted(header) not in said
        and _could_matter(table, position)
    ]
    if headers:
        table.doubt(
            f"each row was read as one {one}, with no regard to {listing(headers, 20)}. If "
            f"{'one of those' if headers[1:] else 'that'} is {lacking}, name it in "
            f"`columns`, or choose rows by it with `keep`. If not, add ignore = "
            f"[{', '.join(headers)}]."
        )
