"""What a table leaves open, as the study keys that would settle it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mlsel.errors import InputError

UNDECIDED = "..."  # a value that only the user can give


@dataclass(frozen=True)
class Choice:
    keys: Mapping[str, Any]  # of the table's section: the likeliest answer, or UNDECIDED
    why: str


class Question(InputError):
    """A refusal that keys can answer. `mlsel init` writes them into its study, marked."""

    def __init__(self, message: str, choices: Sequence[Choice] = ()) -> None:
        super().__init__(message)
        self.choices = choices


class Faults(Question):
    """Cells that cannot be read."""

    def __init__(
        self, message: str, choices: Sequence[Choice] = (), cells: Mapping[str, list[str]] = {}
    ) -> None:
        """``cells`` has some of their texts, by header."""
        super().__init__(message, choices)
        self.cells = cells


class OtherKind(InputError):
    """A table that is not of the kind that its section says."""
