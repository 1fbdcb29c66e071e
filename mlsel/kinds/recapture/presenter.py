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
from mlsel.report.wording import estimate_range, joined, label_columns, support

from .fit_tests import ASKS, TRANSIENCE, TRAP_RESPONSE, fit_tests
from .keys import DETECTION, NEWLY_MARKED, RECAPTURES, RECOVERIES, REPORTING, SURVIVAL
from .likelihood import Recapture
from .objective import MarkObjective

_RARE = 0.003  # as the other checks' three standard errors
_STRATUM_LEVELS = 10  # a number with more values makes no strata
_MODELS = {
    RECAPTURES: "the Cormack-Jolly-Seber model (Lebreton et al. 1992)",
    RECOVERIES: "Seber's model (Seber 1970)",
}
_DEPARTURES = {
    TRANSIENCE: (
        "Transients",
        "Newly marked animals are not seen again as often as others, as when some are transients "
        f"or young. Add {NEWLY_MARKED}, or an age class, to [survival].",
    ),
    TRAP_RESPONSE: (
        "Trap response",
        "Whether an animal is seen depends on whether it was seen the year before, which biases "
        "survival. If some animals are always easier to see, add what marks them out to "
        "[detection]; mlsel has no model of a response to capture itself.",
    ),
}


class RecapturePresenter(Presenter):
    @property
    def data(self) -> Recapture:
        assert isinstance(self.analysis.likelihood, Recapture)
        return self.analysis.likelihood

    @property
    def _labels(self) -> dict[str, str]:
        survival = "Apparent survival" if RECAPTURES in self.data.tables else "Survival"
        labels = {SURVIVAL: survival, DETECTION: "Detection", REPORTING: "Reporting"}
        return {name: labels[name] for name in self.data.rates}

    def premises(self) -> list[str]:
        said = ["Survival is apparent survival: an animal that leaves for good counts as dead."]
        said *= RECAPTURES in self.data.tables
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
            found += estimate_range(label, self.averaged[name])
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
            f"{label.lower()} {_where(rows[name], np.isnan(values[name][0]))}"
            for name, label in self._labels.items()
            if np.isnan(values[name]).any()
        ]
        if confounded:
            found.append(
                f"In the best model, {joined(confounded)} cannot be estimated separately: they are "
                "confounded. K counts only what can be estimated, and such a model gives these "
                "rates no value. A simpler formula for one of the rates would part them."
            )
        for name in list(self._labels)[1:]:
            table = self.analysis.averaged[name]
            if (blank := table["estimate"].isna().to_numpy()).any():
                found.append(
                    f"The data do not determine {name} {_where(table[label_columns(table)], blank)}"
                    ", which is left blank."
                )
        if len(self.data.tables) > 1:
            found.append(
                "The two tables share one survival. That holds only if no animal leaves for good, "
                "since recaptures count those as dead and recoveries do not. They must also hold "
                "different animals, or intervals are too narrow."
            )
        return found

    @cached_property
    def _tests(self) -> pd.DataFrame:
        rates = self.data.rates.values()
        used = {name.replace("group", "area") for rate in rates for name in rate.variables}
        classes = np.unique(np.concatenate([rate.age_classes - rate.lag for rate in rates]))
        tests = []
        for name, rows in self.data.tables.items():
            traits = sorted(used & {"area", "sex", NEWLY_MARKED}) + [
                own
                for own in self.data.tracks.covariates
                if own in rows
                and (holds_labels(rows[own]) or rows[own].nunique() <= _STRATUM_LEVELS)
            ]
            tests.append(fit_tests(rows, name == RECOVERIES, traits, classes).assign(table=name))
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
                why = "No table has enough animals, or the formulas allow for it already."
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
            f"{_MODELS[name]} to {name} ({ledgers[name].holds})" for name in self.data.tables
        ]
        forms = {term.form for term in self.data.search.space.terms if term.rate == DETECTION}
        return (
            f"We fitted {joined(sources)}, with {self._labels[SURVIVAL].lower()} on the "
            f"{settings.survival.link.replace('_', ' ')} scale, and {joined([*self._labels][1:])} "
            "on the logit scale. K counted the estimable parameters, as the rank of the Jacobian "
            "of the cell probabilities, and n counted the releases. "
            + "Detection changed at the census that ended a break year. " * bool(forms & {*BREAKS})
            + super().methods()
        )

    def _m_array(self) -> pd.DataFrame:
        best, tracks = self.analysis.best, self.data.tracks
        assert isinstance(best.objective, MarkObjective)
        expected = best.objective.expected(best.which, best.params)
        dead, start, end = cells = np.nonzero((expected > 0) | (tracks.m_array > 0))
        return pd.DataFrame(
            {
                "table": np.where(dead, RECOVERIES, RECAPTURES),
                "year": tracks.years[start],
                "next_year": tracks.years[end] + 1 - dead,
                "observed": tracks.m_array[cells].astype(np.int64),
                "expected": expected[cells],
            }
        )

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
                items.append(Plot(name, caption, partial(rates_by_year, table, label)))
            items.append(Listing(label, table, folded=len(table) > 20))
        tests = self._tests.assign(asks=self._tests["test"].map(ASKS).fillna("Their sum"))
        fit: list[Plot | Listing] = [
            Plot(
                "found",
                "Marked animals found in each year, and the number that the best model expects.",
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
        f"{'in' if name == 'year' else f'for {name}'} {listing(own[chosen].unique(), 6)}"
        for name, own in labels.items()
        if own[chosen].nunique() < own.nunique()
    ]
    return " ".join(parts) or ("throughout" if chosen.all() else "in some rows")
