"""The compiled log density against its slow twin, and its gradient against finite differences."""

from dataclasses import replace
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy.special import digamma, gammaln

from mlsel.compiled.jit import EntryPoint
from mlsel.compiled.special import log_rising
from mlsel.compiled.views import as_lanes, view
from mlsel.kinds.population.model.arrays import lanes
from mlsel.kinds.population.posterior.chains import Chains, Schedule, Weighed
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.registry import read_study

from .twin import ProcessTwin


def rows(text):
    return {"data": pd.read_csv(StringIO(text.replace(" ", "\n")), dtype=str)}


AGEING = (
    0.7 * np.eye(5)
    + 0.15 * np.eye(5, k=1)
    + 0.15 * np.eye(5, k=-1)
    + np.diag([0.15, 0, 0, 0, 0.15])
)
COUNTS = (
    "year,area,independents,pups 2001,a,210,40 2002,a,190,0 2004,a,230,55 2002,b,95,14 "
    "2003,b,120,31 2004,b,100,9"
)
SOURCES = {
    "carcasses": {
        "carcasses": rows(
            "year,area,sex,age,n 2001,a,F,2,14 2001,a,F,4,2 2001,a,M,3,1 2001,a,F,2-4,2 "
            "2001,a,,2+,1 2002,b,M,5,3 2002,b,,,4 2003,a,,3,2 2003,b,F,2,1"
        )
        | {
            "use_totals": True,
            "use_sex_ratio": True,
            "min_age": 2,
            "recovery": "1.1 - age / 10",
            "fit_recovery": [[2, 2]],
            "ageing_error": AGEING.tolist(),
        },
        "effort": rows("year,effort 2001,3 2002,1 2003,0"),
    },
    "standing ages": {
        "standing_ages": rows(
            "year,area,sex,age,n 2001,a,F,1,4 2001,a,F,3-5,3 2001,a,F,4,2 2004,b,,2,3 2004,b,,4+,2"
        )
        | {"selectivity": "age^0.3", "fit_selectivity": [[1, 2]]}
    },
    "fates": {
        "fates": rows(
            "entry,exit,fate,area,sex,age 2001-03-01,2003-06-20,dead,a,F,2 2001-01-01,2003-12-31,"
            "alive,b,M,1-3 2001-01-01,2003-12-31,alive,b,M,1-3 2002-08-01,2003-02-03,dead,b,,3+"
        )
    },
    "births": {
        "births": rows("year,area,age,females,young 2003,b,3,20,12 ,a,2-4,30,21 2001,,,9,5")
    },
    "removals": {
        "removals": rows(
            "year,area,sex,age,n 2001,a,F,3,14 2001,a,F,2,20 2001,a,,,30 2002,b,M,2-4,3 "
            "2002,b,M,5,9"
        )
    },
}
FLOW = {"kind": "birth_flow", "births": "1 + age / 10", "weaning": 0.8, "first_age": 2}
PULSE = {"kind": "birth_pulse", "births": "0.8 + age / 10", "first_age": 2}


def study(link="logit", last_age="open", reproduction=PULSE, **sections):
    return {
        "counts": rows(COUNTS) | {"detection": 0.8},
        "population": {
            "years": [2001, 2004],
            "ages": [1, 5],
            "areas": ["a", "b"],
            "last_age": last_age,
        },
        "reproduction": reproduction,
        "survival": {"always": "age + sex + time:age + group", "time": "linear", "link": link},
        "process": {},
    } | sections


def why(last_age, reproduction):
    """Density, fecundity, causes and movement, with hunted collars."""
    keys = study(
        last_age=last_age,
        reproduction=reproduction,
        counts=rows(COUNTS + " 2001,c,60,9 2004,c,80,20") | {"detection": 0.8},
        carcasses=SOURCES["carcasses"]["carcasses"]
        | rows(
            "year,area,sex,age,n,cause 2001,a,F,2,14,wolf 2001,a,F,4,2,car 2001,a,F,2-4,2,Wolf "
            "2002,b,M,5,3,mange 2002,b,,,4,car 2001,c,,3,2,unknown 2003,b,F,2,1,mange"
        ),
        effort=SOURCES["carcasses"]["effort"],
        fates=rows(
            "year,area,sex,age,at_risk,deaths,cause 2001,a,F,2-4,9,2,shot 2001,a,F,2-4,8,1,car "
            "2002,b,M,3,5,1,wolf 2002,b,M,5,2,1,shot"
        ),
        births=rows("year,area,age,females,young 2003,b,3,20,12 ,a,2-4,30,21"),
        survival={"always": "age + sex + density + density:age"},
        fecundity={"always": "time + age + density + group"},
        causes={"always": "sex + time + density", "removed": "shot"},
        movement={"relative": {"female": "1 / age", "male": 1.5}, "immigration": "fit"},
        **SOURCES["removals"],
    )
    keys["population"] |= {"areas": ["a", "b", "c"], "habitat": [3, 1, 2]}
    return keys


