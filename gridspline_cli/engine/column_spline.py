"""The spline in one cell of a column, as arithmetic on the nodes around it.

An ordinary axis tabulates the weights of each cell (`tables.py`). A column's cell serves about one
result, so here the same spline is evaluated directly, with few divisions. `ColumnRecipe` says what
is wanted, `fraction_of` places a target in its cell, and `CellSpline` gives the result. Each end of
the cell takes its derivatives from a *window* of the nodes around it.

Each argument holds one number for each result. The functions never branch on those numbers, and use
only operators and a few NumPy functions. The NumPy path calls them on arrays, and the kernel calls
them on vector registers to emit its code, so the two cannot differ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from math import factorial
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.choices import Missing, Outside
from gridspline_cli.engine import tables
from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.engine.axis import MOST_SNAP, MOST_STRAY, Axis
from gridspline_cli.engine.recipe import Clip, Recipe
from gridspline_cli.engine.weights import SAMPLE_FRACTIONS, Basis
from gridspline_cli.polynomials.basis import alpha, differentiated, recentred, scaled
from gridspline_cli.polynomials.scheme import NEAREST, Scheme


@dataclass(frozen=True)
class ColumnRecipe:
    """The spline to evaluate along each column, and its rules for holes, ends and overshoots."""

    scheme: Scheme
    #: The derivatives that are wanted, per unit of the coordinate; 0 is the value.
    orders: tuple[int, ...] = (0,)
    #: "error" acts as "missing": the caller, who knows the names, raises from the tally.
    outside: Outside = "missing"
    missing: Missing = "narrow"
    clip: Clip = None
    #: Whether to interpolate in the logarithm of the coordinate.
    log: bool = False
    #: Whether the scheme steps down, to cubic and then linear, in a cell that magnifies noise.
    guarded: bool = False

    @cached_property
    def rules(self) -> Recipe:
        """The recipe of an ordinary axis, for its rules on missing values and on clipping.

        Those rules do not depend on where the nodes are, so any axis will do.
        """
        basis = Basis(Axis.even("the levels", 0.0, 1.0, self.scheme.q), self.scheme)
        nus = tuple((order,) for order in self.orders)
        return Recipe((basis,), nus, self.missing, self.clip)


#: A NumPy array, or the kernel's vector.
Numbers = Any
#: Coordinates or values at the nodes of the low end's window, and of the high end's. Each lists the
#: end's own node, the cell's other node, then the rest; a short one is padded with its own node.
Windows = Sequence[Sequence[Numbers]] | Array
#: `numpy.where`, declared so as to take the kernel's vectors too.
where: Callable[[Numbers, Numbers, Numbers], Numbers] = np.where


class Rounding(NamedTuple):
    """A stored coordinate x may be `relative * |x| + absolute` from the number that was meant."""

    relative: Numbers
    absolute: Numbers

    def at(self, x: Numbers) -> Numbers:
        """The rounding of the coordinate `x`."""
        return self.relative * np.abs(x) + self.absolute


@cache
def window_offsets(scheme: Scheme) -> Indices:
    """The nodes of a cell's `Windows`, counted from its low node toward higher coordinates.

    The result is `[below, above, end, node]`, where `below` and `above` are the numbers of nodes
    that the column has beyond the cell's two ends. More than q of them are as good as q.
    """
    length = scheme.q - 1 if scheme.m else 2
    offsets = np.empty((scheme.q + 1, scheme.q + 1, 2, length), np.int64)
    for below, above in np.ndindex(offsets.shape[:2]):
        starts, stops = tables.windows(below + np.arange(2), scheme.g, below + above + 2, False)
        for end in (0, 1):
            rest = [k for k in range(starts[end] - below, stops[end] - below) if k not in (0, 1)]
            offsets[below, above, end] = [end, 1 - end, *rest, *[end] * length][:length]
    return offsets


def fraction_of(
    target: Numbers,
    low: Numbers,
    high: Numbers,
    rounding: Rounding,
    scheme: Scheme,
    outside: Outside,
) -> tuple[Numbers, Numbers]:
    """How far across the cell each target is, and whether it lies outside; as `Axis.locate`.

    The fraction is exactly 0 or 1 within rounding of a node. Outside the cell it is NaN, that of
    the nearer end, or below 0 or above 1, as the `outside` policy says.
    """
    scale = 1.0 / (high - low)
    raw = (target - low) * scale
    slack = rounding.at(np.maximum(np.abs(low), np.abs(high))) * scale
    slack, near = np.minimum(slack, MOST_STRAY), np.minimum(slack, MOST_SNAP)
    if scheme == NEAREST:
        near = near + 0.5
    is_outside = np.abs(raw - 0.5) > 0.5 + slack
    fraction = where(raw >= 1.0 - near, 1.0, where(raw <= near, 0.0, raw))
    if outside == "extrapolate":
        beyond = fraction if scheme == NEAREST else raw
        fraction = where(is_outside, where(np.abs(raw) < np.inf, beyond, np.nan), fraction)
    elif outside != "clamp":
        fraction = where(is_outside, np.nan, fraction)
    return fraction, is_outside


class CellSpline:
    """The spline in a cell, from the coordinates of its two windows.

    Seen from one end, let u be the distance toward the other end in widths of the cell, and r_k be
    1/u at node k of that end's window. The polynomial through the window is f_own plus, for each k,

        (f_k - f_own) u r_k  prod over j != k of  (1 - u r_j) r_k / (r_k - r_j).

    Its Taylor coefficients at u = 0 are the derivatives that the Hermite polynomial matches. A node
    that a short window lacks is taken to be infinitely far (r = 0), where it has no effect.
    """

    def __init__(self, scheme: Scheme, coordinates: Windows) -> None:
        self.degree, self.m = max(scheme.n, 1), scheme.m
        self.width = coordinates[1][0] - coordinates[0][0]
        #: `[end][power - 1][k - 1]` is the weight of f_k - f_own in the coefficient of u^power.
        self._taylor = [_taylor_weights(window, self.m) for window in coordinates if self.m]

    def weights(self, fraction: Numbers, order: int) -> tuple[Numbers, list[list[Numbers]]]:
        """The weight of f_high - f_low, and for each end those of f_k - f_own."""
        centred = fraction - 0.5
        by_end = []
        for taylor, t in zip(self._taylor, (centred, -centred), strict=False):
            bases = [_horner(_basis(self.degree, 1 + k, 0, order), t) for k in range(self.m)]
            by_end.append([_dot(bases, by_power) for by_power in zip(*taylor, strict=True)])
        return _horner(_basis(self.degree, 0, 1, order), centred), by_end

    def summed(self, weights: Any, fraction: Numbers, order: int, values: Windows) -> Numbers:
        """Apply `weights`. On a node, a missing value that has no weight does no harm."""
        rise_weight, by_end = weights
        low, high = values[0][0], values[1][0]
        total = rise_weight * (high - low)
        for end, (factors, (own, *others)) in enumerate(zip(by_end, values, strict=False)):
            term = _dot(factors, [other - own for other in others])
            if 0 < order <= self.m:
                term = where(fraction == 1.0 - end, 0.0, term)
            total = total - term if end and order % 2 else total + term
        if order:
            return total * reduce(mul, [1.0 / self.width] * order)
        return where(fraction == 0.0, low, where(fraction == 1.0, high, low + total))

    def beyond(self, fraction: Numbers, order: int, values: Windows, outside: Outside) -> Numbers:
        """The result past the end of a column, under the policy "clamp" or "extrapolate"."""
        low, high = values[0][0], values[1][0]
        edge = where(fraction > 0.5, high, low)
        if outside == "extrapolate" and order == 0:
            on_node = (fraction == 0.0) | (fraction == 1.0)
            return where(on_node, edge, low + fraction * (high - low))
        if outside == "extrapolate" and order == 1:
            return (high - low) / self.width
        return edge - edge if order else edge  # a zero that is missing where the value is

    def magnification(self, levels: Windows) -> Numbers:
        """The largest sum of the weights' magnitudes, given the numbers of the windows' levels."""
        samples = [self._node_weights(fraction, levels) for fraction in SAMPLE_FRACTIONS]
        return reduce(np.maximum, [reduce(add, map(np.abs, weights)) for weights in samples])

    def _node_weights(self, fraction: float, levels: Windows) -> list[Numbers]:
        """The value's weight on each place in the windows; of two at one level, one has it all."""
        rise, by_end = self.weights(fraction, 0)
        (high_in_low, *lows), (low_in_high, *highs) = by_end
        low = 1.0 - rise + low_in_high - reduce(add, by_end[0])
        high = rise + high_in_low - reduce(add, by_end[1])
        for j, k in np.ndindex(len(lows), len(highs)):
            same = levels[0][j + 2] == levels[1][k + 2]
            highs[k] = where(same, lows[j], 0.0) + highs[k]
            lows[j] = where(same, 0.0, lows[j])
        return [low, high, *lows, *highs]

    def magnification_bound(self) -> Numbers:
        """A cheap upper bound of `magnification`, which clears all ordinary cells."""
        bound = 1.0
        for taylor in self._taylor:
            for power, weights in enumerate(taylor, start=1):
                own = np.abs(reduce(add, weights))
                bound = bound + _peak(self.degree, power) * reduce(add, map(np.abs, weights), own)
        return bound


