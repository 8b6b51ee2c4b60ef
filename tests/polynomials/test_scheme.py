"""Which schemes exist, and what is said of those that do not."""

import re

import pytest

from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.scheme import hermite_scheme, scheme_named, scheme_of


@pytest.mark.parametrize(
    ("n", "q", "scheme"),
    [(None, None, (5, 6)), (3, None, (3, 4)), (None, 2, (1, 2)), (41, 32, (41, 32))],
)
def test_defaults(n, q, scheme):
    assert scheme_of(n, q) == scheme


@pytest.mark.parametrize(
    ("n", "q", "nearest"),
    [
        (7, 4, "(7,6)"),
        (4, 6, "(5,6)"),
        (5, 5, "(5,6)"),
        (3, 2, "(3,4)"),
        (0, 2, "(1,2)"),
        (-1, 0, "(1,2)"),
        (43, 32, "(41,32)"),
        (5, 34, "(5,32)"),
    ],
)
def test_an_illegal_scheme_is_refused_with_the_rule_and_the_nearest(n, q, nearest):
    with pytest.raises(CallError, match=f"2q-3.*nearest is {re.escape(nearest)}"):
        scheme_of(n, q)


def test_a_scheme_is_whole_numbers():
    with pytest.raises(CallError, match="whole number"):
        scheme_of(5.0, 6)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("linear", (1, 2)), ("cubic", (3, 4)), ("quintic", (5, 6)), ("m2q14", (5, 14))],
)
def test_names(name, scheme):
    assert scheme_named(f" {name.upper()}") == scheme
    assert scheme_of(*scheme).name == name


@pytest.mark.parametrize("name", ["bicubic", "m2", "m3q4", "m2q7", ""])
def test_unknown_names(name):
    with pytest.raises(CallError, match="there is no"):
        scheme_named(name)


@pytest.mark.parametrize("n", [0, 2, 43, -1])
def test_illegal_hermite_degrees(n):
    with pytest.raises(CallError, match="must be odd"):
        hermite_scheme(n)
