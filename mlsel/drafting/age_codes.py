"""The codes in which ringing schemes give a bird's age at marking."""

from mlsel.study.writing import toml_line
from mlsel.tables.choices import UNDECIDED, Choice
from mlsel.tables.grid import label_key

from .parts import Part

# Each age, in years since the season of hatching, with its codes. A blank is an unknown age.
_CODES = {
    "EURING": {
        "": "0",
        "0": "1 1j 3 3j",
        "0+": "2",
        "1": "5",
        "1+": "4",
        "2": "7",
        "2+": "6",
        "3": "9",
        "3+": "8",
    },
    "the Bird Banding Laboratory": {
        "": "0 u",
        "0": "2 3 4 l hy",
        "1": "5 sy",
        "1+": "1 ahy",
        "2": "7 ty",
        "2+": "6 asy",
        "3+": "8 aty",
    },
}
_SCHEMES = {
    scheme: {code: age for age, codes in ages.items() for code in codes.split()}
    for scheme, ages in _CODES.items()
}


def ask_about_age_codes(part: Part) -> None:
    """Digits could be years too, so only the user can say."""
    if (table := part.table) is None or "age" not in table:
        return
    texts = sorted(table.texts("age"))
    keys = set(map(label_key, texts))
    readings = {
        scheme: {"age": {text: codes[label_key(text)] for text in texts}}
        for scheme, codes in _SCHEMES.items()
        if keys <= set(codes) and not keys <= {"0", "1", "u"}
    }
    if not readings:
        return
    if not all(map(str.isdecimal, keys)):
        ((scheme, recode),) = readings.items()
        part.add(Choice({"recode": recode}, f"the ages were read as the codes of {scheme}"))
        return
    why = "are the ages years, or codes? If years, remove `age` here. " + " ".join(
        f"For {scheme}, {toml_line('age', recode['age'])}." for scheme, recode in readings.items()
    )
    # Young of the year are 0 in years, and under no scheme. So ages without one are suspect.
    answers = {text: text if "0" in keys else UNDECIDED for text in texts}
    part.add(Choice({"recode": {"age": answers}}, why.removesuffix(".")))
