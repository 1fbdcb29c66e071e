"""A fitted model, and the variance of any function of its parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.fitting.batch import rebuild
from mlsel.fitting.covariance import Curvature, curvatures
from mlsel.fitting.fits import rows_of
from mlsel.fitting.optimiser import information, inverse_curvature, maximise
from mlsel.fitting.protocol import Likelihood, Objective, Root, Scale
from mlsel.formulas.links import EDGE
from mlsel.formulas.structure import Structure
from mlsel.selection.candidates import Candidates
from mlsel.selection.criteria import akaike_weights

from .intervals import TRANSFORMS
from .labels import Alignment, alignments, arranged

Function = Callable[["FittedModel", np.ndarray], Mapping[str, np.ndarray]]  # as its estimates

_STEP = 1e-6  # in standard errors
_STEPS_AT_ONCE, _NUMBERS_AT_ONCE = 128, 200_000
_APART = 15  # the best models, which stay out of a blend where their own intervals are needed
_FLAT_STEP = 1e-3  # on the link scale
_MOVED = 1e-2  # of that step
_NUDGE = 1e-6  # of an undetermined value, to see what rests on it
_SAME_FIT = 1e-2  # of the log-likelihood
_LEAST_POSITION = 2e-3  # break years with less of a model's likelihood than this are passed over


@dataclass(frozen=True)
class FittedModel:
    rank: int  # its row among the chosen models; of a blend, the first
    structure: Structure
    objective: Objective
    which: int
    params: np.ndarray
    curvature: Curvature
    alignment: Alignment
    # Its fits at other break years: the weights, and the parameters on their own objective.
    others: tuple[np.ndarray, Objective, np.ndarray] | None = None
    share: float = 1.0  # of the averaged weight
    scales: Mapping[str, Scale] = field(default_factory=dict)  # of its likelihood's quantities
    narrower: Mapping[str, Root] = field(default_factory=dict)  # as a Blend's
    nudged: "FittedModel | None" = None  # if given, that model's undetermined values are moved

    def estimates(self, params: np.ndarray) -> Mapping[str, np.ndarray]:
        """For m sets of parameters, each quantity as (m, the pool's rows)."""
        found = self.objective.estimates(self.which, params)
        return self.alignment(_Nudged(found, self.nudged) if self.nudged else found)

    @cached_property
    def _blanks(self) -> dict[str, np.ndarray]:
        return {}

    def blank(self, name: str, unmeasured: np.ndarray | None = None) -> np.ndarray:
        """A quantity's undetermined rows, in its own run's order.

        Those whose variance is ``unmeasured`` are found anew, unless they are given.
        """
        if name not in self._blanks:
            if unmeasured is None:
                own = replace(self, alignment=Alignment())
                if not self.objective.vaguest:  # only the flat directions can tell
                    own = replace(
                        own, curvature=replace(own.curvature, root=own.curvature.root[:, :0])
                    )
                found = own._moments(FittedModel.estimates, {name: self.scales[name]}, 1.0)
                unmeasured = np.isnan(found[name][1])
            self._blanks[name] = unmeasured | self.objective.undetermined(
                self.which, self.params, name, self.blank
            )
        return self._blanks[name]

    def _step_sizes(self, name: str) -> np.ndarray | float:
        sizes = self.objective.step_sizes(name)
        return (
            arranged(sizes, self.alignment.places.get(name), 1)
            if isinstance(sizes, np.ndarray)
            else sizes
        )

    def delta_method(
        self, function: Function, scales: Mapping[str, Scale], c_hat: float = 1.0
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each quantity's values and variances. An undetermined value's variance is NaN."""
        found = self._moments(function, scales, c_hat)
        if function == FittedModel.estimates:
            places = self.alignment.places
            for name in filter(found.__contains__, self.scales):  # each follows what it rests on
                variance = found[name][1]
                blank = self.blank(name, None if places else np.isnan(variance))
                variance[arranged(blank, places.get(name), 0).astype(bool)] = np.nan
        elif self.scales:
            for name, resting in self.resting_on_blanks(function, list(found)).items():
                found[name][1][resting] = np.nan
        if self.others:
            weights, objective, params = self.others
            for which, weight in enumerate(weights):
                other = replace(self, objective=objective, which=which)
                moved_to = function(other, params[which : which + 1])
                for name, (value, variance) in found.items():
                    variance += weight * (moved_to[name][0] - value) ** 2
        return found

    def resting_on_blanks(self, function: Function, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Which of a function's values would move with an undetermined one."""
        plain, nudged = (
            function(model, self.params[None]) for model in (self, replace(self, nudged=self))
        )
        return {
            name: np.abs(nudged[name][0] - plain[name][0])
            > _MOVED * _NUDGE * np.minimum(np.abs(plain[name][0]), 1)
            for name in names
        }

    def _moments(
        self, function: Function, scales: Mapping[str, Scale], c_hat: float
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A variance is NaN where a flat direction, an edge or sheer size makes it meaningless."""
        narrower = self.narrower if function == FittedModel.estimates else {}
        roots = {
            name: narrower[name]() if name in narrower else self.curvature.root for name in scales
        }
        found: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for root in {id(root): root for root in roots.values()}.values():
            own = {name: scale for name, scale in scales.items() if roots[name] is root}
            found |= self._moments_by(root, function, own, c_hat)
        return {name: found[name] for name in scales if name in found}

    def _moments_by(
        self, root: np.ndarray, function: Function, scales: Mapping[str, Scale], c_hat: float
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        # A blend may have very many parameters, and then has several times as many rates.
        at_once = int(np.clip(_NUMBERS_AT_ONCE // len(self.params), 8, _STEPS_AT_ONCE))
        flat = np.hstack([self.curvature.flat, self.objective.unseen(self.which)])
        first = root[:, :at_once]
        steps = np.vstack([np.zeros(len(self.params)), _STEP * first.T, _FLAT_STEP * flat.T])
        found, levels, moved = {}, {}, function(self, self.params + steps)
        names = [name for name in scales if name in moved]
        for name in names:
            (value,), curved, levels[name] = np.split(moved[name], [1, 1 + first.shape[1]])
            found[name] = value, ((curved - value) ** 2).sum(axis=0)
        for start in range(at_once, root.shape[1], at_once):
            # A value is worked out beside its steps, so that an iteration rounds them alike.
            steps = np.vstack([steps[:1], _STEP * root[:, start : start + at_once].T])
            moved = function(self, self.params + steps)
            for name in names:
                found[name][1][:] += ((moved[name][1:] - moved[name][0]) ** 2).sum(axis=0)
        for name, (value, variance) in found.items():
            variance *= c_hat / _STEP**2
            transform, level = TRANSFORMS[scales[name]], levels[name]
            if len(level):
                change = transform.apply(value, np.abs(level - value).max(axis=0))[1]
                at_edge = (np.minimum(value, 1 - value) < EDGE) & (scales[name] == "logit")
                variance[(change > _MOVED * _FLAT_STEP * self._step_sizes(name)) | at_edge] = np.nan
            if vaguest := self.objective.vaguest.get(name):
                variance[transform.apply(value, np.sqrt(variance))[1] > vaguest] = np.nan
        return found


@dataclass(frozen=True)
class _Nudged(Mapping[str, np.ndarray]):
    """Estimates with each undetermined value moved a little, and by a step of its own.

    At the edge of its range a rate has no slope, so only this shows what rests on it.
    """

    estimates: Mapping[str, np.ndarray]
    model: FittedModel

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.estimates[name]
        if name not in self.model.scales or not (blank := self.model.blank(name)).any():
            return values
        steps = _NUDGE * blank * np.random.default_rng(0).uniform(1, 100, len(blank))
        return values + steps * np.where(values < 0.5, 1, -values)


def scales_of(likelihood: Likelihood) -> dict[str, Scale]:
    return {name: own.scale for name, own in likelihood.quantities().items()}


def fitted_models(
    pool: Sequence[Candidates], chosen: pd.DataFrame, vary_breaks: bool, c_hat: float = 1.0
) -> Iterator[FittedModel]:
    """The chosen models with their covariances, computed from the stored fits; in no set order."""
    for number, (run, alignment) in enumerate(zip(pool, alignments(pool), strict=True)):
        ranks, shares = np.flatnonzero(chosen["run"] == number), shares_of(chosen)
        ranks = ranks[np.argsort(chosen["model"].to_numpy()[ranks])]
        models = chosen["model"].to_numpy()[ranks]
        fits, scales = run.fits.take(models), scales_of(run.likelihood)
        for part in rebuild(run.likelihood, run.space, fits):
            positions = run.space.timeline.positions(part.structure.dating)
            profiles = rows_of(fits.take(part.rows), "profile", len(positions))
            found = curvatures(part.objective, np.arange(len(part.rows)), part.params)
            for which, (row, params, curvature) in enumerate(
                zip(part.rows, part.params, found, strict=True)
            ):
                if abs(curvature.loglik - fits["loglik"][row].as_py()) > _SAME_FIT:
                    raise InputError(
                        f"The stored parameters of {part.structure.formula} do not give their "
                        "stored likelihood, as happens once a format 1 folder is resumed with its "
                        "keys in another order. Run the study in a new folder."
                    )
                others = None
                weights = akaike_weights(-2 * profiles[which] / c_hat)
                weights[np.nanargmax(profiles[which])] = 0
                if vary_breaks and (likely := weights > _LEAST_POSITION).any():
                    groupings = run.space.codes(np.full(likely.sum(), models[row]))
                    objective = run.likelihood.objective(
                        part.structure, groupings, positions[likely]
                    )
                    others = (
                        weights[likely],
                        objective,
                        _refit(objective, params, profiles[which][likely]),
                    )
                yield FittedModel(
                    int(ranks[row]),
                    part.structure,
                    part.objective,
                    which,
                    params,
                    curvature,
                    alignment,
                    others,
                    shares[ranks[row]],
                    scales,
                )


def shares_of(chosen: pd.DataFrame) -> np.ndarray:
    shares = chosen["share"].to_numpy() if "share" in chosen else np.ones(len(chosen))
    return shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))


def blended_models(
    run: Candidates,
    chosen: pd.DataFrame,
    vary_breaks: bool,
    c_hat: float,
    jointly: bool,
    apart: bool,
) -> Iterator[FittedModel]:
    """The chosen models of a likelihood that blends them; with ``apart``, all but the best few."""
    assert run.likelihood.averager
    models, shares = chosen["model"].to_numpy(), shares_of(chosen)
    scales = scales_of(run.likelihood)
    for ranks in np.split(np.arange(len(chosen)), range(1, min(len(chosen), 1 + _APART * apart))):
        rows = ranks[np.argsort(models[ranks])]
        fits, share = run.fits.take(models[rows]), shares[rows].sum()
        blend = run.likelihood.averager.blend(
            run.space, fits, shares[rows] / share, c_hat, vary_breaks, jointly
        )
        structure = run.space.structure(int(run.space.structure_of(models[ranks[0]])))
        curvature = Curvature(blend.root, blend.root[:, :0], is_peak=True)
        yield FittedModel(
            int(ranks[0]),
            structure,
            blend.objective,
            0,
            blend.params,
            curvature,
            Alignment(),
            share=share,
            scales=scales,
            narrower=blend.narrower,
        )


def _refit(objective: Objective, params: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Only the best position's parameters are stored; the others are a short climb from them."""
    which = np.arange(len(stored))
    starts = np.tile(params[: len(objective.names)], (len(which), 1))
    guess = inverse_curvature(information(objective, which[:1], starts[:1], central=False), 1.0)
    near = maximise(objective, which, starts, guess)
    if (near.loglik > stored - 0.01).all():
        return near.params
    far = maximise(objective, which, np.tile(objective.start(), (len(which), 1)), guess)
    return np.where((far.loglik > near.loglik)[:, None], far.params, near.params)
