"""The studies of the real populations that have enough counts for hindcasts.

Their data are other people's, and are read from ../shared.
"""

from typing import Any

from .common import ROOT, study_keys

_SHARED = ROOT.parent / "shared"
_NO_SEARCH = [1973, 1974, *range(1978, 1982), *range(1984, 1989)]
# The forecast was tuned on the first half alone.
HALVES = {
    "tuning": ("hyenas", "peregrines", "grouse", "snow_voles"),
    "held out": ("lions", "killer_whales", "woodchats", "california_counts"),
}


def _birds(name: str, **keys: Any) -> dict[str, Any]:
    return {"file": str(_SHARED / "data" / "marked_birds" / f"{name}.csv"), **keys}


PEREGRINES = {
    "recoveries": _birds("peregrines/recoveries"),
    "births": _birds("peregrines/births", ages=[2, 3]),
    "counts": _birds("peregrines/pairs", sex="F", ages=[2, 3]),
    "process": {},
    "population": {"years": [1965, 2007], "ages": [0, 3], "last_age": "open"},
    "reproduction": {"kind": "birth_pulse", "births": [0, 0.7, 1.4, 1.4]},
    "survival": {"always": "I(age >= 1)"},
    "reporting": {"optional": ["time"], "time": ["linear"]},
}
WOODCHATS = {
    "recaptures": _birds("woodchats/recaptures", first_year=1964, no_search=_NO_SEARCH),
    "births": _birds("woodchats/births"),
    "counts": _birds("woodchats/pairs", ages=[1, 2]),
    "process": {},
    "population": {"years": [1964, 1992], "ages": [0, 2], "last_age": "open", "sexes": ["F"]},
    "reproduction": {"kind": "birth_pulse", "births": 3.5},
    "survival": {"always": "I(age >= 1)"},
    "detection": {"always": "I(age >= 2)"},
    "movement": {"immigration": "fit", "immigrant_ages": [1, 1]},
}


def keys_of(name: str, offered: str) -> dict[str, Any]:
    """With `time` or `density` as the one optional term of survival."""
    keys: dict[str, Any] = {"peregrines": PEREGRINES, "woodchats": WOODCHATS}.get(name, {})
    if name == "grouse":
        keys = study_keys(ROOT / "benchmarks" / "studies" / "grouse.toml")
    keys = keys or study_keys(_SHARED / "studies" / f"{name}.toml")
    survival = {"always": keys["survival"].get("always", "1"), "optional": [offered]}
    survival |= {"time": ["linear", "1 break"]} if offered == "time" else {}
    population = {key: own for key, own in keys["population"].items() if key != "initial"}
    process = keys.get("process", {}) | {"draws": 1000}
    return keys | {"survival": survival, "population": population, "process": process}
