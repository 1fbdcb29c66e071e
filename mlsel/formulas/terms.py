"""Formulas in R's notation, to terms."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from mlsel import limits
from mlsel.errors import InputError, quoted

from .expressions import Expression, check_size, parse_expression
from .spelling import NAME, blanked, closing, outside_brackets, written

TIME, GROUP = "time", "group"
_COMPARISON = r"[<>]|[=!]="
_MOST_EXPANDED = 5_000
_NOTHING = "(none - none)"  # an empty set of terms


@dataclass(frozen=True)
class Term:
    """A product of factors, whose order shows in its text but is no part of its identity.

    A term of another ``rate`` than survival, such as fecundity, carries its own time ``form``.
    """

    ordered: tuple[Expression, ...] = field(compare=False)
    rate: str = ""
    form: str | None = None
    factors: frozenset[str] = field(init=False)

    def __post_init__(self) -> None:
        keys = {self._dated(factor.key) for factor in self.ordered}
        object.__setattr__(self, "factors", frozenset(keys | ({f"[{self.rate}]"} - {"[]"})))

    def _dated(self, text: str) -> str:
        return f"{TIME}[{self.form}]" if self.form and text == TIME else text

    def _of_rate(self, text: str) -> str:
        return f"{self.rate}:{text}" if self.rate else text

    @property
    def plain(self) -> "Term":
        """As its own section has it."""
        return Term(self.ordered) if self.rate else self

    @property
    def variables(self) -> frozenset[str]:
        names = (name for factor in self.ordered for name in factor.variables or [factor.key])
        return frozenset(map(self._of_rate, names))

    def __str__(self) -> str:
        return self._of_rate(":".join(self._dated(factor.text) for factor in self.ordered) or "1")


INTERCEPT = Term(())


def parse_terms(
    text: str, names: Collection[str], plain: bool = False, dot: Sequence[str] | None = None
) -> tuple[Term, ...]:
    """The terms in the order written, with INTERCEPT first unless ``0 +`` or ``- 1`` removes it.

    With ``plain``, time and group are variables like any other. ``dot`` is for a formula that will
    be coded as R codes it: it lists the columns that ``.`` stands for, and allows ``a/b``.
    """
    check_size(text)
    if "~" in blanked(text):
        raise InputError(f"{quoted(text)} holds a ~. Write only the terms, as in age + sex.")
    if outside_brackets(text, "%in%"):
        raise InputError(f"In {quoted(text)}, write b %in% a as a:b, or put a test inside I().")
    skeleton, factors = _lift_factors(text, names, plain, dot)
    operators = "-+*:() " + "/" * (dot is not None)
    if not re.fullmatch(rf"(f\d+_|[{operators}]|(?<=\^)\d|\^|\b[01]\b)+", skeleton) or re.search(
        r"_\^|/ *[01]|\b[01] */", skeleton
    ):
        raise InputError(
            f"{quoted(text)} is not a formula. Join terms with + and factors with :, and put "
            "arithmetic inside I(), as in age + I(age^2) + age:sex."
        )
    intercept = _has_intercept(skeleton)
    if dot is not None:  # in R, 0 and 1 only switch the intercept: a:(b + 1) is a:b
        skeleton = re.sub(r"(?<!\^)\b[01]\b", _NOTHING, skeleton)
    expanded = _expand(text, skeleton)
    if not factors.keys() >= {name for term in expanded for name in term}:
        raise InputError(f"{quoted(text)} is not a formula. Look for a missing +, : or *.")
    terms = [INTERCEPT] * intercept
    terms += [Term(tuple(factors[name] for name in term)) for term in expanded if term]
    if len(terms) > limits.TERMS:
        raise InputError(f"{quoted(text)} has {len(terms):,} terms; the limit is {limits.TERMS}.")
    return tuple(dict.fromkeys(terms))


def _has_intercept(skeleton: str) -> bool:
    """The last 0 or 1 decides, however deep it stands. Each minus that governs it reverses it."""
    intercept, removing = True, [False, False]  # for each open bracket, and then the present term
    for token in re.findall(r"[-+()]|(?<!\^)\b[01]\b", skeleton):
        if token == "(":
            removing.append(removing[-1])
        elif token == ")":
            removing.pop()
        elif token in "+-":
            removing[-1] = removing[-2] != (token == "-")
        else:
            intercept = (token == "1") != removing[-1]
    return intercept


def _lift_factors(
    text: str, names: Collection[str], plain: bool, dot: Sequence[str] | None
) -> tuple[str, dict[str, Expression]]:
    """Swap each checked factor for a plain name, so that formulaic, which runs code, sees none."""
    placeholders: dict[Expression, str] = {}

    def lifted(source: str) -> str:
        factor = parse_expression(source, names, bases=True)
        if plain and factor.text in (TIME, GROUP):
            factor = replace(factor, plain=True)
        for special in () if plain else (TIME, GROUP):
            if special in factor.variables and factor.text != special:
                key = "time" if special == TIME else "max_groups"
                raise InputError(
                    f"{special} cannot stand inside {factor}. Write {special} alone, and shape it "
                    f"with `{key}`."
                )
        if not factor.variables:
            raise InputError(f"{factor} is a constant, not a term. Remove it.")
        return placeholders.setdefault(factor, f"f{len(placeholders)}_")

    if compares(text):
        text = f"({text})"
    skeleton, position, bare = "", 0, blanked(text).replace("\u2212", "-")
    while position < len(text):
        name = NAME.match(bare, position)
        end = name.end() if name else position
        if bare[end:].lstrip().startswith("(") and not bare[position].isspace():
            end = closing(bare, end)
        source = text[position:end]
        if name or (source.startswith("(") and compares(source[1:-1])):
            skeleton, position = skeleton + lifted(source if name else f"I{source}"), end
        elif bare[position] == "." and dot is not None:
            every = " + ".join(lifted(written(column)) for column in dot)
            skeleton, position = f"{skeleton}({every or 1})", position + 1
        else:
            skeleton, position = skeleton + bare[position], position + 1
    return " ".join(skeleton.split()), {name: factor for factor, name in placeholders.items()}


def compares(text: str) -> bool:
    """Whether a comparison stands outside all brackets."""
    return bool(outside_brackets(text, _COMPARISON))


def _expand(text: str, skeleton: str) -> list[list[str]]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if _most_terms(skeleton) > _MOST_EXPANDED:
        raise InputError(
            f"{quoted(text)} multiplies out to too many terms. List those that are wanted."
        )
    try:
        parsed = list(Formula(skeleton, _ordering="none"))
        return [[factor.expr for factor in term.factors if factor.expr != "1"] for term in parsed]
    except (FormulaicError, ValueError, TypeError, AttributeError, RecursionError, StopIteration):
        raise InputError(
            f"{quoted(text)} is not a formula. Look for a missing or extra +, : or *."
        ) from None


def _most_terms(skeleton: str) -> float:
    """An upper bound on the work of multiplying a formula out."""

    def of_flat(flat: str) -> float:
        total = 0.0
        for product in re.split(r"[-+]", flat):
            size = 1.0
            for part in re.split(r"[*:/]", product):
                inner = re.search(r"#(\d+)", part)
                width = float(inner[1]) if inner else 1.0
                for power in re.findall(r"\^(\d)", part):
                    width = min(width ** int(power), 1e9)
                size = min(size * (width + ("*" in product or "/" in product)), 1e9)
            total += size
        return total

    while found := re.search(r"\(([^()]*)\)", skeleton):
        skeleton = f"{skeleton[: found.start()]}#{of_flat(found[1]):.0f}{skeleton[found.end() :]}"
    return of_flat(skeleton)


def written_terms(terms: Collection[Term]) -> list[str]:
    named = [str(term) for term in terms if term.ordered]
    return (named if INTERCEPT in terms else ["0", *named]) or ["1"]


def formula_text(terms: Collection[Term]) -> str:
    return " + ".join(written_terms(terms))
