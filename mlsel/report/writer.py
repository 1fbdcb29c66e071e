"""A report's files: tables, figures and the page."""

import json
from collections.abc import Sequence
from pathlib import Path

from mlsel.errors import InputError, MlselError, listing, quoted
from mlsel.runs.analysis import Analysis
from mlsel.runs.files import check_free, remove_file, write_file
from mlsel.runs.folder import MANIFEST
from mlsel.runs.sealed import FORMAT

from .csv_files import write_all_models, write_csv
from .presenter import Answer, Presenter, Section

RECORD = "report.json"  # the selection behind the tables beside it, and the files that it made
FORMATS = ("svg", "pdf", "png")
EARLIER_REPORT = "report-format-2"
_SECONDS_PER_FIGURE = 0.25


def read_record(folder: Path) -> dict:
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def is_unfinished(folder: Path) -> bool:
    """Whether a report was stopped while it wrote, so that its files may be of two selections."""
    return bool(read_record(folder).get("unfinished"))


def has_report(folder: Path) -> bool:
    whole = not (read_record(folder).get("partial", True) or is_unfinished(folder))
    return whole and (folder / "report.html").exists()


def _set_aside(out: Path, analysis: Analysis) -> None:
    """A report by a superseded method cannot be made again, so a copy of it is kept."""
    kept = out / EARLIER_REPORT
    if (
        analysis.runs[0].folder.superseded
        and (record := read_record(out))
        and "format" not in record
    ):
        for path in (
            *out.glob("*.csv"),
            *out.glob("figures/*"),
            *out.glob("report.html"),
            *out.glob("models.parquet"),
        ):
            if not (copy := kept / path.relative_to(out)).exists():
                write_file(copy, path.read_bytes())


def figure_formats(asked: str | Sequence[str]) -> list[str]:
    """With SVG, which the page needs."""
    names = asked.replace(",", " ").split() if isinstance(asked, str) else asked
    if unknown := [name for name in names if name.lower() not in FORMATS]:
        raise InputError(
            f"Figures cannot be written as {quoted(unknown[0])}. Choose from: {listing(FORMATS)}."
        )
    return list(dict.fromkeys(["svg", *map(str.lower, names)]))


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def _work_out(presenter: Presenter) -> None:
    """Each part is kept once it is made. The draws come first, with progress of their own."""
    analysis, parts = presenter.analysis, ("averaged", "checks", "tables", "sections")
    analysis.sampled  # noqa: B018
    with analysis.workers.progress("Averaging and checking", len(parts), 0) as advance:
        for name in parts:
            getattr(presenter, name)
            advance(1)


def write_report(
    presenter: Presenter, out: Path, asked: Answer | None = None, figures: str | Sequence[str] = ()
) -> None:
    from .figures.style import rendered
    from .page import render_page

    analysis, asked = presenter.analysis, asked or Answer()
    formats = figure_formats(figures)
    if out.is_file() or ((out / MANIFEST).exists() and not out.samefile(analysis.folder)):
        raise InputError(
            f"{out} is a file, or another run's folder. Choose another folder for the report."
        )
    _work_out(presenter)
    tables = presenter.tables | {
        name: own.table.assign(partial=True) if analysis.partial else own.table
        for name, own in asked.listings.items()
    }
    plots = [*presenter.plots.values(), *asked.plots]
    files: dict[str, bytes] = {}
    with analysis.workers.progress("Drawing figures", len(plots), 0) as advance:
        for index, drawn in analysis.workers.map(
            rendered,
            (analysis.partial, formats),
            [plot.draw for plot in plots],
            len(plots) * len(formats) * _SECONDS_PER_FIGURE,
        ):
            files |= {
                f"figures/{plots[index].name}.{kind}": content for kind, content in drawn.items()
            }
            advance(1)
    sections = [
        Section("Asked for", [*asked.plots, *asked.listings.values()]),
        *presenter.sections,
    ]
    files["report.html"] = render_page(
        presenter, sections, {plot.name: files[f"figures/{plot.name}.svg"] for plot in plots}
    ).encode()

    _set_aside(out, analysis)
    made = sorted([*files, *(f"{name}.csv" for name in tables)])
    earlier = {str(name) for name in read_record(out).get("files", [])} - set(made)
    check_free(
        out / name for name in (*made, *filter(_is_inside, earlier), RECORD, "models.parquet")
    )
    keys = analysis.settings.model_dump(mode="json", include={"selection", "stages"})
    record = {**keys, "partial": analysis.partial, "files": made, "format": FORMAT}
    begun = json.dumps(record | {"files": sorted({*made, *earlier}), "unfinished": True}, indent=2)
    write_file(out / RECORD, begun)
    rows = sum(map(len, tables.values())) + analysis.ranking.size
    with analysis.workers.progress("Writing tables", rows, 0) as advance:
        for name, table in tables.items():
            write_csv(out / f"{name}.csv", table)
            advance(len(table))
        write_all_models(out / "models.parquet", analysis.ranking, analysis.partial, advance)
    for name, content in files.items():
        write_file(out / name, content)

    # A table or figure left from an earlier selection would pass for one of this.
    for path in (*out.glob("*.csv"), *out.glob("figures/*")):
        if path.relative_to(out).as_posix() in earlier:
            remove_file(path)
    now = read_record(out)
    if any(now.get(key) != json.loads(begun)[key] for key in keys):
        write_file(out / RECORD, json.dumps(now | {"unfinished": True}, indent=2))
        raise MlselError(
            f"Another report, of another selection, was written into {out} at the same time, and "
            "their files may be mixed. Make the report again, or give each its own --out."
        )
    write_file(out / RECORD, json.dumps(record, indent=2))
