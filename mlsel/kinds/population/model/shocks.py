"""Demographic stochasticity: log N at a census is normal about the log of its projection.

The sampler moves neither log N nor its standardised shock. The first makes a thin ridge where the
animals are many, and the second where the counts are precise. It moves the shock as standardised
given that census's count, which has the right scale in both cases.
"""

from typing import Any

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log, sqrt
from mlsel.compiled.special import clip, log1p
from mlsel.compiled.views import as_lanes

from .arrays import NONE, TINY


@inline
def _guided(z: Lanes, sd: Lanes, pull: Lanes, gap: Lanes) -> tuple[Lanes, Lanes]:
    """A normal deviate of this SD, and the share of that SD by which z moves it.

    z is standard normal if the deviate is also observed to be ``gap``, with ``pull`` times the
    precision of its prior.
    """
    kept = 1.0 / (1.0 + pull)
    root = sqrt(kept)
    return pull * kept * gap + sd * root * z, root


@inline
def _guided_backward(
    z: Lanes, sd: Lanes, pull: Lanes, gap: Lanes, bar: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The bars of z, the pull and the gap. The log of that share is part of the density."""
    kept = 1.0 / (1.0 + pull)
    z_bar = bar * sd * sqrt(kept)
    return z_bar, kept * (bar * kept * gap - 0.5 * (z_bar * z + 1.0)), bar * pull * kept


@kernel
def _counted(model: Any, g: int, census: int) -> Lanes:
    """The projected animals whom the guide covers."""
    guides, projected = model.guides, as_lanes(model.path.projected)[census, g]
    if guides.part[census, g] == NONE:
        return projected[0] - guides.without_pups[census, g] * projected[2]
    counted, alive = broadcast(TINY), as_lanes(model.path.alive)[census, g]
    for c in range(len(alive)):
        counted += alive[c] * guides.parts[guides.part[census, g], c]
    return counted


@kernel
def _terms(model: Any, g: int, census: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The variance of log N, that of the guide, the animals whom it counts, and its gap."""
    guides, projected = model.guides, as_lanes(model.path.projected)[census, g]
    variance, counted = broadcast(guides.size_sd**2), projected[3]
    gap = guides.target[census, g] - log(clip(counted, TINY, 1 / TINY))
    if guides.detection[census, g] != NONE:
        gap -= as_lanes(model.path.rows)[g, guides.detection[census, g]]
    if census:
        variance = log1p(projected[1] / (projected[0] * projected[0]))
    else:
        gap -= guides.log_size[g]
    error = broadcast(guides.variance[census, g])
    if guides.sd[census, g] != NONE:
        fitted = as_lanes(model.path.sds)[guides.sd[census, g]]
        error += fitted * fitted
    return variance, error, counted, gap


@inline
def _is_random(guides: Any, census: int) -> bool:
    return bool(guides.demographic if census else guides.size_sd > 0)


@kernel
def apply_shock(model: Any, g: int, census: int) -> Lanes:
    """Scale the projected census, and give the log density of the shock's coordinate."""
    path, guides = model.path, model.guides
    z = standard = as_lanes(path.rows)[g, model.at.shock + census]
    shock, share = broadcast(0.0), broadcast(1.0)
    if _is_random(guides, census):
        as_lanes(path.projected)[census, g, 3] = _counted(model, g, census)
        variance, error, _, gap = _terms(model, g, census)
        sd = sqrt(variance)
        shock, share = _guided(z, sd, variance / error + guides.damping[census, g], gap)
        standard = shock / sd
    scale = exp(clip(shock + (census == 0) * guides.log_size[g], -100.0, 100.0))
    alive, projected = as_lanes(path.alive)[census, g], as_lanes(path.projected)[census, g]
    for c in range(len(alive)):
        alive[c] *= scale
    as_lanes(path.total)[census, g] = projected[0] * scale
    as_lanes(path.pups)[census, g] = projected[2] * scale
    return log(share) - 0.5 * standard * standard


@kernel
def shock_backward(model: Any, g: int, census: int) -> tuple[Lanes, Lanes]:
    """Turn the census's bars into those of its projection.

    The cells' stay in place. Those of the projection's variance and pups are returned.
    """
    path, bars, guides, side = model.path, model.bars, model.guides, census % 2
    alive, alive_bar = as_lanes(path.alive)[census, g], as_lanes(bars.alive)[side, g]
    total_bar, pups_bar = as_lanes(bars.total)[side, g], as_lanes(bars.pups)[side, g]
    projected, total = as_lanes(path.projected)[census, g], as_lanes(path.total)[census, g]
    z, scale = as_lanes(path.rows)[g, model.at.shock + census], total / projected[0]
    shock_bar = total_bar * total + pups_bar * as_lanes(path.pups)[census, g]
    total_bar, pups_bar = total_bar * scale, pups_bar * scale
    z_bar, spread_bar, part_bar = 0.0 - z, broadcast(0.0), broadcast(0.0)
    if _is_random(guides, census):
        for c in range(len(alive)):
            shock_bar += alive_bar[c] * alive[c]
        variance, error, counted, gap = _terms(model, g, census)
        sd, pull = sqrt(variance), variance / error + guides.damping[census, g]
        shock = _guided(z, sd, pull, gap)[0]
        z_bar, pull_bar, gap_bar = _guided_backward(z, sd, pull, gap, shock_bar - shock / variance)
        if guides.part[census, g] == NONE:
            total_bar -= gap_bar / counted
            pups_bar += guides.without_pups[census, g] * gap_bar / counted
        else:
            part_bar -= gap_bar / counted
        if guides.detection[census, g] != NONE:
            as_lanes(bars.rows)[g, guides.detection[census, g]] -= gap_bar
        if guides.sd[census, g] != NONE:
            fitted = as_lanes(path.sds)[guides.sd[census, g]] / error
            as_lanes(bars.log_sds)[guides.sd[census, g]] -= (
                2.0 * pull_bar * variance * fitted * fitted
            )
        if census:
            variance_bar = (
                0.5 * (z_bar * z + shock * shock / variance) / variance + pull_bar / error
            )
            spread_bar = variance_bar / (projected[0] * projected[0] + projected[1])
            total_bar -= 2.0 * spread_bar * projected[1] / projected[0]
    as_lanes(bars.rows)[g, model.at.shock + census] += z_bar
    for c in range(len(alive)):
        alive_bar[c] = alive_bar[c] * scale + total_bar
    if guides.part[census, g] != NONE:
        for c in range(len(alive)):
            alive_bar[c] += part_bar * guides.parts[guides.part[census, g], c]
    return spread_bar, pups_bar
