"""The keys of [process]: the random effects, their priors, and how they are integrated."""

from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from mlsel.tables.options import Section

ANY_LEVEL = 10.0  # a births_cv that leaves the level to the data
YEAR_DF = 4.0
MOST_CORRELATION = 0.9  # of the year effects, if it is fitted
# The SDs of the process, by their keys, with the means of their priors.
PROCESS_SDS = {
    "year_sd": 0.3,
    "local_sd": 0.3,
    "young_year_sd": 0.3,
    "age_year_sd": 0.3,
    "sex_year_sd": 0.3,
    "births_sd": 0.3,
    "curve_sd": 0.2,
    "start_sd": 0.4,
}


def _fit_or(lowest: float, highest: float, words: str) -> BeforeValidator:
    def checked(value: Any) -> Any:
        number = isinstance(value, int | float) and not isinstance(value, bool)
        if value != "fit" and not (number and lowest <= value <= highest):
            raise ValueError(f'write "fit", {words}')
        return value

    return BeforeValidator(checked)


Sd = Annotated[
    Literal["fit"] | float, _fit_or(0, 5, "a standard deviation of up to 5, or 0 for none")
]
Correlation = Annotated[Literal["fit"] | float, _fit_or(-0.95, 0.95, "or a number within ±0.95")]
Freedom = Annotated[float, Field(ge=1, allow_inf_nan=True)]


class Gamma(Section):
    """With no ``sd``, it is exponential."""

    mean: Annotated[float, Field(ge=1e-4, le=5)]
    sd: Annotated[float, Field(ge=1e-4, le=5)] | None = None

    @property
    def shape_and_rate(self) -> tuple[float, float]:
        variance = (self.sd or self.mean) ** 2
        return self.mean**2 / variance, self.mean / variance

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sd or 0) > self.mean:
            raise ValueError(
                "an `sd` above the `mean` would pile the prior up at 0. Raise the `mean` instead"
            )
        return self


class Beta(Section):
    mean: Annotated[float, Field(gt=0, lt=1)]
    sd: Annotated[float, Field(gt=0)]

    @property
    def shapes(self) -> tuple[float, float]:
        size = self.mean * (1 - self.mean) / self.sd**2 - 1
        return self.mean * size, (1 - self.mean) * size

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shapes[0] <= 0:
            most = (self.mean * (1 - self.mean)) ** 0.5
            raise ValueError(f"a share with this mean has an `sd` below {most:.3g}. Lower it")
        return self


class Normal(Section):
    mean: Annotated[float, Field(gt=-0.9, lt=0.9)] = 0.0
    sd: Annotated[float, Field(ge=1e-3)] = 0.4


class Centred(Section):
    sd: Annotated[float, Field(ge=0.01, le=1000)]


class Priors(Section):
    """[process.priors]"""

    year_sd: Gamma | None = None
    local_sd: Gamma | None = None
    young_year_sd: Gamma | None = None
    age_year_sd: Gamma | None = None
    sex_year_sd: Gamma | None = None
    births_sd: Gamma | None = None
    curve_sd: Gamma | None = None
    start_sd: Gamma | None = None
    count_sd: Gamma = Gamma(mean=0.3)
    overdispersion: Gamma = Gamma(mean=0.3)
    year_correlation: Normal = Normal()
    recovery: Beta | None = None  # uniform
    formula: Centred | None = None
    change: Centred = Centred(sd=2)
    selectivity: Centred | None = None
    density: Centred = Centred(sd=0.25)  # of the slope of log growth on log size

    def of_process(self, name: str) -> Gamma:
        return getattr(self, name) or Gamma(mean=PROCESS_SDS[name])


class Process(Section):
    """[process]. Each SD is fitted, or is the number given. None stands for a key's default."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    year_sd: Sd = "fit"
    local_sd: Sd = "fit"
    births_sd: Sd = "fit"
    curve_sd: Sd = "fit"
    start_sd: Sd = "fit"
    births_cv: Annotated[float, Field(ge=0, le=ANY_LEVEL)] = 0.15
    demographic: bool = True
    year_correlation: Correlation | None = None
    young_year_sd: Sd | None = None
    age_year_sd: Sd | None = None
    sex_year_sd: Sd | None = None
    year_df: Freedom | None = None
    overdispersion: bool | None = None
    method: Literal["exact", "approximate"] | None = None
    draws: Annotated[int, Field(ge=200, le=100_000)] = 2_000
    seed: Annotated[int, Field(ge=0)] = 1
    priors: Priors = Priors()

    def sd(self, name: str) -> str | float:
        given = getattr(self, name)
        return ("fit" if self.year_sd == "fit" else 0.0) if given is None else given

    @property
    def correlation(self) -> str | float:
        return self.sd("year_correlation")

    @property
    def freedom(self) -> float:
        return self.year_df or (YEAR_DF if self.year_sd == "fit" else inf)

    @property
    def is_off(self) -> bool:
        """Whether this is the paper's model."""
        return not any((*map(self.sd, PROCESS_SDS), self.births_cv, self.demographic))

    def prior_sd(self, name: str) -> float:
        """Of the formula or a selectivity. A wider prior would pile rates up at 0 and 1.

        The paper's model has next to none.
        """
        given = getattr(self.priors, name)
        return given.sd if given else 10.0 if self.is_off else 2.0

    @property
    def overdispersed(self) -> bool:
        return not self.is_off if self.overdispersion is None else self.overdispersion

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in PROCESS_SDS:
            if getattr(self.priors, name) and self.sd(name) != "fit":
                raise ValueError(
                    f'`{name}` has a prior, but is not fitted. Write {name} = "fit", or remove '
                    "its prior"
                )
        if self.priors.year_correlation != Normal() and self.correlation != "fit":
            raise ValueError(
                "`year_correlation` has a prior, but is not fitted. Write year_correlation = "
                '"fit", '
                "or remove its prior"
            )
        return self
