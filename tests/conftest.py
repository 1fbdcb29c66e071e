from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, Phase, settings

import mlsel
from mlsel.cli import main
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.model.process_keys import Process
from tests.support import write_study

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")

UNCOMPILED = ("tables", "regression", "study", "space", "demography", "drafting", "test_manual")


def pytest_addoption(parser):
    parser.addoption(
        "--seed", type=int, help="the seed of every study with [process] that has none"
    )


def pytest_configure(config):
    """No test of sampled results may rest on one stream of random numbers."""
    if (seed := config.getoption("--seed")) is not None:
        Process.model_fields["seed"].default = seed
        for model in (Process, CarcassCountSettings):
            model.model_rebuild(force=True)


def pytest_collection_modifyitems(items):
    """One worker compiles the state-space model, while the others run tests that need no kernel."""

    def turn(item):
        place = item.nodeid.removeprefix("tests/")
        return place.startswith(UNCOMPILED) - place.startswith("kinds/process")

    items.sort(key=turn)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stopped.value.code or 0, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def two_stage(tmp_path_factory):
    """A finished small run on one core, with its report. Tests must leave its folder as it is."""
    folder = tmp_path_factory.mktemp("two_stage")
    return mlsel.run(write_study(folder), folder / "run", jobs=1)
