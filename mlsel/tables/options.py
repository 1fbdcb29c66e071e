"""The study keys that say where a table is and how to read it."""

import codecs
from datetime import date
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _as_label(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).upper()
    return str(value) if isinstance(value, (int, float, date)) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, (str, int, float)) else value


def _check_day(text: str) -> str:
    try:
        return date.fromisoformat(f"2001-{text}").strftime("%m-%d")
    except ValueError:
        raise ValueError('write the month and then the day, as in "05-01" for 1 May') from None


def _check_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError('name an encoding, such as "utf-8" or "cp1250"') from None
    return codecs.lookup(name).name


Label = Annotated[str, BeforeValidator(_as_label)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(_as_list)]
DayOfYear = Annotated[str, AfterValidator(_check_day)]


class Section(BaseModel):
    """A table of a study file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class TableOptions(Section):
    beyond_reading: ClassVar[tuple[str, ...]] = ()  # the keys that act once the table is read

    file: str | None = None
    sheet: str | int | None = None
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    split_year: Literal["first", "second"] | None = None
    year_starts: DayOfYear | None = None
    columns: dict[str, Label] = {}
    ignore: Labels = ()
    missing: Labels = ()
    recode: dict[str, dict[Label, Label]] = {}
    keep: dict[str, Labels] = {}
    drop: dict[str, Labels] = {}


class NamedOptions(TableOptions):
    """Of a table that may be one of several of its kind."""

    name: Annotated[Label, Field(min_length=1, max_length=60)] | None = None


class DatedOptions(NamedOptions):
    on: DayOfYear | None = None  # the day of rows that give only a year
