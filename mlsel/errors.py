"""The package's exceptions, and the wording that its messages share."""

import difflib
import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class MlselError(Exception):
    """Something that mlsel can explain. The message is written for the user."""


class InputError(MlselError):
    """A study, table, option or run folder that cannot be used as it is."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def reraise_lack_of_memory(error: Exception) -> None:
    """For handlers that would blame a file. Arrow reports some such faults only in words."""
    said = str(error).casefold()
    if isinstance(error, MemoryError):
        raise error
    if getattr(error, "errno", 0) == errno.ENOMEM or "bad_alloc" in said or "malloc" in said:
        raise MemoryError(str(error)) from error


def listing(items: Iterable[object], most: int = 12) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def quoted(text: object, most: int = 60) -> str:
    """A user's value, short and printable."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[: most + 1])
    return f'"{shown[:most]}..."' if len(shown) > most else f'"{shown}"'


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower()[:100], choices, n=1)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Choose from: {listing(choices, 30)}."


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
