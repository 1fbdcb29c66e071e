"""Long-run growth and the stable ages, with no eigensolver.

With z = 1 / growth, each class is the one before times survival * z, and z solves the
Euler-Lotka equation R(z) = 1, where R is the daughters per newborn female, discounted by z.
"""

from typing import Any

import numpy as np

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, absolute, any_of, broadcast, exp, if_less, log, sqrt

from .transition import fourth_root, weaning_survival

_NEWTON_STEPS = 100
_ROUNDED = 1e-5  # of the share of an open last class that is new in it


@kernel
def solve_euler_lotka(life: Any, s: Any, young: Any) -> tuple[Lanes, Lanes]:
    """z, and 1 where it is still moving: there is then no root, or one at the very pole.

    ``s`` and ``young`` are a female's survival and her young of both sexes, by age. It uses
    Newton's method on log R against log z, which is convex.
    """
    last = len(life.late) - 1
    breeds_for_ever = life.open_last and life.early[last] + life.late[last] > 0
    pole = 1.0 / s[last] if breeds_for_ever else broadcast(np.inf)
    z, moving = if_less(pole, 1.001, 0.999 * pole, 1.0), broadcast(1.0)
    for _ in range(_NEWTON_STEPS):
        reach, total, moment = 0.5 * z, broadcast(1e-300), broadcast(0.0)
        for a in range(last + 1):
            daughters, generation = reach * young[a], broadcast(a + 1)
            if a == last and breeds_for_ever:
                lingering = 1.0 / (1.0 - s[a] * z)
                daughters *= lingering
                generation += lingering - 1.0
            total += daughters
            moment += daughters * generation
            reach *= s[a] * z
        step = 0.0 - log(total) * total / moment
        step = if_less(1.0, absolute(step), step / absolute(step), step)
        target = z * exp(step)
        target = if_less(target, pole, target, 0.5 * (z + pole))
        # A lane stops for good once it converges, so that its neighbours cannot alter its result.
        z = if_less(0.0, moving, target, z)
        moving = if_less(absolute(step), 1e-8 * (1.0 - z / pole), 0.0, moving)
        if not any_of(moving):
            break
    return z, moving


@kernel
def inverse_growth(life: Any, survival: Any, births: Any, young: Any) -> Lanes:
    """z for these rates. ``young`` is scratch."""
    newborn = fourth_root(survival[0]) if life.flows else broadcast(0.0)
    for a in range(len(births)):
        young[a] = life.late[a] * survival[a]
        if life.early[a] > 0:
            young[a] += life.early[a] * weaning_survival(survival[a]) * newborn
        young[a] *= births[a] * (2.0 * life.born[0])
    return solve_euler_lotka(life, survival, young)[0]


@inline
def entering(survival: Lanes, z: Lanes) -> tuple[Lanes, Lanes]:
    """The share of an open last class that is new in it, and its log's slope by survival * z.

    Where that class outlasts the growth rate, it alone is the stable state. The corner there is
    rounded, so that the density keeps its gradient.
    """
    share = 1.0 - survival * z
    length = sqrt(share * share + _ROUNDED**2)
    rounded = if_less(0.0, share, 0.5 * (share + length), 0.5 * _ROUNDED**2 / (length - share))
    return rounded, -1.0 / length


@kernel
def fill_stable_shape(life: Any, survival: Any, z: Lanes, shape: Any) -> None:
    """Each class's stable number, relative to the first class of its sex."""
    ages = len(survival) // 2
    for first in (0, ages):
        number = broadcast(1.0)
        for c in range(first, first + ages):
            shape[c] = number
            number *= survival[c] * z
        if life.open_last:
            shape[first + ages - 1] /= entering(survival[first + ages - 1], z)[0]


@kernel
def stable_shape_backward(
    life: Any, survival: Any, z: Lanes, shape: Any, shape_bar: Any, survival_bar: Any
) -> Lanes:
    """Add to the bar of survival, and give that of log z."""
    ages, log_z_bar = len(survival) // 2, broadcast(0.0)
    for first in (0, ages):
        last = first + ages - 1
        # A class is the product of the rates before it, so a rate's bar sums over those after.
        older = shape_bar[last] * shape[last]
        if life.open_last:
            staying_bar = 0.0 - older * entering(survival[last], z)[1]
            survival_bar[last] += staying_bar * z
            log_z_bar += staying_bar * survival[last] * z
        for c in range(last - 1, first - 1, -1):
            survival_bar[c] += older / survival[c]
            log_z_bar += older
            older += shape_bar[c] * shape[c]
    return log_z_bar
