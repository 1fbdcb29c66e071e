"""Every kind of study, by its ``likelihood`` key. The engine is handed this, and names no kind."""

from mlsel.study.study import Kind, Study, StudySource, study_from


def _kind(folder: str, settings: str, likelihood: str, presenter: str | None = None) -> Kind:
    home = f"{__package__}.{folder}"
    shown_by = f"{home}.{presenter}" if presenter else "mlsel.report.presenter:Presenter"
    return Kind(f"{home}.keys:{settings}", f"{home}.{likelihood}", shown_by)


KINDS = {
    "carcass_count": _kind(
        "population",
        "CarcassCountSettings",
        "choice:population_model",
        "report.process_presenter:population_presenter",
    ),
    "known_fate": _kind(
        "known_fate", "KnownFateSettings", "likelihood:KnownFate", "presenter:FatePresenter"
    ),
    "recapture": _kind(
        "recapture", "RecaptureSettings", "likelihood:Recapture", "presenter:RecapturePresenter"
    ),
    "curves": _kind("curves", "CurveSettings", "likelihood:Curves", "presenter:CurvePresenter"),
    "glm": _kind("regression", "GlmSettings", "glm:Glm"),
    "custom": _kind("regression", "CustomSettings", "custom:Custom"),
    "source_sink": _kind(
        "source_sink",
        "SourceSinkSettings",
        "likelihood:SourceSink",
        "presenter:SourceSinkPresenter",
    ),
}
# The kinds that `mlsel simulate` takes, each with its ``World``.
SIMULATORS = {
    "carcass_count": f"{__package__}.population.analyses.simulate.simulator:Simulator",
    "recapture": f"{__package__}.recapture.simulator:MarkSimulator",
}


def read_study(source: StudySource) -> Study:
    return study_from(source, KINDS)
