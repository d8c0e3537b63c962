"""Reads an operator from text. The text is parsed, never evaluated."""

import cmath
import functools
import re
import unicodedata

from jaxboson.algebra import polynomial as poly
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError, brief, unknown

MAX_LENGTH = 20_000
MAX_NESTING = 50

_OPERATORS = {f.__name__: f for f in (poly.a, poly.adag, poly.n, poly.x, poly.p, poly.sx, poly.sy, poly.sz)}
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?[ij]?")
_CALL = re.compile(r"(\w+)\s*\(([^()]*)\)")
_TYPESET = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*"})


def plain(text: str) -> str:
    """Text with its typeset signs and spaces as a keyboard gives them."""
    spaced = "".join(" " if c.isspace() else c for c in text if unicodedata.category(c) != "Cf")
    return spaced.translate(_TYPESET).strip()


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Polynomial:
    """The operator that an expression such as `"0.5*n(q0) + x(q0)*x(q1)^2"` stands for.

    Args:
        text: Sums, products, whole powers (`**` or `^`), brackets and numbers (`2.5`, `1j`) over `a(m)`, `adag(m)`,
            `n(m)`, `x(m)`, `p(m)`, `sx(m)`, `sy(m)`, `sz(m)` and `proj(m, level)`. It is never run as Python.

    Examples:
        >>> jb.parse("2*adag(q)*a(q) + 1") == 2 * jb.n("q") + 1
        True
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression is limited to {MAX_LENGTH:,} characters; split it up")
    try:
        return _Parser(plain(text)).whole()
    except InputError as error:
        raise InputError(f"in the expression {brief(text)}: {error}") from None


class _Parser:
    """Recursive descent: sum → product → signed power → atom."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.depth = 0
        self.work = 0

    def whole(self) -> Polynomial:
        result = self.sum()
        if self.position < len(self.text):
            raise self.expected("+, - or *")
        if not all(map(cmath.isfinite, result.terms.values())):
            raise InputError("a coefficient is not finite; use smaller numbers")
        return result

    def sum(self) -> Polynomial:
        parts = [self.product()]
        while sign := self.take("+", "-"):
            parts.append(self.product() if sign == "+" else self.multiply(self.product(), _number(-1)))
        return poly.total(parts)

    def product(self) -> Polynomial:
        result = self.signed()
        while sign := self.take("*", "/"):
            result = self.multiply(result, self.signed() if sign == "*" else _reciprocal(self.signed()))
        return result

    def signed(self) -> Polynomial:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return self.multiply(self.power(), _number(-1)) if negative else self.power()

    def power(self) -> Polynomial:
        base = self.atom()
        if not self.take("**", "^"):
            return base
        exponent = self.match(_NUMBER)
        power = _whole(exponent[0]) if exponent else None
        return functools.reduce(self.multiply, [base] * poly.checked_power(power), _number(1))

    def atom(self) -> Polynomial:
        if self.take("("):
            self.depth += 1
            if self.depth > MAX_NESTING:
                raise InputError(f"brackets are nested past the limit of {MAX_NESTING}")
            inner = self.sum()
            self.depth -= 1
            if not self.take(")"):
                raise self.expected("a closing bracket")
            return inner
        if number := self.match(_NUMBER):
            return _number(complex(number[0].replace("i", "j")))
        if call := self.match(_CALL):
            return _operator(call[1], [argument.strip(" '\"") for argument in call[2].split(",")])
        raise self.expected("a number, a bracket or an operator such as n(q0)")

    def multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self.work += poly.work(left, right)
        poly.check_work(self.work)
        return left * right

    def take(self, *signs: str) -> str:
        self.skip_spaces()
        sign = next((s for s in signs if self.text.startswith(s, self.position)), "")
        self.position += len(sign)
        return sign

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        self.skip_spaces()
        found = pattern.match(self.text, self.position)
        self.position = found.end() if found else self.position
        return found

    def skip_spaces(self) -> None:
        while self.text.startswith(" ", self.position):
            self.position += 1

    def expected(self, what: str) -> InputError:
        rest = self.text[self.position :]
        return InputError(f"expected {what} at {brief(rest) if rest else 'the end'}")


def _operator(name: str, arguments: list[str]) -> Polynomial:
    mode, *levels = arguments
    if name == "proj":
        if not mode or len(levels) not in (1, 2):
            raise InputError("proj takes a mode and a level, as in proj(q0, 1)")
        return poly.proj(mode, *map(_whole, levels))
    if name not in _OPERATORS:
        raise unknown("operator", name, [*_OPERATORS, "proj"])
    if not mode or levels:
        raise InputError(f"{name} takes one mode, as in {name}(q0)")
    return _OPERATORS[name](mode)


def _whole(text: str) -> int:
    """The number, or -1 for the caller to refuse."""
    return int(text) if re.fullmatch("[0-9]{1,9}", text) else -1


def _number(value: complex) -> Polynomial:
    return Polynomial({(): value if value.imag else float(value.real)})


def _reciprocal(divisor: Polynomial) -> Polynomial:
    if list(divisor.terms) != [()] or divisor.terms[()] == 0:
        raise InputError("only division by a non-zero number is possible")
    return _number(1 / divisor.terms[()])
