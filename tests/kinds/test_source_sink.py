"""The source-and-sink likelihood, against a slow twin written with whole matrices."""

import tomllib
from pathlib import Path

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import mlsel
from mlsel.errors import InputError
from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan

ROOT = Path(__file__).parents[2]
EXAMPLE = tomllib.loads((ROOT / "models" / "practice_sink.toml").read_text("utf-8"))
BASELINE = np.array([EXAMPLE["baseline"][sex] for sex in ("female", "male")])
YEARS, AGES = range(1990, 2009), np.arange(21)
TRUTH = {
    "log size": np.log(2400),
    "logit sink share": logit(0.15),
    "sink": 2.5,
    "sink:age": -0.25,
    "sink:time[period 2]": 1.5,
}
TRUE_BREAK = 1996


def matrix_of(survival, open_last):
    """Eq. A.1."""
    matrix = np.zeros((42, 42))
    for sex in (0, 1):
        matrix[21 * sex, :21] = survival[0] * np.array(EXAMPLE["reproduction"]["births"]) / 2
        for age in range(20):
            matrix[21 * sex + age + 1, 21 * sex + age] = survival[sex, age]
        matrix[21 * sex + 20, 21 * sex + 20] = survival[sex, 20] * open_last
    return matrix


def survival_in(population, year, values, form, change):
    if population not in values:
        return BASELINE
    variables = {
        "age": AGES,
        "sex": np.array([[0], [1]]),
        "elapsed": year - 1989,
        "time[period 2]": year >= change,
    }
    f = np.zeros((2, 21))
    for name, value in values.items():
        owner, *factors = name.split(":")
        if owner == population:
            for factor in factors:
                value = value * variables[factor]
            f = f + value
    if form == "power":
        return BASELINE ** (np.log(expit(f)) / np.log(expit(values[population])))
    return BASELINE * (expit(f) if form == "logit" else 1 - np.exp(-np.exp(f)))


def twin(values, forms=("power", "logit"), change=TRUE_BREAK, open_last=False):
    """Both populations' animals and deaths, and the sink's immigrants and excess deaths."""
    roots, vectors = np.linalg.eig(matrix_of(BASELINE, open_last))
    stable = np.abs(vectors[:, roots.real.argmax()])
    share = expit(values.get("logit sink share", -np.inf))
    source, sink = np.outer([1 - share, share], np.exp(values["log size"]) * stable / stable.sum())
    movers = np.zeros(42)
    movers[[1, 2, 22, 23]] = 0.125, 0.125, 0.375, 0.375
    alive, deaths, immigrants, excess = [source + sink], [], [], []
    for year in YEARS:
        rates = [
            survival_in(population, year, values, form, change)
            for population, form in zip(("source", "sink"), forms, strict=True)
        ]
        dying = [(1 - s * (open_last | (AGES < 20))).ravel() for s in (*rates, BASELINE)]
        deaths.append(source * dying[0] + sink * dying[1])
        excess.append(sink @ (dying[1] - dying[2]))
        stayers = matrix_of(rates[1], open_last) @ sink
        immigrants.append(sink.sum() - stayers.sum())
        sink = stayers + immigrants[-1] * movers
        source = matrix_of(rates[0], open_last) @ source - immigrants[-1] * movers
        alive.append(source + sink)
    return np.reshape(alive, (-1, 2, 21)), np.reshape(deaths, (-1, 2, 21)), immigrants, excess


def simulate(seed, per_year=200):
    """With seed 1, this made data/practice_sink."""
    rng, (alive, deaths, *_) = np.random.default_rng(seed), twin(TRUTH)
    rows = [
        (year, "FM"[sex], age, n)
        for year, dead in zip(YEARS, deaths, strict=True)
        for (sex, age), n in np.ndenumerate(
            rng.multinomial(per_year, dead.ravel() / dead.sum()).reshape(2, 21)
        )
        if n
    ]
    total = rng.normal(alive.sum(axis=(1, 2)), 60).round().astype(int)
    return (
        pd.DataFrame(rows, columns=["year", "sex", "age", "n"]),
        pd.DataFrame({"year": range(1990, 2010), "total": total, "total_se": 60}),
    )


