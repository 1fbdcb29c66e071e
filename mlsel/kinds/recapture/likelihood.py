"""Apparent survival from live recaptures (Cormack-Jolly-Seber), and survival from dead recoveries.

With both tables, they are independent samples that share one survival.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from mlsel import limits
from mlsel.compiled.lanes import WIDTH
from mlsel.errors import InputError, counted, located, quoted, suggestion
from mlsel.fitting.protocol import Likelihood, Quantity
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import GROUP
from mlsel.space.rules import OtherRate, build_search
from mlsel.study.study import Study

from .designs import Cells, Designer, Store
from .kernel import Chain
from .keys import BUILT_IN, COVARIATES, NEWLY_MARKED, REPORTING, SURVIVAL, RecaptureSettings
from .objective import MarkObjective
from .rates import Rate
from .readers.releases import NEVER, UNSAID
from .tracks import Tracks

_FEW = 20  # animals found again


class Recapture(Likelihood):
    headline = formula_gives = SURVIVAL

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, RecaptureSettings)
        self.settings = settings = study.settings
        self.tables = {name: study.tables[name] for name in settings.marks}
        self.areas, years = settings.areas_of(self.tables), settings.survival_years(self.tables)
        place = study.origin.place
        with located(place(next(iter(self.tables)))):
            self._check_extent(years)
            self.tracks = Tracks(self.tables, years)
        # As in MARK, each release with a chance of being found again is an observation.
        self.n_observations = int(self.tracks.released.sum())

        names = {rate: [*keys.variables, *BUILT_IN] for rate, keys in settings.rates.items()}
        others = {
            rate: OtherRate(keys, names[rate], partial(place, rate))
            for rate, keys in settings.rates.items()
            if rate != SURVIVAL
        }
        self.search = build_search(
            settings.survival,
            names[SURVIVAL],
            years,
            self.areas,
            partial(place, SURVIVAL),
            others=others,
        )
        space, self.rates = self.search.space, {}
        for name in settings.rates:
            terms = Structure(space.terms).of(_as_in_terms(name)).terms
            link = settings.survival.link if name == SURVIVAL else "logit"
            yearly = study.tables.get(COVARIATES[name])
            with located(place(name)):
                self._check_newly_marked(names[name][: -len(BUILT_IN)])
                self.rates[name] = Rate(
                    name, link, terms, self.tracks, space.timeline, self.areas, yearly
                )
        with located(place("predict")):
            self._check_predict()
            self.predictions = {n: rate.asked(settings.predict) for n, rate in self.rates.items()}
        self.designers = {name: Designer(rate) for name, rate in self.rates.items()}
        self.notes, self._chains = self._cautions(), Store()

    def _check_extent(self, years: range) -> None:
        if len(years) > limits.YEARS or len(self.areas) > limits.AREAS:
            raise InputError(
                f"the limits are {limits.YEARS} years and {limits.AREAS} areas. Look for a "
                "mistyped one."
            )
        held = {area for rows in self.tables.values() for area in rows["area"].unique()}
        if empty := [area for area in self.areas if area not in held]:
            raise InputError(f"no animal is in area {empty[0]}. Remove it from `areas`.")

    def _check_newly_marked(self, variables: Sequence[str]) -> None:
        unsaid = any((rows["new"] == UNSAID).any() for rows in self.tables.values())
        if unsaid and NEWLY_MARKED in variables:
            raise InputError(
                f"an m-array does not say which animals were {NEWLY_MARKED}. Give their histories, "
                "or remove the term."
            )

    def _check_predict(self) -> None:
        free = {
            name
            for rate in self.rates.values()
            for name in rate.variables
            if name not in ("area", "year", *rate.yearly)
        }
        for name in set(self.settings.predict) - free:
            hint = suggestion(name, sorted(free)) if free else "Remove it."
            raise InputError(f"{quoted(name)} is no trait that a formula gives to animals. {hint}")

    def _cautions(self) -> list[str]:
        notes, rows = [], self.tables.values()
        if (found := sum(own["n"][own["next_year"] != NEVER].sum() for own in rows)) < _FEW:
            notes.append(f"Few animals were found again ({found}), so intervals are rough.")
        unsexed = sum(own["n"][(own["sex"] == "U") & (own["new"] != 0)].sum() for own in rows)
        if unsexed and any("sex" in rate.variables for rate in self.rates.values()):
            notes.append(
                f"{counted(unsexed, 'animal')} of unknown sex make a third sex, U. If others were "
                "sexed only when caught again, the survival of F and M is too high, and that of U "
                "too low. Use the sex as it was known at marking."
            )
        return notes

    def quantities(self) -> Mapping[str, Quantity]:
        return {name: Quantity(own.labels, "logit") for name, own in self.predictions.items()}

    def parts(self, structure: Structure) -> dict[str, Structure]:
        return {name: structure.of(_as_in_terms(name)) for name in self.rates}

    def width(self, structure: Structure, n_groups: int) -> int:
        return sum(
            own.width(self.rates[name].names(own), n_groups)
            for name, own in self.parts(structure).items()
        )

    def objective(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> MarkObjective:
        models = np.hstack([groupings, breaks])
        seen: dict[bytes, int] = {}
        design = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in models])
        distinct = np.unique(design, return_index=True)[1]
        groupings, breaks = groupings[distinct], breaks[distinct]
        designs = {
            name: self.designers[name].design(own, groupings, breaks)
            for name, own in self.parts(structure).items()
        }
        cells = {name: own.packed.cells for name, own in designs.items()}
        chain = self._chains.get(
            tuple(own.variables for own in cells.values()),
            lambda: self._chain(cells),
            lambda own: 3 * len(own.never),
        )
        return MarkObjective(
            self.tables, self.designers, self.predictions, designs, chain, groupings, design
        )

    def _chain(self, cells: Mapping[str, Cells]) -> Chain:
        variables = {name for own in cells.values() for name in own.variables}
        if variables & {GROUP, *(name for rate in self.rates.values() for name in rate.yearly)}:
            variables.add("area")
        example, following, never = self.tracks.merged(variables)
        dead = self.tracks.dead[self.tracks.track[example], 0]
        observed = np.zeros(len(example), dtype=np.int32)
        for name, own in list(cells.items())[1:]:
            acts = dead == (name == REPORTING)
            observed[acts] = own.of_any_step[example[acts]]
        return Chain(
            cells[SURVIVAL].of_any_step[example],
            observed,
            dead,
            following.astype(np.int32),
            np.pad(never, (0, WIDTH - len(never) % WIDTH)),
        )


def _as_in_terms(rate: str) -> str:
    return rate * (rate != SURVIVAL)
