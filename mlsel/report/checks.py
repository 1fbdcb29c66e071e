"""The verdict of a check of the fit, and the checks that any kind of study can have."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

CLEAR = 3.0  # standard errors: a sound study should seldom raise one of some ten alarms
_NOTABLE_C_HAT = 1.1


@dataclass(frozen=True)
class Check:
    name: str
    result: Literal["passed", "failed", "skipped"]
    detail: str  # what was measured; why it could not be; or what is wrong, and what to do
    fatal: bool = False  # whether its failure leaves no finding to report

    @classmethod
    def skipped(cls, name: str, why: str) -> "Check":
        return cls(name, "skipped", why)

    @classmethod
    def judged(
        cls, name: str, failed: bool, measured: str, fault: str, fatal: bool = False
    ) -> "Check":
        return cls(name, "failed", fault, fatal) if failed else cls(name, "passed", measured)


def checks_table(checks: Iterable[Check]) -> pd.DataFrame:
    rows = [(check.name, check.result, check.detail) for check in checks]
    return pd.DataFrame(rows, columns=["check", "result", "detail"])


def overdispersion(
    what: str,
    statistic: float,
    freedom: float,
    spread: float,
    allowed: float,
    remedy: str = "",
    model: str = "the best model",
) -> Check:
    """Of Pearson's statistic, whose variance is ``spread`` times its degrees of freedom.

    ``allowed`` is the c-hat that the intervals already hold.
    """
    name = f"Overdispersion of {what}"
    if freedom < 1 or spread <= 0:
        return Check.skipped(name, "The samples are too few or too small.")
    # The cube root of a chi-square is nearly normal, even with few degrees of freedom.
    c_hat, of_root = statistic / freedom, spread / (9 * freedom)
    z = (np.cbrt(c_hat / allowed) - 1 + of_root) / np.sqrt(of_root)
    keys = f"c_hat = {c_hat:.2f}" + ' and criterion = "QAIC"' * (allowed == 1)
    return Check.judged(
        name,
        z > CLEAR and c_hat > _NOTABLE_C_HAT * allowed,
        f"c-hat = {c_hat:.2f}"
        + f", and the intervals allow for {allowed:.2f}" * (allowed > 1)
        + ".",
        f"{what.capitalize()} stray from {model} (c-hat = {c_hat:.2f}), so intervals are "
        f"too narrow. {remedy or ('Set' if allowed == 1 else 'Change it to')} {keys} under "
        "[selection].",
    )
