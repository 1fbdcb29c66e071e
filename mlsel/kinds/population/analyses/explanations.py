"""What the draws say of density and movement, beyond the tables of rates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.formulas import DENSITY
from mlsel.kinds.population.model.processes import FECUNDITY
from mlsel.kinds.population.model.rate_tables import RateTables, capacities
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.report.wording import STRONG_SUPPORT

LEAST_RATE = 0.01  # of movement or immigration, above which the data are said to show it
_TAILS = (0.025, 0.975)
_TRADED = -0.25  # a posterior correlation of two SDs that explain the same scatter


@dataclass(frozen=True)
class Explanations:
    data: StateSpace
    support: Mapping[str, float]
    density_or_time: float  # the weight of the models in which survival has either
    rows: np.ndarray  # (draws, areas, row) of the posterior
    sds: np.ndarray  # (draws, named SDs)

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.data.density.totals(self.rows, self.sds)

    @cached_property
    def capacity(self) -> pd.DataFrame:
        """Medians and limits are among the draws that have an equilibrium."""
        sizes = capacities(self.data.model, self.rows)
        filled = pd.DataFrame(self._totals[..., -1] / sizes).quantile([0.5, *_TAILS])
        limits = pd.DataFrame(sizes).quantile([0.5, *_TAILS])
        return pd.DataFrame(
            {"area": self.data.areas}
            | dict(zip(("estimate", "lower", "upper"), limits.to_numpy(), strict=True))
            | {"p_none": np.isnan(sizes).mean(axis=0)}
            | dict(zip(("filled", "filled_lower", "filled_upper"), filled.to_numpy(), strict=True))
        )

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {"capacity": self.capacity} if self.data.has_density else {}

    @cached_property
    def crowding(self) -> dict[str, tuple[str, float]]:
        """Which way survival and births go with density, over ages and areas, and how surely."""
        ways = {}
        for rate, factor in ((DENSITY, DENSITY), (FECUNDITY, f"{FECUNDITY}:{DENSITY}")):
            formula = self.data.model.formulas.get(rate)
            if formula is None or not len(basis := formula.bases[2]):
                continue
            block = self.rows[..., self.data.model.parameters.at[f"{rate} formula"]]
            slopes = (block[..., -len(basis) :] @ basis).mean(axis=(1, 2))
            # A draw of a model with no such term has no slope.
            if len(slopes := slopes[np.abs(slopes) > 1e-9]):
                hazard = rate == DENSITY and self.data.settings.link == "log_hazard"
                rising = float(((slopes > 0) != hazard).mean())
                chance = max(rising, 1 - rising) * self.support.get(factor, 1.0)
                ways[rate] = "rose" if rising > 0.5 else "fell", chance
        return ways

    @property
    def movement(self) -> pd.DataFrame:
        """The draws of each rate."""
        data, movement = self.data, self.data.model.movement
        assert movement
        path = partial(data.density.trajectory, self.rows, self.sds)  # which these do not need
        draws = RateTables(data.model, data.stage_ages, self.rows, path)[movement.table]
        return pd.DataFrame(draws, columns=list(movement.quantities))

    def traded_with_births(self, names: list[str]) -> list[str]:
        """Those of these SDs that the data cannot tell from the yearly variation of births."""
        sds = pd.DataFrame(self.sds, columns=list(self.data.model.parameters.sds))
        traded = sds.corr()["births_sd"].reindex(names)
        return list(traded.index[traded < _TRADED])

    def movement_could_explain(self, typical_growth: pd.DataFrame) -> bool:
        """Movement takes animals from large areas to small ones, which then seem to do better."""
        data, differ = self.data, self.support.get("group", 0) >= STRONG_SUPPORT
        if data.settings.movement or not (data.counts and differ):
            return False
        sizes = self._totals.mean(axis=(0, 2))
        inflow = np.diff(np.pad(sizes, 1, mode="edge"), 2) / sizes
        growth = typical_growth.groupby("area", sort=False)["estimate"].mean()
        return bool(growth.std() > 0 and growth.corr(pd.Series(inflow, growth.index)) > 0.3)
