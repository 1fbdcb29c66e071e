"""The keys of the rates: [reproduction], [causes], [detection], [reporting] and [movement]."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from mlsel.kinds.recapture.options import MoveKeys
from mlsel.study.settings import Rate, Span, Terms, Whole
from mlsel.tables.options import Label, Labels, Section, TableOptions

from .process_keys import Sd

VARIABLES = ("age", "sex", "time", "group")  # that any formula may use
Positive = Annotated[float, Field(gt=0)]
Schedule = float | tuple[float, ...] | str  # a number, a list by age class, or an expression in age
Share = Annotated[float, Field(ge=0, lt=1)]


class Reproduction(Section):
    kind: Literal["birth_flow", "birth_pulse"]
    births: Schedule
    weaning: Schedule | None = None
    first_age: Whole = 0
    placeholder: bool = False  # as `mlsel init` wrote it

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "birth_flow" and self.weaning is None:
            raise ValueError(
                "birth_flow needs `weaning`, the share of young that live to be weaned"
            )
        if self.kind == "birth_pulse" and self.weaning is not None:
            raise ValueError(
                "birth_pulse does not use `weaning`. Remove it, and count in `births` the young "
                "that reach the census"
            )
        return self


class StatedReproduction(Reproduction):
    states: Labels = ()  # those that breed; by default, all


def _file_as_table(given: Any) -> Any:
    named = isinstance(given, str) and re.search(
        r"(?i)\.(csv|tsv|txt|xls[xm]?|ods|parquet)$", given
    )
    return {"file": given} if named else given


class SurvivalKeys(Terms):
    given: (
        Annotated[
            Annotated[Schedule, Tag("[schedule]")] | Annotated[TableOptions, Tag("[table]")],
            Discriminator(
                lambda given: "[table]" if isinstance(given, dict | TableOptions) else "[schedule]"
            ),
            BeforeValidator(_file_as_table),
        ]
        | None
    ) = None

    @property
    def is_known(self) -> bool:
        """Whether no formula departs from the given rates."""
        return self.given is not None and not (self.always or self.optional or self.formulas)


class ObservedRate(Rate):
    year_sd: Sd = "fit"  # of its year effect


class HarvestKeys(Rate):
    hunt: Label | None = None  # the one that the formulas are of, if there are several


class CauseKeys(ObservedRate):
    unknown: Labels = ()  # beside blanks and the usual words for it
    removed: Label | None = None  # the cause whose deaths are those of [removals]


class Estimated(Section):
    estimate: Annotated[float, Field(gt=0, lt=1)]
    se: Annotated[float, Field(gt=0)]


class SexSchedules(Section):
    female: Schedule
    male: Schedule


class MovementKeys(MoveKeys):
    rate: Literal["fit"] | Share | Estimated | None = None  # "fit", but 0 with one area
    relative: Schedule | SexSchedules = 1.0
    immigration: Literal["fit"] | Annotated[float, Field(ge=0, le=10)] = 0.0
    immigrant_ages: Span | None = None

    @property
    def has_formulas(self) -> bool:
        return bool(self.always or self.optional or self.formulas or self.allowed)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.has_formulas and (self.rate is not None or self.relative != 1):
            raise ValueError("formulas take the place of `rate` and `relative`. Remove those")
        if not self.has_formulas and (self.time or self.exclusive or self.max_k):
            raise ValueError('`time`, `exclusive` and `max_k` need a formula, as always = "time"')
        if self.immigrant_ages and not self.immigration:
            raise ValueError('`immigrant_ages` needs immigrants. Add immigration = "fit"')
        return self
