"""How often a selection finds what is in simulated data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlsel.errors import MlselError
from mlsel.inference.replicates import Replicate, how_often
from mlsel.selection.executor import Executor
from mlsel.selection.loop import check_repeatable
from mlsel.selection.plan import Plan

from .world import CHANGES, Sizes, World


def _trial(context: tuple[World, int, bool], item: tuple[Sizes, int]) -> Replicate:
    world, seed, multimodal = context
    return world.analysed(world.tables(seed, item[1], item[0]), multimodal)


def power(
    world: World, designs: Sequence[Sizes], replicates: int, seed: int, workers: Executor
) -> dict[str, pd.DataFrame]:
    """For each design of sample sizes: how often each change is detected, and each term chosen."""
    plan = Plan.of(world.study)
    check_repeatable(plan.search)
    for sizes in designs:
        world.tables(seed, 0, sizes)  # refuses a bad size before any fitting
    items = [(sizes, number) for sizes in designs for number in range(replicates)]
    seconds, done = len(items) * (0.3 + plan.n_fits * plan.trial.seconds_per_fit), {}
    with workers.progress("Simulating", len(items), 0) as advance:
        for index, found in workers.map(
            _trial, (world, seed, plan.trial.multimodal), items, seconds
        ):
            done[index] = found
            advance(1)

    changes, choices, (rows, truth) = [], [], world.true_changes()
    unsized = dict.fromkeys(world.always_sized, 0)
    for design, sizes in enumerate(designs):
        own = [done[design * replicates + number] for number in range(replicates)]
        if not (sound := [found for found in own if not found.error]):
            raise MlselError(f"Every simulated data set failed: {own[0].error}")
        labels = {**unsized, **world.sizes, **sizes, "replicates": len(sound)}
        lower, upper = (
            np.array([found.values[CHANGES][end] for found in sound]) for end in ("lower", "upper")
        )
        detected = ((upper < 0) & (truth <= 0)) | ((lower > 0) & (truth >= 0))
        changes.append(
            rows.assign(
                **labels,
                change=truth,
                detected=detected.mean(axis=0),
                width=pd.DataFrame(upper - lower).mean().to_numpy(),
            )
        )
        choices.append(how_often(sound).assign(**labels))
    return {
        "power": pd.concat(changes, ignore_index=True),
        "choices": pd.concat(choices, ignore_index=True),
    }
