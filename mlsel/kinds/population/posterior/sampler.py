"""Draws of the exact density, from chains that move among the averaged fits."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.compiled.lanes import WIDTH
from mlsel.fitting.fits import column
from mlsel.fitting.protocol import Objective, Posterior, Sampler
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.quadratic import Quadratic
from mlsel.selection.survey import evenly
from mlsel.space.space import Space

from .chains import Draws, Schedule, Weighed, numerical_failures
from .expansion import Expansion, go_on
from .objectives import Drawn
from .stored import draws_of, table_of

_MOST_FITS = 400
_CHAIN = 125  # draws; with fewer, R-hat is too noisy to judge by
_ROUNDS = (
    Schedule(40, _CHAIN, thinning=2, acceptance=0.88, apart=True, brisk=True),
    Schedule(100, _CHAIN, thinning=6, acceptance=0.91),
    Schedule(200, _CHAIN, thinning=24, acceptance=0.95),
)


def batches_for(draws: int) -> int:
    return max(2, -(-draws // (_CHAIN * WIDTH)))


@dataclass(frozen=True, eq=False)
class AmongFits(Sampler):
    """A batch is WIDTH chains. Its first round starts from the pilot's draws."""

    expansion: Callable[[], Expansion]
    space: Space
    table: pa.Table  # the chosen models' stored fits
    shares: np.ndarray
    breaks: bool
    draws: int
    batches: int
    seed: int
    seconds: float
    rounds = len(_ROUNDS)

    def __getstate__(self) -> dict:
        """A worker makes the designs anew, which is quicker than to be sent them."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("fits", "weighed", "objective")
        }

    @cached_property
    def key(self) -> str:  # type: ignore[override]
        """Shares are rounded, since another processor may differ in their last digits."""
        chosen = (
            column(self.table, "model").tobytes() + np.log(self.shares + 1e-300).round(3).tobytes()
        )
        return hashlib.sha256(chosen + f"{self.breaks} {self.draws}".encode()).hexdigest()[:12]

    @cached_property
    def fits(self) -> Fits:
        marginal = self.expansion().marginal
        return Fits.of(
            marginal, self.space, self.table, self.shares, _MOST_FITS, breaks=self.breaks
        )

    @cached_property
    def objective(self) -> Objective:
        return Drawn(self.fits, self.fits.heaviest)

    @cached_property
    def weighed(self) -> Weighed:
        return Weighed.of(self.fits)

    @numerical_failures()
    def sample(self, batch: int, round_: int, earlier: pa.Table | None) -> pa.Table:
        expansion, rng = self.expansion(), np.random.default_rng([self.seed, 1 + batch, round_])
        model, quadratic, draws = expansion.model, expansion.marginal.quadratic, expansion.draws
        starts = draws[rng.choice(len(draws.step), WIDTH, replace=len(draws.step) < WIDTH)]
        if earlier:
            draws = draws_of(earlier, model.parameters)
            draws, starts = draws[evenly(len(earlier), 256)], draws[-WIDTH:]
            quadratic = Quadratic.over(expansion.density, draws.vectors)
        schedule = _ROUNDS[round_]._replace(draws=-(-self.draws // (self.batches * WIDTH)))
        made = go_on(quadratic, self.weighed, draws, schedule, rng, starts)
        return table_of(made, model.parameters)

    @numerical_failures()
    def briefly(self, starts: Posterior, round_: int) -> Posterior:
        expansion, rng = self.expansion(), np.random.default_rng([self.seed, 0, 1 + round_])
        some, schedule = evenly(len(starts.params), 256), _ROUNDS[round_]
        numbers = np.column_stack([starts.models, starts.positions])[some]
        steps = np.resize(expansion.draws.step, len(some))
        draws = Draws(starts.params[some], numbers, 0 * steps, steps)
        quadratic = expansion.marginal.quadratic
        if round_:
            quadratic = Quadratic.over(expansion.density, draws.vectors)
        schedule = schedule._replace(thinning=schedule.thinning // 2, apart=False, brisk=False)
        made = go_on(quadratic, self.weighed, draws, schedule, rng, draws[evenly(len(some), WIDTH)])
        return self.posterior([table_of(made, expansion.model.parameters)])

    def posterior(self, batches: Sequence[pa.Table]) -> Posterior:
        parameters = self.expansion().model.parameters
        by_batch = [draws_of(table, parameters) for table in batches]

        def by_chain(name: str) -> np.ndarray:
            values = [getattr(draws, name) for draws in by_batch]
            return np.concatenate([own[chain::WIDTH] for own in values for chain in range(WIDTH)])

        vectors, scales = by_chain("vectors"), parameters.scales
        watched = slice(scales["sds"].start, scales["correlation"].stop)
        return Posterior(
            objective=self.objective,
            params=vectors,
            chains=len(batches) * WIDTH,
            models=by_chain("numbers")[:, 0],
            positions=by_chain("numbers")[:, 1],
            divergent=float(by_chain("divergent").mean()),
            watched=pd.DataFrame(vectors[:, watched], columns=parameters.labels[watched]),
        )
