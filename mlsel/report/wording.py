"""Numbers and lists, as the summary and the page say them."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def percent(share: float) -> str:
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def joined(items: Sequence[object]) -> str:
    texts = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def decimals(se: Any) -> int:
    """Enough to show the error's first digit, and at least three."""
    typical = np.nanmin(np.append(np.asarray(se, dtype=float)[np.asarray(se) > 0], 1))
    return int(np.clip(np.ceil(-np.log10(typical)), 3, 5))


def with_interval(row: Any, sign: str = "") -> str:
    digits = decimals([row.se])
    return (
        f"{row.estimate:{sign}.{digits}f} (95% interval {row.lower:{sign}.{digits}f} to "
        f"{row.upper:{sign}.{digits}f})"
    )


def support(weight: float) -> str:
    """What a summed Akaike weight says. With nothing in it, a term still draws about a third."""
    words = (
        "Strong support"
        if weight >= 0.95
        else "Some support"
        if weight >= 0.7
        else "No clear support"
    )
    return f"{words} ({percent(weight)} of the weight)"
