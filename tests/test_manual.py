"""The manual's examples run, its links lead somewhere, and its generated pages are current."""

import re
import shlex
import shutil
import tomllib

import pytest
import typer

import mlsel
from docs import generate
from mlsel.cli import app
from mlsel.report.references import _WORKS
from tests.support import ROOT

PAGES = {path.name: path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("mlsel ")]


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


@pytest.mark.parametrize("page", ["collars.md", "marked-animals.md"])
@pytest.mark.system
def test_a_guide_runs_and_shows_its_own_keys(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    copy, run = commands(page)
    assert cli(*copy).code == 0
    done = cli(*run, "--jobs", 1)
    assert done.code == 0, done.err
    example = tomllib.loads((tmp_path / run[1]).read_text("utf-8"))
    del example["title"]
    assert tomllib.loads(blocks(page, "toml")[0]) == example


@pytest.mark.system
def test_the_harvest_guide_shows_its_own_keys_and_finds_the_rise(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    copy, (_, study) = commands("harvests.md")
    assert cli(*copy).code == 0
    shown = tomllib.loads(blocks("harvests.md", "toml")[0])
    assert shown.items() <= tomllib.loads((tmp_path / study).read_text("utf-8")).items()
    result = mlsel.run(study, jobs=1)
    held, faded = (mlsel.forecast(result, 10, trend=trend) for trend in ("hold", "fade"))
    last = faded.trajectories["total"].iloc[-1]
    assert last == pytest.approx(held.trajectories["total"].iloc[-1], rel=0.07)
    cows = result.tables["harvest"].query("sex == 'F' and stage == 'adult'")
    halves = cows.groupby(cows["year"] >= 2013)["estimate"].mean()
    assert halves.tolist() == pytest.approx([0.0232, 0.0743], rel=0.15)  # as simulated


@pytest.mark.system
def test_the_study_in_the_carcass_guide_finds_the_fall(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    cli("example", "falling_otters", "otters")
    (tmp_path / "study.toml").write_text(*blocks("carcasses.md", "toml"))
    changes = mlsel.run("study.toml", jobs=1).tables["changes"]
    assert (changes.query("area == '10'")["estimate"] < -0.05).all()


@pytest.mark.parametrize("page", ["tutorial.md", "sources.md", "explanations.md", "method.md"])
def test_a_long_example_names_the_file_that_it_copies(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    assert cli(*commands(page)[0]).code == 0
    (study,) = [words[1] for words in commands(page) if words[0] == "run"]
    assert (tmp_path / study).is_file()


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_command_has_the_options_shown_and_all_toml_parses(page):
    group = typer.main.get_command(app)
    for words in commands(page):
        command = group.commands[words[2] if words[0] == "--plugin" else words[0]]
        known = {n for p in group.params + command.params for n in p.opts + p.secondary_opts}
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= known
    for text in blocks(page, "toml"):
        tomllib.loads(text)


@pytest.mark.parametrize("page", ["keys.md", "commands.md", "api.md"])
def test_the_generated_pages_are_current(page):
    assert PAGES[page] == generate.PAGES[page](), "Run `make reference`."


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


def test_the_source_on_the_architecture_page_is_the_real_one():
    source, line = blocks("architecture.md", "py")
    home = ROOT / "mlsel" / "kinds" / "population"
    assert (home / "sources" / "growth.py").read_text("utf-8").endswith(source)
    assert line in (home / "keys.py").read_text("utf-8")


@pytest.mark.parametrize("citation", _WORKS)
def test_the_bibliography_has_every_work_that_a_report_may_cite(citation):
    author, *_, year = citation.split()
    assert re.search(rf"(?m)^- {author},.* {year}\.", PAGES["bibliography.md"])
