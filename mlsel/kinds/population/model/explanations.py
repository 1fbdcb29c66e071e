"""What a study asks beyond survival: density, fecundity, causes of death and movement."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlsel.kinds.population.dispersal import Dispersal
from mlsel.kinds.population.other_rates import CAUSES, DENSITY, FECUNDITY, OF_MARKS, OtherRate
from mlsel.kinds.population.process_keys import Gamma
from mlsel.kinds.population.sources.causes import Causes

from .arrays import Drivers, Movement, Predictor
from .parameters import Block

_YEAR_SD = Gamma(mean=0.3)


@dataclass(frozen=True)
class Explanations:
    rates: dict[str, OtherRate] = field(default_factory=dict)
    reference: np.ndarray = field(default_factory=lambda: np.zeros(0))  # as in ``Drivers``
    causes: Causes | None = None
    year_sds: Mapping[str, str | float] = field(default_factory=dict)  # as given, by their names
    dispersal: Dispersal | None = None

    @property
    def has_density(self) -> bool:
        return bool(len(self.reference))

    @property
    def joins_areas(self) -> bool:
        return bool(self.dispersal and self.dispersal.packed.most)

    @property
    def _contrasts(self) -> np.ndarray:
        return self.rates[CAUSES].contrasts if self.causes else np.zeros((0, 0))

    @property
    def formula_blocks(self) -> dict[str, int]:
        return {f"{name} formula": len(own.precision) for name, own in self.rates.items()}

    @property
    def sds(self) -> dict[str, float | Gamma]:
        found = {k: _YEAR_SD if isinstance(own, str) else own for k, own in self.year_sds.items()}
        if self.dispersal and self.dispersal.immigration_sd:
            found["immigration_sd"] = _YEAR_SD
        return found

    def blocks(self, years: int) -> list[Block]:
        own, outputs = self.dispersal, len(self._contrasts)
        moves, arrives = self.joins_areas, bool(own and own.packed.immigration)
        cause_sd, year_sd = (
            n if self.sds.get(n) else 0.0 for n in ("cause_year_sd", "immigration_sd")
        )
        observed = {name: f"{name}_year_sd" for name in self.rates if name in OF_MARKS}
        return [
            *(
                Block(f"{k} year", years, sd if self.sds[sd] else 0.0, 1)
                for k, sd in observed.items()
            ),
            Block("cause_year", outputs * years, cause_sd, outputs),
            Block("movement", int(moves), own.rate_sd if own else 0.0),
            Block("immigration", int(arrives), own.immigration_sd if own else 0.0),
            Block("immigration_year", arrives * years, year_sd, int(arrives)),
        ]

    def packed(self, at: dict[str, slice]) -> Drivers:
        predictors: dict[str, Any] = {
            name: self.rates[name].packed(at[f"{name} formula"].start)
            if name in self.rates
            else Predictor()
            for name in (DENSITY, FECUNDITY, CAUSES)
        }
        return Drivers(
            **predictors,
            contrasts=self._contrasts,
            reference=self.reference,
            precision=np.concatenate([[], *(own.precision for own in self.rates.values())]),
            movement=self.dispersal.packed if self.dispersal else Movement(),
        )