def study(**changes):
    tables = {
        name: {"file": ROOT / "data" / "practice_sink" / f"{name}.csv"}
        for name in ("carcasses", "counts")
    }
    return EXAMPLE | tables | changes


def fullest(keys, change=TRUE_BREAK):
    likelihood = read_study(keys).likelihood()
    structure = likelihood.search.space.structure(len(likelihood.search.space.masks) - 1)
    breaks = np.array([[change]] if structure.time else [[]], dtype=int)
    return likelihood.objective(structure, np.zeros((1, 1), dtype=int), breaks)


RICH = TRUTH | {
    "logit sink share": -2.0,
    "sink": 1.2,
    "sink:age": -0.05,
    "sink:sex": -0.2,
    "sink:age:elapsed": 0.002,
    "sink:time[period 2]": 0.1,
    "source": 3.5,
    "source:elapsed": 0.02,
}
RICH_FORMULA = "sink + sink:age + sink:sex + sink:age:elapsed + sink:time + source + source:elapsed"
RECORDS = [  # year, sex, age as written, n, and the ages that it covers
    (1991, "F", "2", 3, [2]),
    (1991, "F", "3-5", 2, [3, 4, 5]),
    (1991, "M", "10+", 4, list(range(10, 21))),
    (1991, "U", "1", 2, [1]),
    (2003, "F", "20", 1, [20]),
    (2003, "M", "4", 5, [4]),
    (2003, "M", "7", 2, [7]),
]


@pytest.mark.parametrize(
    ("forms", "open_last", "together"),
    [
        (("power", "logit"), False, False),
        (("logit", "cloglog"), True, True),
        (("cloglog", "power"), False, True),
    ],
)
def test_likelihood_gradient_and_losses_match_the_twin(forms, open_last, together):
    rng = np.random.default_rng(3)
    counts = pd.DataFrame(
        {
            "year": range(1990, 2010, 2),
            "independents": rng.integers(1500, 1900, 10),
            "independents_se": rng.integers(80, 150, 10),
            "pups": rng.integers(400, 600, 10),
        }
    )
    carcasses = pd.DataFrame([row[:4] for row in RECORDS], columns=["year", "sex", "age", "n"])
    objective = fullest(
        study(
            carcasses={"data": carcasses, "min_age": 1, "use_sex_ratio": together},
            counts=counts,
            population=EXAMPLE["population"] | {"last_age": "open" if open_last else "closed"},
            modifiers=dict(zip(("source", "sink"), forms, strict=True)),
            survival={"always": RICH_FORMULA},
        )
    )
    alive, deaths, immigrants, excess = twin(RICH, forms, open_last=open_last)
    pups = alive[:-1:2, :, 0].sum(axis=1)
    grown = alive[:-1:2].sum(axis=(1, 2)) - pups
    expected = stats.norm.logpdf(counts["independents"], grown, counts["independents_se"]).sum()
    spread = np.sqrt(np.mean((counts["pups"] - pups) ** 2))
    expected += stats.norm.logpdf(counts["pups"], pups, spread).sum()
    sexes, samples = {"F": [0], "M": [1], "U": [0, 1]}, {}
    for year, sex, _, n, ages in RECORDS:
        sample, dead = "U" if together else sex, deaths[year - 1990]
        chance = dead[sexes[sex]][:, ages].sum() / dead[sexes[sample], 1:].sum()
        samples.setdefault((year, sample), []).append((n, chance))
    for sample in samples.values():
        n, chances = zip(*sample, strict=True)
        expected += stats.multinomial.logpmf([*n, 0], sum(n), [*chances, 1 - sum(chances)])

    params, first = np.array([RICH[name] for name in objective.names]), np.zeros(1, dtype=int)
    loglik, gradient = objective.evaluate(first, params[None])
    assert loglik[0] == pytest.approx(expected, abs=1e-8)
    slopes = numdifftools.Gradient(lambda p: objective.evaluate(first, p[None])[0][0], step=1e-6)
    assert gradient[0] == pytest.approx(slopes(params), rel=1e-5, abs=1e-5)
    assert not objective.history(first, params[None]).flow.shortages
    found = objective.estimates(0, params[None])
    losses = [immigrants, excess, np.cumsum(immigrants), np.cumsum(excess)]
    assert found["losses"][0] == pytest.approx(np.ravel(losses))
    assert found["numbers"].reshape(3, -1)[1] == pytest.approx(2400 * expit(-2.0))


