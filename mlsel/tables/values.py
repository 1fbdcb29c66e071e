"""One cell's text to its value. A parser raises BadValue, with the remedy, rather than guess."""

import math
import re
from collections.abc import Iterable
from datetime import date, timedelta

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "null", ".", "?", "-", "--", "unknown", "unk"}
)
_SEXES = {
    "f": "F",
    "female": "F",
    "females": "F",
    "♀": "F",
    "m": "M",
    "male": "M",
    "males": "M",
    "♂": "M",
    "u": "U",
}
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_OLDEST = 500  # years; no vertebrate is older
_EXCEL_EPOCH = date(1899, 12, 30)
_LAST_SERIAL = 73050  # the end of 2099
MERGED, UNCALCULATED = "#MERGED!", "#FORMULA!"  # a workbook's cells that only seem blank
_ERRORS = re.compile(r"#(?:[A-ZÄÖÜ/0_¡¿]{3,12}[!?]|GETTING_DATA|#{2,})|Err:5[0-9]{2}")
_SEX_AND_AGE = (
    r"(?P<sex>[^\W\d_]+)[ _:-]*(?P<age>.+)",
    r"(?P<age>.+?)[ _:-]+(?P<sex>\w{2,})",  # since "6 m" may be months
)
_DECLARE = "If it stands for a missing value, say so: missing = [...]"


class BadValue(Exception):
    """What is wrong with a cell, and the remedy. Cells with one message are reported together."""

    def __init__(self, message: str, key: str | None = None) -> None:
        """``key`` is the study key that would settle it."""
        super().__init__(message)
        self.key = key


def sheet_fault(text: str) -> str | None:
    """What is wrong with a cell that holds no value, but is not blank."""
    if text == MERGED:
        return "merged with another cell, which holds the value. Unmerge them, and fill in each"
    if text == UNCALCULATED:
        return "a formula with no stored value. Open the workbook in a spreadsheet, and save it"
    if _ERRORS.fullmatch(text):
        return f"a spreadsheet's error. Correct its formula. {_DECLARE}"
    return None


def _readings(text: str) -> dict[str, float]:
    """The number that the text is, under each decimal mark that allows it."""
    readings = {}
    for mark, other in (".,", ",."):
        point = re.escape(mark)
        grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{other} '\u2019])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
        plain = rf"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]{{1,3}})?"
        if len(text) < 50 and re.fullmatch(rf"[+-]?(?:{grouped}(?:{point}[0-9]*)?|{plain})", text):
            readings[mark] = float(re.sub(rf"[{other} '\u2019]", "", text).replace(mark, "."))
    return readings


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of the texts prove: 12,5 does, and 1,250 does not."""
    proven = (_readings(text) for text in texts if "." in text or "," in text)
    return {next(iter(readings)) for readings in proven if len(readings) == 1}


def is_number(text: str) -> bool:
    return bool(_readings(text))


def number(text: str, decimal: str | None) -> float:
    readings = _readings(text)
    if not readings or not all(map(math.isfinite, readings.values())):
        raise BadValue(f"not a number. Correct it. {_DECLARE}")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if decimal is None:
        raise BadValue(
            "could hold a decimal mark or a thousands separator. Name the decimal mark: decimal "
            '= "." or decimal = ","',
            "decimal",
        )
    return readings[decimal]


def amount(text: str, decimal: str | None) -> float:
    value = number(text, decimal)
    if value < 0:
        raise BadValue(f"negative. Correct it. {_DECLARE}")
    if value > 1e12:
        raise BadValue(f"too large to be a number of animals. Correct it. {_DECLARE}")
    return value


def whole_number(text: str, decimal: str | None) -> float:
    value = amount(text, decimal)
    if not value.is_integer():
        raise BadValue("not a whole number. Correct it")
    return value


def split_year(text: str) -> int | None:
    """The first year of a label such as 2006/2007 or 2006-07, or of R's X2006.07 for one."""
    found = re.fullmatch(
        r"(?:x(?=.*\.))?([12][0-9]{3}) ?[-/_.] ?([0-9]{2}|[0-9]{4})", text.casefold()
    )
    if not found or ("." in text and text[0].isdigit() and len(found[2]) == 2):
        return None
    return int(found[1]) if str(int(found[1]) + 1).endswith(found[2]) else None


