"""On Windows, a file that another program has open can be neither replaced nor deleted."""

import os
import shutil

import pytest

from mlsel.errors import MlselError
from mlsel.report.writer import has_report
from mlsel.runs import files


@pytest.fixture
def hold(monkeypatch):
    """Refuse so many changes to the file of this name, as Windows would."""
    monkeypatch.setattr(files, "_HELD_PAUSES", (0,) * 4)

    def held(name, times):
        refusals = iter(range(times))

        def guarded(action):
            def change(*paths):
                if os.path.basename(paths[-1]) == name and next(refusals, None) is not None:  # noqa: PTH119
                    raise PermissionError(13, "Access is denied")
                return action(*paths)

            return change

        for action in ("replace", "unlink"):
            monkeypatch.setattr(os, action, guarded(getattr(os, action)))

    return held


def test_a_scanner_is_waited_for(hold, tmp_path):
    hold("a.csv", 3)
    files.write_file(tmp_path / "a.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_file_that_stays_open_is_named(hold, tmp_path):
    hold("a.csv", 99)
    with pytest.raises(MlselError, match=r"a\.csv is open in another program"):
        files.remove_file(tmp_path / "a.csv")


def test_an_open_spreadsheet_leaves_the_earlier_report_whole(hold, two_stage, tmp_path, cli):
    folder = shutil.copytree(two_stage.folder, tmp_path / "run")
    before = (folder / "models.csv").read_bytes()
    hold("terms.csv", 99)
    done = cli("report", folder, "--criterion", "BIC", "--jobs", 1)
    assert "terms.csv is open in another program" in done.err
    assert has_report(folder)
    assert (folder / "models.csv").read_bytes() == before