def marked(last_age):
    """Both kinds of marks, with a count of breeding females whose detection is in doubt."""
    return study(
        last_age=last_age,
        counts=rows(
            "year,area,sex,ages,total 2001,a,F,2-4,60 2002,a,F,2-4,70 2004,a,F,2-4,66 "
            "2001,b,both,1-5,100 2002,b,both,1-5,120 2004,b,both,1-5,105"
        )
        | {"detection": {"estimate": 0.8, "se": 0.1}},
        recaptures=rows(
            "ch,area,sex,age,n 1101,a,F,1,4 1000,a,F,1,9 0101,a,M,2+,3 0100,b,,2+,7 1100,b,M,4,2 "
            "1001,b,F,2,2 1100,a,F,3,-1"
        )
        | {"first_year": 2001, "no_search": [2003]},
        recoveries=rows(
            "year_marked,year_found,area,sex,age,n 2001,2001,a,F,1,5 2001,2003,a,F,1,2 "
            "2001,,a,F,1,40 2002,2003,b,,3+,3 2002,,b,,3+,30 2002,2002,b,M,5,1"
        ),
        detection={"always": "age + sex", "year_sd": "fit"},
        reporting={"always": "time + I(age >= 2)", "time": "linear", "year_sd": "fit"},
    )


STUDIES = {name: study(**sections) for name, sections in SOURCES.items()} | {
    "all, with a flow": study(
        "cloglog", "closed", FLOW, **{k: v for own in SOURCES.values() for k, v in own.items()}
    ),
    "why, with a pulse": why("open", PULSE),
    "why, with a flow": why("closed", FLOW),
    "marks": marked("open"),
    "marks, with a closed last class": marked("closed"),
    "females only": study(
        counts=rows("year,total 2001,300 2002,310 2004,280"),
        population={"years": [2001, 2004], "ages": [1, 5], "last_age": "open", "sexes": ["F"]},
        survival={"always": "age"},
    ),
    "growth and given errors": study(
        "log_hazard",
        reproduction=FLOW,
        counts=rows("year,total,total_se 2001,300,0.5 2002,310,20 2004,280,9"),
        population={
            "years": [2001, 2004],
            "ages": [1, 5],
            "last_age": "open",
            "growth": {"estimate": 1.02, "se": 0.05},
        },
        survival={"always": "age + sex", "link": "log_hazard"},
    ),
}


