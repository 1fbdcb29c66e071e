"""A study's ``likelihood`` key to its presenter."""

from .analysis import Analysis
from .presenter import Presenter


def presenter_of(analysis: Analysis) -> Presenter:
    from .carcass_count.presenter import CarcassPresenter

    return CarcassPresenter(analysis)
