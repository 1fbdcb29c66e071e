"""Which model a carcass-and-count study asks for."""

from mlsel.study.study import Study

from .likelihood import CarcassCount


def population_model(study: Study) -> CarcassCount:
    if getattr(study.settings, "process", None) is None:
        return CarcassCount(study)
    from .state_space import StateSpace

    return StateSpace(study)
