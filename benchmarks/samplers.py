"""Why the sampler and its diagnostics are mlsel's own: both beside the best libraries.

    python -m benchmarks.samplers

nutpie runs NUTS on the same compiled density, in the same preconditioned coordinates, for one
formula. A library calls for one chain at a time, and so uses one of the eight lanes.
"""

import time

import numpy as np
from arviz_stats.base import array_stats
from nutpie import sample
from nutpie.compiled_pyfunc import from_pyfunc

from mlsel.compiled.lanes import WIDTH
from mlsel.inference.convergence import rhat_and_ess
from mlsel.inference.sampling import sampler_of
from mlsel.kinds.population.posterior.chains import Chains, Schedule, Weighed
from mlsel.kinds.population.posterior.hamiltonian import run_chains
from mlsel.kinds.registry import read_study
from mlsel.selection.executor import one_thread
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan

from .common import show, show_machine, timed
from .worlds import DEER, World, simulate

_SCHEDULE = Schedule(40, 0)


def main() -> None:
    show_machine()
    keys = simulate(World(DEER, (500,) * 4, 20, year_sd=0.2, local_sd=0.15), 2026)[0]
    with one_thread():
        plan = Plan.of(read_study(keys | {"survival": {"always": "(age >= 1) + sex"}}))
        pilot, fits = plan.likelihood.pilot, sampler_of(select(plan, multimodal=False)).fits
        rng = np.random.default_rng(0)
        chains = Chains(
            pilot.marginal.quadratic, Weighed.of(fits), pilot.draws, pilot.draws[:WIDTH], rng
        )
        began = time.perf_counter()
        chains.warm_up(_SCHEDULE)
        ours = chains.iterate(500, _SCHEDULE).q.transpose(1, 2, 0)
        seconds, state, nothing = (
            time.perf_counter() - began,
            chains.state,
            chains.iterate(0, _SCHEDULE),
        )

        def density(q: np.ndarray) -> tuple[float, np.ndarray]:
            state.q[1], state.density[0] = q[:, None], -np.inf
            run_chains(chains.target, chains.single, state, nothing)
            return state.density[0, 0], state.gradient[0, :, 0].copy()

        size = len(ours)
        model = from_pyfunc(
            size,
            lambda: density,
            lambda *_: lambda q: {"q": q},
            [np.dtype(float)],
            [(size,)],
            ["q"],
        )
        began = time.perf_counter()
        trace = sample(model, draws=1000, tune=200, chains=2, cores=1, seed=1, progress_bar=False)
        theirs, their_seconds = (
            np.moveaxis(np.asarray(trace.posterior["q"]), 2, 0),
            time.perf_counter() - began,
        )
    rates = [
        np.quantile(rhat_and_ess(draws)[1], 0.1) / time
        for draws, time in ((ours, seconds), (theirs, their_seconds))
    ]
    many = rng.normal(size=(800, 16, 125))
    arviz = timed(lambda: (array_stats.rhat(many), array_stats.ess(many)))
    rows = [
        {"work": "effective draws a second, against nutpie", "times as fast": rates[0] / rates[1]},
        {
            "work": "R-hat and ESS, against ArviZ",
            "times as fast": arviz / timed(lambda: rhat_and_ess(many)),
        },
    ]
    show("On one core", rows)


if __name__ == "__main__":
    main()
