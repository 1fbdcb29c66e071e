"""What the engine asks of a kind of data. Fitting, averaging and running know nothing more."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.errors import InputError
from mlsel.formulas.structure import Structure
from mlsel.space.rules import Search
from mlsel.space.space import Space
from mlsel.study.settings import Prior, Selection

from .fits import params_of

Scale = Literal["logit", "log", "identity"]
Root = Callable[[], np.ndarray]  # of a covariance, worked out when it is first needed
Blank = Callable[[str], np.ndarray]  # for a Quantity's name, the rows that are undetermined


@dataclass(frozen=True)
class Quantity:
    """Things to average, a row each, and the scale on which intervals are symmetric."""

    rows: pd.DataFrame
    scale: Scale
    absent: float = np.nan  # a row's value in a pooled run that lacks the row
    keys: Sequence[str] | None = None  # in place of the rows' own text, if that can vary
    limits: tuple[float, float] = (-np.inf, np.inf)  # that no interval may pass
    keeps_edges: bool = False  # whether a chance that is fitted at 0 or 1 is reported as that

    @cached_property
    def labels(self) -> pd.Index:
        if self.keys is not None:
            return pd.Index(self.keys)
        columns = [
            (name + "=" + self.rows[name].astype(str)).tolist() for name in sorted(self.rows)
        ]
        return pd.Index([", ".join(row) for row in zip(*columns, strict=True)] or [""])


class Objective(ABC):
    """The log-likelihoods of n models that share a structure.

    Parameters are on the scale of the formula, in rows of one width P. A model with fewer groups
    than others uses the start of its row.
    """

    names: Sequence[str]
    basis: np.ndarray  # (designs, P, P) steps of about 1 on the link scale; zero columns if aliased
    design: np.ndarray  # (n,)
    widths: np.ndarray  # (n,) how much of its row each model uses
    vaguest: Mapping[str, float] = {}  # by Quantity: a larger error, on its scale, is undetermined
    no_profile: str = ""  # why it has no profile limits, if it has none
    compiled: Any = None  # a named tuple for which ``evaluate_compiled`` is overloaded

    @property
    def rank(self) -> np.ndarray:
        return self.basis.any(axis=1).sum(axis=1)[self.design]

    @abstractmethod
    def start(self) -> np.ndarray:
        """(P,) parameters at which every model's likelihood is finite."""

    def evaluate(self, which: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods (m,) and gradients (m, P); NaN where impossible. Unless ``compiled``."""
        raise NotImplementedError

    @abstractmethod
    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        """For m sets of one model's parameters, each Quantity as (m, rows); NaN if it has none."""

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Whether a fitted rate is, for all purposes, at the end of its range."""
        return np.zeros(len(which), dtype=bool)

    def unseen(self, which: int) -> np.ndarray:
        """(P, k) steps that change nothing in the data. An estimate that they move is unknown."""
        return np.zeros((len(self.names), 0))

    def undetermined(
        self, which: int, params: np.ndarray, name: str, blank: Blank
    ) -> np.ndarray | bool:
        """A Quantity's rows that nothing fixes, or that rest on the ``blank`` rows of another."""
        return False

    def step_sizes(self, name: str) -> np.ndarray | float:
        """How far a step of the ``basis`` moves a Quantity, on its scale, where that is not 1."""
        return 1.0

    def steepness(self, params: np.ndarray) -> np.ndarray:
        """(m,) how many times shorter than usual a step must be, to measure curvature there."""
        return np.ones(len(params))

    def variance_factor(self, which: int) -> float:
        """A small-sample correction to the inverse Hessian."""
        return 1.0

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        """New cleaned tables, in place of the study's. The bootstrap needs them."""
        raise InputError("This kind of study cannot be simulated, and so has no bootstrap.")

    def realise(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> tuple[Mapping[str, pd.DataFrame], Mapping[str, np.ndarray]]:
        """Simulated tables, and the true estimates behind them, with their random effects."""
        return self.simulate(which, params, rng), self.estimates(which, params[None])

    def fitted(self, fit: pa.Table) -> np.ndarray:
        """The parameters of a stored fit of its first model."""
        return params_of(fit, self.names)[0]

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        """(m, names) for m sets of parameters."""
        return params

    def goodness_of_fit(self, which: int, params: np.ndarray) -> float | None:
        """A goodness-of-fit statistic, such as Pearson's, if the data allow one."""
        return None

    def span(self, which: int) -> np.ndarray | None:
        """A few numbers that two models share only if their designs span the same columns."""
        return None

    def adopt(
        self, which: np.ndarray, other: "Objective", theirs: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        """Parameters that give the rates of the ``other`` models; exactly, if those are nested."""
        return self.copy_named(other.names, params)

    def copy_named(self, names: Sequence[str], params: np.ndarray) -> np.ndarray:
        """Rows of parameters, from another structure's; 0 for those that it lacks."""
        source = {name: i for i, name in enumerate(names)}
        padded = np.column_stack([params, np.zeros(len(params))])
        return np.ascontiguousarray(padded[:, [source.get(name, -1) for name in self.names]])


class Members(Objective):
    """The log-likelihoods of structures of one family, a model each. They serve only to fit."""

    labels: Sequence[Sequence[str]]  # of each one's parameters; ``names`` are the widest's
    plain: np.ndarray  # (n, P) each one's own ``start``

    @abstractmethod
    def first_guesses(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each one's peak (n, P), and of its inverse curvature there (n, P, P)."""

    def start(self) -> np.ndarray:
        raise NotImplementedError

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        raise NotImplementedError


@dataclass(frozen=True)
class Solved:
    """Fits, with a row or a value for each model. Its rank is that of its formula."""

    params: np.ndarray
    widths: np.ndarray
    rank: np.ndarray
    loglik: np.ndarray  # NaN where it failed
    converged: np.ndarray
    on_boundary: np.ndarray
    labels: Sequence[Sequence[str]] = ((),)
    profile: np.ndarray | None = None  # (models, positions), for one structure that has breaks


@dataclass(frozen=True)
class Blend:
    """Several fits as one: the mean and covariance of their mixture, in shared parameters."""

    objective: Objective
    params: np.ndarray
    root: np.ndarray  # (P, k) the covariance is root @ root.T
    narrower: Mapping[str, Root] = field(default_factory=dict)  # in its place, by Quantity


@dataclass(frozen=True)
class Posterior:
    """Draws of an objective's parameters, in order of chain and then of draw."""

    objective: Objective
    params: np.ndarray
    chains: int
    models: np.ndarray  # the one that each draw is of
    positions: np.ndarray  # of that model's break years
    divergent: float  # the share of the sampler's trajectories
    watched: pd.DataFrame  # what must converge beside the result tables


class Sampler(ABC):
    """Makes draws in independent batches. Each round of a batch is longer than the one before."""

    key: str  # the same only for samplers that give the same draws
    batches: int
    rounds: int
    seconds: float  # roughly, of a first round

    @property
    @abstractmethod
    def objective(self) -> Objective:
        """Its parameters are a draw, and its coefficients are those of the heaviest fit."""

    @abstractmethod
    def sample(self, batch: int, round_: int, earlier: pa.Table | None) -> pa.Table:
        """Given that batch's round before."""

    @abstractmethod
    def posterior(self, batches: Sequence[pa.Table]) -> Posterior: ...

    @abstractmethod
    def briefly(self, starts: Posterior, round_: int) -> Posterior:
        """One short batch, which goes on from draws of other models of the same data."""


class Averager(ABC):
    """A kind's own way to take any number of weighed fits together.

    Without ``breaks``, each fit stays at its best break years.
    """

    batches: int  # of its sampler
    megabytes: float  # roughly, that it and its scores need
    expanding_seconds: float  # roughly

    @abstractmethod
    def blend(
        self,
        space: Space,
        fits: pa.Table,
        shares: np.ndarray,
        tempering: float,
        breaks: bool,
        jointly: bool,
    ) -> Blend:
        """Their likelihoods are ``tempering`` times too sharp.

        Unless ``jointly``, the covariance need only give each row of a table, and one fit's
        coefficients, their variances.
        """

    @abstractmethod
    def samples(self, selection: Selection, repeated: bool = False) -> bool:
        """Whether its averages come from draws; ``repeated`` if this is one of many searches."""

    @abstractmethod
    def sampler(
        self, space: Space, fits: pa.Table, shares: np.ndarray, breaks: bool
    ) -> Sampler: ...

    @abstractmethod
    def averaging_seconds(self, selection: Selection, rows: int, cores: int) -> float:
        """Roughly, for tables of so many rows."""


class Likelihood(ABC):
    search: Search
    n_observations: int
    n_profiled: int = 0  # parameters, such as variances, that are solved for and count in K
    notes: Sequence[str] = ()  # what the user should know before fitting
    headline: str  # the quantity that summaries and contrasts use unless told otherwise
    formula_gives: str | None = None  # the quantity that a formula sets through its link alone
    concave: bool = False  # if so there is one peak, and extra starts are pointless
    outside_estimates: Sequence[str] = ()  # keys that hold data, such as `growth`
    fingerprint: float | None = None  # changes with code that lies outside the study
    prior: Prior = "equal"  # unless [selection] names one
    reviewed: bool = True  # whether a fit can fall short of its peak, and so needs a second look
    chunk_fits: tuple[int, int] = (128, 50_000)  # the fewest and the most that are worth a file
    averager: Averager | None = None  # if it has none, each model's own estimates are averaged
    expansion: pa.Table | None = None  # what all its scores rest on, if anything; a run stores it

    @abstractmethod
    def objective(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> Objective:
        """One model for each row of ``groupings`` (n, areas) and ``breaks`` (n, break years)."""

    def family_of(self, structure: Structure) -> Hashable | None:
        """The same for structures that can be fitted together. They have no groups or breaks."""
        return None

    def members(self, structures: Sequence[Structure]) -> Members:
        """Of one family."""
        raise NotImplementedError

    def solve(self, space: Space, models: np.ndarray) -> list[Solved]:
        """Fits by a method of its own, where that beats a search of each structure's objective.

        They may come in several pieces, in the order of the models.
        """
        return []

    def expand(self, space: Space, progress: Any) -> None:
        """Find the ``expansion``, if it needs one and has none. It shows an executor's progress."""
        return

    def stand_in(self, space: Space) -> None:
        """In place of ``expand``: its fits then take as long as real ones, and mean nothing."""
        return

    def width(self, structure: Structure, n_groups: int) -> int:
        """How many parameters a model has, found without building its design."""
        return len(structure.terms)

    @abstractmethod
    def quantities(self) -> Mapping[str, Quantity]:
        """By the name of its result table."""

    def annotate(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """An averaged table, with any columns that help to read it."""
        return table


def evaluate_compiled(
    problem: Any, task: Any, model: Any, params: Any, loglik: Any, gradient: Any
) -> None:
    """Compiled ``Objective.evaluate`` for WIDTH models; overloaded on the problem's type.

    A lane whose task is negative is idle, and may be passed over.
    """
    raise NotImplementedError
