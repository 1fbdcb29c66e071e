"""Draws as a table, whose values are joined to the model's parameters by name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.errors import InputError
from mlsel.kinds.population.model.parameters import Parameters

from .chains import Draws


def as_stored(draws: Draws) -> Draws:
    """So that what is worked out from them now is what any other process will work out."""
    return replace(draws, vectors=draws.vectors.astype(np.float32).astype(float))


def table_of(draws: Draws, parameters: Parameters) -> pa.Table:
    count, size = draws.vectors.shape
    values = pa.array(draws.vectors.astype(np.float32).ravel())
    return pa.table(
        {
            "model": draws.numbers[:, 0],
            "position": draws.numbers[:, 1],
            "divergent": draws.divergent,
            "step": draws.step,
            "values": pa.LargeListArray.from_arrays(np.arange(count + 1) * size, values),
            "names": pa.array([parameters.labels] + [[]] * (count - 1), pa.list_(pa.string())),
        }
    )


def draws_of(table: pa.Table, parameters: Parameters) -> Draws:
    places = pd.Index(table["names"][0].as_py()).get_indexer(pd.Index(parameters.labels))
    if (places < 0).any():
        raise InputError(
            "The stored draws are of another model than this study's. Run it in a new folder."
        )
    vectors = table["values"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
    return Draws(
        vectors.take(places, axis=1).astype(float),
        np.column_stack([table["model"], table["position"]]),
        table["divergent"].to_numpy(),
        table["step"].to_numpy(),
    )
