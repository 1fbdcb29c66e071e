"""A study's ``likelihood`` key to its implementation."""

from mlsel.study.study import Study

from .protocol import Likelihood


def likelihood_of(study: Study) -> Likelihood:
    from .carcass_count.likelihood import CarcassCount

    return CarcassCount(study)
