import doctest
from pathlib import Path

from mlsel import demography

PAGE = (Path(__file__).parents[2] / "docs" / "demography.md").read_text("utf-8")


def test_the_examples_give_what_the_manual_shows():
    examples = doctest.DocTestParser().get_doctest(PAGE.replace("```", ""), {}, "manual", None, 0)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert (failed, tried > 20) == (0, True)


def test_every_public_name_is_in_the_manual():
    assert [name for name in demography.__all__ if f"`{name}`" not in PAGE] == []
