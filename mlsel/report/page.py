"""report.html: one file, which needs no network."""

import base64
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup, escape

from mlsel.errors import counted
from mlsel.fitting.fits import Status
from mlsel.runs.folder import versions

from . import findings
from .presenter import Plot, Presenter, Section
from .references import cited_in

_MODELS_SHOWN = 200
_ROWS_SHOWN = 2_000


def _cell(name: object, value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, (bool, np.bool_)):
        return "yes" if value else "no"
    if isinstance(value, (float, np.floating)):
        size = abs(float(value))
        return f"{value:.3g}" if 0 < size < 1e-3 or size >= 1e6 else f"{value:.4f}"
    return f"{value:,}" if name == "models" and not isinstance(value, str) else str(value)


def _with_code(sentence: str) -> str:
    """Escaped, with each `key` set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(sentence))))


def _table(table: pd.DataFrame) -> dict[str, Any]:
    shown = table.head(_ROWS_SHOWN)
    names, cells = list(shown), np.where(shown.isna(), np.array(None), shown.to_numpy(object))
    return {
        "headers": names,
        "numeric": [pd.api.types.is_numeric_dtype(kind) for kind in shown.dtypes],
        "rows": [list(map(_cell, names, row)) for row in cells.tolist()],
        "more": len(table) - len(shown),
    }


def _model_rows(presenter: Presenter) -> tuple[str, list[dict[Any, Any]]]:
    """The terms that open every formula, and the best models with those terms cut."""
    models = presenter.analysis.described_models.head(_MODELS_SHOWN)
    ranking = presenter.analysis.described
    terms = [structure.written for structure in ranking.structures(ranking.leaders[: len(models)])]
    shared = 0
    while len(terms) > 1 and all(
        len(own) > shared and own[shared] == terms[0][shared] for own in terms
    ):
        shared += 1
    rest = [" + ".join(["…"] * bool(shared) + own[shared:]) for own in terms]
    rows = models.astype(object).where(models.notna(), None).assign(short=rest)
    return " + ".join(terms[0][:shared]), rows.to_dict("records")


def _alarm(presenter: Presenter) -> str:
    """The line that stands for the cautions while they are folded."""
    count = len(presenter.cautions())
    failed = sum(check.result == "failed" for check in presenter.checks)
    return (
        f"The fit failed {counted(failed, 'check')}. "
        * bool(failed)
        + f"Read {'the reason' if count == 1 else f'the {count} reasons'} for caution before you "
        "act on these results."
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mlsel.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(table=_table, with_code=_with_code)
    environment.tests["plot"] = lambda item: isinstance(item, Plot)
    return environment.get_template("report.html")


def render_page(presenter: Presenter, sections: Sequence[Section], svg: Mapping[str, bytes]) -> str:
    analysis = presenter.analysis
    ranking, (shared, models) = analysis.ranking, _model_rows(presenter)
    health = [
        {
            "status": status.text,
            "models": count,
            "averaged weight": ranking.chosen["share"][ranking.chosen["status"] == status].sum(),
        }
        for status in Status
        if (count := ranking.statuses[status]) or status < Status.OVER_MAX_K
    ]
    headlines, methods = presenter.headlines(), presenter.methods()
    plots = {own.name: own for part in sections for own in part.items if isinstance(own, Plot)}
    return _template().render(
        title=presenter.title,
        headlines=headlines,
        lead=plots.get(presenter.lead_figure) if headlines else None,
        partial=analysis.partial,
        failed=findings.FAILED,
        misses=presenter.failures,
        findings=[
            *presenter.findings(),
            presenter.best_model(),
            findings.what_was_averaged(analysis),
        ],
        restricted=analysis.described is not ranking,
        cautions=presenter.cautions(),
        alarm=_alarm(presenter),
        score=findings.what_the_score_is(analysis),
        ranked_by=findings.ranked_by(analysis),
        criterion=analysis.selection.criterion,
        n_models=analysis.described.size,
        models=models,
        shared_terms=shared,
        areas=ranking.pool[0].space.areas,
        sections=sections,
        images={name: base64.b64encode(content).decode() for name, content in svg.items()},
        health=pd.DataFrame(health),
        failures=findings.failures(analysis),
        ledgers=analysis.study.ledgers.values(),
        methods=methods.splitlines(),
        given_and_fitted=presenter.given_and_fitted(),
        references=cited_in(methods),
        manifest=analysis.runs[0].folder.manifest,
        versions=versions(),
    )
