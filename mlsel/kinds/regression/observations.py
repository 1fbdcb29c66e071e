"""[data]: a table of observations, with the response that a curve or a GLM describes."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing, located, quoted
from mlsel.formulas.design import check_labels, holds_labels, values_for
from mlsel.formulas.expressions import Expression, names_in, parse_expression
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source
from mlsel.tables.variables import VariableOptions, read_rows

FamilyName = Literal["gaussian", "binomial", "poisson"]
RESPONSE, TRIALS, WEIGHT, OFFSET = "(response)", "(trials)", "(weight)", "(offset)"


class Observations(VariableOptions):
    """Each of the last four is a column, or an expression of columns."""

    beyond_reading = ("family", "response", "trials", "weights", "offset")

    family: FamilyName = "gaussian"
    response: str
    trials: str | None = None
    weights: str | None = None
    offset: str | None = None

    @property
    def expressions(self) -> dict[str, str]:
        given = {
            RESPONSE: self.response,
            TRIALS: self.trials,
            WEIGHT: self.weights,
            OFFSET: self.offset,
        }
        return {name: text for name, text in given.items() if text}

    def read(self, source: Source, variables: Iterable[str]) -> tuple[pd.DataFrame, Ledger]:
        names = dict.fromkeys([*variables, *names_in(*self.expressions.values())])
        frame, ledger = read_rows(source, self, names)
        with located(ledger.source):
            return self.complete(frame), ledger

    def complete(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with its response and the rest worked out. Its index names rows in errors."""
        if self.trials and self.family != "binomial":
            raise InputError('`trials` is for family = "binomial". Remove it.')
        numbers = {TRIALS: 1.0, WEIGHT: 1.0, OFFSET: 0.0} | {
            name: numbers_of(parse_expression(text, list(frame)), frame)
            for name, text in self.expressions.items()
        }
        frame = frame.assign(**numbers)
        weight = frame[WEIGHT]
        refuse_rows(
            weight <= 0, weight, "a weight must be above 0. Correct it, or leave the row out"
        )
        check_response(self.family, frame, self.response)
        return frame.reset_index(drop=True)


def check_response(family: str, rows: pd.DataFrame, text: str) -> None:
    response, trials = rows[RESPONSE], rows[TRIALS]
    if family == "binomial":
        refuse_rows(
            _not_whole(trials) | (trials < 1),
            trials,
            "trials must be a whole number above 0. Correct it, or leave the row out",
        )
        refuse_rows(
            _not_whole(response) | (response < 0) | (response > trials),
            response,
            "a binomial response is 0 or 1, or a number of successes out of its `trials`. "
            "Correct it",
        )
    elif family in ("poisson", "negative_binomial"):
        named = "Poisson" if family == "poisson" else "negative binomial"
        refuse_rows(
            _not_whole(response) | (response < 0),
            response,
            f"a {named} response must be a count. Correct it",
        )
    elif np.ptp(response - rows[OFFSET]) == 0:
        raise InputError(f"the response {quoted(text)} never varies. Check its name.")
    if family == "gamma":
        refuse_rows(response <= 0, response, "a gamma response must be above 0. Use another family")
    if family == "negative_binomial" and not response.any():
        raise InputError(f"the response {quoted(text)} is always 0. Check its name.")


def numbers_of(
    expression: Expression, rows: pd.DataFrame, data: pd.DataFrame | None = None
) -> pd.Series:
    """A finite value for each row. Labels and scales are those of ``data``, or of the rows."""
    text, data = quoted(expression.text), rows if data is None else data
    for name in expression.numbers:
        if holds_labels(rows[name]):
            raise InputError(
                f"{text} must be a number, but {name} holds labels "
                f"({listing(rows[name].unique(), 4)}). Recode them, as to 0 and 1."
            )
    check_labels(expression, data)
    values = expression.evaluate(values_for(expression, rows), values_for(expression, data))
    if values.ndim > 1:
        raise InputError(f"{text} must be one number for each row. Remove {expression.function}().")
    found = pd.Series(np.broadcast_to(values, len(rows)), rows.index)
    refuse_rows(
        ~np.isfinite(found), found, f"{text} must be finite. Correct it, or leave the row out"
    )
    return found


def _not_whole(numbers: pd.Series) -> pd.Series:
    return (numbers - numbers.round()).abs() > 1e-6


def refuse_rows(faulty: pd.Series, numbers: pd.Series, message: str) -> None:
    if faulty.any():
        places = (f"{row} ({value:g})" for row, value in numbers[faulty].items())
        raise InputError(f"row {listing(places, 5)}: {message}.")
