"""The state-space model beside the paper's, dense algebra and real animals."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from mlsel.kinds.population.model.truth import TrueProcess
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.registry import read_study
from tests.support import ROOT, example, fitted, keys_of, one_model, outside

AGES = "0 + age + I(age^2) + I(age^3) + I(1/age) + sex"
NO_VARIATION = dict.fromkeys(
    ("year_sd", "local_sd", "births_sd", "curve_sd", "start_sd", "births_cv"), 0
) | {"demographic": False}
AREAS = [5, 6, 7, 8]


def table(name, study="falling_otters"):
    return pd.read_csv(ROOT / "data" / study / f"{name}.csv").query(f"area in {AREAS}")


def four_areas(study="falling_otters", **sections):
    keys = example(study)
    tables = {name: {"data": table(name, study)} for name in ("carcasses", "counts")}
    return keys | tables | {"population": keys["population"] | {"areas": AREAS}} | sections


def changed(keys, **sections):
    return keys | {name: keys.get(name, {}) | own for name, own in sections.items()}


def coarse(rows):
    """With some ages as ranges, and some sexes unknown."""
    ranged = (rows.index % 3 == 0) & rows["age"].between(4, 9)
    return rows.assign(
        age=rows["age"].astype(str).mask(ranged, "4 to 9"),
        sex=rows["sex"].mask(rows.index % 4 == 0, "U"),
    )


PRACTICE = table("carcasses", "practice_otters")
PREY = pd.DataFrame(
    [(a, y, np.sin(a * y)) for a in AREAS for y in range(1992, 2002)],
    columns=["area", "year", "prey"],
)
OPTIONS = {
    "plain": {},
    "field records": {
        "carcasses": {
            "data": coarse(PRACTICE),
            "ageing_sd": 0.5,
            "fit_recovery": [[1, 1]],
            "use_sex_ratio": True,
        },
        "counts": {
            "data": table("counts", "practice_otters").query("year != 1996"),
            "detection": 0.8,
        },
        "survival": {"link": "log_hazard", "always": "age + I(age^2) + sex"},
    },
    "a pulse, an open class and a covariate": {
        "reproduction": {"kind": "birth_pulse", "births": 0.62, "weaning": None},
        "population": {"last_age": "open"},
        "covariates": {"data": PREY},
        "survival": {"link": "cloglog", "always": "age + I(age^2) + sex + prey"},
    },
}


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.system
def test_with_no_process_variation_it_is_the_papers_model(tmp_path, options):
    search = {
        "always": AGES,
        "optional": ["age:sex", "time", "group"],
        "time": ["linear", "1 break"],
        "break_years": [1995, 1998],
        "contiguous": True,
    }
    keys = changed(four_areas("practice_otters", survival=search), **OPTIONS[options])
    keys = changed(
        keys,
        counts={"errors": "lognormal"},
        population={"initial": "estimated"},
        selection={"prior": "equal"},
    )
    paper, ours = (
        fitted(keys, tmp_path / "a"),
        fitted(keys | {"process": NO_VARIATION}, tmp_path / "b"),
    )
    both = paper.models.query("weight > 0.01").merge(
        ours.models, on=["formula", "time", "grouping"]
    )
    assert both["weight_x"].sum() > 0.85
    assert (both["k_x"] == both["k_y"]).all()
    assert both["loglik_y"].to_numpy() == pytest.approx(both["loglik_x"], abs=0.5)
    assert both["weight_y"].to_numpy() == pytest.approx(both["weight_x"], abs=0.05)
    for name in ("stages", "growth"):
        theirs, own = paper.tables[name], ours.tables[name]
        assert ((own["estimate"] - theirs["estimate"]).abs() / theirs["se"]).max() < 0.25
        if (
            options == "plain"
        ):  # only where the model is right is the Hessian near Fisher's information
            assert own["se"].to_numpy() == pytest.approx(theirs["se"], rel=0.2)


def dense_loglik(data, objective, point, level):
    """One model at one point of the SDs, with every effect of every area in one matrix."""
    parameters, matrix = data.model.parameters, data.marginal.quadratic.matrix
    (areas, row), at = parameters.shape, parameters.at
    sd = parameters.prior_sd(parameters.sds_of(level))
    unit = np.eye(areas * row).reshape(areas, row, -1) * sd[:, None]
    coefficients = np.eye(len(objective.names))[objective.first :]
    formula = [objective.typical_rows(0, own, TrueProcess()).ravel() for own in coefficients]
    kept, sizes = parameters.correlation_of(point), parameters.year_sds_of(point)
    for year in range(10):  # each innovation lives on in later years
        unit[:, at["year"].start + year] = 0
        for area, later in np.ndindex(areas, 10 - year):
            size = sizes[year + later] * kept**later * (np.sqrt(1 - kept**2) if year else 1)
            unit[area, at["year"].start + year, area * row + at["year"].start + year + later] = size
    own = unit[:, parameters.own].reshape(-1, areas * row)
    sizes = unit[:, at["shock"].start]
    random = np.vstack(
        [sizes, unit[:, parameters.shared].sum(axis=0), own[~(own @ sizes.T).any(axis=1)]]
    )
    columns = np.vstack([formula, random]).reshape(-1, areas, row)
    information = np.einsum("pai,aij,qaj->pq", columns, matrix[:, 1:, 1:], columns, optimize=True)
    information[len(formula) :, len(formula) :] += np.eye(len(random))
    score = np.einsum("pai,ai->p", columns, matrix[:, 0, 1:])
    scale = np.diag(information) ** -0.5
    solved = np.linalg.solve(information * scale * scale[:, None], score * scale)
    deviance = matrix[:, 0, 0].sum() - score * scale @ solved
    effects = information[len(formula) :, len(formula) :]
    determinant = np.linalg.slogdet(effects)[1] - np.linalg.slogdet(effects[:areas, :areas])[1]
    return -(deviance + determinant) / 2 + areas * 10 * np.log(sd[at["shock"].start])


@pytest.mark.parametrize("extra", ["", " + prey"])
def test_scores_are_those_of_dense_algebra(extra):
    formula = f"age + I(age^2) + time * group + group:age{extra}"
    keys = four_areas(
        survival=one_model(formula, "1 break"), covariates={"data": PREY} if extra else None
    )
    data = read_study(keys).likelihood()
    marginal, structure = data.marginal, data.search.space.structure(0)
    groupings, breaks = (
        np.array([[0, 0, 1, 1], [0, 1, 2, 0], [0, 1, 2, 1]]),
        np.array([[1994], [1999]]),
    )
    scores = Scores(marginal, structure, groupings, breaks)
    by_point, rank = scores.by_point()
    for grouping, position, level, lane in [(0, 0, 0, 7), (1, 1, 3, 2), (2, 0, 7, 0)]:
        objective = data.objective(structure, groupings[[grouping]], breaks[[position]])
        dense = dense_loglik(data, objective, *marginal.points[level, [lane, 0]])
        assert by_point[level, position, grouping, lane] == pytest.approx(
            dense + marginal.log_weights[level, lane], abs=1e-5
        )
        assert rank[position, grouping] == objective.rank[0] - objective.first
    assert scores.profile()[0] == pytest.approx(logsumexp(by_point, axis=(0, 3)).T, abs=1e-9)


@pytest.mark.system
def test_counts_of_zero_pull_the_pups_down(tmp_path):
    counts = table("counts")
    keys = four_areas(survival=one_model("1"), carcasses=None, process={"method": "approximate"})
    none = counts.assign(pups=counts["pups"].mask(counts["year"] == 1996, 0))
    fits = fitted(keys | {"counts": {"data": none}}, tmp_path).tables["fitted_counts"]
    pups = fits.query("measure == 'pups'").groupby("year")["expected"].sum()
    assert pups[1996] < 0.15 * pups.drop(1996).min()


def with_estimates(result, years):
    years = years.query("age >= 10 and sex in ['F', 'M'] and year < 2025")
    years = years.assign(
        stage=pd.cut(years["age"], [9, 20, 42, 200]), age=years["age"].clip(upper=60)
    )
    return years.merge(result._analysis.averaged["survival"])


def distances(result, years, by):
    """From the direct rates, in combined standard errors, over the same whale-years."""
    cells = with_estimates(result, years).groupby(by, observed=True)
    found = cells.agg(
        n=("died", "size"), died=("died", "mean"), estimate=("estimate", "mean"), se=("se", "mean")
    )
    error = np.sqrt(found["se"] ** 2 + found["died"] * (1 - found["died"]) / found["n"])
    return (found["estimate"] - 1 + found["died"]) / error


@pytest.mark.system
def test_killer_whales_match_their_direct_rates(tmp_path):
    result = fitted(keys_of(outside("studies", "killer_whales.toml"), process={}), tmp_path)
    years = pd.read_csv(outside("data", "killer_whales", "whale_years.csv"))
    assert (distances(result, years, ["sex", "stage"]).abs() < 2).all()
    assert (distances(result, years, ["area", "sex", "stage"]).abs() > 2).sum() <= 2
    # Standard errors grow with mortality, so those distances cannot show far too many deaths.
    both = with_estimates(result, years)
    assert 1 / 1.5 < (1 - both["estimate"]).sum() / both["died"].sum() < 1.5


@pytest.mark.system
@pytest.mark.parametrize("min_age", [1, None])
def test_belugas_stay_near_their_counts(tmp_path, min_age):
    keys = changed(
        keys_of(outside("studies", "belugas.toml"), process={}), carcasses={"min_age": min_age}
    )
    abundance = fitted(keys, tmp_path)._analysis.averaged["abundance"]
    assert abundance.query("1988 <= year <= 2009")["estimate"].between(650, 1500).all()
