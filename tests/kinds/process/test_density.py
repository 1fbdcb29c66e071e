"""The log density against its slow twin and a release, and its gradient by finite differences."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mlsel.compiled.lanes import lanes
from mlsel.kinds.population.model.rate_tables import BY_STAGE, REALISED, RELATIVE
from mlsel.kinds.population.posterior.chains import Chains, Draws, Schedule, Weighed
from mlsel.kinds.population.posterior.first_guess import first_guess
from mlsel.kinds.population.posterior.hamiltonian import DIVERGENT
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.registry import read_study

from .studies import STUDIES
from .twin import ProcessTwin

RELEASED = Path(__file__).parent / "released_density.npz"


class Probe:
    """The sampler's own target, at any coordinates."""

    def __init__(self, keys):
        self.study = replace(read_study(keys), planned_in=3)  # the twin has one shock
        self.data = data = self.study.likelihood()
        space, draws = data.search.space, data.pilot.draws
        draws = draws[self.suit_the_twin(draws.vectors)]
        draws = draws[np.sort(np.unique(draws.vectors[:, 0], return_index=True)[1])]
        draws = replace(draws, numbers=0 * draws.numbers)  # so each start keeps near its formula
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

    def suit_the_twin(self, vectors):
        """It has no floor on survival, and no stable share for a class that outlasts growth."""
        model, parameters = self.data.model, self.data.model.parameters
        rows = parameters.rows_of(vectors)
        last = model.typical(model.rates_of(rows), "survival")[:, :, 0, :, -1]
        path = self.data.density.trajectory(rows, parameters.sds_of(vectors))
        stable = (last < 0.9 * path.growth[..., None]).all(axis=(1, 2))
        return stable & (path.rates["survival"] > 1e-9).all(axis=(1, 2, 3, 4))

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
        parameters = self.data.model.parameters
        return np.log(
            self.data.density.totals(parameters.rows_of(vectors), parameters.sds_of(vectors))
        )

    def reference(self):
        sizes, habitat = self.data.sizes, self.study.settings.population.habitat
        return sizes if not habitat else np.exp(np.log(habitat) + np.log(sizes / habitat).mean())

    def others(self, rows):
        """Each other formula's values (areas, T, outputs, 2, A), and its slopes on density."""
        for name, rate in self.data.model.formulas.items():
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
        absent = ("selectivity", "cause_year", "movement", "immigration", "immigration_year")
        x = (
            dict.fromkeys(absent, np.zeros(0))
            | {
                name: rows[:, place] if name == "local" else rows[0, place]
                for name, place in parameters.at.items()
            }
            | {
                "formula": model.survival_formula.values(rows, parameters.at),
                "log size": self.log_sizes(vectors[:1])[0],
                "totals": rows[:, parameters.own.start],
                "births_level": rows[0, parameters.at["births_level"].start],
                "year_correlation": vector[parameters.scales["correlation"].start],
                "tails": vector[parameters.scales["tails"]],
                "usual size": model.sizes,
                "steady": model.survival_formula.steady,
                "reference": self.reference(),
                "slope SDs": {k: own.slope_sd for k, own in self.data.model.formulas.items()},
                "others": dict(self.others(rows)),
            }
        )
        sds = dict(zip(parameters.fitted_sds, vector[parameters.scales["sds"]], strict=True))
        return ProcessTwin(self.study).log_density(x, sds) + np.linalg.slogdet(jacobian)[1]


@pytest.fixture(scope="module", params=STUDIES)
def probe(request):
    return Probe(STUDIES[request.param])


def test_the_density_is_the_twins(probe):
    points = probe.starts[probe.suit_the_twin(probe.at(probe.starts)[2])][:4]
    fast, slow = probe.at(points)[0], np.array([probe.slow(q) for q in points])
    assert np.ptp(fast) > 1
    assert fast - fast[0] == pytest.approx(slow - slow[0], abs=1e-4)


