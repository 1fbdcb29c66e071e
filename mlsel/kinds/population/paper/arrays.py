"""The arrays that the kernel works on.

Notation, for the whole kernel: U units, T survival years, A age classes, J functions of age,
K kinds of carcass record, P parameters, N knots. A *unit* is a set of areas that share their
rates, and is projected once, from a first census of size 1. Sex 0 is female. A *cell* is
sex * A + age, and indexes the females' row of a (2, A) array on into the males'. A last axis of
WIDTH holds one model in each SIMD lane. ``bar`` marks the derivative of the log-likelihood by a
quantity.
"""

from typing import NamedTuple

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros
from mlsel.kinds.population.model.design import Columns, Models

YEARLY, STEPS, LINE = range(3)
LOGIT, CLOGLOG, LOG_HAZARD = range(3)


class Life(NamedTuple):
    """The fixed part of the life cycle."""

    early: np.ndarray  # (A,)
    late: np.ndarray  # (A,)
    open_last: bool
    link: int
    first_early: int  # the first class with early births; A if there is none


class Records(NamedTuple):
    """Carcasses. A kind is a weighted set of one year's cells, and adds weight * log(its deaths).

    Each multinomial's denominator has minus its sample size for a weight. These follow the K kinds,
    three a year: of females, of males and of both.
    """

    year_start: np.ndarray  # (T + 1,) each year's first kind
    first_set: np.ndarray  # (T,) a year's kinds before this one are distinct, plain cells
    kind_start: np.ndarray  # (K + 1,) each kind's first entry
    cell: np.ndarray  # (entries,) sex * A + age
    share: np.ndarray  # (entries,)
    weight_before: np.ndarray  # (areas + 1, K + 3 T) summed over earlier areas; whole, so exact
    sampled: np.ndarray  # (A,) the chance that a carcass is recorded as old enough to count
    all_found: int  # from this class to the last but one, every death is found and sampled
    biased: bool  # whether some ages are found more often than others
    recovery: np.ndarray  # (A,) the given relative recovery
    recovery_param: np.ndarray  # (A,) the parameter that is its log, where fitted; else -1


class Censuses(NamedTuple):
    """Censuses; the last axis is INDEPENDENTS, PUPS, TOTAL."""

    observed: np.ndarray  # (areas, T + 1, 3) logs, if lognormal
    precision: np.ndarray  # (areas, T + 1, 3) 0 where missing, 1 / se^2 where given, else 1
    scale: np.ndarray  # (areas, T + 1, 3) detection, times the first census unless it is estimated
    counted: np.ndarray  # (T + 1, 3) whether any area has a count
    profiled: np.ndarray  # (3,) how many counts share a fitted variance; 0 if there is none
    least_squares: np.ndarray  # (3,) a sum of squares below this is an exact fit
    estimate_sizes: bool  # if so, the first parameters are the areas' log sizes
    lognormal: bool
    longest_gap: int  # between an area's counts, if their errors are autocorrelated; else 0
    pooled: bool  # with none of these three, a unit's counts reduce to sums


class Knots(NamedTuple):
    """The years whose predictors give those of all the others, and how they do so.

    YEARLY: every year is a knot. STEPS: a knot's rates hold until the next. LINE: the predictor
    runs straight from the first year to the last.
    """

    form: int
    year: np.ndarray  # (designs, N) 0 for a step that a design lacks


class Loaded(NamedTuple):
    """The data of the model in each lane, summed by unit; rebuilt when a lane changes model."""

    model: np.ndarray  # (WIDTH,)
    n_units: np.ndarray  # (WIDTH,)
    rows: np.ndarray  # (R, U, N, WIDTH)
    knot: np.ndarray  # (N, WIDTH) its year
    steady: np.ndarray  # (1, WIDTH) the years before its first step; 0 unless the knots are STEPS
    weight: np.ndarray  # (U, K + 3 T, WIDTH)
    count_weight: np.ndarray  # (U, T + 1, 3, WIDTH) sum of precision * size^2
    count_mean: np.ndarray  # (U, T + 1, 3, WIDTH) the count per unit of size that fits best
    count_rest: np.ndarray  # (3, WIDTH) the sum of squares that no projection can remove
    unit: np.ndarray  # (areas, WIDTH)
    sums: np.ndarray  # (U, K + 3 T) scratch


