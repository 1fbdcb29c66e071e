from itertools import product

import numpy as np
import pytest

from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from mlsel.space.groupings import letters
from mlsel.space.rules import OtherRate, build_search
from mlsel.study.settings import Rate, Terms
from tests.support import example, otters


def space_of(**survival):
    return Plan.of(read_study(otters(**{"always": "age"} | survival))).search.space


def formulas(space):
    return {space.structure(index).formula for index in range(len(space.masks))}


def test_an_interaction_needs_its_listed_margins():
    found = formulas(space_of(optional=["sex", "sex:age", "time:sex"], time=["linear"]))
    assert {frozenset(formula.split(" + ")[-3:]) - {"1"} for formula in found} == {
        frozenset({"age", *extra})
        for extra in ([], ["sex"], ["sex", "sex:age"], ["sex", "time:sex"])
    } | {frozenset({"sex", "sex:age", "time:sex"})}


@pytest.mark.parametrize(("most", "contiguous"), [(2, False), (3, False), (3, True)])
def test_groupings_are_those_found_by_brute_force(most, contiguous):
    def wanted(text):
        firsts = "".join(dict.fromkeys(text))
        return firsts in ("AB", "ABC") and (not contiguous or list(text) == sorted(text))

    space = space_of(always="age + group", max_groups=most, contiguous=contiguous)
    every = map("".join, product("ABC"[:most], repeat=10))
    assert sorted(letters(space.codes(np.arange(space.size)))) == sorted(filter(wanted, every))


def test_any_model_of_18_million_is_found_by_its_number():
    space = Plan.of(read_study(example("practice_otters"))).search.space
    models = np.unique(
        [0, *np.random.default_rng(1).integers(space.size, size=2000), space.size - 1]
    )
    named = zip(space.structure_of(models), letters(space.codes(models)), strict=True)
    assert len(set(named)) == len(models)


def test_formulas_that_span_the_same_columns_are_one_model():
    assert space_of(optional=["I(2 * age + 1)", "sex"]).size == 2


def test_exclusive_terms_never_meet():
    terms = ["I(age^2)", "log(age)"]
    assert space_of(optional=[*terms, "sex"], exclusive=[terms]).size == 6


def test_listed_formulas_are_the_whole_space():
    listed = ["age", "age + sex", "log(age) + time"]
    assert space_of(always=None, formulas=listed, time=["linear", "1 break"]).size == 4


def test_break_years_give_the_fits_of_a_model():
    space = space_of(always="age + time", time=["2 breaks"], break_years=[1994, 1996, 1999])
    assert (space.size, space.n_fits) == (1, 3)


def test_the_product_of_two_rates():
    births = Rate(optional=["time", "group"], time=["linear", "1 break"])
    others = {"fecundity": OtherRate(births, ["time", "group"], lambda *_: "")}
    keys, years = Terms(optional=["sex", "time"]), range(2000, 2005)
    space = build_search(
        keys, ["sex", "time"], years, ("a", "b", "c"), lambda *_: "", others=others
    ).space
    # 4 formulas of survival; 3 of births with no group, and 3 more with each of 3 groupings.
    assert (space.size, space.n_fits) == (4 * 3 * (1 + 3), 4 * (1 + 1 + 4) * (1 + 3))
    last = space.structure(len(space.masks) - 1)
    assert last.formula == "sex + time + fecundity:group + fecundity:time[1 break]"
    assert (last.time, last.dating, last.of("fecundity").time) == ("linear", "1 break", "1 break")