def year(text: str, split: str | None = None) -> float:
    """``split`` says which of a label's two years it stands for."""
    if first := split_year(text):
        if split is None:
            raise BadValue(
                "two years in one. Say which is meant, as the year of the census, or of the census "
                'before the deaths: split_year = "first" or "second"',
                "split_year",
            )
        return float(first + (split == "second"))
    for value in _readings(text).values():
        if value.is_integer() and 1000 <= value < 3000:
            return value
    if _date_parts(text) or serial(text):
        raise BadValue('a date, not a year. Name the column as dates: columns = { date = "..." }')
    raise BadValue(f"not a year of four digits. Correct it, or `recode` it. {_DECLARE}")


def month(text: str) -> float:
    found = _month(text.casefold().rstrip(".")) or next(iter(_readings(text).values()), 0)
    if found not in range(1, 13):
        raise BadValue("not a month. Write 1 to 12, or its English name")
    return float(found)


def day_of_month(text: str) -> float:
    if (found := next(iter(_readings(text).values()), 0)) not in range(1, 32):
        raise BadValue(f"not a day of the month. Write 1 to 31. {_DECLARE}")
    return float(found)


def sex_code(text: str) -> str | None:
    return _SEXES.get(text.casefold().rstrip("."))


def sex(text: str) -> str:
    if code := sex_code(text):
        return code
    raise BadValue('not a sex. Say whether each is "F", "M" or "U" for unknown', "recode")


def sex_and_age(text: str) -> tuple[str, str]:
    """The parts of a label such as "Female 3+" or "2 males". The first is blank if it has none."""
    for pattern in _SEX_AND_AGE:
        if (found := re.fullmatch(pattern, text)) and (code := sex_code(found["sex"])) in (
            "F",
            "M",
        ):
            return code, found["age"]
    return "", text


def age(text: str, decimal: str | None, last_class: int) -> tuple[float, float]:
    """The lowest and highest whole age that the text allows. A fraction is dropped: 2.9 is 2."""
    text = (
        re.sub(r" ?(years?|yrs?|y)\.?$", "", text.casefold()).replace("≥", ">=").replace("≤", "<=")
    )
    if _date_parts(text) or (
        re.search("[0-9]", text) and any(map(_month, re.findall(r"[a-z]+", text)))
    ):
        raise BadValue(
            "a date: a spreadsheet turns an age such as 3-5 into one. Format the column as text, "
            "and type the age again"
        )

    def bound(part: str) -> float:
        if not _readings(part.strip()):
            raise BadValue(
                'not an age. Give the years that each stands for, as "0", "1-3" or "4+"', "recode"
            )
        value = amount(part.strip(), decimal)
        if value > _OLDEST or (value == 99 and last_class < 45):
            raise BadValue(f"too old to be an age. Correct it. {_DECLARE}")
        return value

    if found := re.fullmatch(r"(?:>=(.+)|(.+)\+)", text):
        return math.floor(bound(found[1] or found[2])), math.inf
    if text.startswith(">"):
        limit = bound(text[1:])
        return math.floor(limit) + limit.is_integer(), math.inf
    if text.startswith("<="):
        return 0, math.floor(bound(text[2:]))
    if text.startswith("<") and bound(text[1:]) > 0:
        return 0, math.ceil(bound(text[1:])) - 1
    if found := re.fullmatch(r"([0-9.,]+) ?(?:-|to) ?([0-9.,]+)", text):
        if bound(found[1]) > bound(found[2]):
            raise BadValue("a range that runs backwards. Put the lower age first")
        return math.floor(bound(found[1])), math.floor(bound(found[2]))
    return math.floor(bound(text)), math.floor(bound(text))