class Work(NamedTuple):
    """What the forward pass leaves for the backward pass.

    Rates are in tables: one for each step if the knots are STEPS, and else one for each year.
    """

    params: np.ndarray  # (P, WIDTH)
    params_bar: np.ndarray  # (P, WIDTH)
    curve: np.ndarray  # (U, N, 2, J, WIDTH) coefficients of the age functions; later their bars
    survival: np.ndarray  # (U, tables, 2, A, WIDTH)
    mortality: np.ndarray  # (U, tables, 2, A, WIDTH)
    weaned: np.ndarray  # (U, tables, A, WIDTH) early * survival^(3/4)
    newborn: np.ndarray  # (U, tables, 2, WIDTH) the first class's survival^(1/4)
    early: np.ndarray  # (U, T, WIDTH) the young weaned
    sampled: np.ndarray  # (U, T, 2, WIDTH) the deaths that are found
    alive: np.ndarray  # (U, T + 1, 2, A, WIDTH)
    shrink: np.ndarray  # (U, WIDTH) 1 / the first year's growth rate
    expected: np.ndarray  # (U, T + 1, 3, WIDTH)
    expected_bar: np.ndarray  # (U, T + 1, 3, WIDTH)
    sampled_bar: np.ndarray  # (2, WIDTH) of one year
    alive_bar: np.ndarray  # (2, A, WIDTH) of one year
    kept_bar: np.ndarray  # (2, A, WIDTH) alive_bar where the steady years end
    log_survival_bar: np.ndarray  # (N or 1, 2, A, WIDTH) of a unit's steps, or of one year
    predictor: np.ndarray  # (N, 2, A, WIDTH) of one unit; later its bar
    line: np.ndarray  # (2, 2, A, WIDTH) one year's odds, and their ratio to the next year's
    deaths: np.ndarray  # (2 A, 2, WIDTH) of one year's plain kinds, each with its weight
    recovery: np.ndarray  # (A, WIDTH)
    found: np.ndarray  # (A, WIDTH) recovery * sampled
    fitted: np.ndarray  # (areas, T + 1, WIDTH) this and the next two hold one count column
    residual: np.ndarray  # (areas, T + 1, WIDTH)
    lagged: np.ndarray  # (T + 1, 3, WIDTH) for each gap: two sums of products, and rho^gap
    loglik: np.ndarray  # (1, WIDTH)


class Problem(NamedTuple):
    life: Life
    records: Records
    counts: Censuses
    growth: float  # the first year's growth rate, as estimated elsewhere
    growth_precision: float  # 0 without such an estimate
    constant: float
    columns: Columns
    models: Models
    knots: Knots
    loaded: Loaded
    work: Work


def _knots(rows: np.ndarray) -> Knots:
    designs, years = len(rows), rows.shape[-1]
    starts = np.ones((designs, years), dtype=bool)
    starts[:, 1:] = (rows[..., 1:] != rows[..., :-1]).any(axis=(1, 2))
    steps = starts.sum(axis=1).max()
    if steps <= max(3, years // 3):  # with more, changing tables costs what it saves
        first = np.argsort(~starts, axis=1, kind="stable")[:, :steps]
        return Knots(STEPS, first * np.take_along_axis(starts, first, axis=1))
    line = np.linspace(rows[..., 0], rows[..., -1], years, axis=-1)
    if (np.abs(rows - line) <= 1e-15 * np.abs(rows).max(axis=-1, keepdims=True)).all():
        return Knots(LINE, np.tile([0, years - 1], (designs, 1)))
    return Knots(YEARLY, np.tile(np.arange(years), (designs, 1)))


def allocate(columns: Columns, n_areas: int, n_kinds: int) -> tuple[Knots, Loaded, Work]:
    _, n_rows, units, years = columns.rows.shape
    n_functions, ages = columns.ages.shape
    width, knots = columns.first + len(columns.age), _knots(columns.rows)
    n_knots = knots.year.shape[1]
    tables = n_knots if knots.form == STEPS else years

    def lanes(*shape: int) -> np.ndarray:
        return aligned_zeros(*shape, WIDTH)

    loaded = Loaded(
        model=np.full(WIDTH, -1),
        n_units=np.zeros(WIDTH, dtype=np.int64),
        rows=lanes(n_rows, units, n_knots),
        knot=lanes(n_knots),
        steady=lanes(1),
        weight=lanes(units, n_kinds),
        count_weight=lanes(units, years + 1, 3),
        count_mean=lanes(units, years + 1, 3),
        count_rest=lanes(3),
        unit=lanes(n_areas),
        sums=np.zeros((units, n_kinds)),
    )
    work = Work(
        params=lanes(width),
        params_bar=lanes(width),
        curve=lanes(units, n_knots, 2, n_functions),
        survival=lanes(units, tables, 2, ages),
        mortality=lanes(units, tables, 2, ages),
        weaned=lanes(units, tables, ages),
        newborn=lanes(units, tables, 2),
        early=lanes(units, years),
        sampled=lanes(units, years, 2),
        alive=lanes(units, years + 1, 2, ages),
        shrink=lanes(units),
        expected=lanes(units, years + 1, 3),
        expected_bar=lanes(units, years + 1, 3),
        sampled_bar=lanes(2),
        alive_bar=lanes(2, ages),
        kept_bar=lanes(2, ages),
        log_survival_bar=lanes(n_knots if knots.form == STEPS else 1, 2, ages),
        predictor=lanes(n_knots, 2, ages),
        line=lanes(2, 2, ages),
        deaths=lanes(2 * ages, 2),
        recovery=lanes(ages),
        found=lanes(ages),
        fitted=lanes(n_areas, years + 1),
        residual=lanes(n_areas, years + 1),
        lagged=lanes(years + 1, 3),
        loglik=lanes(1),
    )
    return knots, loaded, work
