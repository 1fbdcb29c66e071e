"""Model selection and averaging for wildlife survival, from carcass ages and counts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api.result import Result
    from .api.runs import load, run
    from .errors import InputError, MlselError


__all__ = ["InputError", "MlselError", "Result", "load", "run"]

# Imported on first use, so that `mlsel --help` does not wait for pandas and numba.
_HOMES = {
    "InputError": "errors",
    "MlselError": "errors",
    "Result": "api.result",
    "load": "api.runs",
    "run": "api.runs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mlsel' has no attribute {name!r}")
    return getattr(import_module(f"mlsel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
