"""WIDTH chains that go on from earlier draws: their warm-up, and their own draws."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlsel.compiled.lanes import WIDTH, lanes
from mlsel.compiled.replay import Replay
from mlsel.errors import MlselError
from mlsel.inference.convergence import rhat_and_ess
from mlsel.kinds.population.model.parameters import NONE
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.quadratic import Quadratic
from mlsel.selection.survey import evenly

from .coordinates import Coordinates
from .hamiltonian import DIVERGENT, Iterations, State, Target, run_chains
from .metric import Metric

_AT_ONCE = 10  # iterations, between which the length of a trajectory adapts
_JUMPS = 3  # in an iteration
_BEHIND = 5.0  # SDs of the log density
_APART = 2.0  # times the posterior's spread
_MOST_STEPS = 200
_WATCHED = 50
_MIXED = 0.2  # effective draws, as a share of all; with 0.16, R-hat is expected to reach its limit
_TIME = 2.0  # the mean length of a trajectory, in SDs of the slowest coordinate


@contextmanager
def numerical_failures() -> Iterator[None]:
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise MlselError(
            f"The state-space model could not be computed for these data ({error}). Most likely "
            "the tables and the given rates cannot all be right. Compare them with what `mlsel "
            "check` says of each, or try another `seed` under [process]."
        ) from error


@dataclass(frozen=True)
class Draws:
    """In order of draw, and then of chain."""

    vectors: np.ndarray  # (n, vector)
    numbers: np.ndarray  # (n, 2) each one's model and break position
    divergent: np.ndarray  # (n,) the share of its trajectories that diverged
    step: np.ndarray  # (n,) the size of a leapfrog step

    def __getitem__(self, some: slice | np.ndarray) -> "Draws":
        return Draws(self.vectors[some], self.numbers[some], self.divergent[some], self.step[some])

    @classmethod
    def joined(cls, parts: Sequence["Draws"]) -> "Draws":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def thinned(self, by: int) -> "Draws":
        """Each chain keeps the last of every few."""
        kept = self[np.arange(len(self.step)) // WIDTH % by == by - 1]
        return replace(kept, divergent=self.divergent.reshape(-1, by, WIDTH).mean(axis=1).ravel())


class Schedule(NamedTuple):
    warm_up: int  # iterations
    draws: int  # of each chain
    thinning: int = 1
    acceptance: float = 0.8
    most_steps: int = _MOST_STEPS
    apart: bool = False  # whether the chains start apart, so that R-hat can see another mode
    brisk: bool = False  # whether half the thinning will do, for chains that mix well


class Weighed(NamedTuple):
    """Fits, each with the log of its prior in the target."""

    fits: Fits
    log_priors: np.ndarray

    @classmethod
    def of(cls, fits: Fits) -> "Weighed":
        """Were the quadratic exact, these priors would give each fit its weight.

        So the chains follow the criterion, and correct only the quadratic's part in it.
        """
        from scipy.special import logsumexp

        return cls(fits, np.log(fits.weights) - logsumexp(fits.by_point, axis=(0, 2)))


class Chains:
    def __init__(
        self,
        quadratic: Quadratic,
        weighed: Weighed,
        earlier: Draws,
        starts: Draws,
        rng: np.random.Generator,
        settled: bool = True,
    ) -> None:
        """Its coordinates are fitted to the ``earlier`` draws, and it goes on from ``starts``."""
        self.quadratic, self.weighed, self.rng = quadratic, weighed, rng
        self.fits = fits = weighed.fits
        vectors = np.vstack([earlier.vectors, starts.vectors])
        replay = Replay.of(quadratic.density.of_vectors)
        coordinates = Coordinates(quadratic, replay, vectors, fits, settled)
        # Light fits are proposed more than they weigh, in case the quadratic does them wrong.
        self.proposals = 0.7 * fits.weights + 0.3 / len(fits.weights)
        formulas = coordinates.formulas(weighed.log_priors - np.log(self.proposals))
        self.target = Target(replay, coordinates.effects, formulas)
        self.single = self.target.in_single()

        q = np.array([coordinates.of_effects(vector) for vector in starts.vectors])
        n, size = q.shape[1], q.shape[1] + formulas.width.max()
        self.state = state = State(
            fit=np.zeros((2, WIDTH), dtype=np.int64),
            q=lanes(2, size),
            gradient=lanes(2, size),
            density=lanes(2) - np.inf,
            values=lanes(vectors.shape[1]),
            taken=lanes(1),
            log_step=np.log(starts.step)[None],
            stride=np.ones(size),
            axes=np.zeros((0, size)),
            stretch=np.zeros(0),
            along=lanes(0),
            precise=np.zeros(1, dtype=bool),
        )
        state.q[:, :n], state.q[:, n:] = q.T, rng.standard_normal((size - n, WIDTH))
        for lane, (vector, numbers) in enumerate(zip(starts.vectors, starts.numbers, strict=True)):
            same = (fits.numbers == numbers).all(axis=1)
            fit = int(same.argmax() if same.any() else rng.choice(len(same), p=fits.weights))
            state.fit[:, lane] = fit
            if same.any():
                state.q[:, n : n + formulas.width[fit], lane] = coordinates.of_formula(fit, vector)
        self.time, self.metric = _TIME, Metric(state.stride, state.axes, state.stretch)

    @property
    def misfit(self) -> float:
        """The effects' mean square in its coordinates, which is 1 if those suit the target."""
        q = self.state.q[0, : len(self.target.effects.sd)]
        return float(np.vdot(q, q) / max(q.size, 1))

    def without_stragglers(self, draws: Draws) -> Draws:
        """Its last draws, in which a chain that is far below the others gives way to one of them.

        In n coordinates that are standard normal, the log density has an SD of the root of n / 2.
        """
        density, chains = self.state.density[0], np.arange(WIDTH)
        behind = density < np.median(density) - _BEHIND * np.sqrt(len(self.state.stride) / 2)
        chains[behind] = self.rng.permutation(chains[~behind])[: behind.sum()]
        return draws[np.arange(len(draws.step)).reshape(-1, WIDTH)[:, chains].ravel()]

    def iterate(self, count: int, schedule: Schedule, learning: float = 0.0) -> Iterations:
        rng, state, jumps = self.rng, self.state, min(_JUMPS, len(self.proposals) - 1)
        steps = self.time * rng.uniform(0.5, 1.5, count) / np.exp(np.median(state.log_step))
        # A short step now and then lets a chain out of a narrow place.
        jitter = np.where(
            rng.random((count, WIDTH)) < 0.05, 0.3, rng.uniform(0.8, 1.2, (count, WIDTH))
        )
        found = Iterations(
            momentum=self.metric.scaled(rng.standard_normal((count, *state.q.shape[1:])), 1),
            jump=rng.choice(len(self.proposals), (count, jumps, WIDTH), p=self.proposals),
            uniform=-rng.standard_exponential((count, jumps + 1, WIDTH)),
            jitter=jitter,
            steps=np.ceil(steps).clip(1, schedule.most_steps).astype(np.int64),
            learning=learning,
            target=schedule.acceptance,
            error=lanes(count),
            fit=np.zeros((count, WIDTH), dtype=np.int64),
            values=np.empty((count, *state.values.shape)),
            q=np.empty((count, *state.q.shape[1:])),
            gradient=np.empty((count, *state.q.shape[1:])),
        )
        run_chains(self.target, self.single, state, found)
        return found

    def _find_footing(self, schedule: Schedule) -> None:
        """A start that has no density under its new fit takes another chain's, or moves inwards."""
        for _ in range(20):
            self.iterate(0, schedule)
            if (sound := np.isfinite(self.state.density[0])).all():
                return
            for array in (self.state.q, self.state.fit):
                array[..., ~sound] = array[..., [sound.argmax()]]
            self.state.q[..., ~sound] *= 1 if sound.any() else 0.5
        raise FloatingPointError("no start has a density")

    def _spread_out(self) -> None:
        """The SDs and coefficients start wider than their posterior, and the effects follow."""
        q = self.state.q[:, len(self.target.effects.sd) :]
        q[:] = _APART * self.rng.standard_normal(q.shape[1:])

    def _adapt(self, *seen: np.ndarray) -> None:
        """To q and its gradient, each (iterations, coordinates, WIDTH)."""
        q, gradient = (own.mT.reshape(-1, own.shape[1]) for own in seen)
        self.metric = stride, axes, multiples = Metric.of(q, gradient)
        self.state = self.state._replace(
            stride=stride, axes=axes, stretch=multiples**2 - 1, along=lanes(len(axes))
        )
        # Of thousands of effects, the very slowest only seems so.
        slowness, effects = self.metric.scaled(q / stride, 1).std(axis=0), self.target.effects
        scales = slowness[effects.sd_place[effects.sd_place != NONE]]
        self.time = _TIME * min(max(1, np.quantile(slowness, 0.997), *scales), 5)

    def warm_up(self, schedule: Schedule) -> None:
        if schedule.apart:
            self._spread_out()
        self._find_footing(schedule)
        rounds, seen, steps = -(-schedule.warm_up // _AT_ONCE), [], []
        for number in range(rounds):
            found = self.iterate(_AT_ONCE, schedule, learning=max(0.6 / (1 + number), 0.1))
            seen.append([found.q, found.gradient])
            steps.append(self.state.log_step.copy())
            if 0 < number < rounds - 1:
                self._adapt(*np.concatenate(seen[len(seen) // 3 :], axis=1))
        if rounds:
            self.state.log_step[:] = np.median(steps[rounds // 2 :])

    def sample(self, schedule: Schedule, learning: float = 0.0) -> Draws:
        """With ``learning``, the steps still adapt, and the draws are only a guide."""
        thinning, parts = schedule.thinning, []
        at_once = max(1, _AT_ONCE // thinning)
        for first in range(0, schedule.draws, at_once):
            count = min(at_once, schedule.draws - first) * thinning
            found = self.iterate(count, schedule, learning)
            every = Draws(
                found.values.mT.reshape(count * WIDTH, -1),
                self.fits.numbers[found.fit.ravel()],
                (found.error >= DIVERGENT).ravel(),
                np.tile(np.exp(self.state.log_step[0]), count),
            )
            parts.append(every.thinned(thinning))
        return Draws.joined(parts)

    def run(self, schedule: Schedule) -> Draws:
        self.warm_up(schedule)
        if not schedule.brisk:
            return self.sample(schedule)
        brisk = schedule._replace(thinning=schedule.thinning // 2)
        draws = self.sample(brisk)
        return draws if self._mixed(draws) else Draws.joined([draws, self.sample(brisk)]).thinned(2)

    def _mixed(self, draws: Draws) -> bool:
        """By a sample of the effects, and of the scales and the formula, which are slower."""
        effects, size = self.target.effects, draws.vectors.shape[1]
        first = len(effects.sd) + len(effects.spread)
        scales = len(effects.sd) + np.arange(min(len(effects.spread), _WATCHED))
        formula = np.arange(first, size).reshape(self.fits.marginal.parameters.areas, -1)[-1]
        watched = draws.vectors[
            :, np.r_[evenly(first, _WATCHED), scales, formula[evenly(len(formula), _WATCHED)]]
        ]
        sizes = rhat_and_ess(watched.reshape(-1, WIDTH, watched.shape[1]).T)[1]
        return bool(not draws.divergent.any() and np.nanmin(sizes) > _MIXED * len(watched))
