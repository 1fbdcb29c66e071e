"""A study with [process] does all that any run does."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mlsel
from mlsel import InputError
from mlsel.api.simulations import simulator_of
from mlsel.inference.average import Estimates, chosen_models
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.drawn_support import corrected_support
from mlsel.kinds.population.analyses.checks.sampling import rough_weights
from mlsel.kinds.registry import read_study
from mlsel.selection.ranking import Ranking
from tests.support import ROOT, TWO_STAGE, example, fitted, same_tables, write_study

pytestmark = pytest.mark.system
AGES = "0 + age + I(age^2) + I(age^3) + I(1/age) + sex"
SEARCH = {
    "always": AGES,
    "optional": ["time", "group", "group:time", "age:sex"],
    "time": ["1 break"],
    "break_years": [1995, 1997, 1999],
    "groupings": ["AAAAAABBBB", "AAABBBBBBB"],
}


def falling(**sections):
    return example("falling_otters", **{"survival": SEARCH} | sections)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return mlsel.run(falling(), tmp_path_factory.mktemp("process") / "run", jobs=1)


def test_the_true_fall_is_found_and_covered(run):
    support = run.tables["support"].set_index("factor")["weight"]
    assert support.to_dict() == pytest.approx({"time": 1, "group": 1}, abs=0.01)
    assert run.models.iloc[0][["breaks", "grouping"]].tolist() == ["1997", "AAAAAABBBB"]
    truth = pd.read_csv(ROOT / "data/falling_otters/true_typical_stages.csv")["truth"]
    typical = run.tables["typical_stages"]
    assert truth.between(typical["lower"], typical["upper"]).mean() > 0.9
    sources = run.tables["process"].set_index("source")
    for name, true in {"year_sd": 0.15, "births_level": 0.9, "independents counts": 0.1}.items():
        assert sources.loc[name, "lower"] < true < sources.loc[name, "upper"]


def test_changes_are_those_of_typical_years(run):
    typical, yearly = (
        run.tables[name].set_index(["year", "area", "sex", "stage"])["estimate"].sort_index()
        for name in ("typical_stages", "stages")
    )
    changes = run.tables["changes"].set_index(["area", "sex", "stage"])["estimate"].sort_index()
    assert changes.to_numpy() == pytest.approx((typical[2001] - typical[1992]).to_numpy())
    assert typical[1992].to_numpy() == pytest.approx(typical[1993].to_numpy())
    assert (yearly[1992] - yearly[1993]).abs().max() > 1e-3


def test_shards_and_resuming_change_no_number(run, tmp_path, cli):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    shutil.rmtree(folder / "fits")
    shutil.rmtree(folder / "draws")
    (folder / "expansion.parquet").unlink()
    assert "unfinished" in cli("fit", folder, "--stage", "draws").err
    for shard in ("2/2", "1/2"):
        assert "of the search" in cli("fit", folder, "--shard", shard).out
    assert "draws: 1 batch sampled" in cli("fit", folder, "--shard", "2/2").out
    assert "draws: 1 of 2 batches" in cli("status", folder).out
    assert "draws: 1 of 2 shards" in cli("submit", folder, "--scheduler", "slurm", "--dry-run").out
    assert "--stage draws" in (folder / "jobs" / "draws.sh").read_text()
    same_tables(mlsel.run(folder, jobs=1), run)


def test_a_worker_scores_on_the_stored_expansion(run):
    import cloudpickle

    data, space = run._analysis.likelihood, run._analysis.ranking.pool[0].space
    sent = cloudpickle.dumps(data)
    assert len(sent) < 1e6
    last = np.array([space.size - 1])
    assert cloudpickle.loads(sent).solve(space, last)[0].profile == pytest.approx(
        data.solve(space, last)[0].profile, abs=1e-6
    )


def test_contrasts_allow_for_what_areas_share(run):
    where = {"year": 2001, "sex": "F", "stage": "adult"}
    rows = run.stages.query("year == 2001 and sex == 'F' and stage == 'adult'").set_index("area")
    apart = run.contrast(area=(1, 2), **where).iloc[0]
    assert apart["estimate"] == pytest.approx(rows["estimate"]["1"] - rows["estimate"]["2"])
    assert 0 < apart["se"] < 0.8 * np.hypot(rows["se"]["1"], rows["se"]["2"])
    derived = run.derive(lambda rates: rates.stages["1", 2001, "F", "adult"], "logit").iloc[0]
    assert derived["se"] == pytest.approx(rows["se"]["1"], rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"interval": "mata"},
        {"break_doubt": False},
        {"prior": "equal", "criterion": "BIC"},
        {"stages": {"adult": [4, 9], "rest": [10, 20]}},
    ],
)
def test_other_selections_give_much_the_same(run, keys):
    new, old = (own.stages.query("stage == 'adult'") for own in (run.average(**keys), run))
    for column in ("estimate", "lower", "upper"):
        assert np.abs(new[column].to_numpy() - old[column]).max() < 0.5 * old["se"].max()


def test_the_original_variance_is_by_the_delta_method(run):
    original = run.average(variance="original")
    assert "sampling" in run.tables
    assert "sampling" not in original.tables
    ranking, quantities = original._analysis.ranking, run._analysis.likelihood.quantities()
    by_delta = Estimates.of(ranking, {"stages": quantities["stages"]}).columns("stages")
    for column in ("estimate", "se"):
        assert original.stages[column].to_numpy() == pytest.approx(by_delta[column], rel=1e-6)
    assert (
        (original.stages["estimate"] - run.stages["estimate"]) / run.stages["se"]
    ).abs().max() < 0.5


def test_the_draws_correct_every_sum_that_they_contradict(run):
    sampled = run._analysis.sampled
    ranking, posterior = sampled.ranking, sampled.posterior
    chosen, searched = ranking.chosen, ranking.support
    agreeing = np.random.default_rng(0).choice(chosen["model"], (16, 500), p=chosen["share"])
    assert corrected_support(ranking, agreeing) is searched

    # Half of each chain is now in the model with no optional term, which has next to no weight.
    agreeing[:, ::2] = 0
    halved = replace(sampled, posterior=replace(posterior, models=agreeing.ravel(), chains=16))
    found = halved.support
    assert found.factors == pytest.approx({"time": 0.5, "group": 0.5}, abs=0.01)
    assert found.boundaries == pytest.approx(searched.boundaries / 2, abs=0.02)
    assert found.time_forms.set_index("time")["weight"]["none"] == pytest.approx(0.5, abs=0.01)
    assert found.time_forms["weight"].sum() == pytest.approx(1)
    weights = found.terms.set_index("term")["weight"]
    assert weights[["age", "group:time"]].tolist() == pytest.approx([1, 0.5], abs=0.02)
    (caution,) = rough_weights(halved)
    assert "50% of the weight" in caution


def test_draws_of_the_best_model_alone_leave_the_others_their_weight(run):
    """They would give each of its terms all the support, were they taken for the whole."""
    ranking = run._analysis.ranking
    best = Ranking(ranking.pool, ranking.selection.model_copy(update={"best": 1}))
    assert best.chosen["weight"].sum() < 0.9
    assert corrected_support(best, np.tile(best.chosen["model"], (16, 100))) is best.support


def test_a_projection_grows_as_a_typical_year_does(run):
    keys = {"population": {"years": [2002, 2003], "size": 1, "structure": "stable"}}
    last = mlsel.project(keys | {"run": {"areas": 8, "draws": 2000}}, run).trajectories.iloc[-1]
    growth = run.tables["typical_growth"].query("area == '8' and year == 2001").iloc[0]
    assert last[["total", "lower", "upper"]].tolist() == pytest.approx(
        growth[["estimate", "lower", "upper"]].tolist(), abs=0.3 * growth["se"]
    )


def test_simulated_animals_are_whole_and_every_census_errs(run):
    world = simulator_of(run.folder, None)
    first, second = (world.rates(1, number) for number in (0, 1))
    assert first["abundance"].to_numpy() == pytest.approx(first["abundance"].round().to_numpy())
    assert first["typical_stages"].equals(second["typical_stages"])
    assert not np.allclose(first["stages"], second["stages"], atol=1e-3)
    counted = world.tables(1)["counts"].groupby(["year", "area"], sort=False)["count"].sum()[1992]
    true = first["abundance"].filter(like="year=1992").to_numpy()
    assert 0.03 < np.log(counted.to_numpy() / true).std() < 0.2
    assert "process" in mlsel.simulate(run.folder)


def test_a_bootstrap_repeats_the_whole_fit(run, tmp_path):
    result = mlsel.bootstrap(shutil.copytree(run.folder, tmp_path / "run"), 2, jobs=1)
    for name in ("typical_stages", "abundance"):
        own = result.tables[f"bootstrap_{name}"]
        assert (own["replicates"] == 2).all()
        assert (own["se"] >= result.tables[name]["se"] * (1 - 1e-9)).all()
        assert (own["bias"].abs() < 0.5 * own["estimate"]).all()


def test_runs_with_other_expansions_are_not_pooled(run, tmp_path):
    other = fitted(falling(survival={"always": AGES}), tmp_path)
    with pytest.raises(InputError, match="scores cannot be compared"):
        mlsel.load(run.folder, other.folder)
    with pytest.raises(InputError, match="Leave out --profile"):
        run.coefficients(profile=True)


@pytest.mark.parametrize(
    ("section", "line"),
    [
        ("[counts]", "autocorrelated = true"),
        ("[counts]", 'errors = "normal"'),
        ("[population]", 'initial = "observed"'),
    ],
)
def test_a_line_that_contradicts_it_is_named(tmp_path, cli, section, line):
    text = TWO_STAGE.replace(section, f"{section}\n{line}") + "[process]\n"
    done = cli("check", write_study(tmp_path, text))
    assert done.code == 2
    assert f"line {text.splitlines().index(line) + 1}," in done.err
    assert "Delete the line" in " ".join(done.err.split())


@pytest.mark.parametrize("value", ["fitted", -0.1, True])
def test_an_sd_is_fit_or_a_number(value):
    with pytest.raises(InputError, match=r'year_sd.*write "fit"'):
        read_study(falling(process={"year_sd": value}))


def test_too_many_areas_and_years_are_refused_at_once(tmp_path):
    keys = falling(survival={})
    keys["population"] |= {"years": [1992, 2100], "areas": list(range(1, 31))}
    del keys["counts"]
    with pytest.raises(InputError, match=r"The limits are 1.5 GB"):
        mlsel.run(keys, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_annual_terms_are_told_to_be_year_effects(tmp_path):
    result = fitted(falling(survival={"always": AGES + " + time", "time": ["annual"]}), tmp_path)
    assert any('cannot tell the time form "annual"' in caution for caution in result.cautions)


def test_the_narrow_root_gives_the_errors_of_the_whole_covariance(run):
    ranking, quantities = run._analysis.ranking, run._analysis.likelihood.quantities()
    narrow = Estimates.of(ranking, quantities)
    (whole,) = chosen_models(ranking, ranking.chosen, vary_breaks=True, jointly=True)
    scales = {name: own.scale for name, own in quantities.items()}
    for name, (_, variance) in whole.delta_method(FittedModel.estimates, scales).items():
        assert narrow.columns(name)["se"] == pytest.approx(np.sqrt(variance), rel=1e-3)