def test_only_a_chain_that_is_far_below_the_others_gives_way():
    chains = Probe(STUDIES["all, with a flow"]).chains
    spread = np.sqrt(len(chains.state.stride) / 2)
    chains.state.density[0] = spread * np.array([0, 0, -3, 0, -9, 0, 0, 1])
    draws = Draws(np.arange(16.0)[:, None], np.zeros((16, 2)), np.zeros(16), np.ones(16))
    first, second = chains.without_stragglers(draws).vectors.reshape(2, 8)
    assert np.delete(first, 4).tolist() == [0, 1, 2, 3, 5, 6, 7]
    assert first[4] != 4
    assert (second == first + 8).all()


def test_an_sd_that_vanishes_is_not_stored_as_zero():
    probe = Probe(STUDIES["all, with a flow"])
    sds, q = probe.data.model.parameters.scales["sds"], probe.starts[:1].copy()
    q[:, sds.start] = -1e4
    assert probe.at(q)[2][0, sds.start].astype(np.float32) > 0


def test_a_trajectory_whose_energy_overflows_is_refused():
    chains = Probe(STUDIES["all, with a flow"]).chains
    axis = np.eye(1, len(chains.state.stride))
    chains.state = chains.state._replace(axes=axis, stretch=np.array([-0.75]), along=lanes(1))
    chains.state.log_step[:] = np.log(1e160)
    assert (chains.iterate(3, Schedule(0, 0)).error == DIVERGENT).all()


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
    data = read_study(STUDIES["all, with a flow"]).likelihood()
    parameters, vectors = (
        data.model.parameters,
        np.array([first_guess(data.density, data.link)] * 2),
    )
    rows = parameters.rows_of(vectors)
    rows[1, 1] += 0.01
    first, second = data.density.scores(rows, parameters.sds_of(vectors))[1]
    assert (first[0] == second[0]).all()
    assert not np.allclose(first[1], second[1])


def by_vector(data, vectors):
    parameters = data.model.parameters
    values, by_row = data.density.scores(parameters.rows_of(vectors), parameters.sds_of(vectors))
    return values, np.tensordot(by_row, parameters.source[..., None] == range(parameters.size), 2)


@pytest.mark.parametrize("name", STUDIES)
def test_the_density_and_the_typical_years_are_those_of_format_3(name):
    """So the draws that release 7657eda stored stay valid. ``record_density.py`` made the file."""
    data, stored = replace(read_study(STUDIES[name]), planned_in=3).likelihood(), np.load(RELEASED)
    parameters, labels = data.model.parameters, stored[f"{name}: labels"].tolist()
    assert sorted(parameters.labels) == sorted(labels)
    order = [labels.index(label) for label in parameters.labels]
    vectors = stored[f"{name}: vectors"][:, order]
    values, gradients = by_vector(data, vectors)
    assert values == pytest.approx(stored[f"{name}: values"], rel=0, abs=1e-6)
    assert gradients == pytest.approx(stored[f"{name}: gradients"][:, order], rel=0, abs=1e-6)

    rows, sds = parameters.rows_of(vectors), parameters.sds_of(vectors)
    assert sum(data.density.evaluated(rows, sds)[1].values()) == pytest.approx(values, abs=1e-6)
    tables = data.density.tables(rows, sds)
    newer = {REALISED, RELATIVE, BY_STAGE, "harvest"}
    for table in data.quantities().keys() - {"stages", "fecundity", "causes"} - newer:
        assert tables[table] == pytest.approx(stored[f"{name}: {table}"], rel=1e-6, abs=1e-9)


def test_the_gradient_holds_where_an_open_class_all_but_sets_the_growth_rate():
    data = read_study(STUDIES["females only"]).likelihood()
    parameters, vector = data.model.parameters, first_guess(data.density, data.link)
    vector[parameters.source[0, parameters.at["lasting"]]] = 5
    survival = data.model.typical(data.model.rates_of(parameters.rows_of(vector)), "survival")
    path = data.density.trajectory(parameters.rows_of(vector), parameters.sds_of(vector))
    assert 0 < path.growth[0] - survival[0, 0, 0, -1] < 1e-3
    places = parameters.source[0, parameters.formula]
    steps = 1e-6 * np.eye(parameters.size)[places]
    values, gradients = by_vector(data, np.vstack([vector, vector + steps, vector - steps]))
    ahead, behind = np.split(values[1:], 2)
    assert gradients[0, places] == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-5)
