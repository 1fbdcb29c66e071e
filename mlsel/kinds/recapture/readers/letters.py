"""What the letters of a table say of an animal: its state, its area and its age at marking."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, located, quoted
from mlsel.kinds.recapture.options import DEAD, Letter, MarkOptions, position_among
from mlsel.tables import values
from mlsel.tables.grid import label_key
from mlsel.tables.table import Table

from .releases import OPEN

NONE = -1
A_RECOVERY = "2"


@dataclass(frozen=True)
class Setting:
    """What the rest of a study tells the readers."""

    areas: tuple[str, ...] | None = None
    states: tuple[str, ...] = ()
    moves: bool = False  # whether animals may change their area
    year_starts: str | None = None


@dataclass(frozen=True)
class Letters:
    meanings: pd.DataFrame  # by letter: dead, state, area, youngest and oldest
    unseen: tuple[str, ...]

    @classmethod
    def of(cls, options: MarkOptions, setting: Setting, role: str) -> Self:
        """Without `states`, a 1 is a sighting in any state."""
        given = options.letters or {"1": Letter()} | {s: Letter(state=s) for s in setting.states}
        if options.live_dead and not any(own.state == DEAD for own in given.values()):
            given = {DEAD if A_RECOVERY in given else A_RECOVERY: Letter(state=DEAD)} | given
        states = setting.states or options.state_names
        with located(f"[{role}] states"):
            if len(states) > limits.STATES:
                raise InputError(f"the limit is {limits.STATES} states. Merge some.")
            rows = [_meaning(own, states, setting.areas) for own in given.values()]
        with located(f"[{role}] unseen"):
            if options.unseen and not states:
                raise InputError("it names states, but the study has none. Add `states`.")
            unseen = tuple(states[position_among(own, states, "state")] for own in options.unseen)
        columns = ["dead", "state", "area", "youngest", "oldest"]
        return cls(pd.DataFrame(rows, index=list(given), columns=columns), unseen)

    def number(self, text: str) -> int:
        for same in (str, label_key):
            known = [same(letter) for letter in self.meanings.index]
            if known.count(same(text)) == 1:
                return known.index(same(text))
        return NONE

    def refuse_other_areas(self, table: Table) -> None:
        if "area" in table and (self.meanings["area"] != "").any():
            raise InputError(
                f"{table.grid.name} has areas, and so do the letters of `states`. Keep one."
            )

    def of_numbers(self, numbers: np.ndarray) -> pd.DataFrame:
        return self.meanings.iloc[numbers].reset_index(drop=True)


def _meaning(
    letter: Letter, states: tuple[str, ...], areas: tuple[str, ...] | None
) -> tuple[bool, str, str, int, int]:
    dead, state, area, ages = letter.state == DEAD, "", letter.area or "", (-1.0, -1.0)
    if letter.state and not dead:
        state = states[position_among(letter.state, states, "state")]
    if area and areas:
        area = areas[position_among(area, areas, "area")]
    if letter.age:
        try:
            ages = values.age(letter.age, ".", OPEN)
        except values.BadValue:
            raise InputError(
                f'{quoted(letter.age)} is not an age. Write a number, or a range such as "2+".'
            ) from None
    return dead, state, area, int(min(ages[0], OPEN)), int(min(ages[1], OPEN))
