"""A scenario file: a population, its rates, and the futures to compare."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mlsel import limits
from mlsel.errors import quoted
from mlsel.kinds.population.model.rate_keys import Positive, Reproduction, Schedule
from mlsel.study.settings import Ages, Areas, Range, Span, Whole
from mlsel.study.toml import Origin, read_toml, validate
from mlsel.tables.options import Label, Section

MOST_SCENARIOS = 24
MOST_DRAWS = 100_000
ACTIONS = ("releases", "removals", "cause")  # the events that only a stochastic forecast takes
ScenarioSource = str | os.PathLike[str] | Mapping[str, Any]


def _as_tables(value: Any) -> Any:
    return [value] if isinstance(value, Mapping) else value


Share = Annotated[float, Field(ge=0, le=1)]
Multiplier = Annotated[float, Field(ge=0, le=1e6)]
Size = Annotated[float, Field(gt=0, le=1e15)]
Number = Annotated[int, Field(ge=0, le=10**18)]
OneOrMore = BeforeValidator(_as_tables)


class BySex(Section):
    female: Schedule
    male: Schedule


class SexShares(Section):
    female: Share
    male: Share


def _for_both(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, (int, float)) and not isinstance(value, bool) and 0 <= value <= 1:
        return {"female": value, "male": value}
    raise ValueError("give a number from 0 to 1, or { female = ..., male = ... }")


Chances = Annotated[SexShares, BeforeValidator(_for_both)]


class Population(Section):
    years: Span
    ages: Span | None = None
    last_age: Literal["closed", "open"] | None = None
    size: Size | None = None
    structure: Literal["stable", "stationary", "fitted"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= self.years[1] - self.years[0] <= limits.YEARS:
            raise ValueError(
                f"`years` are the first and last census, and must be 1 to {limits.YEARS} years "
                "apart"
            )
        if self.ages and not 1 <= self.ages[1] - self.ages[0] < limits.AGE_CLASSES:
            raise ValueError(f"`ages` must span 2 to {limits.AGE_CLASSES} classes")
        return self


class FromRun(Section):
    folder: str | None = None
    areas: Areas | None = None
    year: Whole | None = None
    draws: Annotated[int, Field(ge=100, le=MOST_DRAWS)] = 2000
    seed: Annotated[int, Field(ge=0)] = 1
    stochastic: bool = False
    trend: Literal["fade", "hold", "continue"] | None = None  # "fade", unless a year is given
    harvest: Literal["none", "recent"] = "none"
    state: Label | None = None  # that alone is counted
    covariates: str | None = None  # a table of their values in the years to come


class Recovery(Section):
    target: Size


class Classes(Section):
    """Some animals; by default, all."""

    ages: Ages | None = None
    sex: Literal["F", "M"] | None = None
    state: Label | None = None


class Risk(Section):
    below: Size
    at_most: Annotated[float, Field(gt=0, lt=1)] | None = None  # for which to find the largest take
    take: Classes = Classes()


class Dated(Classes):
    years: Range | None = None  # by default, all


class Removals(Dated):
    area: Label | None = None
    number: Number | None = None
    rate: Share | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.number is None) == (self.rate is None):
            raise ValueError("give one of `number` and `rate`")
        return self


class Releases(Dated):
    ages: Ages
    area: Label | None = None
    number: Number


class Cause(Dated):
    name: Label
    multiply_hazard: Multiplier


class Covariate(Section):
    name: Label
    value: float
    years: Range | None = None  # by default, all
    area: Label | None = None


class Rates(Dated):
    survival: Chances | None = None
    multiply_survival: Multiplier | None = None
    multiply_births: Multiplier | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.survival, self.multiply_survival, self.multiply_births].count(None) != 2:
            raise ValueError("give one of `survival`, `multiply_survival` and `multiply_births`")
        if self.multiply_births is not None and (self.years is None or self.sex):
            raise ValueError("`multiply_births` needs `years`, and takes no `sex`")
        return self


class Catastrophe(Classes):
    year: Whole
    surviving: Chances


class Density(Classes):
    on: Literal["recruitment", "survival"]
    capacity: Size
    shape: Annotated[Positive, Field(le=100)]
    maximum: Chances | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.on == "survival" and (self.maximum is None or self.ages is None):
            raise ValueError(
                "density on survival needs `ages`, and `maximum`, their survival in an empty range"
            )
        if self.on == "recruitment" and (
            self.maximum is not None or self.ages or self.sex or self.state
        ):
            raise ValueError("density on recruitment takes no `maximum`, `ages`, `sex` or `state`")
        return self


class Equilibrium(Classes):
    solve: Literal["survival", "births"]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.solve == "births" and (self.ages or self.sex):
            raise ValueError("births are solved for all ages at once. Remove `ages` and `sex`")
        if self.sex == "M":
            raise ValueError("the survival of males does not change growth. Remove `sex`")
        return self


class Events(Section):
    rates: Annotated[tuple[Rates, ...], OneOrMore] = ()
    catastrophe: Annotated[tuple[Catastrophe, ...], OneOrMore] = ()
    density: Annotated[tuple[Density, ...], OneOrMore] = ()
    equilibrium: Equilibrium | None = None
    removals: Annotated[tuple[Removals, ...], OneOrMore] = ()
    releases: Annotated[tuple[Releases, ...], OneOrMore] = ()
    cause: Annotated[tuple[Cause, ...], OneOrMore] = ()
    covariate: Annotated[tuple[Covariate, ...], OneOrMore] = ()


class Scenario(Events):
    name: Annotated[Label, Field(min_length=1, max_length=200)]


class Scenarios(Events):
    """Its own events belong to every scenario, and come before a scenario's."""

    title: str = ""
    population: Population
    start: BySex | None = None
    survival: BySex | None = None
    reproduction: Reproduction | None = None
    run: FromRun | None = None
    recovery: Recovery | None = None
    risk: Risk | None = None
    scenario: Annotated[tuple[Scenario, ...], OneOrMore] = (Scenario(name="baseline"),)

    @property
    def stochastic(self) -> bool:
        return bool(self.run and self.run.stochastic)

    @model_validator(mode="after")
    def _check_the_method(self) -> Self:
        holders, run, risk = list[Events]([self, *self.scenario]), self.run, self.risk
        if risk and not run:
            raise ValueError("[risk] needs the draws of a [run]. Add one, or remove [risk]")
        if risk and risk.take != Classes() and risk.at_most is None:
            raise ValueError("[risk] take needs `at_most`, the risk that you accept, as 0.05")
        stochastic = {
            name: any(getattr(own, name) for own in holders) for name in (*ACTIONS, "covariate")
        } | {
            "at_most": risk and risk.at_most,
            "trend": run and run.trend not in (None, "hold"),
            "harvest": run and run.harvest != "none",
            "covariates": run and run.covariates,
            "state": run and run.state,
        }
        fixed = {
            "equilibrium": any(own.equilibrium for own in holders),
            "start": self.start,
            "size": self.population.size,
            "structure": self.population.structure not in (None, "fitted"),
        }
        for name in (k for k, given in (fixed if self.stochastic else stochastic).items() if given):
            raise ValueError(
                f"a stochastic forecast takes the population as it was fitted. Remove `{name}`"
                if self.stochastic
                else f"`{name}` needs a stochastic forecast. Add stochastic = true under [run]"
            )
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [scenario.name for scenario in self.scenario]
        if not 1 <= len(names) <= MOST_SCENARIOS:
            raise ValueError(f"give 1 to {MOST_SCENARIOS} scenarios")
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two scenarios are named {quoted(twice[0])}. Rename one")
        if self.reproduction and self.reproduction.placeholder:
            raise ValueError("[reproduction] holds placeholders. Put in your species' values")
        if self.start and self.population.structure:
            raise ValueError("[start] takes the place of [population] structure. Remove one")
        own = {
            "[survival]": self.survival,
            "[reproduction]": self.reproduction,
            "[population] ages": self.population.ages,
        }
        if self.run:
            own["[population] last_age"] = self.population.last_age  # type: ignore[assignment]
            if given := [name for name, value in own.items() if value]:
                raise ValueError(
                    f"{given[0]} comes from the run. Remove it, or change rates with [[rates]]"
                )
        elif lacking := [name for name, value in own.items() if not value]:
            raise ValueError(f"{lacking[0]} is missing. Add it, or take the rates from a [run]")
        elif not (self.population.size or self.start):
            raise ValueError("[population] size is missing. Add it, or give numbers under [start]")
        elif self.population.structure == "fitted":
            raise ValueError('[population] structure = "fitted" needs a [run]')
        return self


