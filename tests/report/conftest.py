from functools import cache
from pathlib import Path

import pytest

from tests.support import fitted, keys_of


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """A study of ``cases``, fitted as it is written or with [process], and with other births."""

    @cache
    def fit(name, process=False, births=None, method="exact"):
        keys = keys_of(Path(__file__).parent / "cases" / name / "study.toml")
        if process:
            keys["process"] = {"method": method}
            keys.get("counts", {}).pop("autocorrelated", None)
            keys["population"].pop("initial", None)
        if births:
            keys["reproduction"]["births"] = births
        return fitted(keys, tmp_path_factory.mktemp(name))

    return fit
