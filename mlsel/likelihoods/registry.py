"""A study's ``likelihood`` key to its implementation, which is imported only when it is needed."""

from pkgutil import resolve_name

from mlsel.study.study import Study

from .protocol import Likelihood

_LIKELIHOODS = {
    "carcass_count": "carcass_count.likelihood:CarcassCount",
    "known_fate": "known_fate:KnownFate",
    "curves": "curves:Curves",
    "glm": "regression.glm:Glm",
    "custom": "regression.custom:Custom",
    "source_sink": "source_sink.likelihood:SourceSink",
}


def likelihood_of(study: Study) -> Likelihood:
    return resolve_name(f"{__package__}.{_LIKELIHOODS[study.settings.likelihood]}")(study)
