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

from .keys import DETECTION, NEWLY_MARKED, SURVIVAL
from .tracks import Tracks

_LONGEST_RANGE = 100  # years of an age range that are tried
_MOST_TRIED = 2_000  # such ranges, the youngest first
_CELL = ["area", "year"]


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
        self.name, self.link_name, self.link = name, link, LINKS[link]
        self.tracks, self.timeline, self.areas, self.covariates = (
            tracks,
            timeline,
            areas,
            covariates,
        )
        self.lag = int(name == DETECTION)  # from a survival year to the year that labels the rate
        self.prefix = f"{name}:" * (name != SURVIVAL)
        self.yearly = [] if covariates is None else list(covariates.columns.drop(_CELL))
        used = (v for term in terms for factor in term.ordered for v in sorted(factor.variables))
        self.variables = [v for v in dict.fromkeys(used) if v not in (TIME, GROUP)]
        self.steps = tracks.steps_of(name)
        self.rows = self.seen_from(tracks.frame(self.steps))
        self.factors = Factors(terms, self.rows, as_labels=["year"])
        self.age_classes = self._age_classes()

    def seen_from(self, animals: pd.DataFrame) -> pd.DataFrame:
        """The rate's variables, for animals at the start of a survival year."""
        rows = animals.assign(year=animals["year"] + self.lag, age=animals["age"] + self.lag)
        return self._with_covariates(rows)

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
        traits = [name for name in self.variables if name not in (*_CELL, *self.yearly)]
        traits.sort(key=lambda name: (name != "sex", name != "age"))
        usual: dict[str, Sequence[Any]] = {"age": self.age_classes.tolist()}
        tracks = self.tracks
        # A mean is over the animals that were marked, which a bootstrap leaves as they are.
        marked = tracks.traits["marked"].to_numpy()
        weights = tracks.released.sum(axis=1) * ((marked >= 0) | (marked < 0).all())
        for name in set(traits) - {"age", "sex", NEWLY_MARKED}:
            own = tracks.traits[name]
            if (
                not holds_labels(own)
                and len(prediction_rows(own.dropna().to_frame(), {}, True)) == 1
            ):
                mean = np.average(own.fillna(0), weights=weights * own.notna() + 1e-12)
                usual[name] = [float(f"{mean:.6g}")]
        chosen = {name: own for name, own in (usual | dict(predict)).items() if name in traits}
        values = prediction_rows(self.rows[traits], chosen, every_whole=True)
        cells = self.rows[_CELL].drop_duplicates()
        if (size := len(cells) * len(values)) > limits.PREDICTIONS:
            raise InputError(
                f"there would be {size:,} rates; the limit is {limits.PREDICTIONS:,}. List fewer "
                "values under [predict]."
            )
        rows = cells.merge(values.assign(order=range(len(values))), "cross")
        area, year = self.place_of(rows)
        rows = rows.iloc[np.lexsort((year, rows["order"], area))][["area", *traits, "year"]]
        return Predictions(self, rows.reset_index(drop=True))


class Predictions:
    """Rows at which any model's rate can be worked out."""

    def __init__(self, rate: Rate, labels: pd.DataFrame) -> None:
        self.rate, self.labels = rate, labels
        self.area, self.year = rate.place_of(labels)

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
        return np.asarray((own * shared[:, self.area, self.year]).T)
