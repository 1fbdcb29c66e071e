"""The keys that every kind of study shares."""

import re
from abc import abstractmethod
from collections.abc import Mapping
from functools import reduce
from operator import getitem
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar, get_args

import pandas as pd
from pydantic import AfterValidator, BaseModel, BeforeValidator, Discriminator, Field, Tag

from mlsel import limits
from mlsel.formulas.expressions import names_in
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import Labels, Section, TableOptions
from mlsel.tables.table import Source

TimeForm = Literal["linear", "quadratic", "cubic", "1 break", "2 breaks", "annual"]
Criterion = Literal["AIC", "AICc", "BIC", "QAIC", "QAICc"]
Prior = Literal["equal", "balanced", "parsimonious"]
Link = Literal["logit", "cloglog", "log_hazard"]
Tables = dict[str, tuple[pd.DataFrame, Ledger]]
ANY_OLDER = 9999  # the last of ages such as "1+"


def _rising(pair: tuple[int, int]) -> tuple[int, int]:
    if pair[0] > pair[1]:
        raise ValueError("write [first, last], with the lower first")
    return pair


def _distinct_areas(areas: tuple[str, ...]) -> tuple[str, ...]:
    keys = [label_key(area) for area in areas]
    if not 0 < len(keys) <= limits.AREAS:
        raise ValueError(f"list 1 to {limits.AREAS} areas")
    if len(set(keys)) < len(keys) or "" in keys:
        raise ValueError(
            "give each area a name of its own; case and spacing do not tell names apart"
        )
    return areas


def _one_or_more(value: Any) -> Any:
    return [value] if isinstance(value, (str, int, float)) else value


def _any_case(value: Any) -> Any:
    return next((name for name in get_args(Criterion) if name.lower() == str(value).lower()), value)


def _open_ended(ages: Any) -> Any:
    is_open = isinstance(ages, str) and re.fullmatch(r"[0-9]+\+", ages)
    return (int(ages[:-1]), ANY_OLDER) if is_open else ages


Whole = Annotated[int, Field(ge=0, le=9999)]
Span = Annotated[tuple[Whole, Whole], AfterValidator(_rising)]
Areas = Annotated[Labels, AfterValidator(_distinct_areas)]
Range = Annotated[Span, BeforeValidator(lambda ends: (ends,) * 2 if type(ends) is int else ends)]
Ages = Annotated[Range, BeforeValidator(_open_ended)]
Texts = Annotated[tuple[str, ...], BeforeValidator(_one_or_more)]
Keys = TypeVar("Keys", bound=TableOptions)
# [counts], or several [[counts]]. An error's place leaves out tags that are in brackets.
Several = Annotated[
    Annotated[Keys, Tag("[one]")]
    | Annotated[tuple[Keys, ...], Field(min_length=1, max_length=limits.TABLES), Tag("[several]")],
    Discriminator(lambda keys: "[several]" if isinstance(keys, list | tuple) else "[one]"),
]
KeyPath = tuple[str | int, ...]


def each(section: Keys | tuple[Keys, ...] | None) -> tuple[Keys, ...]:
    return section if isinstance(section, tuple) else (section,) if section else ()


def table_name(path: KeyPath) -> str:
    """The second of several [[counts]] is counts_2. No text of the user's goes into it."""
    return "_".join(key if isinstance(key, str) else str(key + 1) for key in path if key != 0)


def keys_at(keys: Any, path: KeyPath) -> Any:
    return reduce(getitem, path, keys)


class TableSection(NamedTuple):
    path: KeyPath
    options: TableOptions

    @property
    def kind(self) -> str:
        return str(self.path[0])


def _replaced(holder: Any, path: KeyPath, new: Any) -> Any:
    if not path:
        return new
    key, rest = path[0], path[1:]
    if isinstance(key, int):
        return (*holder[:key], _replaced(holder[key], rest, new), *holder[key + 1 :])
    return holder.model_copy(update={key: _replaced(getattr(holder, key), rest, new)})


