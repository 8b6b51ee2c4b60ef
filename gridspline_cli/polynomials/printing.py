"""A family of weights as text, JSON or LaTeX.

Start with `printed`. Each polynomial is written by `expression`: expanded, factored or in Horner
form.
"""

import json
from fractions import Fraction
from typing import NamedTuple

from gridspline_cli.choices import Form, Format
from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.basis import Polynomial, factored, recentred
from gridspline_cli.polynomials.code import LANGUAGES, function
from gridspline_cli.polynomials.family import Family, Member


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

    >>> from gridspline_cli.polynomials.basis import polynomial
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


# --- A whole family


def printed(family: Family, form: Form | None, format: Format) -> str:
    """The family in this format. Without a `form`, code is Horner and the rest expanded."""
    if form and family.kind == "differences":
        raise CallError("differences are numbers, not polynomials; leave out --form")
    if format in LANGUAGES:
        if form not in (None, "horner"):
            raise CallError(
                f"code is always in Horner form, as the {form} one loses digits; leave out --form"
            )
        return function(family, LANGUAGES[format])
    if format == "json":
        return _json(family, form)
    return (_latex if format == "latex" else _text)(family, form or "expanded")


def latex_symbol(family: Family, member: Member) -> str:
    """A weight's symbol in LaTeX, as the paper writes it."""
    n, q = family.scheme
    if family.kind == "differences":
        return f"c^{{({q},{member.order})}}_{{{member.node}}}"
    symbol = rf"\{family.kind}^{{({n},{q if member.order is None else member.order})}}"
    operator = rf"\partial_x^{{{family.derivative}}}" if family.derivative else ""
    return f"{operator}{symbol}_{{{member.node}}}(x)"


def _text(family: Family, form: Form) -> str:
    lines = family.description
    if form == "horner":
        lines.append("with t = x - 1/2")
    lines.append("")
    if family.kind == "differences":
        for order, members in family.by_order().items():
            weights = ", ".join(str(member.coefficients[0]) for member in members)
            lines.append(f"c[{members[0].node}..{members[-1].node},{order}] = {weights}")
        return "\n".join(lines)
    primes = "'" * family.derivative
    for node, order, p in family.members:
        index = node if order is None else f"{node},{order}"
        lines.append(f"{family.kind}{primes}[{index}](x) = {expression(p, form)}")
    return "\n".join(lines)


def _latex(family: Family, form: Form) -> str:
    rows = [r"t &= x - \frac{1}{2}"] if form == "horner" else []
    rows += [
        f"{latex_symbol(family, member)} &= {expression(member.coefficients, form, LATEX)}"
        for member in family.members
    ]
    comments = [f"% {line}" for line in family.description]
    return "\n".join([*comments, r"\begin{align}", " \\\\\n".join(rows), r"\end{align}"])


def _json(family: Family, form: Form | None) -> str:
    n, q = family.scheme
    head = {"kind": family.kind, "n": n, "q": q, "derivative": family.derivative}
    entries: list[dict[str, object]]
    if family.kind == "differences":
        key = "differences"
        entries = [
            {
                "order": order,
                "nodes": [member.node for member in members],
                "coefficients": [str(member.coefficients[0]) for member in members],
            }
            for order, members in family.by_order().items()
        ]
    else:
        key = "polynomials"
        entries = [
            {
                "node": node,
                **({} if order is None else {"order": order}),
                "coefficients": [str(c) for c in p],
                **({"expression": expression(p, form)} if form else {}),
            }
            for node, order, p in family.members
        ]
    rows = ",\n".join(f"  {json.dumps(entry)}" for entry in entries)
    return f'{json.dumps(head)[:-1]},\n "{key}": [\n{rows}\n]}}'
