"""The pilot: the draws over which the quadratic is taken, and the points of the SDs among them.

The points are a sample of the pilot's posterior. With their importance weights, a sum over them
integrates any formula's likelihood over the SDs, the correlation and the heavy tails.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from mlsel.compiled.lanes import WIDTH
from mlsel.kinds.population.assemble.model import Model
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.search.fits import OUTSIDE, Fits
from mlsel.kinds.population.search.marginal import Marginal
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.search.pilot import pilot_space, reference_structure
from mlsel.kinds.population.search.quadratic import Quadratic
from mlsel.kinds.population.search.scores import Scores
from mlsel.selection.executor import Advance
from mlsel.space.space import Space

from .chains import Chains, Draws, Schedule, Weighed, numerical_failures
from .coordinates import typical
from .density import Density
from .first_guess import first_guess
from .stored import as_stored, draws_of, table_of

# From the first guess, the coordinates are fitted anew after each of these.
_APPROACH = (
    Schedule(0, 6, most_steps=8),
    Schedule(0, 8, most_steps=12),
    Schedule(0, 12, most_steps=20),
    Schedule(0, 20, most_steps=30),
)
# And then after each of these, while the chains' misfit is high.
_SETTLING = Schedule(30, 16, acceptance=0.88, most_steps=60)
_MOST_SETTLINGS, _FITTING = 3, 1.3
_PILOT = Schedule(warm_up=30, draws=32, thinning=2, acceptance=0.88, most_steps=60)
PILOT_STEPS = len(_APPROACH) + 4
_FIRST_LEVELS = 4  # of the search that only chooses the pilot's fits
_FIRST_STEP = 0.1
_SDS_APART = 3.0  # a ratio, either way
# At most; and the largest change of a value in the last. The steps shrink slowly, so several times
# that change is still to come.
_NEWTON_STEPS, _SETTLED = 30, 2e-4
Search = Callable[[Marginal, Space, float], Fits]  # with its weights to a power


@dataclass(frozen=True, eq=False)
class Expansion:
    data: CarcassCount
    density: Density
    draws: Draws  # the first are the points, a level at a time
    log_weights: np.ndarray  # (levels, WIDTH)
    rough: Quadratic | None = None  # whose information will do, if it only guides the next draws

    @property
    def model(self) -> Model:
        return self.density.model

    @cached_property
    def marginal(self) -> Marginal:
        points = self.draws.vectors[: self.log_weights.size].reshape(*self.log_weights.shape, -1)
        parameters, vectors = self.model.parameters, self.draws.vectors
        if self.rough:
            quadratic = self.rough.with_score_at(
                parameters.rows_of(vectors), parameters.sds_of(vectors)
            )
        else:
            quadratic = Quadratic.over(self.density, vectors)
        return Marginal(self.data, quadratic, points, self.log_weights)

    def to_store(self) -> pa.Table:
        weights = np.full(len(self.draws.step), np.nan)
        weights[: self.log_weights.size] = self.log_weights.ravel()
        return table_of(self.draws, self.model.parameters).append_column("log_weight", [weights])

    @classmethod
    def stored(cls, data: CarcassCount, density: Density, table: pa.Table) -> "Expansion":
        weights = table["log_weight"].to_numpy()
        draws = draws_of(table, density.model.parameters)
        return cls(data, density, draws, weights[~np.isnan(weights)].reshape(-1, WIDTH))

    @classmethod
    def over(
        cls,
        data: CarcassCount,
        density: Density,
        draws: Draws,
        of: Weighed,
        levels: int,
        rough: Quadratic | None = None,
    ) -> "Expansion":
        """Each point's weight is the inverse of the likelihood that drew it."""
        from scipy.special import logsumexp

        draws = as_stored(draws[_arranged(density.model, draws.vectors, levels)])
        even = cls(data, density, draws, np.zeros((levels, WIDTH)), rough)
        by_point = of.fits.on(even.marginal).by_point
        log_weights = -logsumexp(by_point + of.log_priors[:, None], axis=1)
        found = replace(even, log_weights=log_weights - logsumexp(log_weights))
        vars(found)["marginal"] = even.marginal.reweighted(found.log_weights)
        return found


