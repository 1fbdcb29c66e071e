"""The closing summary, as plain text."""

import textwrap
from collections.abc import Iterable

from mlsel.tables.ledger import Ledger

from . import findings
from .presenter import Presenter

_BEST_SHOWN = 5


def bullets(heading: str, sentences: Iterable[str]) -> list[str]:
    lines = [
        textwrap.fill(
            sentence, 100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
        )
        for sentence in sentences
    ]
    return ["", heading, *lines] if lines else []


def account(ledger: Ledger) -> list[str]:
    lines = [f"  {ledger.source}: {ledger.used:,} of {ledger.rows:,} rows used ({ledger.holds})"]
    return (
        lines
        + [f"    It was taken for {ledger.taken_for}."] * bool(ledger.taken_for)
        + [f"    left out, {part}" for part in ledger.left_out]
        + [f"    {note}" for note in ledger.notes]
    )


def summary(presenter: Presenter) -> str:
    analysis = presenter.analysis
    among = " of those chosen" * (analysis.described is not analysis.ranking)
    among += f", by a score of {analysis.selection.criterion} and the model prior" * bool(
        analysis.ranking.prior
    )
    lines = [
        analysis.settings.title,
        "",
        f"Best models{among}\n  {'weight':>6} {'delta':>6} {'K':>3}  model",
    ]
    for _, row in analysis.described_models.dropna(subset="criterion").head(_BEST_SHOWN).iterrows():
        flag = "" if row["status"] == "ok" else f" [{row['status']}]"
        start = f"  {row['weight']:6.3f} {row['delta']:6.2f} {row['k']:3}  "
        lines.append(
            textwrap.fill(
                findings.model_name(row) + flag,
                100,
                initial_indent=start,
                subsequent_indent=" " * len(start),
            )
        )
    lines += bullets(findings.FAILED, presenter.failures) or bullets(
        "Findings", [*presenter.findings(), findings.what_was_averaged(analysis)]
    )
    lines += [
        "",
        "Data",
        *(line for ledger in analysis.study.ledgers.values() for line in account(ledger)),
    ]
    lines += bullets("Reasons for caution", presenter.cautions())
    return "\n".join(lines).lstrip("\n")
