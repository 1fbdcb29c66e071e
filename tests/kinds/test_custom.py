import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

import mlsel
from tests.support import ROOT


@pytest.mark.system
def test_the_manuals_page_gives_statsmodels_negative_binomial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "other-likelihoods.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    result = names["result"]
    assert len(result.models) == 4
    for rank, model in enumerate(result.models.itertuples(), 1):
        theirs = smf.negativebinomial(f"found ~ {model.formula}", names["walks"]).fit(
            disp=0, gtol=1e-9, maxiter=500
        )
        assert (model.k, model.loglik) == (len(theirs.params), pytest.approx(theirs.llf, abs=1e-5))
        errors = result.coefficients(rank)["se"][1:]
        assert errors.tolist() == pytest.approx(theirs.bse[:-1].tolist(), rel=1e-3)

    @mlsel.register_likelihood(link="log", extras={"log_size": 0.0})
    def clumped(mean, data, log_size):
        return -((np.log(mean) - data["found"]) ** 2) - log_size**2

    with pytest.raises(mlsel.InputError, match="another version of the likelihood"):
        mlsel.load("runs/walks")


def test_a_plugin_is_loaded_by_the_command_and_by_job_scripts(tmp_path, cli):
    (plugin := tmp_path / "own.py").write_text(
        "import mlsel\n@mlsel.register_likelihood()\n"
        "def squares(mean, data):\n    return -((data['y'] - mean) ** 2) / 2\n"
    )
    (tmp_path / "rows.csv").write_text("y\n1\n2\n6\n")
    (study := tmp_path / "own.toml").write_text(
        'likelihood = "custom"\nfunction = "squares"\n[data]\nfile = "rows.csv"\nuses = ["y"]\n'
    )
    assert "--plugin" in cli("check", study).err
    assert cli("--plugin", plugin, "run", study, "--out", tmp_path / "run").code == 0
    found = mlsel.load(tmp_path / "run").tables["averaged_coefficients"].iloc[0]
    assert (found["estimate"], found["se"]) == pytest.approx((3, 3**-0.5), abs=1e-4)
    (tmp_path / "run" / "report.html").unlink()
    cli("--plugin", plugin, "submit", tmp_path / "run", "--dry-run")
    assert f"--plugin {plugin} report" in (tmp_path / "run" / "jobs" / "report.sh").read_text()