def _month(word: str) -> int:
    return next(
        (i for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0
    )


def _date_parts(text: str) -> list[str]:
    text = re.sub(
        r"[ t][0-9]{1,2}:[0-9]{2}[0-9:.]*( ?[ap]m)?( ?(z|utc|[+-][0-9:]{2,5}))?$",
        "",
        text[:60].casefold(),
    )
    if re.fullmatch(r"[12][0-9]{7}", text):
        return [text[:4], text[4:6], text[6:]]
    part = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
    found = re.fullmatch(rf"{part}(?:[-/ ]|[.,] ?){part}(?:[-/ ]|[.,] ?){part}", text)
    return list(found.groups()) if found else []


def has_short_year(text: str) -> bool:
    """As in 08-Apr-02, which is how a spreadsheet saves a date."""
    parts = _date_parts(text)
    ends = bool(parts) and len(parts[2]) == 2 and parts[2].isdigit()
    return ends and not (parts[0].isdigit() and int(parts[0]) > 31)


def _in_its_century(short: int) -> int:
    """The latest such year that is not after next year."""
    latest = date.today().year + 1
    return latest - (latest - short) % 100


def _date_readings(text: str) -> dict[str, date]:
    """The day that the text is, under each order of day and month that allows it."""
    parts = _date_parts(text)
    if has_short_year(text):
        parts[2] = str(_in_its_century(int(parts[2])))
    if not parts or not any(len(part) == 4 and part.isdigit() for part in (parts[0], parts[2])):
        return {}
    first, second, third = (int(part) if part.isdigit() else _month(part) for part in parts)
    if first > 31:
        orders = dict.fromkeys(("dmy", "mdy"), (first, second, third))
    else:
        orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
        if not (parts[0].isdigit() and parts[1].isdigit()):
            orders = dict.fromkeys(orders, orders["dmy" if parts[0].isdigit() else "mdy"])
    readings = {}
    for order, numbers in orders.items():
        try:
            readings[order] = date(*numbers)
        except ValueError:
            continue
    return readings


def date_orders(texts: Iterable[str]) -> set[str]:
    """The orders that some of the texts prove: 25/03/2001 does, and 05/03/2001 does not."""
    whole = (text for text in texts if not has_short_year(text))  # 25/03/01 may be in 2025
    return {next(iter(found)) for found in map(_date_readings, whole) if len(found) == 1}


def is_date(text: str) -> bool:
    return bool(_date_readings(text))


def serial(text: str) -> int:
    """The number, if it could be a date as Excel stores them, with any time of day; else 0."""
    found = re.fullmatch(r"([1-7][0-9]{4})(?:[.,][0-9]+(?:e0)?)?", text)
    return int(found[1]) if found and int(found[1]) <= _LAST_SERIAL else 0


def day(text: str, order: str | None, serials: bool = False) -> date:
    if serials and serial(text):
        return _EXCEL_EPOCH + timedelta(serial(text))
    readings = _date_readings(text)
    if not readings:
        raise BadValue("not a date. Write it as 2001-03-25")
    if order is None and has_short_year(text) and all(map(str.isdigit, _date_parts(text))):
        raise BadValue(
            "its day, month and year could stand in any order. If the year is last, say which is "
            'first: date_order = "dmy" or "mdy"',
            "date_order",
        )
    if order is None and len(set(readings.values())) > 1:
        raise BadValue(
            'day and month could be swapped. Say which is first: date_order = "dmy" or "mdy"',
            "date_order",
        )
    if order is not None and order not in readings:
        raise BadValue(f"not in the order of the other dates ({order}). Write it as 2001-03-25")
    return readings[order] if order else next(iter(readings.values()))
