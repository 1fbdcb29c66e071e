"""The result of a run."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from mlsel.errors import InputError, quoted, suggestion
from mlsel.inference import questions
from mlsel.report import findings
from mlsel.report.draws import DrawnTables
from mlsel.report.presenter import Presenter
from mlsel.report.summary import summary
from mlsel.report.writer import write_report
from mlsel.runs.analysis import Analysis
from mlsel.runs.paths import expanded
from mlsel.selection.executor import one_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A run under one selection. Get one from ``mlsel.run`` or ``mlsel.load``."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._presenter: Presenter = resolve_name(analysis.study.kind.presenter)(analysis)

    @property
    def folder(self) -> Path:
        """The run folder."""
        return self._analysis.folder

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the report, by the name of its CSV file."""
        return {name: table.copy() for name, table in self._presenter.tables.items()}

    def _table(self, name: str) -> pd.DataFrame:
        if name not in (tables := self._presenter.tables):
            raise AttributeError(
                f"This kind of study has no {name} table. It has: {', '.join(tables)}."
            )
        return tables[name].copy()

    @property
    def models(self) -> pd.DataFrame:
        """The ranked models, best first."""
        return self._table("models")

    @property
    def survival(self) -> pd.DataFrame:
        """Averaged survival."""
        return self._table("survival")

    @property
    def stages(self) -> pd.DataFrame:
        """Averaged survival by stage."""
        return self._table("stages")

    @property
    def growth(self) -> pd.DataFrame:
        """Averaged growth rates."""
        return self._table("growth")

    @property
    def terms(self) -> pd.DataFrame:
        """Each term's summed weight, and the number of models that hold it."""
        return self._table("terms")

    @property
    def cautions(self) -> list[str]:
        """Reasons to distrust the results, led by any failure of the fit."""
        return self._presenter.failures + self._presenter.cautions()

    def average(
        self, stages: Mapping[str, Sequence[int]] | None = None, **selection: Any
    ) -> "Result":
        """The same fits under another selection.

        Args:
            stages: The first and last age of each stage, by its name.
            selection: [selection] keys, such as ``criterion="BIC"``.

        >>> float(mlsel.load("runs/carcasses").average(best=1).models["averaged"][0])
        1.0
        """
        return Result(
            replace(
                self._analysis, study=self._analysis.study.reconsidered(selection, stages=stages)
            )
        )

    def coefficients(self, rank: int = 1, profile: bool = False) -> pd.DataFrame:
        """One model's coefficients, on the scale of its formula.

        Args:
            rank: Its row of ``models``, counted from 1.
            profile: Whether to add 95% profile-likelihood limits, infinite where the data set none.
        """
        return self._analysis.coefficients(rank, profile)

    def contrast(self, table: str | None = None, /, **where: Any) -> pd.DataFrame:
        """Averaged differences, with a row for each combination of the columns not named.

        Args:
            table: An averaged table; by default, the first that has the named columns.
            where: For a column, one value, or a pair whose second is taken from its first.

        >>> mlsel.load("runs/carcasses").contrast("survival", age=(5, 15), sex="F")["age"].tolist()
        ['5 vs 15']
        """
        with one_thread():
            return questions.contrast(self._analysis.ranking, self._analysis.sampled, table, where)

    def derive(
        self,
        function: Callable[[Any], Any],
        scale: Literal["identity", "log", "logit"] = "identity",
    ) -> pd.DataFrame:
        """Average any smooth function of one model's rates, with its standard error.

        Args:
            function: Takes an object with each table as a Series, as in ``rates.stages["J", 2001,
                "F", "adult"]``, and returns one number or several.
            scale: The scale on which intervals are symmetric.
        """
        with one_thread():
            return questions.derive(self._analysis.ranking, self._analysis.sampled, function, scale)

    def contributions(self, first: Sequence[int], second: Sequence[int]) -> pd.DataFrame:
        """What drove the change in growth between two periods, as in contributions.csv.

        Args:
            first, second: The first and last survival year of each period.
        """
        if any(len(period) != 2 for period in (first, second)):
            raise InputError("Give each period as its first and last year, as (2001, 2010).")
        with one_thread():
            answer = self._presenter.between([(own[0], own[1]) for own in (first, second)])
        return next(iter(answer.listings.values())).table

    def draws(self, table: str) -> pd.DataFrame:
        """The draws behind a table: its labels, ``chain``, ``draw`` and ``value``.

        Args:
            table: An averaged table of a study with [process], such as ``"stages"``; or
                ``"process"`` for the SDs; or ``"coefficients"`` for those of the best model.
        """
        with one_thread():
            return DrawnTables(self._presenter).long(table)

    def to_arviz(self, tables: Sequence[str] | None = None) -> Any:
        """The draws for ArviZ: a ``DataTree`` or, before its version 1, an ``InferenceData``.

        Args:
            tables: Names as for ``draws``; by default, all.
        """
        with one_thread():
            return DrawnTables(self._presenter).for_arviz(tables)

    def figure(self, name: str) -> "Figure":
        """One of the report's figures.

        Args:
            name: The name of its file, with no ending.
        """
        from mlsel.report.figures.style import drawn

        if name not in (plots := self._presenter.plots):
            raise InputError(f"This report has no figure {quoted(name)}. {suggestion(name, plots)}")
        return drawn(plots[name].draw, self._analysis.partial)

    def report(
        self, out: str | os.PathLike[str] | None = None, figures: Sequence[str] = ()
    ) -> Path:
        """Write the tables, figures and page, and return the page's path.

        Args:
            out: A folder; by default, the run's.
            figures: Formats to write beside SVG: ``"pdf"``, ``"png"`` or both.
        """
        folder = self._report_folder(expanded(out))
        write_report(self._presenter, folder, figures=figures)
        return folder / "report.html"

    def _report_folder(self, out: str | os.PathLike[str] | None) -> Path:
        if len(self._analysis.runs) > 1 and (
            out is None or Path(out).resolve() == self.folder.resolve()
        ):
            raise InputError(
                "A report of pooled runs needs a folder of its own. Give one with --out."
            )
        return self.folder if out is None else Path(out)

    def __repr__(self) -> str:
        return summary(self._presenter)

    def _repr_html_(self) -> str:
        sentences = [f"{findings.FAILED}."] * bool(self._presenter.failures)
        sentences += [*self._presenter.findings(), findings.what_was_averaged(self._analysis)]
        sentences += [f"Caution: {caution}" for caution in self.cautions]
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
        best = self._analysis.described_models.head(10)
        models = best.to_html(index=False, na_rep="", float_format="{:.3f}".format)
        return f"<h4>{escape(self._analysis.settings.title)}</h4><ul>{items}</ul>{models}"
