"""The manual's examples run, its links lead somewhere, and it names every key."""

import re
import shlex
import shutil

import pytest

from mlsel.kinds.known_fate import keys as known_fate
from mlsel.kinds.population import keys as carcass_count
from mlsel.kinds.population import process_keys, truth
from mlsel.kinds.recapture import keys as recapture
from mlsel.kinds.regression import observations
from mlsel.study import settings
from tests.support import ROOT

PAGES = {path.name: path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.fixture
def desk(tmp_path, monkeypatch, two_stage, cli):
    """With a smaller search standing in for the otters' run."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(two_stage.folder, "runs/practice_otters")
    cli("example", "falling_otters", "otters")


@pytest.mark.parametrize(
    ("page", "name"),
    {"tutorial.md": "result", "report.md": "bic", "regression.md": "two"}.items(),
)
@pytest.mark.system
def test_python_examples(page, name, desk):
    (code,) = blocks(page, "python")
    exec(code, names := {})
    assert names[name].models["weight"].sum() == pytest.approx(1)


@pytest.mark.parametrize("line", blocks("report.md", "sh")[0].splitlines())
@pytest.mark.system
def test_report_commands(line, desk, cli):
    done = cli(*shlex.split(line)[1:], "--jobs", 1)
    assert done.code == 0, done.err


@pytest.mark.parametrize(
    "section",
    [
        carcass_count.PopulationCarcassKeys,
        carcass_count.StandingAgeKeys,
        carcass_count.FateKeys,
        carcass_count.CountKeys,
        carcass_count.PopulationKeys,
        process_keys.Process,
        process_keys.Priors,
        carcass_count.Reproduction,
        known_fate.Fates,
        recapture.Marks,
        observations.Observations,
        settings.Selection,
        settings.Terms,
        truth.TruthKeys,
    ],
)
def test_every_key_is_named(section):
    text = "".join(PAGES.values())
    assert [key for key in section.model_fields if not re.search(rf"`\[?{key}\]?`", text)] == []


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name
)
def test_links(path):
    for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", path.read_text("utf-8")):
        target = path.parent / file if file else path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
