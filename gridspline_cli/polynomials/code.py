"""A family of weights as a complete function in Python, C or Fortran."""

from fractions import Fraction
from textwrap import wrap
from typing import NamedTuple

from gridspline_cli.polynomials.basis import recentred
from gridspline_cli.polynomials.family import Family


class Language(NamedTuple):
    """The templates from which a function is written in one language.

    `x` is the argument, and `x_type` its declaration; differences take none. `centring` sets
    t = x - 1/2, and `element` is one of the weights, which are counted from `first_index`.
    """

    comment: str
    opening: str
    x: str
    centring: str
    closing: str
    x_type: str = ""
    assignment: str = "    {} = {}"
    element: str = "weights[{}]"
    first_index: int = 0
    number: str = "{}"


LANGUAGES = {
    "python": Language(
        comment="# {}",
        opening="def {name}({x}):\n    weights = [0.0] * {count}",
        x="x",
        centring="    t = x - 0.5",
        closing="    return weights",
    ),
    "c": Language(
        comment="/* {} */",
        opening="void {name}({x}double *weights)\n{{",
        x="double x, ",
        centring="    const double t = x - 0.5;",
        assignment="    {} = {};",
        closing="}}",
    ),
    "fortran": Language(
        comment="! {}",
        opening="pure subroutine {name}({x}weights)\n"
        "    use, intrinsic :: iso_fortran_env, only: real64\n"
        "    implicit none\n{x_type}"
        "    real(real64), intent(out) :: weights({count})",
        x="x, ",
        x_type="    real(real64), intent(in) :: x\n",
        centring="    real(real64) :: t\n    t = x - 0.5_real64",
        element="weights({})",
        first_index=1,
        number="{}_real64",
        closing="end subroutine {name}",
    ),
}


def function(family: Family, language: Language) -> str:
    """A function that fills `weights`, by Horner's rule in x - 1/2, one step a line."""
    n, q = family.scheme
    name = f"alpha_n{n}" if family.kind == "alpha" else f"{family.kind}_n{n}_q{q}"
    if family.derivative:
        name += f"_d{family.derivative}"
    takes_x = family.kind != "differences"
    indices = (f"[{i}]" if order is None else f"[{i},{order}]" for i, order, _ in family.members)
    comments = [*family.description, f"The weights are in the order {' '.join(indices)}"]
    lines = [language.comment.format(line) for text in comments for line in wrap(text, 90)]
    lines.append(
        language.opening.format(
            name=name,
            count=len(family.members),
            x=language.x if takes_x else "",
            x_type=language.x_type if takes_x else "",
        )
    )
    if takes_x:
        lines.append(language.centring)
    for index, member in enumerate(family.members, language.first_index):
        weight = language.element.format(index)
        *lower, highest = recentred(member.coefficients)
        steps = [_number(highest, language)]
        if takes_x and not lower:
            steps[0] += " + 0 * t"  # a constant must still use t, or compilers warn
        for c in reversed(lower):
            steps.append(f"{weight} * t {'-' if c < 0 else '+'} {_number(abs(c), language)}")
        lines += [language.assignment.format(weight, step) for step in steps]
    return "\n".join([*lines, language.closing.format(name=name)])


def _number(value: Fraction, language: Language) -> str:
    return language.number.format(repr(float(value)))
