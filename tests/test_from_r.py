"""The manual's R example runs."""

import os
import shutil
import subprocess
import sysconfig

import pandas as pd
import pytest

from tests.test_manual import blocks


@pytest.mark.skipif(not (shutil.which("Rscript") or os.environ.get("CI")), reason="R is missing")
@pytest.mark.system
def test_r_runs_a_study_and_reads_its_tables(tmp_path):
    code = blocks("from-r.md", "r")[0]
    (tmp_path / "example.R").write_text(f'{code}\nwrite.csv(females, "females.csv")\n')
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    subprocess.run(
        ["Rscript", "example.R"], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True
    )
    ours = pd.read_csv(tmp_path / "runs" / "from_r" / "survival.csv").query("sex == 'F'")
    theirs = pd.read_csv(tmp_path / "females.csv")
    assert len(theirs) > 10
    assert theirs["estimate"].tolist() == pytest.approx(ours["estimate"].tolist())