def _arranged(model: Model, vectors: np.ndarray, levels: int) -> np.ndarray:
    """A level has draws of much the same local_sd, since its lanes must share one."""
    sds, points = model.parameters.sds_of(vectors), []
    local, year = (sds[:, model.parameters.sd_slot[name]] for name in ("local_sd", "year_sd"))
    for level in np.array_split(np.argsort(local, kind="stable"), levels):
        by_year = level[np.argsort(year[level], kind="stable")]
        own = by_year[((np.arange(WIDTH) + 0.5) * len(level) / WIDTH).astype(int)]
        points.append(np.roll(own, -np.argsort(local[own], kind="stable")[WIDTH // 2]))
    chosen = np.concatenate(points)
    return np.concatenate([chosen, np.setdiff1d(np.arange(len(vectors)), chosen)])


def _levels(model: Model, space: Space) -> int:
    """As many as the search can afford. One model has no weight to get right."""
    parameters = model.parameters
    if not parameters.scales["tails"].stop > parameters.n_effects:
        return 1
    work = space.n_fits * parameters.areas * parameters.shape[1] ** 2
    return 32 if space.n_fits > 1 and work < 3e7 else 8


def _with_sds_apart(model: Model, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(WIDTH, vector). Each chain first puts the variation down to other sources."""
    vectors, sds = np.tile(start, (WIDTH, 1)), model.parameters.scales["sds"]
    vectors[:, sds] *= _SDS_APART ** rng.uniform(-1, 1, vectors[:, sds].shape)
    return vectors


def _approach(
    data: CarcassCount, density: Density, space: Space, rng: np.random.Generator, advance: Advance
) -> tuple[Chains, Draws]:
    """From a steady population to the posterior of the fullest formula with no time or group."""
    start = first_guess(density, data.link)
    quadratic = Quadratic.over(density, start[None], rough=True, most=1)
    whole, unbroken = (
        np.zeros((1, len(data.areas)), dtype=np.int64),
        np.zeros((1, 0), dtype=np.int64),
    )
    scores = Scores(
        Marginal.at(data, quadratic, start), reference_structure(space), whole, unbroken
    )
    reference = Weighed(Fits.only(scores), np.zeros(1))
    draws = Draws(
        _with_sds_apart(density.model, start, rng),
        np.full((WIDTH, 2), OUTSIDE),
        np.zeros(WIDTH),
        np.full(WIDTH, _FIRST_STEP),
    )
    for schedule in _APPROACH:
        if schedule != _APPROACH[0]:
            quadratic = Quadratic.over(density, draws.vectors[-WIDTH:], rough=True, most=1)
        chains = Chains(quadratic, reference, draws, draws[-WIDTH:], rng, settled=False)
        chains.warm_up(schedule)
        draws = chains.sample(schedule, learning=1.0)[-schedule.draws // 2 * WIDTH :]
        advance(1)
    return chains, chains.without_stragglers(draws)


def _refitted(density: Density, chains: Chains, draws: Draws) -> Chains:
    """Chains that go on from these draws, in coordinates that are fitted to them."""
    quadratic = Quadratic.over(density, draws.vectors[-4 * WIDTH :], rough=True, most=WIDTH)
    return Chains(quadratic, chains.weighed, draws, draws[-WIDTH:], chains.rng)


def go_on(
    quadratic: Quadratic,
    of: Weighed,
    draws: Draws,
    schedule: Schedule,
    rng: np.random.Generator,
    starts: Draws | None = None,
) -> Draws:
    chains = Chains(quadratic, of, draws, draws[-WIDTH:] if starts is None else starts, rng)
    return chains.run(schedule)


@numerical_failures()
def expand(
    data: CarcassCount, density: Density, space: Space, search: Search, advance: Advance
) -> Expansion:
    """It advances by fewer than PILOT_STEPS."""
    model = density.model
    rng, levels = np.random.default_rng([model.process.seed, 0]), _levels(model, space)
    chains, draws = _approach(data, density, space, rng, advance)
    alone = space.n_fits == 1 and space.structure(0) == reference_structure(space)
    alone, reference = alone and not model.process.is_off, chains.weighed
    for number in range(_MOST_SETTLINGS):
        # The first search needs draws that have the posterior's spread.
        if chains.misfit > _FITTING or not (number or alone):
            draws = (chains := _refitted(density, chains, draws)).run(_SETTLING)
    advance(1)
    if alone:
        draws = _refitted(density, chains, draws).run(_PILOT)
        return Expansion.over(data, density, draws, reference, levels)
    first = Expansion.over(
        data, density, draws, reference, min(levels, _FIRST_LEVELS), chains.quadratic
    )
    few = pilot_space(first.marginal, space)
    advance(1)
    if model.process.is_off:
        return _at_the_peak(first, few, search)
    # Flatter weights keep points for the answers that are less likely.
    pilot = Weighed.of(search(first.marginal, few, 0.5))
    draws = go_on(first.marginal.quadratic, pilot, draws, _PILOT, rng)
    advance(1)
    return Expansion.over(data, density, draws, pilot, levels)


def stand_in(data: CarcassCount, density: Density, space: Space) -> Marginal:
    """As large as the pilot's, of a quadratic that has seen no data."""
    parameters, levels = density.model.parameters, _levels(density.model, space)
    areas, size = parameters.areas, 1 + parameters.shape[1]
    matrix, links = np.tile(np.eye(size), (areas, 1, 1)), np.zeros((areas, 0, size))
    middle = parameters.vector_of(np.zeros(parameters.shape))
    one = Marginal.at(data, Quadratic(density, matrix, links), middle)
    every = replace(one, points=one.points.repeat(levels, axis=0))
    vars(every)["levels"] = one.levels * levels
    return every


def _at_the_peak(first: Expansion, space: Space, search: Search) -> Expansion:
    """With no random effect, the quadratic is taken where the paper's model would be fitted."""
    data, density, parameters = first.data, first.density, first.model.parameters
    vector, marginal = typical(parameters, first.draws.vectors), first.marginal
    for _ in range(_NEWTON_STEPS):
        fits = search(marginal, space, 1.0)
        best, sds = Mixture.of_one(fits.heaviest).mean, parameters.sds_of(vector)
        before, vector = vector, parameters.vector_of(Mixture.of(fits).mean, like=vector)
        noise = data.counts.noise(density.trajectory(best, sds)) if data.counts else {}
        for place, name in enumerate(parameters.fitted_sds, parameters.scales["sds"].start):
            vector[place] = max(noise.get(name, vector[place]), 1e-3)
        marginal = Marginal.at(data, Quadratic.over(density, vector[None]), vector)
        if np.abs(vector - before).max() < _SETTLED:
            break
    draws = as_stored(replace(first.draws[:WIDTH], vectors=marginal.points[0]))
    return Expansion(data, density, draws, marginal.log_weights)
