"""A sheet of text, with each distinct cell of a column stored, and later parsed, once."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError

HEADER_ROWS = 50  # how far down a header is looked for
HeaderScore = Callable[[Sequence[str]], int]  # how many of a row's cells are known headers

_BLOCK_ROWS = 500  # with more rows alive at once, the garbage collector takes half the time
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
_PLAIN = _INVISIBLE | dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")


def tidy(text: str) -> str:
    """Undo what keyboards and spreadsheets add: odd spaces and dashes, and marks for 'text'."""
    if not text.isascii() or "\x1a" in text:
        # Superscripts and fractions would turn into digits, and so into another number.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in unicodedata.normalize("NFC", text.translate(_PLAIN))
        )
    text = " ".join(text.split())
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text[1:] if text.startswith("'") and text.count("'") == 1 else text


def header_key(text: str) -> str:
    """What two spellings of one header share: ``Total SE``, ``total_se`` and R's ``Total.SE``."""
    return re.sub(r"[\W_]+", "", tidy(text).casefold())


def words(header: str) -> str:
    """``BestGLG``, ``best_glg`` and ``Best.GLG`` are all "best glg"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(header[:100]))
    return " ".join(re.findall(r"[^\W_]+", parted.casefold()))


def label_key(text: str) -> str:
    """What two spellings of one label share: ``North`` and ``north``, or ``01`` and ``1.0``."""
    key = tidy(text).casefold()
    whole = re.fullmatch(r"\+?0*([0-9]+)(?:[.,]0{1,2})?", key)
    return whole[1] if whole else key.replace("\u2019", "'")


def natural_order(labels: Iterable[str]) -> list[str]:
    """Area 2 comes before area 10."""
    return sorted(
        labels, key=lambda text: re.sub("[0-9]+", lambda n: n[0].zfill(20), text.casefold())
    )


@dataclass(frozen=True)
class Column:
    codes: np.ndarray  # for each row, a position in texts
    texts: list[str]

    def map(self, function: Callable[[str], Any], dtype: Any) -> np.ndarray:
        return np.array([function(text) for text in self.texts], dtype=dtype)[self.codes]

    def where(self, test: Callable[[str], bool], among: np.ndarray) -> np.ndarray:
        """Which of a few rows pass, with no look at the others."""
        passed = among.copy()
        passed[among] = [test(self.texts[code]) for code in self.codes[among]]
        return passed

    def text(self, position: int) -> str:
        return self.texts[self.codes[position]]


@dataclass
class Grid:
    name: str
    headers: list[str]
    columns: list[Column]
    rows: np.ndarray  # each row's number, as a spreadsheet shows it
    decimal: str | None  # the decimal mark that the format implies, if any
    typed: bool = False  # whether numbers were stored as numbers
    notes: list[str] = field(default_factory=list)


def find_header(rows: Sequence[Sequence[str]], score: HeaderScore) -> tuple[int, int]:
    """The best score and its row. With no known header, the first of the fullest rows."""
    ranks = [(score(row), sum(map(bool, row)) > 1) for row in rows]
    if not ranks or max(ranks)[0] == 0:
        # A matrix's corner may be blank, so the first column counts only where there is no other.
        filled = [sum(map(bool, map(str.strip, row[1:] or row))) for row in rows] or [0]
        return 0, filled.index(max(filled))
    return max(ranks)[0], ranks.index(max(ranks))


def headers_for_histories(row: Sequence[str]) -> list[str]:
    """If a file's first row is an encounter history, the headers that it lacks; else nothing."""
    cells = [cell.strip() for cell in row]
    if len(cells) > 2 and set(cells) <= {"0", "1"}:
        return [f"V{number + 1}" for number in range(len(cells))]
    if re.fullmatch(r"(?i)[01]{3,} [fm]", " ".join(cells)):
        return ["ch", "sex"]
    if len(cells) > 4 and set(cells[1:]) <= {"0", "1"} and re.search("(?i)[a-z].*[0-9]", cells[0]):
        return ["animal", *(f"V{number}" for number in range(1, len(cells)))]
    tallied = re.fullmatch(r"[01]{3,}( -?[0-9]+)?", " ".join(cells))
    return ["ch", "n"][: len(cells)] * bool(tallied)


def gather(name: str, rows: Iterable[Sequence[str]], width: int) -> tuple[list[Column], np.ndarray]:
    """The columns of the rows, and each row's length. Short rows are padded with blanks."""
    known: list[dict[str, int]] = []
    codes: list[list[np.ndarray]] = []
    lengths, done, rows = [np.zeros(0, dtype=np.int32)], 0, iter(rows)
    while block := list(islice(rows, _BLOCK_ROWS)):
        lengths.append(np.fromiter(map(len, block), np.int32, len(block)))
        width = max(width, int(lengths[-1].max()))
        check_size(name, done + len(block), width)
        for _ in range(len(known), width):
            known.append({"": 0})
            codes.append([np.zeros(done, dtype=np.int32)])
        block[0] = [*block[0], *[""] * (width - len(block[0]))]
        for seen, parts, cells in zip(known, codes, zip_longest(*block, fillvalue=""), strict=True):
            local, texts = pd.factorize(np.array(cells, dtype=object))
            lookup = np.array([seen.setdefault(text, len(seen)) for text in texts], dtype=np.int32)
            parts.append(lookup[local])
        done += len(block)
    if not done:
        return [Column(lengths[0], [""])] * width, lengths[0]
    columns = [Column(np.concatenate(c), list(seen)) for seen, c in zip(known, codes, strict=True)]
    return columns, np.concatenate(lengths)


def check_size(name: str, rows: int, columns: int) -> None:
    if rows > limits.ROWS:
        raise InputError(f"{name} has over {limits.ROWS:,} rows. Tally equal rows in a column n.")
    if columns > limits.COLUMNS or rows * columns > 20 * limits.ROWS:
        raise InputError(
            f"{name} has {columns:,} columns. Delete those that the study does not use."
        )
