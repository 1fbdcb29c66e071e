"""Columns that name animals, and the rows that repeat an animal."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .grid import label_key, words
from .table import Table

_NAMING = re.compile(
    r"(.* )?(u?id|\w{4,}id|ident\w*|(ear ?)?tag|collar|ring|band|specimen|individual|animal|name|"
    r"catalog\w*|accession|transmitter|chip)( (no|nr|num|number|code))?|id .*"
)
_OF_OTHERS = re.compile(
    r"\b(site|area|region|place|location|plot|pack|group|herd|pod|colony|observer|reader|mother|"
    r"dam|sire|father|year|study|species|common|scientific|survey|event|report|grid|valid)"
)
MOST = 0.8  # of the repeats, which agree if the column names animals


def header_names_animals(header: str) -> bool:
    return bool(_NAMING.fullmatch(said := words(header))) and not _OF_OTHERS.search(said)


def numbered(table: Table, column: str | int) -> np.ndarray:
    own = table.column(column)
    keys = [None if table.is_missing(text) else label_key(text) for text in own.texts]
    return np.where(table.live, pd.factorize(np.array(keys, dtype=object))[0][own.codes], -1)


def named_by_headers(table: Table) -> Iterator[tuple[int, np.ndarray]]:
    """Each unused column whose header names animals, with its rows ``numbered``."""
    for position, header in table.free_columns().items():
        if header_names_animals(header):
            with table.unread():
                animal = numbered(table, position)
            yield position, animal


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
