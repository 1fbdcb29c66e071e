"""A rate: a link, formulas and random effects. Every rate of the model is one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from mlsel.compiled.functions import logistic
from mlsel.distributions import Number

Link = Callable[[np.ndarray], np.ndarray]  # from the linear predictor to the rate
Years = int | slice
ALL_YEARS = slice(None)


def exponential(predictor: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(predictor, -30.0, 30.0))


def _escape(log_hazard: np.ndarray) -> np.ndarray:
    """Like ``logistic``, never nearer to 0 or 1 than about 1e-13."""
    return np.exp(-np.exp(np.clip(log_hazard, -30.0, 3.4)))


def _cloglog(predictor: np.ndarray) -> np.ndarray:
    return 1 - _escape(predictor)


def multinomial_logit(predictors: np.ndarray) -> np.ndarray:
    """(..., outcomes, 2, A) shares."""
    odds = np.exp(np.clip(predictors, -100.0, 100.0))
    return odds / odds.sum(axis=-3, keepdims=True)


SURVIVAL_LINKS: dict[str, Link] = {"logit": logistic, "cloglog": _cloglog, "log_hazard": _escape}


class Role(Enum):
    LASTING = auto()
    YEARLY = auto()  # a formula's values, which a typical year keeps
    YEAR_EFFECT = auto()
    SLOPE = auto()  # on density


class Term(NamedTuple):
    """Values of a row, each of which multiplies a function of sex and age."""

    role: Role
    places: np.ndarray  # (k,) or, by year, (T, k)
    basis: np.ndarray  # (k, ...) which broadcasts to the rate's shape


class Formula(Protocol):
    """The part of a rate that the search varies. A row holds its values, whatever the model."""

    @property
    def blocks(self) -> dict[str, int]: ...

    def terms_at(self, at: Mapping[str, slice]) -> Iterator[Term]: ...

    def log_prior(self, rows: np.ndarray, at: Mapping[str, slice]) -> np.ndarray: ...


@dataclass(frozen=True)
class Effect:
    """Normal random effects, one for each function of the ``basis``."""

    name: str
    sd: str | float | np.ndarray  # or the name of that SD
    basis: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1)))
    yearly: bool = False
    by_area: bool = False

    def places(self, at: Mapping[str, slice]) -> np.ndarray:
        places = np.r_[at[self.name]]
        return places.reshape(-1, len(self.basis)) if self.yearly else places


@dataclass(frozen=True)
class Rate:
    link: Link
    shape: tuple[int, ...]  # in one area and year
    effects: Sequence[Effect] = ()
    formulas: Sequence[Formula] = ()
    offset: np.ndarray | None = None  # (T, ...) a known part of the predictor


class _Product(NamedTuple):
    """Terms that vary along the same axes, so that no more is worked out than differs."""

    places: np.ndarray
    matrix: np.ndarray
    shape: tuple[int, ...]


def _products(terms: Sequence[Term], *roles: Role) -> list[_Product]:
    by_shape: dict[tuple[int, ...], list[tuple[np.ndarray, np.ndarray]]] = {}
    for term in (term for term in terms if term.role in roles):
        # Rounding makes equal what an orthonormal basis leaves all but equal.
        for places, function in zip(term.places.T, term.basis.round(13), strict=True):
            along = [
                slice(None if np.ptp(function, axis=i).any() else 1) for i in range(function.ndim)
            ]
            by_shape.setdefault(function[*along].shape, []).append(
                (places, function[*along].ravel())
            )
    return [
        _Product(np.array([p for p, _ in parts]).T, np.array([f for _, f in parts]), shape)
        for shape, parts in sorted(by_shape.items(), key=lambda item: np.prod(item[0]))
    ]


class Predictor:
    """A rate, with its values placed in a row."""

    def __init__(self, rate: Rate, at: Mapping[str, slice]) -> None:
        terms = [term for formula in rate.formulas for term in formula.terms_at(at)]
        for effect in rate.effects:
            role = Role.YEAR_EFFECT if effect.yearly else Role.LASTING
            terms.append(Term(role, effect.places(at), effect.basis))
        self.rate, self.lasting = rate, _products(terms, Role.LASTING)
        self.slopes, self.typical = _products(terms, Role.SLOPE), _products(terms, Role.YEARLY)
        self.yearly = _products(terms, Role.YEARLY, Role.YEAR_EFFECT)

    def summed(self, products: list[_Product], rows: np.ndarray, years: Years) -> np.ndarray:
        total = np.zeros((1,) * len(self.rate.shape))
        for places, matrix, shape in products:
            values = rows[..., places[years]]
            total = total + (values.reshape(-1, len(matrix)) @ matrix).reshape(
                *values.shape[:-1], *shape
            )
        return total


class Rates:
    """Every rate of some sets of rows (..., areas, row)."""

    def __init__(self, predictors: Mapping[str, Predictor], rows: np.ndarray, years: int) -> None:
        self.predictors, self.rows, self.years = predictors, rows, years
        self._lasting: dict[str, list[np.ndarray]] = {}

    def at(self, name: str, years: Years, density: Number, typical: bool = False) -> np.ndarray:
        """(..., areas, *shape), or with an axis of years after the areas, as ``density`` has."""
        predictor, rows, leading = self.predictors[name], self.rows, self.rows.shape[:-1]
        if name not in self._lasting:
            parts = predictor.lasting, predictor.slopes
            self._lasting[name] = [predictor.summed(part, rows, ALL_YEARS) for part in parts]
        (lasting, slope), axes = self._lasting[name], range(-len(predictor.rate.shape), 0)
        if isinstance(years, slice):
            lasting, slope = (np.expand_dims(part, axes[0] - 1) for part in (lasting, slope))
            leading += (len(range(self.years)[years]),)
        yearly = predictor.typical if typical else predictor.yearly
        total = predictor.summed(yearly, rows, years) + lasting
        if (offset := predictor.rate.offset) is not None:
            total = total + offset[years]
        if predictor.slopes:
            total = total + slope * np.expand_dims(density, tuple(axes))
        return np.broadcast_to(predictor.rate.link(total), (*leading, *predictor.rate.shape))
