"""Record the density, gradient and tables of release 7657eda, whose package must come first.

PYTHONPATH=RELEASE python -P tests/kinds/process/record_density.py
"""

import runpy
from pathlib import Path

import numpy as np
from mlsel.kinds.population.rate_tables import Latent, RateTables

from mlsel.kinds.registry import read_study

HERE = Path(__file__).parent


def recorded(keys):
    """At draws clear of two places where that release's gradient was not that of its density.

    There a rate is held at its bound, or an open last class all but sets the growth rate.
    """
    data = read_study(keys).likelihood()
    model, parameters, vectors = data.model, data.model.parameters, data.pilot.draws.vectors
    drawn = parameters.rows_of(vectors), parameters.sds_of(vectors)
    typical, growth, survival = model.projected(*drawn, "typical", "growth", "survival")
    clear = (typical[..., [4, 9]] < 0.9 * growth[..., None]).all(axis=(1, 2))
    vectors = vectors[clear & (np.abs(survival - 0.5) < 0.5 - 1e-6).all(axis=(1, 2, 3))][:3]
    rows, sds = parameters.rows_of(vectors), parameters.sds_of(vectors)
    values, by_row = model.scores(rows, sds)
    return {
        "labels": np.array(parameters.labels),
        "vectors": vectors,
        "values": values,
        "gradients": np.tensordot(
            by_row, parameters.source[..., None] == range(parameters.size), 2
        ),
        **RateTables(model, data.stage_classes, rows, Latent.projected(model, rows, sds)),
    }


if __name__ == "__main__":
    studies = runpy.run_path(str(HERE / "studies.py"))["STUDIES"]
    arrays = {
        f"{name}: {k}": v for name, keys in studies.items() for k, v in recorded(keys).items()
    }
    np.savez_compressed(HERE / "released_density.npz", **arrays)
