"""Columns that name animals, whatever their headers say, and the rows that repeat an animal."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import values
from .grid import label_key, words
from .table import Table

_NAMING = re.compile(
    r"(.* )?(\w*id|ident\w*|(ear ?)?tag|collar|ring|band|specimen|individual|animal|name|"
    r"catalog\w*|accession|transmitter|chip)( (no|nr|num|number|code))?|id .*"
)
_OF_OTHERS = re.compile(
    r"\b(site|area|region|place|location|plot|pack|group|herd|pod|colony|observer|reader|mother|"
    r"dam|sire|father|year|study|species|common|scientific|survey|event|report|grid|valid)"
)
_CODE = re.compile(r".*[a-z].*[0-9].*|.*[0-9].*[-_/a-z].*")
_SAMPLE = 200  # distinct values, enough to judge a column by
MOST = 0.8  # of the repeats, which agree if the column names animals


def header_names_animals(header: str) -> bool:
    return bool(_NAMING.fullmatch(said := words(header))) and not _OF_OTHERS.search(said)


@dataclass(frozen=True)
class Names:
    """A column that could name animals."""

    position: int
    animal: np.ndarray  # each row's, as a number; -1 where it is blank or left out
    plain: bool  # whether its header says so, or it holds codes of which most rows have their own


def numbered(table: Table, column: str | int) -> np.ndarray:
    own = table.column(column)
    keys = [None if table.is_missing(text) else label_key(text) for text in own.texts]
    return np.where(table.live, pd.factorize(np.array(keys, dtype=object))[0][own.codes], -1)


def possible_names(table: Table) -> Iterator[Names]:
    """The unused columns with repeats, but for dates, years and measurements."""
    for position, header in table.free_columns().items():
        raw = table.grid.columns[position]
        codes = pd.unique(raw.codes[table.live])
        texts = [own for code in codes[:_SAMPLE] if (own := label_key(raw.texts[code]))]
        named = header_names_animals(header)
        if len(codes) == table.live.sum() or len(texts) < 3 - named:
            continue
        if not named and 2 * sum(map(_is_a_quantity, texts)) > len(texts):
            continue
        coded = sum(bool(_CODE.fullmatch(text)) for text in texts) >= MOST * len(texts)
        with table.unread():
            animal = numbered(table, position)
        yield Names(position, animal, named or (coded and 2 * len(codes) > table.live.sum()))


def _is_a_quantity(text: str) -> bool:
    year = re.fullmatch("(19|20)[0-9]{2}", text)
    return bool(year) or values.is_date(text) or (values.is_number(text) and not text.isdecimal())


def repeats(animal: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row that repeats an animal, and its row before in that order."""
    rows = np.lexsort((order, animal))
    same = (np.diff(animal[rows]) == 0) & (animal[rows][1:] >= 0)
    return rows[1:][same], rows[:-1][same]


def beyond_chance(agree: np.ndarray, by_chance: np.ndarray) -> bool:
    """Whether repeats agree far more often than other pairs of rows do."""
    from scipy.special import bdtrc

    usual = (by_chance.sum() + 0.5) / (len(by_chance) + 1)
    return bool(agree.any() and bdtrc(agree.sum() - 1, len(agree), usual) < 1e-3)