@pytest.mark.parametrize(
    ("form", "point", "sign"),
    [("logit", [7.8, -1.0, 2.0, -0.2], 1), ("power", [7.8, -1.0, 0, 9], -1)],
)
def test_no_class_gives_more_animals_than_it_has(form, point, sign):
    survival = {"always": "sink + sink:age"}
    objective = fullest(study(survival=survival, modifiers={"sink": form}))
    first, params = np.zeros(1, dtype=int), np.array(point, dtype=float)
    flow = objective.history(first, params[None]).flow
    assert flow.shortages
    assert np.sign(flow.immigrants.sum()) == sign
    assert flow.alive.min() == 0
    slopes = numdifftools.Gradient(lambda p: objective.evaluate(first, p[None])[0][0], step=1e-6)
    assert objective.evaluate(first, params[None])[1][0] == pytest.approx(
        slopes(params), rel=1e-5, abs=1e-4
    )


@pytest.mark.parametrize("together", [False, True])
def test_simulated_data_follow_the_twin(together):
    keys = study(survival={"always": "sink + sink:age + sink:time"}, modifiers={})
    keys["carcasses"] |= {"min_age": 1, "use_sex_ratio": together}
    objective, rng = fullest(keys), np.random.default_rng(1)
    params = np.array([TRUTH[name] for name in objective.names])
    tables = [objective.simulate(0, params, rng) for _ in range(10)]
    alive, deaths, *_ = twin(TRUTH)
    errors = [table["counts"]["count"] - alive.sum(axis=(1, 2)) for table in tables]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(60, rel=0.15)
    males = pd.concat(table["carcasses"] for table in tables).query("sex == 'M' and year >= 1996")
    dead = deaths[6:, 1, 1:].sum(axis=0)
    mean_age = np.average(males["youngest"], weights=males["n"])
    assert mean_age == pytest.approx(np.average(AGES[1:], weights=dead), abs=0.15)


def test_formulas_that_give_the_same_rates_are_not_weighed_twice():
    survival = {"optional": ["sink", "sink:age", "sink:time", "source", "source:elapsed"]}
    space = Plan.of(
        read_study(study(modifiers={"sink": ["logit", "cloglog"]}, survival=survival))
    ).search.space
    formulas = {space.structure(index).formula for index in range(len(space.masks))}
    # No sink, 2 formulas without age, and 2 with it under each modifier; by 2 kinds of source.
    assert space.size == len(formulas) == (1 + 2 + 2 * 2) * 2
    assert "1" in formulas
    assert "source + source.power" not in formulas


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    survival = {"optional": ["sink", "sink:age", "sink:time"], "break_years": [1995, 1996, 1997]}
    keys = study(survival=survival, modifiers={})
    return mlsel.run(keys, tmp_path_factory.mktemp("sink") / "run", jobs=1)


@pytest.mark.system
def test_the_simulated_truth_is_recovered(result):
    best = result.models.iloc[0]
    assert best["formula"] == "sink + sink:age + sink:time + sink.logit"
    assert (best["breaks"], best["k"], best["status"]) == (str(TRUE_BREAK), 6, "ok")
    for row in result.coefficients().itertuples():
        assert abs(row.estimate - TRUTH[row.coefficient]) < 2.5 * row.se
        assert row.se < 0.5 * abs(TRUTH[row.coefficient])
    lost = result.tables["losses"].query("measure == 'cumulative excess deaths'").iloc[-1]
    assert abs(lost["estimate"] - sum(twin(TRUTH)[3])) < 2.5 * lost["se"] < 0.5 * lost["estimate"]
    assert result.cautions == []
    assert f"{lost['estimate']:,.0f}" in (result.folder / "report.html").read_text("utf-8")


