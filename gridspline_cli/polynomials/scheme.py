"""A scheme (n, q): which exist, what they promise and what they are called."""

import re
from numbers import Integral
from typing import NamedTuple

from gridspline_cli.errors import CallError

#: The largest schemes that are offered; the tests check these against exact arithmetic.
MAX_N = 41
MAX_Q = 32


class Scheme(NamedTuple):
    """Polynomials of degree n = 2m+1 on a stencil of q = 2g+2 nodes.

    In each cell the spline matches derivatives 0..m at both nodes, and so has m continuous ones.
    A node's derivatives are differences over the g nodes on each side of it, so m <= 2g.
    """

    n: int
    q: int

    @property
    def m(self) -> int:
        """The number of continuous derivatives."""
        return self.n // 2

    @property
    def g(self) -> int:
        """The nodes on each side of a centred window."""
        return self.q // 2 - 1

    @property
    def exact_degree(self) -> int:
        """The highest degree of polynomial that is reproduced."""
        return min(self.n, max(self.q - 2, 1))

    @property
    def name(self) -> str:
        """The scheme as ``--method`` spells it."""
        names = {scheme: name for name, scheme in NAMED.items()}
        return names.get(self, f"m{self.m}q{self.q}")

    def __str__(self) -> str:
        return f"({self.n},{self.q})"


#: Not a spline: the point moves to the nearer node of its cell.
NEAREST = Scheme(0, 2)
LINEAR = Scheme(1, 2)
CUBIC = Scheme(3, 4)
QUINTIC = Scheme(5, 6)
NAMED = {"nearest": NEAREST, "linear": LINEAR, "cubic": CUBIC, "quintic": QUINTIC}


def scheme_of(n: int | None = None, q: int | None = None) -> Scheme:
    """The scheme (n, q). The default is (5,6); one alone implies q = n+1.

    >>> scheme_of(q=8)
    Scheme(n=7, q=8)
    """
    for name, value in (("n", n), ("q", q)):
        if value is not None and not isinstance(value, Integral):
            raise CallError(f"{name} is {value!r}; it must be a whole number")
    if n is None:
        n = QUINTIC.n if q is None else q - 1
    if q is None:
        q = n + 1
    legal = [Scheme(a, b) for b in range(2, MAX_Q + 1, 2) for a in _degrees(b)]
    if (n, q) not in legal:
        # Among equally near ones, keep the degree and widen the stencil.
        nearest = min(legal, key=lambda s: (abs(s.n - n) + abs(s.q - q), abs(s.n - n), -s.q, -s.n))
        raise CallError(
            f"there is no scheme (n,q) = ({n},{q}): n must be odd and at most {MAX_N}, q even and "
            f"at most {MAX_Q}, and 1 <= n <= 2q-3. The nearest is {nearest}: "
            f"--n {nearest.n} --q {nearest.q}"
        )
    return Scheme(int(n), int(q))


def _degrees(q: int) -> range:
    """The degrees n that a stencil of q nodes allows."""
    return range(1, min(2 * q - 3, MAX_N) + 1, 2)


def hermite_scheme(n: int | None) -> Scheme:
    """The scheme of a Hermite spline, for which only the degree counts."""
    if n is None:
        return QUINTIC
    if n not in _degrees(MAX_Q):
        raise CallError(f"there is no Hermite spline of degree {n}: n must be odd, 1 to {MAX_N}")
    return Scheme(int(n), min(int(n) + 1, MAX_Q))


def scheme_named(method: str) -> Scheme:
    """The scheme called `method`: a name, or JHTDB's ``mMqQ``.

    >>> scheme_named("M2Q8")
    Scheme(n=5, q=8)
    """
    name = str(method).strip().lower()
    if name in NAMED:
        return NAMED[name]
    if match := re.fullmatch(r"m([0-9]{1,4})q([0-9]{1,4})", name):
        return scheme_of(2 * int(match[1]) + 1, int(match[2]))
    raise CallError(
        f"there is no method {method!r}; use {', '.join(NAMED)} or mMqQ, such as m2q8; "
        "resample also has conservative, average and sum"
    )


def chosen_scheme(
    method: str | None, n: int | None, q: int | None, hermite: bool = False
) -> Scheme:
    """The scheme that a user chose, by name or by n and q but not both.

    For `hermite`, n alone is the degree of a Hermite spline, which may pass a grid spline's.
    """
    if method is None:
        return hermite_scheme(n) if hermite and q is None else scheme_of(n, q)
    if (n, q) != (None, None):
        raise CallError("--method and --n or --q both choose the scheme; give one of them")
    return scheme_named(method)