class Probe:
    """The sampler's own target, at any coordinates."""

    def __init__(self, keys):
        self.study = read_study(keys)
        self.data = data = self.study.likelihood()
        space, draws = data.search.space, data.pilot.draws
        # An open class that outlasts the growth rate has no stable share for the twin to find.
        parameters = data.model.parameters
        own = parameters.rows_of(draws.vectors), parameters.sds_of(draws.vectors)
        typical, growth = data.model.projected(*own, "typical", "growth")
        draws = draws[(typical[..., [4, 9]] < 0.9 * growth[..., None]).all(axis=(1, 2))]
        draws = draws[np.sort(np.unique(draws.vectors[:, 0], return_index=True)[1])]
        structure = space.structure(0)
        scores = Scores(
            data.marginal, structure, space.codes(np.zeros(1, int)), np.zeros((1, 0), int)
        )
        self.chains = Chains(
            data.marginal.quadratic,
            Weighed(replace(Fits.only(scores), numbers=draws.numbers[:1]), np.zeros(1)),
            draws,
            draws[:8],
            np.random.default_rng(0),
        )
        self.starts, self.vectors = self.chains.state.q[1].T.copy(), draws.vectors[:8]

    def at(self, q):
        """For (n, coordinates): the densities, their gradients and the vectors."""
        state, found = self.chains.state, []
        for some in np.resize(q, (-(-len(q) // 8), 8, q.shape[1])):
            state.q[1] = some.T
            self.chains.iterate(0, Schedule(0, 0))
            found.append(
                [own.T.copy() for own in (state.density[0], state.gradient[0], state.values)]
            )
        return [np.concatenate(own)[: len(q)] for own in zip(*found, strict=True)]

    def log_sizes(self, vectors):
        model = self.data.model
        parameters = model.parameters
        totals = model.projected(parameters.rows_of(vectors), parameters.sds_of(vectors), "total")
        return np.log(totals[0].mT)

    def reference(self):
        sizes, habitat = self.data.sizes, self.study.settings.population.habitat
        return sizes if not habitat else np.exp(np.log(habitat) + np.log(sizes / habitat).mean())

    def others(self, rows):
        """Each other formula's values (areas, T, outputs, 2, A), and its slopes on density."""
        for name, rate in self.data.explanations.rates.items():
            varying, lasting, slopes = (own.reshape(len(own), 2, 5) for own in rate.bases)
            block = rows[:, self.data.model.parameters.at[f"{name} formula"]]
            block = block.reshape(len(rows), len(rate.contrasts), -1)
            yearly, steady, slope = np.split(block, np.cumsum([3 * len(varying), len(lasting)]), 2)
            values = np.tensordot(yearly.reshape(*block.shape[:2], 3, len(varying)), varying, 1)
            values += np.tensordot(steady, lasting, 1)[:, :, None]
            yield name, (np.swapaxes(values, 1, 2), np.tensordot(slope, slopes, 1))

    def slow(self, q):
        """The twin's density, times the Jacobian from these coordinates to its own."""
        model, size = self.data.model, self.data.model.parameters.scales["tails"].stop
        parameters, steps = model.parameters, 1e-5 * np.eye(size, len(q))
        vectors = self.at(np.vstack([q, q + steps, q - steps]))[2]
        natural = vectors[:, :size].copy()
        natural[:, parameters.source[:, parameters.at["shock"]]] = self.log_sizes(vectors)
        jacobian = (natural[1 : 1 + size] - natural[1 + size :]) / 2e-5
        rows, vector = parameters.rows_of(vectors[0]), vectors[0]
        x = {
            name: rows[:, place] if name == "local" else rows[0, place]
            for name, place in parameters.at.items()
        } | {
            "formula": parameters.of_formula(rows),
            "log size": self.log_sizes(vectors[:1])[0],
            "totals": rows[:, parameters.own.start],
            "births_level": rows[0, parameters.at["births_level"].start],
            "year_correlation": vector[parameters.scales["correlation"].start],
            "tails": vector[parameters.scales["tails"]],
            "usual size": model.sizes,
            "steady": model.steady,
            "reference": self.reference(),
            "slope SDs": {k: own.slope_sd for k, own in self.data.explanations.rates.items()},
            "others": dict(self.others(rows)),
        }
        sds = dict(zip(parameters.fitted_sds, vector[parameters.scales["sds"]], strict=True))
        return ProcessTwin(self.study).log_density(x, sds) + np.linalg.slogdet(jacobian)[1]


@pytest.fixture(scope="module", params=STUDIES)
def probe(request):
    return Probe(STUDIES[request.param])


def test_the_density_is_the_twins(probe):
    fast, slow = probe.at(probe.starts[:4])[0], np.array([probe.slow(q) for q in probe.starts[:4]])
    assert np.ptp(fast) > 1
    assert fast - fast[0] == pytest.approx(slow - slow[0], abs=1e-4)


def test_chains_go_on_from_the_draws_that_they_are_given():
    probe = Probe(STUDIES["all, with a flow"])
    assert probe.at(probe.starts)[2] == pytest.approx(probe.vectors, abs=1e-3)


def test_the_gradient_is_that_of_finite_differences(probe):
    q = probe.starts[0]
    steps = 1e-5 * np.eye(len(q))
    density, gradient, _ = probe.at(np.vstack([q, q + steps, q - steps]))
    differences = (density[1 : 1 + len(q)] - density[1 + len(q) :]) / 2e-5
    assert gradient[0] == pytest.approx(differences, rel=1e-5, abs=1e-5)


def test_with_no_movement_no_term_holds_two_areas():
    """The Hessian then steps all areas at once, which is exact only so long as this is."""
    model = read_study(STUDIES["all, with a flow"]).likelihood().model
    parameters, vectors = model.parameters, np.array([model.start()] * 2)
    rows = parameters.rows_of(vectors)
    rows[1, 1] += 0.01
    first, second = model.scores(rows, parameters.sds_of(vectors))[1]
    assert (first[0] == second[0]).all()
    assert not np.allclose(first[1], second[1])


@EntryPoint
def rising(numbers, n):
    own = as_lanes(view(numbers))
    own[2], own[3] = log_rising(own[0], own[1], n)


@pytest.mark.parametrize("n", [0.0, 0.5, 1.0, 7.0, 13.0, 40.5, 1e6])
def test_the_rising_factorial_holds_from_no_overdispersion_to_much(n):
    numbers, (p, step) = lanes(4), np.array([[1e-9, 0.3, 1, 0.01] * 2, [0.5] * 4 + [1e-4] * 4])
    numbers[:2] = p, step
    rising(numbers, n)
    a = p / step
    assert numbers[2] == pytest.approx(
        n * np.log(step) + gammaln(a + n) - gammaln(a), rel=1e-10, abs=1e-7
    )
    assert numbers[3] == pytest.approx((digamma(a + n) - digamma(a)) / step, rel=1e-7)
    numbers[:2] = 0.3 + 0 * p, 1e-14 + 0 * p
    rising(numbers, n)
    assert numbers[2:, 0] == pytest.approx([n * np.log(0.3), n / 0.3], rel=1e-7)
