"""The keys of a stated model, from which data are simulated."""

from typing import Annotated

from pydantic import Field

from mlsel.simulation.truth import TrueModel, TrueRate
from mlsel.tables.options import Section


class TrueProcess(Section):
    """[process] of a stated model: the SDs of what is drawn anew, and the effects that stay."""

    year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    local_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    births_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    young_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    age_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    sex_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    cause_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    timing_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    detection_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    reporting_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    fidelity_year_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    immigration_sd: Annotated[float, Field(ge=0, le=5)] = 0.0
    movement_rate: Annotated[float, Field(ge=0, lt=1)] | None = None  # or the study's
    immigration: Annotated[float, Field(ge=0, le=10)] | None = None
    year_correlation: Annotated[float, Field(ge=-0.95, le=0.95)] | None = None  # or the study's
    year_df: Annotated[float, Field(ge=1)] | None = None  # or normal
    births_level: Annotated[float, Field(gt=0, le=100)] = 1.0
    curve: Annotated[tuple[float, ...], Field(max_length=12)] = ()
    tilt: Annotated[tuple[float, ...], Field(max_length=8)] = ()
    selectivity: Annotated[tuple[float, ...], Field(max_length=14)] = ()  # of removals


class TruthKeys(TrueModel):
    fecundity: TrueRate = TrueRate()
    causes: TrueRate = TrueRate()
    harvest: TrueRate = TrueRate()
    timing: TrueRate = TrueRate()
    detection: TrueRate = TrueRate()
    reporting: TrueRate = TrueRate()
    fidelity: TrueRate = TrueRate()
    transitions: TrueRate = TrueRate()
    movement: TrueRate = TrueRate()
    count_sd: dict[str, Annotated[float, Field(gt=0)]] = {}
    rho: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}
    extra_sd: dict[str, Annotated[float, Field(ge=0, le=5)]] = {}  # by source
    process: TrueProcess | None = None
