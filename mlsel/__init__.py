"""Model selection and averaging for wildlife survival, from carcass ages and counts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api.projections import Projection, forecast, project, spread
    from .api.result import Result
    from .api.runs import bootstrap, load, run
    from .api.simulations import simulate
    from .errors import InputError, MlselError
    from .kinds.regression.custom import register_likelihood
    from .kinds.regression.dredging import dredge
    from .kinds.regression.fitted_results import average
    from .kinds.regression.model_set import ModelSet


__all__ = [
    "InputError",
    "MlselError",
    "ModelSet",
    "Projection",
    "Result",
    "average",
    "bootstrap",
    "dredge",
    "forecast",
    "load",
    "project",
    "register_likelihood",
    "run",
    "simulate",
    "spread",
]

# Imported on first use, so that `mlsel --help` does not wait for pandas and numba.
_HOMES = {
    "InputError": "errors",
    "MlselError": "errors",
    "ModelSet": "kinds.regression.model_set",
    "Projection": "api.projections",
    "Result": "api.result",
    "average": "kinds.regression.fitted_results",
    "bootstrap": "api.runs",
    "dredge": "kinds.regression.dredging",
    "forecast": "api.projections",
    "load": "api.runs",
    "project": "api.projections",
    "register_likelihood": "kinds.regression.custom",
    "run": "api.runs",
    "simulate": "api.simulations",
    "spread": "api.projections",
}


def __getattr__(name: str) -> Any:
    if name == "demography":
        return import_module("mlsel.demography")
    if name not in _HOMES:
        raise AttributeError(f"module 'mlsel' has no attribute {name!r}")
    return getattr(import_module(f"mlsel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "demography"])
