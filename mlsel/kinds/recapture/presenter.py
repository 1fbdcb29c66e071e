"""The report of a study of marked animals."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.errors import listing
from mlsel.formulas.design import holds_labels
from mlsel.formulas.time_forms import BREAKS
from mlsel.report import findings
from mlsel.report.checks import Check, overdispersion
from mlsel.report.presenter import Listing, Plot, Presenter, Section
from mlsel.report.wording import (
    as_routes,
    estimate_range,
    joined,
    label_columns,
    support,
    without_staying,
)

from .fit_tests import ASKS, TRANSIENCE, TRAP_RESPONSE, fit_tests
from .likelihood import Recapture
from .objective import MarkObjective
from .paths import CHOICES, DETECTION, FIDELITY, MOVEMENT, REPORTING, SURVIVAL, TRANSITIONS
from .readers.joins import RECAPTURES, RECOVERIES
from .readers.releases import FOUND_DEAD
from .samples import model_of
from .tracks import NEWLY_MARKED, SEEN_BEFORE

_RARE = 0.003  # as the other checks' three standard errors
_STRATUM_LEVELS = 10  # a number with more values makes no strata
_LABELS = {
    DETECTION: "Detection",
    REPORTING: "Reporting",
    FIDELITY: "Fidelity",
    TRANSITIONS: "The chance of a transition",
    MOVEMENT: "The chance of a move",
}
_PREPOSITIONS = {"year": "in", "from": "from", "to": "to"}
_DEPARTURES = {
    TRANSIENCE: (
        "Transients",
        "Newly marked animals are not seen again as often as others, as when some are transients "
        f"or young. Add {NEWLY_MARKED}, or an age class, to [survival].",
    ),
    TRAP_RESPONSE: (
        "Trap response",
        "Whether an animal is seen depends on whether it was seen on the occasion before, which "
        f"biases survival. Add {SEEN_BEFORE} to [detection]. If some animals are always easier to "
        "see, add what marks them out instead.",
    ),
}


class RecapturePresenter(Presenter):
    @property
    def data(self) -> Recapture:
        assert isinstance(self.analysis.likelihood, Recapture)
        return self.analysis.likelihood

    @property
    def _labels(self) -> dict[str, str]:
        labels = _LABELS | {SURVIVAL: "Apparent survival" if self._is_apparent else "Survival"}
        return {name: labels[name] for name in self.data.rates}

    @property
    def _is_apparent(self) -> bool:
        return RECAPTURES in self.data.tables and not self.data.tracks.samples[0].is_joint

    def premises(self) -> list[str]:
        said = ["Survival is apparent survival: an animal that leaves for good counts as dead."]
        said *= self._is_apparent
        rates = self.data.rates
        if self.data.tracks.samples[0].is_joint and FIDELITY not in rates:
            said.append("No animal was taken to leave the study area. [fidelity] would allow it.")
        if rates[SURVIVAL].is_timed:
            others = [name for name in (DETECTION, *CHOICES) if name in rates]
            said.append("Survival is given for a whole year, whatever the interval.")
            said += [f"The chances of {joined(others)} are for each occasion."] * bool(others)
        pooled = any(
            0 < len(rate.age_classes) < rate.rows["age"].nunique()
            for rate in self.data.rates.values()
        )
        if pooled and "age" not in self.data.settings.predict:
            said.append("Each age stands for a class, which runs up to the next age that is given.")
        return said

    def own_findings(self) -> list[str]:
        found, shares = [], findings.factors(self.analysis)
        for name, label in self._labels.items():
            found += estimate_range(label, without_staying(self.averaged[name]))
            if name == SURVIVAL:
                own = {factor for factor in shares if ":" not in factor}
                effects = findings.effects(self.analysis, own - {"sex", "time", "group"})
                found += [
                    text.replace(") for ", f"), in {label.lower()}, for ", 1) for text in effects
                ]
            for factor, weight in shares.items():
                if factor.startswith(f"{name}:"):
                    what = factor.partition(":")[2].replace("group", "area")
                    found.append(f"{support(weight)} for an effect of {what} on {name}.")
        return found

    def own_cautions(self) -> list[str]:
        best, found = self.analysis.best, []
        values = best.objective.estimates(best.which, best.params[None])
        rows = {name: own.labels for name, own in self.data.predictions.items()}
        confounded = [
            f"{name if name in CHOICES else label.lower()} "
            f"{_where(rows[name], np.isnan(values[name][0]))}"
            for name, label in self._labels.items()
            if np.isnan(values[name]).any()
        ]
        if confounded:
            found.append(
                f"In the best model, {joined(confounded)} cannot be estimated separately: they are "
                "confounded. K counts only what can be estimated, and such a model gives these "
                "rates no value. A simpler formula for one of the rates would part them."
            )
        for name in self._labels:
            table = self.analysis.averaged[name]
            labels = table[label_columns(table)]
            if name != SURVIVAL and (blank := table["estimate"].isna().to_numpy()).any():
                found.append(
                    f"The data do not determine {name} {_where(labels, blank)}, which is left "
                    "blank."
                )
            if (limited := table["at_limit"].to_numpy()).any():
                found.append(
                    f"The estimate of {name} {_where(labels, limited)} is at its limit of 0 or 1, "
                    "where it has no standard error or interval. Few animals may lie behind it."
                )
        if len(self.data.tables) > 1:
            found.append(
                "The two tables share one survival. That holds only if no animal leaves for good, "
                "since recaptures count those as dead and recoveries do not. They must also hold "
                "different animals, or intervals are too narrow; give both an `animal` column to "
                "join those that are the same."
            )
        return found

    @cached_property
    def _tests(self) -> pd.DataFrame:
        rates = self.data.rates.values()
        used = {name.replace("group", "area") for rate in rates for name in rate.variables}
        classes = np.unique(np.concatenate([rate.age_classes - rate.lag for rate in rates]))
        tests = []
        for sample in self.data.tracks.samples:
            name, rows = sample.name, sample.table
            traits = sorted(used & {"area", "sex", NEWLY_MARKED, SEEN_BEFORE}) + [
                own
                for own in self.data.tracks.covariates
                if own in rows
                and (holds_labels(rows[own]) or rows[own].nunique() <= _STRATUM_LEVELS)
            ]
            tested = fit_tests(rows, name == RECOVERIES, traits, classes, sample.occasions.year_of)
            tests.append(tested.assign(table=name))
        return pd.concat(tests, ignore_index=True)[["table", *tests[0].columns[:-1]]]

    def own_checks(self) -> list[Check]:
        checks = []
        for row in self._tests.itertuples():
            if row.test == "all":
                what, model = f"the {row.table}", "even a model whose rates differ in every year"
                checks.append(
                    overdispersion(what, row.statistic, row.df, 2, self.c_hat, model=model)
                )
            elif row.test in _DEPARTURES:
                name, fault = _DEPARTURES[row.test]
                said = f"chi-square = {row.statistic:.1f} on {row.df} df"
                why = "Too few animals, states, or the formulas leave nothing for it to test."
                checks.append(
                    Check.judged(
                        name,
                        _p(row.statistic / self.c_hat, row.df) < _RARE,
                        f"Test {row.test}: {said}.",
                        f"Test {row.test} fails ({said}). {fault}",
                    )
                    if row.df
                    else Check.skipped(name, why)
                )
        return checks

    def methods(self) -> str:
        ledgers, settings = self.analysis.study.ledgers, self.data.settings
        sources = [
            f"{model_of(own, self.data.tracks.paths)} to {own.finds} ({ledgers[own.name].holds})"
            for own in self.data.tracks.samples
        ]
        choices = [name for name in CHOICES if name in self.data.rates]
        others = [name for name in self._labels if name not in (SURVIVAL, *choices)]
        forms = {term.form for term in self.data.search.space.terms if term.rate == DETECTION}
        return (
            f"We fitted {joined(sources)}, with {self._labels[SURVIVAL].lower()} on the "
            f"{settings.survival.link.replace('_', ' ')} scale, and {joined(others)} "
            "on the logit scale. "
            + (
                f"We modelled {joined(choices)} by multinomial logits against staying, and "
                "survival belonged to the state that an animal left. "
                if choices
                else ""
            )
            + "Yearly rates were raised to the length of each interval. "
            * self.data.rates[SURVIVAL].is_timed
            + "K counted the estimable parameters, as the rank of the Jacobian "
            "of the cell probabilities, and n counted the releases. "
            + "Detection changed at the census that ended a break year. " * bool(forms & {*BREAKS})
            + super().methods()
        )

    def _m_array(self) -> pd.DataFrame:
        best, samples = self.analysis.best, self.data.tracks.samples
        assert isinstance(best.objective, MarkObjective)
        table = best.objective.m_arrays(best.which, best.params)
        table.insert(0, "table", np.where(table[FOUND_DEAD], RECOVERIES, RECAPTURES))
        if not all(self.data.settings.marks[own.name].is_yearly for own in samples):
            table = table.rename(columns={"year": "occasion", "next_year": "next_occasion"})
        cell = [
            name for name in table if name not in ("sample", FOUND_DEAD, "observed", "expected")
        ]
        return table.groupby(cell, as_index=False)[["observed", "expected"]].sum()

    def own_tables(self) -> dict[str, pd.DataFrame]:
        return {"fit_tests": self._tests, "m_array": self._m_array()}

    def own_sections(self) -> list[Section]:
        from .figures import found_against_fit, rates_by_year

        items: list[Plot | Listing] = []
        for name, label in self._labels.items():
            table = self.averaged[name]
            if table["estimate"].notna().any():
                caption = f"{label}, averaged over the models, with 95% intervals."
                caption += " Each age stands for its class." * ("age" in table)
                caption += " A gap is a rate that is not estimable." * bool(
                    table["se"].isna().any()
                )
                items.append(
                    Plot(
                        name,
                        caption,
                        partial(rates_by_year, as_routes(without_staying(table)), label),
                    )
                )
            items.append(Listing(label, table, folded=len(table) > 20))
        tests = self._tests.assign(asks=self._tests["test"].map(ASKS).fillna("Their sum"))
        fit: list[Plot | Listing] = [
            Plot(
                "found",
                "Marked animals found at each time, and the number that the best model expects.",
                partial(found_against_fit, self.tables["m_array"]),
            ),
            Listing(
                "Goodness of fit of the model in which every rate differs by year, and by any "
                "area, sex or class that the formulas use. The sum's c_hat estimates the "
                "overdispersion",
                tests,
            ),
        ]
        return [Section("Rates", items), Section("Goodness of fit", fit)]


def _p(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, statistic))


def _where(labels: pd.DataFrame, chosen: np.ndarray) -> str:
    """Some rows, by the labels that they do not all take."""
    parts = [
        f"{_PREPOSITIONS.get(name, f'for {name}')} {listing(own[chosen].unique(), 6)}"
        for name, own in labels.items()
        if own[chosen].nunique() < own.nunique()
    ]
    return " ".join(parts) or ("throughout" if chosen.all() else "in some rows")
