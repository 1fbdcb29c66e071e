"""The keys of [recaptures] and [recoveries], and of the rates that only some designs have."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from mlsel import limits
from mlsel.errors import InputError, quoted, suggestion
from mlsel.study.settings import Rate
from mlsel.tables.grid import label_key
from mlsel.tables.options import Label, Labels, Section
from mlsel.tables.variables import VariableOptions

UNSUPPORTED = (
    "Robust-design, closed-capture and spatial capture-recapture data are not supported: at each "
    "occasion, mlsel reads only whether an animal is seen, and in which state"
)
DAYS = 365.25
DEAD = "dead"  # as a letter's state, it means a recovery
_OF_OTHER_DESIGNS = {"primary", "secondary", "traps"}
_IN_MARK = {"time_intervals": "intervals", "strata": "states"}
_A_YEAR = {"years": 1.0, "months": 12.0, "weeks": DAYS / 7, "days": DAYS}


def _by_form(keys: Any) -> str:
    if isinstance(keys, dict | Section):
        return "[table]"
    return "[list]" if isinstance(keys, list | tuple) else "[one]"


def _by_items(groups: Any) -> str:
    tables = isinstance(groups, list | tuple) and any(isinstance(own, dict) for own in groups)
    return "[tables]" if tables else "[labels]"


def _positive(lengths: Any) -> Any:
    if 0 in (lengths if isinstance(lengths, list | tuple) else [lengths]):
        raise ValueError(
            f"an interval of 0 belongs to a robust design. {UNSUPPORTED}. Merge the occasions of "
            "each primary period"
        )
    return lengths


Year = Annotated[int, Field(ge=1000, lt=3000)]
Occasion = Annotated[int, Field(ge=1, lt=3000)]
Skipped = Annotated[
    tuple[Occasion, ...], BeforeValidator(lambda v: [v] if isinstance(v, int) else v)
]
Length = Annotated[float, Field(ge=1e-6, le=10_000)]
Lengths = Annotated[
    Annotated[Length, Tag("[one]")] | Annotated[tuple[Length, ...], Tag("[list]")],
    Discriminator(_by_form),
    BeforeValidator(_positive),
]
Intervals = Annotated[
    Annotated[Lengths, Tag("[years]")]
    | Annotated[
        dict[Literal["years", "months", "weeks", "days"], Lengths],
        Field(min_length=1, max_length=1),
        Tag("[unit]"),
    ],
    Discriminator(lambda keys: "[unit]" if isinstance(keys, dict) else "[years]"),
]
Pairs = tuple[tuple[Label, Label], ...]


class Letter(Section):
    """What a letter of the histories says of an animal."""

    state: Label | None = None
    area: Label | None = None
    age: Label | None = None  # at marking


Letters = Annotated[
    Annotated[Labels, Tag("[labels]")]
    | Annotated[
        dict[
            str,
            Annotated[Letter, BeforeValidator(lambda v: {"state": v} if isinstance(v, str) else v)],
        ],
        Tag("[table]"),
    ],
    Discriminator(lambda keys: "[table]" if isinstance(keys, dict) else "[labels]"),
]
Groups = Annotated[
    Annotated[Labels, Tag("[labels]")] | Annotated[tuple[dict[str, Label], ...], Tag("[tables]")],
    Discriminator(_by_items),
]


class MarkOptions(VariableOptions):
    beyond_reading: ClassVar[tuple[str, ...]] = ("intervals", "unseen")

    first_year: Year | None = None  # of histories, and of other tables that name no years
    last_year: Year | None = None  # of a table with a row for each sighting or recovery
    occasions: Annotated[int, Field(ge=1, le=limits.OCCASIONS)] | None = None  # restores zeros
    intervals: Intervals | None = None
    dates: Annotated[tuple[date, ...], Field(max_length=limits.OCCASIONS)] = ()
    no_search: Skipped | dict[str, Skipped] = ()  # everywhere, or by area
    repeats: Literal["any"] | None = None  # a year's column may count the sightings
    live_dead: bool | None = None
    states: Letters = ()
    unseen: Labels = ()
    marked: Annotated[
        VariableOptions | None, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)
    ] = None
    groups: Groups = ()  # this and the next two are for an .inp file
    groups_are: Literal["area", "sex", "age"] = "area"
    covariates: Labels = ()

    @model_validator(mode="before")
    @classmethod
    def _refuse_other_designs(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and (found := _OF_OTHER_DESIGNS & set(keys)):
            raise ValueError(f"`{min(found)}` cannot be used. {UNSUPPORTED}")
        if isinstance(keys, dict) and (found := set(_IN_MARK) & set(keys)):
            raise ValueError(f"`{min(found)}` is called `{_IN_MARK[min(found)]}` here. Rename it")
        return keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dates and self.intervals is not None:
            raise ValueError("`dates` and `intervals` say the same thing. Keep one")
        if self.dates and (len(self.dates) < 2 or min(self.lengths(len(self.dates))) <= 0):
            raise ValueError("`dates` needs the date of each occasion, once, and in order")
        if self.dates and self.first_year not in (None, self.dates[0].year):
            raise ValueError("`first_year` is not the year of the first of `dates`. Remove it")
        if not self.is_yearly and self.last_year:
            raise ValueError("`intervals` or `dates` say when the study ends. Remove `last_year`")
        if len({tuple(sorted(own)) for own in self.groups if isinstance(own, dict)}) > 1:
            raise ValueError("each table of `groups` must have the same keys")
        letters = [own for own in self.letters.values() if own.state != DEAD]
        for key in ("state", "area"):
            if len({getattr(own, key) is None for own in letters}) > 1:
                raise ValueError(f"under `states`, give the `{key}` of every letter, or of none")
        if any(label_key(letter) in ("", "0", ".") for letter in self.letters):
            raise ValueError(
                "0 and a dot mean that an animal was not seen. Remove them from `states`"
            )
        return self

    @property
    def _given_lengths(self) -> np.ndarray:
        """In years; with no axis if one length serves for all."""
        if self.dates:
            return np.diff([day.toordinal() for day in self.dates]) / DAYS
        given = self.intervals if isinstance(self.intervals, dict) else {"years": self.intervals}
        ((unit, lengths),) = given.items()
        return np.asarray(1.0 if lengths is None else lengths) / _A_YEAR[unit]

    @property
    def is_yearly(self) -> bool:
        return not self.dates and bool((self._given_lengths == 1).all())

    @property
    def listed_intervals(self) -> int | None:
        return len(lengths) if np.ndim(lengths := self._given_lengths) else None

    def lengths(self, count: int) -> np.ndarray:
        lengths = self._given_lengths
        return lengths[:count] if np.ndim(lengths) else np.full(count, lengths)

    @property
    def letters(self) -> dict[str, Letter]:
        states = self.states
        return states if isinstance(states, dict) else {own: Letter(state=own) for own in states}

    @property
    def state_names(self) -> tuple[str, ...]:
        names = (own.state for own in self.letters.values())
        return tuple(dict.fromkeys(name for name in names if name and name != DEAD))

    @property
    def finds_dead(self) -> bool:
        return bool(self.live_dead) or any(own.state == DEAD for own in self.letters.values())

    def for_markings(self) -> "MarkOptions":
        """Those that read the table of `marked` animals."""
        assert self.marked
        own = dict(self.marked) | {"marked": None, "live_dead": None}
        shared = ("year_starts", "date_order", "split_year")
        return self.model_copy(update=own | {k: own[k] or getattr(self, k) for k in shared})


class TransitionKeys(Rate):
    allowed: Pairs | None = None


class MoveKeys(TransitionKeys):
    neighbours: Pairs | None = None

    @property
    def routes(self) -> Pairs | None:
        both_ways = [way for pair in self.neighbours or () for way in (pair, pair[::-1])]
        return (*(self.allowed or ()), *both_ways) or self.allowed


def position_among(name: str, levels: Sequence[str], what: str) -> int:
    known = [label_key(level) for level in levels]
    if label_key(name) not in known:
        raise InputError(f"there is no {what} {quoted(name)}. {suggestion(name, levels)}")
    return known.index(label_key(name))


def routes_among(pairs: Pairs | None, levels: Sequence[str], what: str) -> np.ndarray:
    """(from, to) whether each change is allowed; by default, all are. Staying always is."""
    allowed = np.full((len(levels), len(levels)), pairs is None)
    for pair in pairs or ():
        start, end = (position_among(name, levels, what) for name in pair)
        allowed[start, end] = True
    allowed &= ~np.eye(len(levels), dtype=bool)
    if len(levels) > 1 and not allowed.any():
        raise InputError(f'it allows no change. List each as ["from", "to"], with two {what}s.')
    return allowed
