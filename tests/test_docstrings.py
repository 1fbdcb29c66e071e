"""Every public function and method describes its parameters, and its examples run."""

import doctest
import inspect
import re
from pkgutil import resolve_name

import pandas as pd
import pytest

import mlsel
from tests.compatibility.record import public_names


def _find(path):
    return resolve_name(path) if "demography" in path else resolve_name(path.replace(".", ":", 1))


PUBLIC = {path: _find(path) for path in public_names()}
FUNCTIONS = {path: own for path, own in PUBLIC.items() if inspect.isfunction(own)}


@pytest.mark.parametrize("path", FUNCTIONS)
def test_each_parameter_is_described(path):
    text = inspect.getdoc(FUNCTIONS[path])
    described = re.findall(r"^    ([\w, ]+):", text.partition("Args:")[2], re.MULTILINE)
    wanted = set(inspect.signature(FUNCTIONS[path]).parameters) - {"self"}
    assert {name for names in described for name in names.split(", ")} == wanted


@pytest.mark.system
def test_the_examples_run(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    cli("example", "california_carcasses", "otters")
    runner = doctest.DocTestRunner()
    for path in sorted(FUNCTIONS, key=lambda path: path != "mlsel.run"):  # the rest use its run
        names = {"mlsel": mlsel, "pd": pd}
        runner.run(
            doctest.DocTestParser().get_doctest(
                inspect.getdoc(FUNCTIONS[path]), names, path, None, 0
            )
        )
    assert runner.failures == 0
    assert runner.tries >= 10
