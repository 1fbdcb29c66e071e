"""Which model a carcass-and-count study asks for."""

from mlsel.study.study import Study

from .paper.likelihood import CarcassCount


def population_model(study: Study) -> CarcassCount:
    if getattr(study.settings, "process", None) is None:
        return CarcassCount(study)
    from .posterior.likelihood import StateSpace

    return StateSpace(study)
