"""Structures that are fitted together get the fits that each would get by itself."""

import numpy as np
import pytest

from benchmarks.marked_animals import animals, followed
from benchmarks.recapture_worlds import LIVES, OCCASIONS
from mlsel.fitting.batch import Batch, FamilyBatch
from mlsel.fitting.fits import Status, column, usable
from mlsel.fitting.fitter import Fitter
from mlsel.kinds.recapture import families
from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan

from .test_likelihood import BOTH_ANNUAL, histories, study

IN_TIME = {"optional": ["sex", "time"], "time": ["linear", "annual"]}


def of_a_life(name, **sections):
    rng, life = np.random.default_rng(0), LIVES[name]
    table = life.keys(followed(rng, animals(rng, 600, OCCASIONS - 1), life))
    return {"likelihood": "recapture", "recaptures": table} | sections


STUDIES = {
    "a covariate, groups and breaks": lambda: study(
        histories(600),
        survival={"optional": ["mass", "group", "time"], "time": ["1 break", "annual"]},
        detection={"optional": ["mass", "time"], "time": ["quadratic", "annual"]},
    ),
    "listed, with repeats and no intercept": lambda: study(
        histories(600),
        survival={"formulas": ["0 + mass", "time", "year", "factor(year)"], "time": "annual"},
        detection=IN_TIME,
    ),
    "live and dead": lambda: of_a_life(
        "live and dead", survival=IN_TIME, reporting=IN_TIME, fidelity={"optional": ["sex"]}
    ),
    "three states": lambda: of_a_life(
        "three states",
        survival={"optional": ["state", "time"]},
        transitions={"formulas": ["1", "to", "from:to", "to + time"]},
    ),
}


def fitter_of(keys):
    plan = Plan.of(read_study(keys))
    return Fitter(plan.likelihood, plan.search.space)


@pytest.mark.parametrize("name", STUDIES)
def test_a_family_changes_no_fit(name, monkeypatch):
    def searched():
        fitter = fitter_of(keys)
        fits = fitter.fit(np.arange(fitter.space.size))
        return fitter, fits, fitter.scrutinise(fits)

    keys = STUDIES[name]()
    fitter, *together = searched()
    assert isinstance(fitter.batch_of(np.arange(1))[1], FamilyBatch)
    monkeypatch.setattr(families, "_WIDEST", 0)
    other, *alone = searched()
    assert not isinstance(other.batch_of(np.arange(1))[1], FamilyBatch)
    assert (fitter.space.digest, fitter.space.aliases) == (other.space.digest, other.space.aliases)
    for ours, theirs in zip(together, alone, strict=True):
        for own in ("model", "k", "labels", "checked"):
            assert ours[own].to_pylist() == theirs[own].to_pylist()
        # On a ridge, a model's own climb may stop lower until it is scrutinised.
        assert (column(ours, "loglik") > column(theirs, "loglik") - 1e-4).all()
    assert column(together[1], "loglik") == pytest.approx(column(alone[1], "loglik"), abs=1e-6)
    # A rate that runs to its limit is on the boundary or singular, by where its climb stops.
    ours, theirs = (column(own[1], "status") for own in (together, alone))
    assert usable(ours).all()
    assert ((ours == Status.OK) == (theirs == Status.OK)).all()


def test_a_fit_does_not_depend_on_the_members_beside_it():
    keys = study(histories(600), survival=IN_TIME, detection=IN_TIME)
    fitter, fresh = fitter_of(keys), fitter_of(keys)
    models = np.arange(fitter.space.size)
    whole = fitter.fit(models)
    for model in models[::-1]:
        alone, beside = fresh.fit(model[None]).to_pylist()[0], whole.take([model]).to_pylist()[0]
        assert (alone["k"], alone["status"]) == (beside["k"], beside["status"])
        assert alone["loglik"] == pytest.approx(beside["loglik"], abs=1e-8)


def test_only_a_doubtful_peak_needs_central_differences(monkeypatch):
    def examine(batch, tasks):
        doubted.extend(tasks)
        return sound(batch, tasks)

    doubted, sound = [], Batch._examine
    monkeypatch.setattr(Batch, "_examine", examine)
    fitter = fitter_of(study(histories(2000), **BOTH_ANNUAL))
    checked = fitter.scrutinise(fitter.fit(np.arange(4)))
    assert column(checked, "status").tolist() == [Status.OK] * 3 + [Status.SINGULAR]
    assert doubted == [3]
