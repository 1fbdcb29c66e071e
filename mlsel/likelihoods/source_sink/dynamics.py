"""Eqs. A.2 and A.3, and their adjoint. Animals are (m, T + 1, 2, 2, A): source or sink, then sex.

The appendix's formula for the immigrants is garbled. As its text says, they are as many as hold
the sink at its size. They are negative in a year when the sink has a surplus.
"""

from dataclasses import dataclass

import numpy as np

from mlsel.demography.two_sex import LifeCycle

from .models import SINK, SOURCE


@dataclass(frozen=True)
class Dynamics:
    life: LifeCycle  # a birth pulse
    movers: np.ndarray  # (2, A) each class's share of the immigrants

    def project(self, start: np.ndarray, survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The animals and the immigrants (m, T), from survival (m, T, 2, 2, A)."""
        count, years = survival.shape[:2]
        alive, immigrants = np.empty((count, years + 1, *start.shape[1:])), np.empty((count, years))
        alive[:, 0], held = start, start[:, SINK].sum(axis=(1, 2))
        moves = np.stack([-self.movers, self.movers])
        for year in range(years):
            stayers = self.life.step(alive[:, year], survival[:, year])
            immigrants[:, year] = held - stayers[:, SINK].sum(axis=(1, 2))
            alive[:, year + 1] = stayers + immigrants[:, year, None, None, None] * moves
        return alive, immigrants

    def slopes(
        self, alive: np.ndarray, survival: np.ndarray, by_alive: np.ndarray, by_deaths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A function's slopes in the start and in survival.

        From its slopes in both populations' animals (m, T + 1, 2, A) and deaths (m, T, 2, A).
        """
        by_survivors = np.repeat(-by_deaths[:, :, None], 2, axis=2)
        by_survivors[..., -1] *= self.life.open_last
        direct = by_alive[:, :-1, None] + by_deaths[:, :, None]
        later = np.repeat(by_alive[:, -1, None], 2, axis=1)
        by_held = np.zeros((len(alive), 1, 1))
        for year in reversed(range(survival.shape[1])):
            by_immigrants = ((later[:, SINK] - later[:, SOURCE]) * self.movers).sum(
                axis=(1, 2), keepdims=True
            )
            by_held += by_immigrants
            later[:, SINK] -= by_immigrants
            own = by_survivors[:, year]
            own[..., :-1] += later[..., 1:]
            own[..., -1] += later[..., -1] * self.life.open_last
            own[:, :, 0] += (later[:, :, 0, :1] + later[:, :, 1, :1]) * (self.life.late / 2)
            later = direct[:, year] + own * survival[:, year]
        later[:, SINK] += by_held
        return later, by_survivors * alive[:, :-1]
