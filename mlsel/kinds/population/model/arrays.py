"""The arrays on which the compiled model works.

Notation: G areas, T survival years, A age classes. A *cell* is sex * A + age, and sex 0 is female.
A *row* holds every number that bears on one area; ``Parameters`` lays it out. A last axis of WIDTH
holds one chain in each SIMD lane. ``bar`` marks the derivative of the log density by a quantity.
"""

from typing import NamedTuple

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros

LOGIT, CLOGLOG, LOG_HAZARD = range(3)
NONE = -1  # in place of a position
TINY = 1e-100  # keeps a sum of animals, and so its logarithm, finite


NO_MALES = 1e-12  # in place of their share, in a population of females only


class Life(NamedTuple):
    early: np.ndarray  # (A,) young that are weaned within the year
    late: np.ndarray  # (A,) young that are dependent at the census
    open_last: bool
    flows: bool  # whether any are early
    born: np.ndarray  # (2,) the shares of those young that enter as females and as males


class Places(NamedTuple):
    """Where each block starts in a row. The formula's values for each year come first."""

    lasting: int
    births_level: int
    curve: int
    start: int
    selectivity: int
    births_year: int
    young_year: int
    age_year: int
    sex_year: int
    year: int
    local: int
    shock: int
    cause_year: int
    movement: int
    immigration: int
    immigration_year: int


class Bases(NamedTuple):
    """The functions of sex and age that a block's values multiply."""

    varying: np.ndarray  # (V, 2 A) of the formula, by year; the first is constant
    lasting: np.ndarray  # (., 2 A) of the formula, for all years
    curve: np.ndarray  # (., A)
    start: np.ndarray  # (., A)
    age_year: np.ndarray  # (3, A)
    link: int


class Harvest(NamedTuple):
    numbers: np.ndarray  # (T, G, 3) females, males and either; no years if none is removed
    exposed: np.ndarray  # (2 A,) 1 for the ages that are removed, and 0 for the rest
    basis: np.ndarray  # (., 2 A) of the log selectivity


class Predictor(NamedTuple):
    """A formula's block of a row. Each output has values by year, lasting ones, and slopes."""

    kind: np.ndarray = np.zeros(0, dtype=np.int64)  # (2 A,) each cell's class; empty if unused
    varying: np.ndarray = np.zeros((0, 0))  # (., classes) this and the next two
    lasting: np.ndarray = np.zeros((0, 0))
    density: np.ndarray = np.zeros((0, 0))
    first: int = 0
    size: int = 0  # of one output


class Movement(NamedTuple):
    start: np.ndarray = np.zeros(0, dtype=np.int64)  # (G + 1,) of each area's neighbours; or empty
    neighbour: np.ndarray = np.zeros(0, dtype=np.int64)
    relative: np.ndarray = np.zeros(0)  # (2 A,)
    most: float = 0.0  # of the rate; 0 if none moves between areas
    centre: float = 0.0  # the logit of the rate over that, with an effect of 0
    immigration: float = 0.0  # with effects of 0
    immigrants: np.ndarray = np.zeros(0)  # (2 A,) their shares


class Drivers(NamedTuple):
    """What acts beside survival's own formula."""

    density: Predictor  # survival's slope on it
    fecundity: Predictor
    causes: Predictor
    contrasts: np.ndarray  # (outputs, causes)
    reference: np.ndarray  # (G,) the log size at which density is 0; empty if no term has it
    precision: np.ndarray  # of the priors of every other rate's block
    movement: Movement


class Guides(NamedTuple):
    """For each census (T + 1, G), a count towards which the sampler's coordinates lean.

    They leave the posterior as it is. ``shocks`` says why they are needed.
    """

    target: np.ndarray  # the log of the count
    variance: np.ndarray  # of that log, as far as it is given; infinite with no count
    sd: np.ndarray  # which fitted SD adds to it, or NONE
    without_pups: np.ndarray  # 1 if the count leaves out the pups
    part: np.ndarray  # which of ``parts`` it counts, or NONE for all sexes and ages
    detection: np.ndarray  # where the log of its fitted detection stands in a row, or NONE
    parts: np.ndarray  # (., 2 A) 1 for each cell that is counted
    damping: np.ndarray  # how far removals have magnified errors since the count before
    log_size: np.ndarray  # (G,) the prior mean of the first census
    size_sd: float  # its prior SD; 0 if nothing counts the animals
    demographic: bool