@pytest.mark.system
def test_a_model_with_no_sink_loses_nothing_and_is_caught_misfitting(result):
    plain = result.average(without_terms=["sink"])
    assert not plain.tables["losses"]["estimate"].any()
    assert any("surveys stray" in caution for caution in plain.cautions)
    assert any("Carcass ages stray" in caution for caution in plain.cautions)


@pytest.mark.system
def test_limits_stay_within_what_the_modifiers_allow(result):
    sink = result.survival.query("area == 'sink'")
    assert (sink["upper"].to_numpy().reshape(-1, 2, 21) <= BASELINE).all()
    assert (sink["lower"] <= sink["estimate"] + 1e-12).all()


def test_the_manual_shows_the_examples_own_keys():
    page = (ROOT / "docs" / "source-sink.md").read_text("utf-8")
    shown = tomllib.loads(page.split("```toml")[1].split("```")[0])
    assert shown == {name: EXAMPLE[name] for name in ("immigrants", "modifiers", "survival")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survival": {"always": "sink + age"}}, "age must have either sink or source"),
        ({"survival": {"always": "sink + sink:source"}}, "must have either"),
        ({"survival": {"always": "sink:age"}}, "not sink by itself"),
        ({"survival": {"always": "sink + sink:time", "time": "linear"}}, "elapsed"),
        ({"baseline": {"female": 1.2, "male": 0.8}}, r"\[baseline\] female: it is 1.2"),
        ({"baseline": {"female": 0.9, "male": "0.9 * (age < 5)"}}, "no animal of sex M"),
        ({"baseline": {"female": "0.9 * (age > 0)", "male": 0.9}}, "no female lives"),
        ({"immigrants": {"ages": 20, "male_share": 0.5}}, "no animal lives to"),
        ({"immigrants": {"ages": [1, 30], "male_share": 0.5}}, "within the ages"),
        ({"counts": pd.DataFrame({"year": [1990, 1995], "total": [9, 8]})}, "total_se"),
    ],
)
def test_impossible_studies_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        read_study(study(**changes)).likelihood()


def test_it_has_the_options_of_carcasses_and_counts():
    keys = study(survival={"always": "sink + sink:age + sink:time"}, modifiers={})
    keys["carcasses"] |= {"ageing_sd": 0.7, "fit_recovery": [[0, 1]]}
    keys["counts"] = {"data": pd.read_csv(keys["counts"]["file"]).drop(columns="total_se")}
    keys["counts"] |= {"errors": "lognormal", "autocorrelated": True, "detection": 0.9}
    objective, first = fullest(keys), np.zeros(1, dtype=int)
    params = np.array([(TRUTH | {"log recovery[0-1]": -0.4})[name] for name in objective.names])
    loglik, gradient = objective.evaluate(first, params[None])

    alive, deaths, *_ = twin(TRUTH)
    edges = np.r_[-np.inf, AGES[:-1] + 0.5, np.inf]
    found = deaths * np.exp(-0.4 * (AGES < 2)) @ np.diff(stats.norm.cdf(edges, AGES[:, None], 0.7))
    wanted = 0
    for (year, sex), rows in pd.read_csv(keys["carcasses"]["file"]).groupby(["year", "sex"]):
        own, tally = found[year - 1990, "FM".index(sex)], np.bincount(rows["age"], rows["n"], 21)
        wanted += stats.multinomial.logpmf(tally, tally.sum(), own / own.sum())
    counts = keys["counts"]["data"]["total"].to_numpy()
    errors = np.log(counts / (0.9 * alive.sum(axis=(1, 2))))
    new = errors - np.linspace(0, 1, 20001)[:, None] * np.r_[0, errors[:-1]]
    sd = np.sqrt((new**2).mean(axis=1, keepdims=True))
    wanted += stats.norm.logpdf(new, 0, sd).sum(axis=1).max() - np.log(counts).sum()
    assert loglik[0] == pytest.approx(wanted, abs=1e-5)
    slopes = numdifftools.Gradient(lambda p: objective.evaluate(first, p[None])[0][0], step=1e-6)
    assert gradient[0] == pytest.approx(slopes(params), rel=1e-4, abs=1e-4)
