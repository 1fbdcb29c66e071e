"""The information of the rows, over some draws, as a block for each area."""

from collections.abc import Callable, Sequence

import numpy as np

from mlsel.kinds.population.model.parameters import Parameters

# (areas, columns, row) of the Hessian, where these columns are stepped in these areas at once.
Curvature = Callable[[np.ndarray, Sequence[int]], np.ndarray]


def positive(information: np.ndarray, single: bool) -> np.ndarray:
    """A likelihood may curve upwards where the prior holds it. A quadratic that did has no peak.

    So its curvatures are taken with no sign, and a Hessian serves as well as the information.
    """
    from scipy.linalg import eigh

    if not np.isfinite(information.sum()):
        raise FloatingPointError("its gradient is not finite")
    information = np.add(information, information.T, dtype=np.float32 if single else float)
    sizes, axes = eigh(information.T, overwrite_a=True, check_finite=False, driver="evd")
    axes *= np.sqrt(np.abs(sizes) / 2)
    root = axes.astype(float, copy=False)
    return np.asarray(root @ root.T)


def of_separate_areas(
    parameters: Parameters, curvature: Curvature, free: np.ndarray, single: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The blocks (free, free) and no links. One pass steps a column in every area."""
    # The shared year effect acts just as an area's own does, so its column is a copy.
    twin, local, year = (
        np.arange(parameters.shape[1]),
        parameters.at["local"],
        parameters.at["year"],
    )
    if np.isin(twin[local], free).all():
        twin[year] = twin[local]
    columns, places = np.unique(twin[free], return_inverse=True)
    hessians = curvature(columns, range(parameters.areas))
    blocks = [positive(own.take(columns, axis=1), single) for own in hessians]
    if len(columns) < len(free):
        blocks = [own.take(places, axis=0).take(places, axis=1) for own in blocks]
    return blocks, np.zeros((parameters.areas, 0, len(free)))
