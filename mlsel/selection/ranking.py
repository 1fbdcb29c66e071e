"""Ranking, streamed: memory holds the best models and a few sums, however large the space."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, MlselError
from mlsel.fitting.fits import Status, usable
from mlsel.fitting.protocol import Likelihood
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import Term
from mlsel.formulas.time_forms import FORMS
from mlsel.space.priors import ODDS, ModelPrior
from mlsel.space.space import NO_TIME
from mlsel.study.settings import Selection

from .candidates import Candidates, Filter, check_selection
from .criteria import Criterion, akaike_weights

MOST_LISTED = 100_000
_STAND_INS = 20_000  # drawn from the models beyond those listed
_DEFAULT_DELTA = 10.0
# A prior spreads weight thinly over many models, which a distance from the best would cut off.
_DEFAULT_WEIGHT = 0.999


def _log_sum(so_far: float, scores: np.ndarray) -> float:
    """Of exp(so_far) and each exp(-score / 2)."""
    if not len(scores):
        return so_far
    best = scores.min()
    return float(np.logaddexp(so_far, np.log(np.exp((best - scores) / 2).sum()) - best / 2))


class _Leaders:
    """The best rows so far. Those with no criterion come last; ties go to the simpler model."""

    def __init__(self) -> None:
        self.parts: list[pd.DataFrame] = []
        self.worst = np.inf

    def add(self, scores: pd.DataFrame) -> None:
        self.parts.append(scores if np.isinf(self.worst) else scores[scores["score"] <= self.worst])
        if sum(map(len, self.parts)) > 2 * MOST_LISTED:
            self.parts = [self.table()]
            self.worst = np.nan_to_num(self.parts[0]["score"].iloc[-1], nan=np.inf)

    def table(self) -> pd.DataFrame:
        rows = pd.concat(self.parts).sort_values(["score", "run", "model"])
        return rows.head(MOST_LISTED + 1).reset_index(drop=True)


@dataclass(frozen=True)
class Support:
    """Summed weights over all usable fits, and the numbers of models behind them."""

    terms: pd.DataFrame
    time_forms: pd.DataFrame
    boundaries: np.ndarray
    factors: dict[str, float]  # of the variables that some models hold and others lack


def with_defaults(selection: Selection, likelihood: Likelihood) -> Selection:
    """With a prior, and a rule for the set of models to average."""
    keys: dict[str, Any] = {"prior": selection.prior or likelihood.prior}
    if selection.delta is None and not (selection.best or selection.cumulative_weight):
        equal = keys["prior"] == "equal"
        keys |= {"delta": _DEFAULT_DELTA} if equal else {"cumulative_weight": _DEFAULT_WEIGHT}
    return selection.model_copy(update=keys)


class Ranking:
    def __init__(self, pool: Sequence[Candidates], selection: Selection) -> None:
        check_selection(selection)
        self.pool, self.selection = pool, with_defaults(selection, pool[0].likelihood)
        self.prior = None
        if odds := ODDS.get(self.selection.prior or ""):
            unscreened = [run.likelihood.search.space.groupings for run in pool]
            self.prior = ModelPrior([run.space for run in pool], unscreened, odds)
        n = selection.n or pool[0].likelihood.n_observations
        self.criterion = Criterion(selection.criterion, n, selection.c_hat or 1.0)
        self._conditions = Filter(selection, [run.space for run in pool])

        leaders, admitted = _Leaders(), _Leaders()
        self.statuses: Counter[Status] = Counter()
        self.n_undefined = self.n_unsettled = 0
        self._log_total = self._log_admitted = -np.inf
        for run, scores in self._scan():
            leaders.add(scores)
            values, status = scores["score"].to_numpy(), scores["status"].to_numpy()
            ranked = ~np.isnan(values)
            passed = ranked & self._conditions.admits(run.space, scores["model"].to_numpy())
            admitted.add(scores if passed.all() else scores[passed])
            self._log_admitted = _log_sum(self._log_admitted, values[passed])
            self.statuses.update(
                {Status(code): int(n) for code, n in enumerate(np.bincount(status)) if n}
            )
            self.n_undefined += int((usable(status) & ~ranked).sum())
            self.n_unsettled += int(scores["unsettled"].to_numpy()[ranked].sum())
            self._log_total = _log_sum(self._log_total, values[ranked])
        table = leaders.table()
        self.best = float(table["score"].min())
        self.leaders, self.admitted = (
            self.weigh(table.head(MOST_LISTED)),
            self.weigh(admitted.table()),
        )

    @property
    def size(self) -> int:
        return sum(self.statuses.values())

    @cached_property
    def balanced(self) -> "Ranking":
        """The same fits with even odds for each question, which is how to answer them."""
        sets = {"delta": None, "best": None, "cumulative_weight": _DEFAULT_WEIGHT}
        own = self.pool[0].likelihood.prior
        prior = own if own in ODDS else "balanced"
        rules = self.selection.model_copy(update={"prior": prior, **sets})
        return self if self.prior else Ranking(self.pool, rules)

    def _scan(self) -> Iterator[tuple[Candidates, pd.DataFrame]]:
        for number, run in enumerate(self.pool):
            for scores in run.scores(
                self.criterion, partial(self.prior.of, number) if self.prior else None
            ):
                yield run, scores.assign(run=number)

    def weigh(self, scores: pd.DataFrame) -> pd.DataFrame:
        weight = np.nan_to_num(np.exp(-scores["score"] / 2 - self._log_total))
        return scores.assign(delta=scores["score"] - self.best, weight=weight)

    def everything(self) -> Iterator[pd.DataFrame]:
        return (self.weigh(scores) for _, scores in self._scan())

    def structures(self, scores: pd.DataFrame) -> list[Structure]:
        spaces = [self.pool[run].space for run in scores["run"]]
        return [
            own.structure(own.structure_of(m))
            for own, m in zip(spaces, scores["model"], strict=True)
        ]

    @cached_property
    def chosen(self) -> pd.DataFrame:
        """The models to average, best first, with their renormalised weights in ``share``.

        Where the listed models hold too little, a sample of the rest stands for them all.
        """
        rules, table = self.selection, self.admitted
        if table.empty:
            raise self.nothing_to_average()
        count, behind = len(table), table["score"] - table["score"].iloc[0]
        if rules.delta is not None:
            count = int((behind <= rules.delta).sum())
        if rules.cumulative_weight:
            held = np.cumsum(np.exp(-table["score"].to_numpy() / 2 - self._log_admitted))
            count = min(count, 1 + int((held[:-1] < rules.cumulative_weight).sum()))
            if count > MOST_LISTED and not rules.best and self.pool[0].likelihood.averager:
                return self._with_the_rest(table.head(MOST_LISTED), 1 - held[MOST_LISTED - 1])
            count = min(count, MOST_LISTED)
        count = min(count, rules.best or count)
        if count > MOST_LISTED:
            raise InputError(
                f"Over {MOST_LISTED:,} models would be averaged. Report again with a lower "
                "--delta, or with --best."
            )
        return table.head(count).assign(share=akaike_weights(behind.to_numpy()[:count]))

    def _with_the_rest(self, listed: pd.DataFrame, rest: float) -> pd.DataFrame:
        """A systematic sample by weight, in which each has the weight it stands for. Of one run."""
        step, passed, parts = rest / _STAND_INS, 0.5, []
        for run, scores in self._scan():
            models, values = scores["model"].to_numpy(), scores["score"].to_numpy()
            beyond = self._conditions.admits(run.space, models) & ~np.isnan(values)
            beyond &= ~np.isin(models, listed["model"])
            steps = np.exp(np.where(beyond, -values / 2 - self._log_admitted, -np.inf)) / step
            reached = passed + np.append(0, np.cumsum(steps))
            draws, passed = np.diff(np.floor(reached)), reached[-1]
            parts.append(self.weigh(scores[draws > 0]).assign(share=draws[draws > 0] * step))
        shares = np.exp(-listed["score"] / 2 - self._log_admitted)
        sample = pd.concat(parts).sort_values(["score", "run", "model"])
        both = pd.concat([listed.assign(share=shares), sample], ignore_index=True)
        return both.assign(weight=both["share"] * np.exp(self._log_admitted - self._log_total))

    def nothing_to_average(self) -> MlselError:
        if not np.isnan(self.best):
            return InputError(
                "No usable model passes the filter on terms, time forms and groupings. Loosen it."
            )
        if self.n_undefined:
            return InputError(
                f"{self.criterion.name} is undefined for every model, since n = "
                f"{self.criterion.n} is not above K + 1. Use AIC, or a larger n."
            )
        return MlselError(
            "No model could be fitted: each failed or did not converge. Look for a model that "
            "can match the data exactly, or for reproduction that cannot keep up the population."
        )

    @cached_property
    def support(self) -> Support:
        terms: dict[Term, np.ndarray] = {}
        forms: dict[str, np.ndarray] = {}
        factors: dict[str, np.ndarray] = {}
        boundaries = np.zeros(len(self.pool[0].space.areas) - 1)
        sums = [np.zeros((len(run.space.masks), 2)) for run in self.pool]
        for scores in self.everything():
            scores = scores[scores["criterion"].notna()]
            if not scores.empty:
                run = scores["run"].iloc[0]
                space, models, weight = (
                    self.pool[run].space,
                    scores["model"].to_numpy(),
                    scores["weight"].to_numpy(),
                )
                structures, size = space.structure_of(models), len(space.masks)
                sums[run] += np.column_stack(
                    [np.bincount(structures, own, size) for own in (weight, None)]
                )
                boundaries += space.weight_by_boundary(models, weight)
        for candidates, by_structure in zip(self.pool, sums, strict=True):
            space = candidates.space
            for bit, term in enumerate(space.terms):
                if term.ordered:
                    terms[term] = terms.get(term, 0) + by_structure[
                        space.masks >> bit & 1 == 1
                    ].sum(axis=0)
            for name in sorted({name for term in space.terms for name in term.variables}):
                holds = space.masks & space.bits_with(name) != 0
                factors[name] = factors.get(name, 0) + by_structure[holds].sum(axis=0)
            for form in np.unique(space.forms):
                name = "none" if form == NO_TIME else FORMS[form]
                forms[name] = forms.get(name, 0) + by_structure[space.forms == form].sum(axis=0)
        n_usable = sum(by_structure[:, 1].sum() for by_structure in sums)
        contested = {
            factor: min(weight, 1.0)
            for factor, (weight, models) in factors.items()
            if 0 < models < n_usable
        }
        return Support(
            _support_table("term", terms),
            _support_table("time", forms),
            np.minimum(boundaries, 1),
            contested,
        )


def _support_table(name: str, sums: dict) -> pd.DataFrame:
    weight, models = np.reshape(list(sums.values()), (-1, 2)).T
    return pd.DataFrame(
        {
            name: list(map(str, sums)),
            "weight": np.minimum(weight, 1),
            "models": models.astype(np.int64),
        }
    )