@dataclass(frozen=True)
class _RepeatedTables(Origin):
    """Tells one [[scenario]] from the next."""

    def place(self, *keys: str | int) -> str:
        if (
            not (len(keys) > 1 and isinstance(keys[1], int))
            or keys[0] not in Scenarios.model_fields
        ):
            return super().place(*keys)
        start, line, path, words = 0, "", list[str](), []
        for key, index in zip(keys, (*keys[1:], None), strict=True):
            if not isinstance(key, str):
                continue
            path.append(re.escape(key))
            repeated = isinstance(index, int) and key in Scenarios.model_fields
            skipped = index if repeated and isinstance(index, int) else 0
            words.append(f"{key} {skipped + 1}" if repeated else key)
            header = r"^[ \t]*\[+[ \t]*" + r"\.".join(path) + r"[ \t]*\]"
            assigned = rf"^[^#\n]*?(?<![\w-]){path[-1]}[ \t]*="
            found = list(
                re.compile(f"{header}|{assigned}", re.MULTILINE).finditer(self.text, start)
            )
            if found:
                # Tables written inline have no headers of their own to count.
                inline = found[0][0].endswith("=")
                start = found[0 if inline else min(skipped, len(found) - 1)].start()
                line = f", line {self.text.count(chr(10), 0, start) + 1}"
        return f"{self.name}{line}, {', '.join(words)}"


def read_scenarios(source: ScenarioSource, with_run: bool = False) -> tuple[Scenarios, Origin]:
    """From a file, or from its keys. ``with_run`` says that a run is given apart from them."""
    keys, origin = (
        (dict(source), Origin("the scenarios"))
        if isinstance(source, Mapping)
        else read_toml(Path(source))
    )
    origin = _RepeatedTables(origin.name, origin.text)
    if with_run:
        keys.setdefault("run", {})
    if isinstance(keys.get("run"), Mapping) and isinstance(keys["run"].get("folder"), os.PathLike):
        keys["run"] = {**keys["run"], "folder": os.fspath(keys["run"]["folder"])}
    return validate(Scenarios, keys, origin), origin
