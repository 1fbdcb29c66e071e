"""Unused columns that could change what a table means."""

import re
from collections.abc import Iterator, Mapping

from mlsel.errors import listing, quoted

from .grid import words
from .table import Table

SPECIES = {r"(.* )?(species|spp?|taxon)( name| code)?": "all were pooled. Choose one with `keep`"}
CAUSE = r"(.* )?(causes?|cod|mort\w* ?(code|type|source)|manner)( .*)?"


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
