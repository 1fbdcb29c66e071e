"""Every reported quantity of some sets of rows, each worked out only if it is asked for."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from .model.arrays import into_lanes, lanes, out_of_lanes
from .model.joint import Model
from .model.life_cycle import Trajectory
from .model.summaries import Summaries, summarise
from .other_rates import CAUSES, FECUNDITY
from .sources.marks import Marks

TYPICAL = "typical_"
_YEARLY = ("survival", "stages", "growth")
_FARTHEST = np.log(100)  # from the usual size, within which an equilibrium is sought
_HALVINGS = 20


class Latent(NamedTuple):
    """What some rates need of the latent state, for n sets of rows."""

    totals: Callable[[], np.ndarray]  # (n, areas, T + 1)
    spared: Callable[[], np.ndarray]  # (n, areas, T, 2 A) by the removals

    @classmethod
    def projected(cls, model: Model, rows: np.ndarray, sds: np.ndarray) -> "Latent":
        def spared() -> np.ndarray:
            present, alive = model.projected(rows, sds, "present", "alive")
            return np.swapaxes((present + 1e-200) / (alive[:, :-1] + 1e-200), 1, 2)

        return cls(cache(lambda: model.projected(rows, sds, "total")[0].mT), cache(spared))

    @classmethod
    def of(cls, path: Trajectory) -> "Latent":
        spared = (1 - path.removed / (path.alive[:, :-1] + 1e-200)).clip(0, 1)
        spared = spared.reshape(1, *spared.shape[:2], -1)
        return cls(lambda: path.counted[None, ..., -1], lambda: spared)


def _rates(
    model: Model,
    stages: np.ndarray,
    rows: np.ndarray,
    typical: bool,
    totals: np.ndarray | None = None,
    spared: np.ndarray | None = None,
    wanted: str = "",
    first_year: int = 0,
) -> dict[str, np.ndarray]:
    """(n, areas, T, ...) growth, stages and fecundity; and the survival or causes if ``wanted``."""
    population, shape = model.joint.population, (len(model.sizes), len(model.frame.years))
    path, packed = population.path, into_lanes(rows)
    causes = (len(path.shares) + (spared is not None)) * (wanted == CAUSES)
    found = {
        "survival": lanes(len(packed) if wanted == "survival" else 1, *shape, path.alive.shape[2]),
        "stages": lanes(len(packed), *shape, 2, len(stages)),
        "growth": lanes(len(packed), *shape),
        FECUNDITY: lanes(len(packed), *shape),
        CAUSES: lanes(len(packed), *shape, 2, len(stages), causes),
    }
    sizes = None if totals is None else into_lanes(totals.mT)
    left = lanes(len(packed), 0, 0, 0) if spared is None else into_lanes(spared)
    given = float(not typical), float(sizes is not None), first_year, stages, model.schedule
    for i, path.rows[:] in enumerate(packed):
        if sizes is not None:
            path.total[:] = sizes[i]
        own = (values[i % len(values)] for values in found.values())
        summarise(population, Summaries._make((*given, left[i], *own)))
    if model.life.females_only:
        found["survival"] = found["survival"][:, :, :, : len(model.frame.ages)]
        found |= {name: found[name][:, :, :, :1] for name in ("stages", CAUSES)}
    unwanted = {"survival", CAUSES} - {wanted}
    return {
        name: out_of_lanes(own, len(rows)) for name, own in found.items() if name not in unwanted
    }


class RateTables(Mapping[str, np.ndarray]):
    """Each is (n, the table's rows). A typical year is at the usual density."""

    def __init__(self, model: Model, stages: np.ndarray, rows: np.ndarray, latent: Latent) -> None:
        self.model, self.stages, self.rows, self.latent = model, stages, rows, latent
        asked = model.explanations
        self.names = [*_YEARLY, "changes", *(TYPICAL + name for name in _YEARLY), FECUNDITY]
        self.names += ["abundance"] * model.sized + ["movement"] * bool(asked.dispersal)
        self.names += [TYPICAL + FECUNDITY] * (FECUNDITY in asked.rates)
        self.names += [CAUSES, "cause_changes"] * bool(asked.causes)
        self.marks = {own.rate.name: own for own in model.sources if isinstance(own, Marks)}
        self.names += self.marks
        self.found: dict[str, np.ndarray] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise KeyError(name)
        return self._shaped(name).reshape(len(self.rows), -1)

    def _shaped(self, name: str) -> np.ndarray:
        model, typical, plain = self.model, name.startswith(TYPICAL), name.removeprefix(TYPICAL)
        if name in self.found:
            pass
        elif name == "abundance":
            self.found[name] = self.latent.totals()
        elif name in self.marks:
            self.found[name] = self.marks[name].reported(self.rows, model.parameters.at)
        elif name == "movement":
            self.found[name] = self._movement()
        elif name.endswith("changes"):
            yearly = self._shaped(TYPICAL + ("stages" if name == "changes" else CAUSES))
            self.found[name] = yearly[:, :, -1] - yearly[:, :, 0]
        else:
            totals = (
                self.latent.totals() if model.explanations.has_density and not typical else None
            )
            spared = self.latent.spared() if model.removals and plain == CAUSES else None
            rates = _rates(model, self.stages, self.rows, typical, totals, spared, plain)
            self.found |= {TYPICAL * typical + own: values for own, values in rates.items()}
        return self.found[name]

    def _movement(self) -> np.ndarray:
        dispersal, at, row = (
            self.model.explanations.dispersal,
            self.model.parameters.at,
            self.rows[:, 0],
        )
        assert dispersal
        immigration = dispersal.packed.immigration * np.exp(row[:, at["immigration"]])
        return np.hstack([dispersal.rate(row[:, at["movement"]]), immigration])


def capacities(model: Model, rows: np.ndarray) -> np.ndarray:
    """(n, areas) the size at which a typical last year's growth is 1; NaN if there is none."""
    years, stages = len(model.frame.years), np.zeros((0, 2), dtype=np.int64)

    def grows(logs: np.ndarray) -> np.ndarray:
        totals = np.repeat(np.exp(logs)[..., None], years + 1, axis=2)
        return (
            _rates(model, stages, rows, True, totals, first_year=years - 1)["growth"][..., -1] > 1
        )

    low = np.tile(np.log(model.sizes) - _FARTHEST, (len(rows), 1))
    width = 2 * _FARTHEST
    stable = grows(low) & ~grows(low + width)
    for _ in range(_HALVINGS):
        width /= 2
        low += width * grows(low + width)
    return np.where(stable, np.exp(low + width / 2), np.nan)
