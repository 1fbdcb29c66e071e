"""Maximise many likelihoods at once, and measure their curvature."""

from dataclasses import dataclass

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros

from .protocol import Objective
from .quasi_newton import Ascents, Tasks, advance, maximise_compiled

_HESSIAN_STEP = 1e-5  # on the link scale


@dataclass(frozen=True)
class Tolerance:
    gain: float
    slope: float


USUAL = Tolerance(gain=1e-6, slope=1e-2)
STRICT = Tolerance(gain=1e-10, slope=1e-5)


@dataclass(frozen=True)
class Optima:
    """Where each climb ended. The log-likelihood is -inf if its start was impossible."""

    params: np.ndarray
    loglik: np.ndarray
    gradient: np.ndarray  # in the orthonormal basis
    converged: np.ndarray
    evaluations: np.ndarray


def _padded(array: np.ndarray) -> np.ndarray:
    padded = aligned_zeros(*array.shape[:-1], -(-array.shape[-1] // WIDTH) * WIDTH)
    padded[..., : array.shape[-1]] = array
    return padded


def maximise(
    objective: Objective,
    which: np.ndarray,
    starts: np.ndarray,
    inverse_curvature: np.ndarray,
    guess: np.ndarray | None = None,
    tolerance: Tolerance = USUAL,
    most_evaluations: int | None = None,
    bases: np.ndarray | None = None,
    peaks: tuple[np.ndarray, np.ndarray] | None = None,
) -> Optima:
    """Climb from each start, with ``inverse_curvature[guess]`` as the first inverse Hessian.

    ``bases``, one for each start, confine the climbs to their own directions. ``peaks`` are the
    parameters and log-likelihood of a known optimum for each: a climb bound for it stops short.
    """
    design, bases = (
        (objective.design[which], objective.basis)
        if bases is None
        else (np.arange(len(bases)), bases)
    )
    count, width = starts.shape
    params = _padded(starts)
    tasks = Tasks(
        model=np.array(which, dtype=np.int64),
        design=np.array(design, dtype=np.int64),
        guess=np.array(np.zeros(count) if guess is None else guess, dtype=np.int64),
        basis=_padded(bases),
        basis_transposed=_padded(bases.transpose(0, 2, 1)),
        inverse_curvature=_padded(inverse_curvature),
        params=params,
        loglik=np.full(count, -np.inf),
        gradient=aligned_zeros(*params.shape),
        evaluations=np.zeros(count, dtype=np.int64),
        converged=np.zeros(count, dtype=bool),
        peak=_padded(peaks[0]) if peaks else params,
        peak_loglik=peaks[1] if peaks else np.full(count, -np.inf),
        most_evaluations=most_evaluations or 1000 + 20 * width,
        gain_tolerance=tolerance.gain,
        slope_tolerance=tolerance.slope,
        longest_step=1.0,
    )
    lanes = _ascents(width, params.shape[1])
    if count and objective.compiled is not None:
        maximise_compiled(objective.compiled, tasks, lanes)
    elif count:
        while advance(tasks, lanes):
            busy = lanes.task >= 0
            with np.errstate(all="ignore"):
                found = objective.evaluate(lanes.model[busy], lanes.trial[busy, :width])
            lanes.trial_loglik[busy], lanes.trial_gradient[busy, :width] = found
    return Optima(
        params[:, :width],
        tasks.loglik,
        tasks.gradient[:, :width],
        tasks.converged,
        tasks.evaluations,
    )


def _ascents(width: int, padded: int) -> Ascents:
    task, model, tries = np.zeros((3, WIDTH), dtype=np.int64)
    trial, trial_gradient, direction, move = aligned_zeros(4, WIDTH, padded)
    trial_loglik, length, too_long = np.zeros((3, WIDTH))
    return Ascents(
        taken=np.zeros(1, dtype=np.int64),
        task=task,
        model=model,
        trial=trial,
        trial_loglik=trial_loglik,
        trial_gradient=trial_gradient,
        inverse=aligned_zeros(WIDTH, width, padded),
        direction=direction,
        move=move,
        length=length,
        too_long=too_long,
        tries=tries,
        restarted=np.zeros(WIDTH, dtype=bool),
        scratch=aligned_zeros(3, padded),
    )


def evaluate(objective: Objective, which: np.ndarray, params: np.ndarray) -> Optima:
    """The log-likelihood and its exact gradient at each point."""
    return maximise(
        objective, which, params, np.zeros((1, *objective.basis.shape[1:])), most_evaluations=1
    )


def information(
    objective: Objective, which: np.ndarray, params: np.ndarray, central: bool = True
) -> np.ndarray:
    """Minus the observed Hessian (m, P, P) in the orthonormal basis, by differences of gradients.

    NaN where a neighbouring point is impossible. The rows of aliased columns are 0.
    """
    count, width = params.shape
    length = _HESSIAN_STEP / objective.steepness(params)[:, None, None]
    steps = length * objective.basis[objective.design[which]].transpose(0, 2, 1)
    behind = -steps if central else np.zeros((count, 1, width))
    points = params[:, None] + np.concatenate([steps, behind], axis=1)
    moves = steps.any(axis=2)  # an aliased or padded column needs no evaluation
    needed = np.hstack([moves, moves if central else np.ones((count, 1), dtype=bool)])
    found = evaluate(objective, np.repeat(which, needed.sum(axis=1)), points[needed])
    slopes = np.zeros(points.shape)
    slopes[needed] = np.where(np.isfinite(found.loglik)[:, None], found.gradient, np.nan)
    change = (slopes[:, width:] - slopes[:, :width]) * moves[..., None] / (length * (1 + central))
    return (change + change.transpose(0, 2, 1)) / 2


def inverse_curvature(curvature: np.ndarray, least: float) -> np.ndarray:
    """A positive definite inverse, even at a saddle or on a plateau."""
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
    return (vectors / np.maximum(np.abs(values), least)[:, None, :]) @ vectors.transpose(0, 2, 1)