def corner_range(fraction: Numbers, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """The least and greatest of a cell's two values, of those that are valid and have weight."""
    low_counts = (fraction < 1.0) & (np.abs(low) < np.inf)
    high_counts = (fraction > 0.0) & (np.abs(high) < np.inf)
    first = where(low_counts, low, where(high_counts, high, np.nan))
    second = where(high_counts, high, first)
    return np.minimum(first, second), np.maximum(first, second)


def _taylor_weights(window: Numbers, m: int) -> list[list[Numbers]]:
    """For powers 1 to m, the weight of each f_k - f_own; see `CellSpline`."""
    own, other, *rest = window
    step = other - own
    r: list[Numbers] = [1.0, *(where(x == own, 0.0, step / (x - own)) for x in rest)]
    slopes = []
    for k, r_k in enumerate(r):
        gaps = reduce(mul, [r_k - r_j for j, r_j in enumerate(r) if j != k])
        slope = reduce(mul, [r_k] * len(r)) / gaps
        slopes.append(where(r_k == 0.0, 0.0, slope) if k else slope)
    # The series of the product of all 1 - u r_j, from which each node's own factor is divided out.
    product: list[Numbers] = [1.0, *[0.0] * (m - 1)]
    for r_j in r:
        product[1:] = [
            term - r_j * lower for term, lower in zip(product[1:], product, strict=False)
        ]
    weights = [slopes]
    for term in product[1:]:
        weights.append(
            [s * term + r_k * w for s, r_k, w in zip(slopes, r, weights[-1], strict=True)]
        )
    return weights


@cache
def _basis(degree: int, power: int, end: int, order: int) -> tuple[float, ...]:
    """A derivative of a Taylor coefficient's Hermite weight, in powers of fraction - 1/2."""
    weight = scaled(alpha(degree, power, end), factorial(power))
    return tuple(map(float, recentred(differentiated(weight, order))))


@cache
def _peak(degree: int, power: int) -> float:
    """The greatest Hermite weight of a Taylor coefficient, with 1% to spare for the sampling."""
    return 1.01 * float(_horner(_basis(degree, power, 0, 0), np.linspace(-0.5, 0.5, 201)).max())


def _horner(coefficients: Sequence[float], t: Numbers) -> Numbers:
    return reduce(lambda total, coefficient: total * t + coefficient, reversed(coefficients))


def _dot(a: Sequence[Numbers], b: Sequence[Numbers]) -> Numbers:
    return reduce(add, map(mul, a, b))