Predict = dict[
    str, Annotated[tuple[float | str, ...], BeforeValidator(_one_or_more), Field(min_length=1)]
]


class Formulas(Section):
    """[model]: the formulas to fit."""

    always: str | None = None
    optional: Texts = ()
    formulas: Texts = ()
    exclusive: tuple[Texts, ...] = ()
    max_k: Annotated[int, Field(ge=1)] | None = None

    @property
    def variables(self) -> list[str]:
        return names_in(self.always or "", *self.optional, *self.formulas)


TimeForms = Annotated[tuple[TimeForm, ...], BeforeValidator(_one_or_more)]


class Rate(Formulas):
    """The formulas of a rate beside survival, whose break years and groupings it shares."""

    time: TimeForms = ()


class Terms(Rate):
    """[survival]: formulas with their time forms and groupings."""

    break_years: Annotated[tuple[int, ...], BeforeValidator(_one_or_more)] | None = None
    max_groups: Annotated[int, Field(ge=2, le=limits.GROUPS)] = 2
    contiguous: bool = False
    groupings: Texts | None = None
    keep_boundaries: Annotated[int, Field(ge=1)] | None = None
    link: Link = "logit"


class Selection(Section):
    """[selection]: how models are ranked and averaged. None of it changes a fit."""

    criterion: Annotated[Criterion, BeforeValidator(_any_case)] = "AIC"
    prior: Prior | None = None  # by default, the kind's own
    delta: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = None
    cumulative_weight: Annotated[float, Field(gt=0, le=1)] | None = None
    best: Annotated[int, Field(ge=1)] | None = None
    variance: Literal["revised", "original"] = "revised"
    interval: Literal["wald", "mata"] = "wald"
    break_doubt: bool = True
    c_hat: Annotated[float, Field(ge=1)] | None = None
    n: Annotated[int, Field(ge=1)] | None = None
    with_terms: Texts = ()
    without_terms: Texts = ()
    time: Annotated[tuple[TimeForm | Literal["none"], ...], BeforeValidator(_one_or_more)] = ()
    groupings: Texts = ()


class Settings(Section):
    title: str = ""
    likelihood: str
    selection: Selection = Selection()

    @abstractmethod
    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        """Each table, cleaned, with its ledger."""

    def in_view_of(self, tables: Tables) -> Self:
        """With any defaults that depend on what the tables hold."""
        return self

    @property
    def table_sections(self) -> dict[str, TableSection]:
        """By the names of their tables."""
        places: list[tuple[KeyPath, Any]] = []
        for name, section in self:
            inner = enumerate(section) if isinstance(section, tuple) else ()
            nested = section if isinstance(section, BaseModel) else inner
            places += [((name,), section), *(((name, key), keys) for key, keys in nested)]
        return {
            table_name(path): TableSection(path, keys)
            for path, keys in places
            if isinstance(keys, TableOptions)
        }

    def with_key(self, path: KeyPath, value: Any) -> Self:
        changed: Self = _replaced(self, path, value)
        return changed

    @property
    def link(self) -> str:
        return getattr(getattr(self, "survival", None), "link", "")

    @property
    def asked(self) -> dict[str, Any]:
        """The sections that say which rows to report."""
        return self.model_dump(mode="json", include={"stages", "predict"})

    def of_the_likelihood(self) -> dict[str, Any]:
        """The settings that two runs must share for their models to be compared."""
        settings = self.of_the_fits()
        settings.get("population", {}).pop("year_starts", None)  # it acts only through the data
        return {k: v for k, v in settings.items() if k not in {"survival", "curves", "model"}}

    def of_the_fits(self) -> dict[str, Any]:
        """The settings that fits depend on, beyond the cleaned data.

        Defaults are left out, so that a key added in a later release changes no study's identity.
        """
        settings = self.model_dump(
            mode="json", exclude_defaults=True, exclude={"title", "selection", "stages", "predict"}
        )
        for path, _ in self.table_sections.values():
            for key in (*TableOptions.model_fields, "repeats", "wide", "nest_days"):
                keys_at(settings, path).pop(key, None)
        return settings
