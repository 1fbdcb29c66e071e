"""Marked animals alone, by maximum likelihood.

Tables that share no animal are independent samples, with one survival.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, counted, listing, located, quoted, suggestion
from mlsel.fitting.protocol import Likelihood, Quantity
from mlsel.formulas.structure import Structure
from mlsel.space.rules import OtherRate, build_search
from mlsel.study.study import Study
from mlsel.tables.grid import label_key

from .chains import Chains
from .designs import Designer
from .families import Families, MarkMembers, part_of
from .keys import COVARIATES, RecaptureSettings, survival_years
from .objective import MarkObjective
from .options import MoveKeys, TransitionKeys, position_among, routes_among
from .paths import DETECTION, FIDELITY, MOVEMENT, SURVIVAL, TRANSITIONS, Paths
from .rates import Rate
from .readers.releases import AREA_FOUND, NEVER, STATE_FOUND, STATE_LEFT, UNSAID
from .samples import NEEDS_JOINT, Sample
from .tracks import NEWLY_MARKED, SEEN_BEFORE, Design, Tracks

_FEW = 20  # animals found again


class Recapture(Likelihood):
    headline = formula_gives = SURVIVAL

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, RecaptureSettings)
        self.settings = settings = study.settings
        samples, place = settings.samples_of(study.tables), study.origin.place
        self.tables = {own.name: own.table for own in samples}
        self.areas, years = settings.areas_of(study.tables), survival_years(samples)
        design = self._design(samples, place)
        with located(place(samples[0].name)):
            self._check_extent(years)
            self.tracks = Tracks(samples, design)
            self.chains = Chains(self.tracks)
        # As in MARK, each release with a chance of being found again is an observation.
        self.n_observations = int(self.tracks.n.sum())

        names = {r: [*keys.variables, *settings.built_in(r)] for r, keys in settings.rates.items()}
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
            terms = part_of(Structure(space.terms), name).terms
            link = settings.survival.link if name == SURVIVAL else "logit"
            yearly = study.tables.get(COVARIATES[name == DETECTION])
            with located(place(name)):
                self._check_newly_marked(settings.rates[name].variables)
                self.rates[name] = Rate(
                    name, link, terms, self.tracks, space.timeline, self.areas, yearly
                )
        with located(place("predict")):
            self._check_predict()
            self.predictions = {n: rate.asked(settings.predict) for n, rate in self.rates.items()}
        self.designers = {name: Designer(rate) for name, rate in self.rates.items()}
        self.notes = self._cautions()

    def _design(self, samples: Sequence[Sample], place: Callable[..., str]) -> Design:
        settings, live = self.settings, samples[0]
        rates, states = settings.rates, settings.states
        if FIDELITY in rates and not live.is_joint:
            raise InputError(f"{place(FIDELITY)}: {NEEDS_JOINT}")
        if MOVEMENT in rates and not live.follows_areas:
            raise InputError(
                f"{place(MOVEMENT)}: no animal is seen in a second area. Give each sighting its "
                "`area`, or each letter of `states`; or remove the section."
            )
        for own in (own for own in samples if states and STATE_LEFT not in own.table):
            raise InputError(f'{place(own.name)}: give the state at marking in a column "state".')
        paths = Paths(may_leave=FIDELITY in rates)
        if isinstance(keys := rates.get(TRANSITIONS), TransitionKeys):
            with located(place(TRANSITIONS, "allowed")):
                paths = replace(paths, changes=routes_among(keys.allowed, states, "state"))
        if isinstance(keys := rates.get(MOVEMENT), MoveKeys):
            with located(place(MOVEMENT)):
                paths = replace(paths, moves=routes_among(keys.routes, self.areas, "area"))
        unseen = settings.recaptures.unseen if settings.recaptures else ()
        paths = replace(paths, unseen=tuple(position_among(own, states, "state") for own in unseen))
        remembers = any(SEEN_BEFORE in keys.variables for keys in rates.values())
        return Design(paths, self.areas, states, remembers)

    def _check_extent(self, years: range) -> None:
        if len(years) > limits.YEARS or len(self.areas) > limits.AREAS:
            raise InputError(
                f"the limits are {limits.YEARS} years and {limits.AREAS} areas. Look for a "
                "mistyped one."
            )
        columns = (rows.get(n, ()) for rows in self.tables.values() for n in ("area", AREA_FOUND))
        held = {area for column in columns for area in set(column)}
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
            if name not in ("area", "year", "from", "to", *rate.given, *rate.yearly)
        }
        for name in set(self.settings.predict) - free:
            hint = suggestion(name, sorted(free)) if free else "Remove it."
            raise InputError(f"{quoted(name)} is no trait that a formula gives to animals. {hint}")

    def _cautions(self) -> list[str]:
        notes, rows = [], self.tables.values()
        if (found := sum(own["n"][own["next_year"] != NEVER].sum() for own in rows)) < _FEW:
            notes.append(f"Few animals were found again ({found}), so intervals are rough.")
        live = self.settings.recaptures
        met = {
            state
            for own in rows
            for name in (STATE_LEFT, STATE_FOUND)
            for state in own.get(name, ())
        }
        unseen = set(map(label_key, live.unseen if live else ()))
        if absent := [
            s for s in self.settings.states if s not in met and label_key(s) not in unseen
        ]:
            notes.append(
                f"No animal was seen in the state {listing(map(quoted, absent))}, which may leave "
                "every rate undetermined. Remove it from `states` or, if animals in it cannot be "
                "seen, list it in `unseen`."
            )
        unsexed = sum(own["n"][(own["sex"] == "U") & (own["new"] != 0)].sum() for own in rows)
        if unsexed and any("sex" in rate.variables for rate in self.rates.values()):
            notes.append(
                f"{counted(unsexed, 'animal')} of unknown sex make a third sex, U. If others were "
                "sexed only when caught again, the survival of F and M is too high, and that of U "
                "too low. Use the sex as it was known at marking."
            )
        return notes

    def quantities(self) -> Mapping[str, Quantity]:
        return {
            name: Quantity(own.labels, "logit", keeps_edges=True)
            for name, own in self.predictions.items()
        }

    def parts(self, structure: Structure) -> dict[str, Structure]:
        return {name: part_of(structure, name) for name in self.rates}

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
        return MarkObjective(self.chains, self.predictions, designs, groupings, design)

    @cached_property
    def families(self) -> Families:
        return Families(self.chains, self.designers, self.search.space)

    def family_of(self, structure: Structure) -> Hashable | None:
        return self.families.key(structure)

    def members(self, structures: Sequence[Structure]) -> MarkMembers:
        return self.families.members(structures)
