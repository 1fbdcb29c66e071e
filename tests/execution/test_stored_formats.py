import shutil

import pandas as pd
import pytest

import mlsel
from mlsel.execution.sealed import FORMAT
from mlsel.report.csv_files import write_csv
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


def test_the_current_format_has_a_fixture():
    assert (FIXTURES / f"format-{FORMAT}").is_dir()


@pytest.mark.parametrize(
    "stored", sorted(FIXTURES.glob("format-*/*")), ids=lambda path: "/".join(path.parts[-2:])
)
def test_a_released_folder_opens_whole(stored, tmp_path):
    tables = mlsel.load(shutil.copytree(stored, tmp_path / "run")).tables
    files = sorted(stored.glob("*.csv"))
    assert len(files) >= 2
    for file in files:
        write_csv(tmp_path / file.name, tables[file.stem])
        then, now = pd.read_csv(file), pd.read_csv(tmp_path / file.name)
        pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-3, atol=1e-6)
