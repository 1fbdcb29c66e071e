"""One rate's variables: where it acts, and where it is reported."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError
from mlsel.formulas.design import Factors, holds_labels, times_and_groups
from mlsel.formulas.links import LINKS
from mlsel.formulas.predictions import prediction_rows
from mlsel.formulas.structure import Column, Structure
from mlsel.formulas.terms import GROUP, TIME, Term
from mlsel.formulas.time_forms import Timeline

from .paths import CHOICES, DETECTION, FIDELITY, SURVIVAL
from .tracks import CERTAIN, NEWLY_MARKED, SEEN_BEFORE, Tracks, numbered

_LONGEST_RANGE = 100  # years of an age range that are tried
_MOST_TRIED = 2_000  # such ranges, the youngest first
_CELL = ["area", "year"]
_GIVEN = ("state", "occasion")
LENGTH = "step length"


class Rate:
    def __init__(
        self,
        name: str,
        link: str,
        terms: Sequence[Term],
        tracks: Tracks,
        timeline: Timeline,
        areas: Sequence[str],
        covariates: pd.DataFrame | None,
    ) -> None:
        """``terms`` are its own, as its section has them. ``covariates`` are by area and year."""
        self.name, self.link, self.is_choice = name, LINKS[link], name in CHOICES
        self.link_name = "odds" if self.is_choice else link
        self.tracks, self.timeline, self.areas, self.covariates = (
            tracks,
            timeline,
            areas,
            covariates,
        )
        # From a survival year to the year that labels the rate.
        self.lag = int(name == DETECTION and tracks.samples[0].occasions.at_censuses)
        self.prefix = f"{name}:" * (name != SURVIVAL)
        self.yearly = [] if covariates is None else list(covariates.columns.drop(_CELL))
        used = (v for term in terms for factor in term.ordered for v in sorted(factor.variables))
        self.variables = [v for v in dict.fromkeys(used) if v not in (TIME, GROUP)]
        self.track = tracks.acting[name].track[tracks.acting[name].routes[0]]
        self.rows = self.rows_of(tracks)
        if self.rows.empty:
            raise InputError("it acts on no marked animal before the study ends. Check the table.")
        self.is_timed = name in (SURVIVAL, FIDELITY) and bool((self.rows[LENGTH] != 1).any())
        # The variables that an animal's place and time decide, unless they are its own covariates.
        self.given = [n for n in self.variables if n in _GIVEN and n not in tracks.covariates]
        self.factors = Factors(terms, self.rows, as_labels=["year", *self.given])
        self.age_classes = self._age_classes()

    def rows_of(self, tracks: Tracks) -> pd.DataFrame:
        """The rate's variables. Those of detection are as they are at the end of a step."""
        rows = tracks.frame(self.name)
        if self.name == DETECTION:
            year = (rows["year"] + rows["turns year"]).clip(
                upper=self.timeline.years[-1] + self.lag
            )
            rows = rows.assign(year=year, age=rows["age"] + rows["turns year"])
            if "occasion" not in tracks.covariates:
                rows["occasion"] += 1
        return self._with_covariates(rows)

    def fill(self, factors: np.ndarray, tracks: Tracks, predictor: np.ndarray) -> None:
        """Put in its own factors, from its predictor at each of the rows of those tracks."""
        acting = tracks.acting[self.name]
        own = factors[acting.first : acting.stop].reshape(-1, acting.phase.width)
        if self.is_choice:
            row, arc = acting.routes
            own[:, 0], own[row, acting.phase.outcome[arc]] = factors[CERTAIN], _odds(predictor)
            own /= own.sum(axis=1, keepdims=True)
        else:
            length = tracks.of_steps("length", acting.track, acting.step) if self.is_timed else 1
            own[:, 0] = self.link.rate(predictor) ** length
            own[:, 1] = 1 - own[:, 0]

    def _with_covariates(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows if self.covariates is None else rows.merge(self.covariates, "left", _CELL)

    def place_of(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Positions among the areas and the survival years."""
        year = rows["year"].to_numpy() - self.lag - self.timeline.years[0]
        return pd.Index(self.areas).get_indexer(rows["area"]), year

    def _by_age(self, rows: pd.DataFrame) -> np.ndarray:
        parts = self.factors.at(rows)
        aged = (key for key, own in self.factors.factors.items() if "age" in own.variables)
        return np.array([column for key in aged for column in parts[key]])

    def _age_classes(self) -> np.ndarray:
        """The youngest of each run of ages that the terms treat alike."""
        if "age" not in self.variables:
            return np.zeros(0, dtype=np.int64)
        self._refuse_vague_ages()
        rows = self.rows.drop_duplicates("age").sort_values("age")
        columns = self._by_age(self.rows.iloc[[0] * len(rows)].assign(age=rows["age"].to_numpy()))
        return np.asarray(rows["age"])[np.append(True, np.diff(columns).any(axis=0))]

    def _refuse_vague_ages(self) -> None:
        factors = self.factors.factors.values()
        beside = {name for own in factors if "age" in own.variables for name in own.variables}
        vague = self.rows[self.rows["leeway"] > 0].drop_duplicates([*beside, "leeway"])
        if vague.empty:
            return
        vague = vague.sort_values("age")[:_MOST_TRIED]
        vague = vague.iloc[np.repeat(np.arange(len(vague)), _LONGEST_RANGE)]
        older = np.minimum(vague["leeway"], np.arange(len(vague)) % _LONGEST_RANGE + 1)
        apart = self._by_age(vague.assign(age=vague["age"] + older)) != self._by_age(vague)
        if len(odd := vague[apart.any(axis=0)]):
            age = odd["age"].min()
            raise InputError(
                f"the age of some animals is known only as a range from {age}, and a term tells "
                f"those ages apart. Use age classes, as I(age >= {max(age, 1)}) or "
                f"factor(pmin(age, {max(age, 1)})), or give those ages exactly."
            )

    def names(self, structure: Structure) -> dict[str, list[str]]:
        times = self.timeline.names(structure.time)
        if structure.time == "annual":
            times = [f"time[{year + self.lag}]" for year in self.timeline.years[1:]]
        return self.factors.names | {TIME: times}

    def asked(self, predict: Mapping[str, Sequence[Any]]) -> "Predictions":
        """Each area and year in which the rate acts, at chosen values of the other variables."""
        given = ["from", "to"] * self.is_choice + [name for name in self.given if name == "state"]
        times = ["year", *(name for name in self.given if name == "occasion")]
        traits = [n for n in self.variables if n not in ("area", *given, *times, *self.yearly)]
        traits.sort(key=lambda name: (name != "sex", name != "age"))
        usual: dict[str, Sequence[Any]] = {"age": self.age_classes.tolist()}
        tracks = self.tracks
        # A mean is over the animals that were marked, which a bootstrap leaves as they are.
        marked = tracks.traits["marked"].to_numpy()
        weights = np.bincount(tracks.track, tracks.n) * ((marked >= 0) | (marked < 0).all())
        for name in set(traits) - {"age", "sex", NEWLY_MARKED, SEEN_BEFORE}:
            own = tracks.traits[name]
            if (
                not holds_labels(own)
                and len(prediction_rows(own.dropna().to_frame(), {}, True)) == 1
            ):
                mean = np.average(own.fillna(0), weights=weights * own.notna() + 1e-12)
                usual[name] = [float(f"{mean:.6g}")]
        chosen = {name: own for name, own in (usual | dict(predict)).items() if name in traits}
        values = prediction_rows(self.rows[traits], chosen, every_whole=True)
        cells = self.rows[["area", *given, *times]].drop_duplicates()
        if (size := len(cells) * len(values)) > limits.PREDICTIONS:
            raise InputError(
                f"there would be {size:,} rates; the limit is {limits.PREDICTIONS:,}. List fewer "
                "values under [predict]."
            )
        rows = cells.merge(values.assign(order=range(len(values))), "cross")
        if "age" in traits and "age" not in predict and (states := {"from", "state"} & {*given}):
            # A state may have no animals of some ages, as breeders have no young.
            classes = self.age_classes[
                np.searchsorted(self.age_classes, self.rows["age"], "right") - 1
            ]
            rows = rows.merge(self.rows[sorted(states)].assign(age=classes).drop_duplicates())
        if self.is_choice:
            rows = pd.concat([rows, rows.assign(to=rows["from"]).drop_duplicates()])
        order = [self.place_of(rows)[0], *(rows[name].cat.codes for name in given), rows["order"]]
        rows = rows.iloc[np.lexsort([*order, *(rows[name] for name in times)][::-1])]
        labels = rows[["area", *given, *traits, *times]].astype(dict.fromkeys(given, str))
        return Predictions(self, labels.reset_index(drop=True))


def _odds(predictor: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(predictor, -200, 200))


class Predictions:
    """Rows at which any model's rate can be worked out. Those of a choice include staying."""

    def __init__(self, rate: Rate, labels: pd.DataFrame) -> None:
        self.rate, self.labels = rate, labels
        self.area, self.year = rate.place_of(labels)

    @cached_property
    def _choices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's choice, the rows in order of that, and where each choice starts."""
        choice = numbered(self.labels.drop(columns="to"))
        order = np.argsort(choice, kind="stable")
        return choice, order, np.flatnonzero(np.diff(choice[order], prepend=-1))

    def rates(self, predictor: np.ndarray) -> np.ndarray:
        """(m, rows)"""
        if not self.rate.is_choice:
            return self.rate.link.rate(predictor)
        (choice, order, starts), odds = self._choices, _odds(predictor)
        return np.asarray(odds / np.add.reduceat(odds[:, order], starts, axis=1)[:, choice])

    @cached_property
    def _parts(self) -> Mapping[str, list[np.ndarray]]:
        rate, rows = self.rate, self.labels
        return rate.factors.at(
            rows if set(rate.yearly) <= set(rows) else rate._with_covariates(rows)
        )

    def matrix(
        self, columns: Sequence[Column], times: np.ndarray, grouping: np.ndarray
    ) -> np.ndarray:
        """(rows, columns) of one model's design."""
        shared = times_and_groups(columns, times[None], grouping[None])[0]
        own = self.rate.factors.products(columns, self._parts, len(self.labels))
        matrix = np.asarray((own * shared[:, self.area, self.year]).T)
        if self.rate.is_choice:
            matrix[(self.labels["from"] == self.labels["to"]).to_numpy()] = 0
        return matrix
