"""Bytes to text, for tables and study files alike."""

import codecs
from pathlib import Path

from mlsel.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as stream:
            content = b"" if path.stat().st_size > most else stream.read(most + 1)
        if max(len(content), path.stat().st_size) > most:
            raise InputError(
                f"{path} is over the limit of {most // 10**6:,} MB. Is it the right file?"
            )
    except FileNotFoundError:
        neighbours = sorted(p.name for p in path.parent.glob("*")) if path.parent.is_dir() else []
        hint = suggestion(path.name, neighbours) if neighbours else "Check the path."
        raise InputError(f"{path} does not exist. {hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({reason}). Give the path of a file.") from None
    return content


def decode(name: str, content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed (Windows-1252)."""
    encoding = next((named for mark, named in _MARKS if content.startswith(mark)), encoding)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    assumed = False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            message = f'{name}, line {line}: this is not {encoding} text. Save it as "CSV UTF-8".'
            raise InputError(message) from None
        text, assumed = content.decode("cp1252", errors="replace"), True
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as CSV, or as an Excel workbook.")
    return text, assumed