class Path(NamedTuple):
    """The latent state, with the rates that led to it."""

    rows: np.ndarray  # (G, row)
    sds: np.ndarray  # (standard deviations,)
    lasting: np.ndarray  # (G, 2 A) the part of the predictor that is the same in all years
    selectivity: np.ndarray  # (G, 2 A) of removals
    typical: np.ndarray  # (G, 2 A) the first year's survival with no year effect
    typical_births: np.ndarray  # (G, A)
    growth: np.ndarray  # (G,) the long-run rate of those
    alive: np.ndarray  # (T + 1, G, 2 A) at each census
    total: np.ndarray  # (T + 1, G)
    pups: np.ndarray  # (T + 1, G)
    present: np.ndarray  # (T, G, 2 A) after removals; the same array as ``alive`` if there are none
    removal_odds: np.ndarray  # (T, G, 2) at a selectivity of 1
    survival: np.ndarray  # (T, G, 2 A)
    births: np.ndarray  # (T, G, A) as a multiple of those given
    projected: np.ndarray  # (T + 1, G, 4) before the shock: total, variance, pups and counted
    deaths: np.ndarray  # (2 A,) of the area and year that is being observed
    scratch: np.ndarray  # (5, 2 A)
    arrived: np.ndarray  # (T, G, 2 A) less those that left; no years if none moves
    predictor: np.ndarray  # (outputs, classes) scratch
    shares: np.ndarray  # (causes, classes) of the area and year in hand


class Bars(NamedTuple):
    """Those of the cells are of the area and year that is being observed."""

    rows: np.ndarray  # (G, row)
    log_sds: np.ndarray  # (standard deviations,)
    lasting: np.ndarray  # (G, 2 A)
    log_selectivity: np.ndarray  # (G, 2 A)
    growth: np.ndarray  # (G,)
    alive: np.ndarray  # (2, G, 2 A) of even censuses and of odd ones
    total: np.ndarray  # (2, G)
    pups: np.ndarray  # (2, G)
    present: np.ndarray  # (2 A,)
    survival: np.ndarray  # (2 A,)
    deaths: np.ndarray  # (2 A,)
    births: np.ndarray  # (A,)
    projected: np.ndarray  # (G, 2) of the next census's variance and pups
    log_shares: np.ndarray  # (causes, classes)


class Population(NamedTuple):
    """All that the yearly step reads and writes."""

    life: Life
    at: Places
    bases: Bases
    harvest: Harvest
    guides: Guides
    drivers: Drivers
    path: Path
    bars: Bars


def lanes(*shape: int) -> np.ndarray:
    return aligned_zeros(*shape, WIDTH)


def allocate(
    areas: int, years: int, ages: int, row: int, sds: int, removals: bool, drivers: Drivers
) -> tuple[Path, Bars]:
    cells, causes = 2 * ages, drivers.contrasts.shape[1]
    alive = lanes(years + 1, areas, cells)
    path = Path(
        rows=lanes(areas, row),
        sds=lanes(sds),
        lasting=lanes(areas, cells),
        selectivity=lanes(areas, cells),
        typical=lanes(areas, cells),
        typical_births=lanes(areas, ages),
        growth=lanes(areas),
        alive=alive,
        total=lanes(years + 1, areas),
        pups=lanes(years + 1, areas),
        present=lanes(years, areas, cells) if removals else alive[:-1],
        removal_odds=lanes(years, areas, 2),
        survival=lanes(years, areas, cells),
        births=lanes(years, areas, ages),
        projected=lanes(years + 1, areas, 4),
        deaths=lanes(cells),
        scratch=lanes(5, cells),
        arrived=lanes(years * bool(len(drivers.movement.start)), areas, cells),
        predictor=lanes(max(causes, 1), cells),
        shares=lanes(causes, cells),
    )
    bars = Bars(
        rows=lanes(areas, row),
        log_sds=lanes(sds),
        lasting=lanes(areas, cells),
        log_selectivity=lanes(areas, cells),
        growth=lanes(areas),
        alive=lanes(2, areas, cells),
        total=lanes(2, areas),
        pups=lanes(2, areas),
        present=lanes(cells),
        survival=lanes(cells),
        deaths=lanes(cells),
        births=lanes(ages),
        projected=lanes(areas, 2),
        log_shares=lanes(causes, cells),
    )
    return path, bars


def into_lanes(values: np.ndarray) -> np.ndarray:
    """(passes, ..., WIDTH) from (n, ...). Spare lanes repeat the last."""
    passes = -(-len(values) // WIDTH)
    if spare := passes * WIDTH - len(values):
        values = np.concatenate([values, np.repeat(values[-1:], spare, axis=0)])
    packed = lanes(passes, *values.shape[1:])
    packed[:] = np.moveaxis(values.reshape(passes, WIDTH, *values.shape[1:]), 1, -1)
    return packed


def out_of_lanes(packed: np.ndarray, count: int) -> np.ndarray:
    """(count, ...) from (passes, ..., WIDTH)."""
    return np.moveaxis(packed, -1, 1).reshape(len(packed) * WIDTH, *packed.shape[1:-1])[:count]
