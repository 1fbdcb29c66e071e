"""Density, and the linear predictors of what is modelled beside survival's own formula."""

from typing import Any

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .arrays import TINY


@inline
def density_of(model: Any, g: int, t: int, actual: float) -> Lanes:
    """The log of an area's true size over its reference; or, unless ``actual``, of its usual."""
    if not len(model.drivers.reference):
        return broadcast(0.0)
    if not actual:
        return broadcast(model.guides.log_size[g] - model.drivers.reference[g])
    return log(as_lanes(model.path.total)[t, g] + TINY) - model.drivers.reference[g]


@inline
def density_backward(model: Any, g: int, t: int, bar: Lanes) -> None:
    if len(model.drivers.reference):
        as_lanes(model.bars.total)[t % 2, g] += bar / (as_lanes(model.path.total)[t, g] + TINY)


@inline
def _places(own: Any, output: int, t: int) -> tuple[int, int, int]:
    """Where the year's values start in a row, the lasting ones, and the slopes on density."""
    first = own.first + output * own.size
    slopes = first + own.size - len(own.density)
    return first + t * len(own.varying), slopes - len(own.lasting), slopes


@kernel
def fill_predictor(own: Any, row: Any, output: int, t: int, density: Lanes, values: Any) -> None:
    """By class of cells."""
    yearly, lasting, slopes = _places(own, output, t)
    for c in range(own.lasting.shape[1]):
        value = slope = broadcast(0.0)
        for k in range(len(own.varying)):
            value += row[yearly + k] * own.varying[k, c]
        for k in range(len(own.lasting)):
            value += row[lasting + k] * own.lasting[k, c]
        for k in range(len(own.density)):
            slope += row[slopes + k] * own.density[k, c]
        values[c] = value + slope * density


@kernel
def predictor_backward(
    own: Any, model: Any, g: int, output: int, t: int, density: Lanes, bars: Any
) -> Lanes:
    """It adds to the bar of the row, and gives that of the density."""
    row, row_bar = as_lanes(model.path.rows)[g], as_lanes(model.bars.rows)[g]
    (yearly, lasting, slopes), density_bar = _places(own, output, t), broadcast(0.0)
    for c in range(own.lasting.shape[1]):
        for k in range(len(own.varying)):
            row_bar[yearly + k] += bars[c] * own.varying[k, c]
        for k in range(len(own.lasting)):
            row_bar[lasting + k] += bars[c] * own.lasting[k, c]
        for k in range(len(own.density)):
            row_bar[slopes + k] += bars[c] * own.density[k, c] * density
            density_bar += bars[c] * own.density[k, c] * row[slopes + k]
    return density_bar


@kernel
def fill_shares(model: Any, g: int, t: int, effects: float) -> None:
    """Each cause's share of the deaths in each class of cells, by multinomial logit."""
    drivers, row = model.drivers, as_lanes(model.path.rows)[g]
    shares, values = as_lanes(model.path.shares), as_lanes(model.path.predictor)
    contrasts, classes = drivers.contrasts, drivers.causes.lasting.shape[1]
    density = density_of(model, g, t, effects)
    for k in range(len(contrasts)):
        fill_predictor(drivers.causes, row, k, t, density, values[k])
    for c in range(classes):
        total = broadcast(0.0)
        for cause in range(len(shares)):
            logit = broadcast(0.0)
            for k in range(len(contrasts)):
                year = effects * row[model.at.cause_year + t * len(contrasts) + k]
                logit += (values[k, c] + year) * contrasts[k, cause]
            shares[cause, c] = exp(clip(logit, -100.0, 100.0))
            total += shares[cause, c]
        inverse = 1.0 / total
        for cause in range(len(shares)):
            shares[cause, c] *= inverse


@kernel
def shares_backward(model: Any, g: int, t: int) -> None:
    """From the bars of the logs of the shares."""
    drivers, row_bar = model.drivers, as_lanes(model.bars.rows)[g]
    shares, bars = as_lanes(model.path.shares), as_lanes(model.bars.log_shares)
    values, contrasts = as_lanes(model.path.predictor)[0], drivers.contrasts
    density, classes = density_of(model, g, t, 1.0), drivers.causes.lasting.shape[1]
    for c in range(classes):
        total = broadcast(0.0)
        for cause in range(len(shares)):
            total += bars[cause, c]
        for cause in range(len(shares)):
            bars[cause, c] -= total * shares[cause, c]
    for k in range(len(contrasts)):
        for c in range(classes):
            values[c] = broadcast(0.0)
            for cause in range(len(shares)):
                values[c] += bars[cause, c] * contrasts[k, cause]
            row_bar[model.at.cause_year + t * len(contrasts) + k] += values[c]
        bar = predictor_backward(drivers.causes, model, g, k, t, density, values)
        density_backward(model, g, t, bar)
