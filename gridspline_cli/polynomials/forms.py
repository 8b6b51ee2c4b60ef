"""One polynomial as an expression: expanded, factored or in Horner form."""

from fractions import Fraction
from typing import NamedTuple

from gridspline_cli.choices import Form
from gridspline_cli.polynomials.algebra import Polynomial, factored, recentred


class Notation(NamedTuple):
    """How fractions, powers and products are spelled."""

    fraction: str
    power: str
    times: str

    def number(self, value: Fraction) -> str:
        """An exact number."""
        if value.denominator == 1:
            return str(value)
        return _sign(value) + self.fraction.format(abs(value.numerator), value.denominator)

    def raised(self, base: str, exponent: int) -> list[str]:
        """A power, as the factors that must be written: none for exponent 0."""
        if exponent == 0:
            return []
        return [base if exponent == 1 else self.power.format(base, exponent)]

    def term(self, coefficient: Fraction, factors: list[str]) -> str:
        """A product, without a needless factor of one."""
        if factors and abs(coefficient) == 1:
            return _sign(coefficient) + self.times.join(factors)
        return self.times.join([self.number(coefficient), *factors])


TEXT = Notation("{}/{}", "{}^{}", "*")
LATEX = Notation(r"\frac{{{}}}{{{}}}", "{}^{{{}}}", r"\,")


def expression(p: Polynomial, form: Form, notation: Notation = TEXT) -> str:
    """`p` in x or, in Horner form, in t = x - 1/2.

    >>> from gridspline_cli.polynomials.algebra import polynomial
    >>> [expression(polynomial(0, -2, 2), form) for form in ("expanded", "factored", "horner")]
    ['2*x^2 - 2*x', '2*(x - 1)*x', '-1/2 + t*(t*(2))']
    """
    if not any(p):
        return "0"
    return {"expanded": _expanded, "factored": _factored, "horner": _horner}[form](p, notation)


def _sign(value: Fraction) -> str:
    return "-" if value < 0 else ""


def _expanded(p: Polynomial, notation: Notation) -> str:
    terms = [notation.term(c, notation.raised("x", k)) for k, c in enumerate(p) if c]
    return " + ".join(reversed(terms)).replace("+ -", "- ")


def _factored(p: Polynomial, notation: Notation) -> str:
    content, at_one, at_zero, rest = factored(p)
    factors = notation.raised("(x - 1)", at_one) + notation.raised("x", at_zero)
    if len(rest) > 1:
        factors.append(f"({_expanded(rest, notation)})")
    return notation.term(content, factors)


def _horner(p: Polynomial, notation: Notation) -> str:
    text = ""
    for c in reversed(recentred(p)):
        terms = [notation.number(c)] if c else []
        if text:
            terms.append(f"t{notation.times}({text})")
        text = " + ".join(terms)
    return text
