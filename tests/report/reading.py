"""What a result says."""

import pytest

either_model = pytest.mark.parametrize(
    "process", [False, pytest.param(True, marks=pytest.mark.system)], ids=["paper", "process"]
)


def said(result):
    """The summary, with its lines joined."""
    return " ".join(repr(result).split())


def failed(result):
    """The details of the failed checks, by their names."""
    return {own.name: own.detail for own in result._presenter.checks if own.result == "failed"}


def blank_years(table):
    return set(table.loc[table["estimate"].isna(), "year"])
