"""Reports that are stopped, studies that race, and memory that runs out."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import matplotlib as mpl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mlsel
from mlsel.kinds.registry import read_study
from mlsel.report import writer
from mlsel.report.figures.style import panels, rendered
from mlsel.runs.folder import create_folder
from mlsel.selection.plan import Plan
from tests.support import chunks, example, run_process


@pytest.fixture
def folder(two_stage, tmp_path):
    return shutil.copytree(two_stage.folder, tmp_path / "run")


@pytest.mark.system
def test_a_report_that_is_stopped_is_unfinished(folder, cli, monkeypatch):
    def killed(*_):
        raise mlsel.MlselError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(writer, "write_all_models", killed)
        assert cli("report", folder, "--criterion", "BIC", "--jobs", 1).code == 1
    assert "The report is unfinished" in cli("status", folder).out
    assert "report: one job" in cli("submit", folder, "--dry-run").out
    assert cli("report", folder, "--jobs", 1).code == 0
    assert "Finished." in cli("status", folder).out


@pytest.mark.system
def test_two_reports_at_once_are_unfinished(folder, cli, monkeypatch):
    record = (folder / writer.RECORD).read_text()
    monkeypatch.setattr(
        writer, "write_all_models", lambda *_: (folder / writer.RECORD).write_text(record)
    )
    assert "Another report" in cli("report", folder, "--criterion", "BIC", "--jobs", 1).err
    assert "The report is unfinished" in cli("status", folder).out


def test_of_two_studies_that_found_a_folder_empty_the_first_wins(tmp_path):
    keys = example("california_carcasses")
    other = keys | {"carcasses": keys["carcasses"] | {"min_age": 3}}
    first, second = (Plan.of(read_study(own)) for own in (keys, other))
    create_folder(tmp_path, first)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(mlsel.InputError, match="holds another study"):
        create_folder(tmp_path, second)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize(
    "error", [pa.ArrowMemoryError("failed"), OSError("Couldn't deserialize thrift: std::bad_alloc")]
)
def test_lack_of_memory_damages_nothing(folder, cli, monkeypatch, error):
    def read(*_, **__):
        raise error

    before = chunks(folder)
    monkeypatch.setattr(pq.ParquetFile, "read", read)
    done = cli("run", folder, "--jobs", 1)
    assert (done.code, "not enough memory" in done.err, chunks(folder)) == (1, True, before)


@pytest.mark.system
def test_a_report_within_torques_limit(folder):
    resource = pytest.importorskip("resource")
    done = run_process(
        *("report", folder, "--jobs", 1),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1000 << 20,) * 2),
    )
    assert done.returncode == 0, done.stderr


def test_threads_draw_as_one_does():
    def draw(_):
        return rendered((False, ["svg"]), lambda: panels(["a"], "$x$", "y")[0])

    size = mpl.rcParams["font.size"]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(draw, range(8))) == [draw(0)] * 8
    assert mpl.rcParams["font.size"] == size
