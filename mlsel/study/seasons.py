"""[seasons]: named ranges of months."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator, Field

Month = Annotated[int, Field(ge=1, le=12)]
USUAL_SEASONS = {"winter": (1, 4), "summer": (5, 8), "fall": (9, 12)}


def months_of(seasons: Mapping[str, tuple[int, int]]) -> dict[str, list[int]]:
    """Of each season, which may run through December."""
    return {
        name: [(first + i - 1) % 12 + 1 for i in range((last - first) % 12 + 1)]
        for name, (first, last) in seasons.items()
    }


def _whole_year(seasons: dict[str, tuple[int, int]]) -> dict[str, tuple[int, int]]:
    if sorted(month for months in months_of(seasons).values() for month in months) != [
        *range(1, 13)
    ]:
        raise ValueError("[seasons] must hold each month once, as in winter = [11, 2]")
    return seasons


Seasons = Annotated[dict[str, tuple[Month, Month]], AfterValidator(_whole_year)]
