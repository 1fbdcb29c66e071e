"""From rates to growth, life tables and spread, for any species. Arrays in, arrays out."""

from .ages import chapman_robson, early_survival, survival_from_ages
from .bootstrap import bootstrap_growth
from .carcass_recovery import carcass_recovery_test
from .curve_fits import fit_fecundity, fit_survivorship, smooth_survival
from .curves import FecundityCurve, SurvivorshipCurve
from .life_tables import lotka
from .matrices import (
    elasticities,
    generation_time,
    growth_rate,
    reproductive_value,
    sensitivities,
    stable_structure,
)
from .spread import solve_spread, spread_sensitivities, spread_speed, spread_sweep
from .tracking import heisey_fuller
from .young import birth_cycle, birth_interval, survival_from_ratios

__all__ = [
    "FecundityCurve",
    "SurvivorshipCurve",
    "birth_cycle",
    "birth_interval",
    "bootstrap_growth",
    "carcass_recovery_test",
    "chapman_robson",
    "early_survival",
    "elasticities",
    "fit_fecundity",
    "fit_survivorship",
    "generation_time",
    "growth_rate",
    "heisey_fuller",
    "lotka",
    "reproductive_value",
    "sensitivities",
    "smooth_survival",
    "solve_spread",
    "spread_sensitivities",
    "spread_speed",
    "spread_sweep",
    "stable_structure",
    "survival_from_ages",
    "survival_from_ratios",
]
