"""The keys of [recaptures] and [recoveries]."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from mlsel import limits
from mlsel.tables.options import Labels
from mlsel.tables.variables import VariableOptions

UNSUPPORTED = (
    "Multistate, robust-design and spatial capture-recapture data are not supported: mlsel reads "
    "one occasion a year, at which an animal is seen or not"
)
_OF_OTHER_DESIGNS = {"time_intervals", "primary", "secondary", "states", "strata", "traps"}

Year = Annotated[int, Field(ge=1000, lt=3000)]
Years = Annotated[tuple[Year, ...], BeforeValidator(lambda v: [v] if isinstance(v, int) else v)]


class MarkOptions(VariableOptions):
    first_year: Year | None = None  # of histories, and of other tables that name no years
    last_year: Year | None = None  # of a table with a row for each sighting or recovery
    occasions: Annotated[int, Field(ge=1, le=limits.YEARS)] | None = None  # restores lost zeros
    no_search: Years | dict[str, Years] = ()  # everywhere, or by area
    repeats: Literal["any"] | None = None  # a year's column may count the sightings
    groups: Labels = ()  # this and the next two are for an .inp file
    groups_are: Literal["area", "sex", "age"] = "area"
    covariates: Labels = ()

    @model_validator(mode="before")
    @classmethod
    def _refuse_other_designs(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and (found := _OF_OTHER_DESIGNS & set(keys)):
            raise ValueError(f"`{min(found)}` cannot be used. {UNSUPPORTED}")
        return keys
