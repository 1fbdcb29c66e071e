"""A study's ``likelihood`` key to its presenter. A kind with none gets the general report."""

from pkgutil import resolve_name

from .analysis import Analysis
from .presenter import Presenter

_PRESENTERS = {
    "carcass_count": "carcass_count.presenter:CarcassPresenter",
    "known_fate": "known_fate:FatePresenter",
    "curves": "curves:CurvePresenter",
    "source_sink": "source_sink:SourceSinkPresenter",
}


def presenter_of(analysis: Analysis) -> Presenter:
    name = _PRESENTERS.get(analysis.settings.likelihood)
    return resolve_name(f"{__package__}.{name}")(analysis) if name else Presenter(analysis)
