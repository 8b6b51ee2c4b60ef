"""What is asked of a field (`Recipe`), the one rule for holes and clipping, and its `Tally`.

A stencil that meets a missing node gives no result. The result then goes down a *ladder* of
narrower stencils, its *tiers*: the schemes that were asked for, then cubic, then linear. So no
point is lost that linear interpolation would keep, and points far from a hole keep the full order.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Literal

import numpy as np

from gridspline_cli.choices import Missing
from gridspline_cli.engine.arrays import Array, Floats, Mask, Nu
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR

#: Limits that turn a hopeless request into a message: one stencil of this many nodes takes 128 MB.
MAX_AXES = 8
MAX_STENCIL = 1 << 24

Bases = tuple[Basis, ...]
#: Fixed bounds for the values; the range of each cell's corners; or no clipping.
Clip = tuple[float, float] | Literal["cell"] | None
#: Two arrays, or one whose first axis has length 2.
Pair = Sequence[Floats] | Floats


@dataclass(kw_only=True)  # not frozen, which would slow a call on one point by a twentieth
class Tally:
    """What happened to some results of one variable, so that the user can be told.

    Tallies add up: the counts are summed and the sets joined. `Tally()` says that nothing happened.
    """

    #: How many results there are. 0 until they have been counted, with `missing` and `negative`.
    results: int = 0
    #: Results that are NaN, for any reason.
    missing: int = 0
    #: Results below zero.
    negative: int = 0
    #: Results from a narrower scheme, because their stencil met a missing node.
    narrowed: int = 0
    #: Results from only the valid corners of their cell.
    partial: int = 0
    #: Results that were missing, and took the value of the nearest valid nodes.
    filled: int = 0
    #: Results that were moved onto a bound.
    clipped: int = 0
    #: Results outside the grid, and the names of the coordinates along which any is outside.
    outside: int = 0
    outside_along: frozenset[str] = frozenset()
    #: Results on a level that their column passes more than once.
    crossed: int = 0
    #: Results in a gap between levels, where the scheme that was asked for magnifies noise.
    wide: int = 0
    #: `narrowed`, `partial` and `clipped` in an earlier step that made a different number of
    #: values.
    earlier_narrowed: int = 0
    earlier_partial: int = 0
    earlier_clipped: int = 0
    #: Blocks that were read whose least node is negative, and whose least node is zero.
    negative_nodes: int = 0
    zero_nodes: int = 0
    #: Blocks with an old cell that lay beyond the bounds of a clip, so that its total was changed.
    past_bounds: int = 0
    #: Pieces with a notably negative result, of an amount that should have none.
    undershoot: int = 0
    #: Nodes that look like undeclared fill values, as they are to be printed.
    sentinels: frozenset[str] = frozenset()

    def __add__(self, other: "Tally") -> "Tally":
        total = dict(vars(self))
        for name, value in vars(other).items():
            if value:
                total[name] = total[name] | value if isinstance(value, Set) else total[name] + value
        return Tally(**total)


@dataclass(frozen=True, eq=False)
class Recipe:
    """The bases, the derivatives that are wanted, and what to do about holes and overshoots.

    Results have one leading row for each of `nus`. With `partial` or a `clip`, the first of them
    is the value. `stepped_axes` are the bases along which single points may be told to start
    lower on the ladder: the two of a curvilinear mesh, where its coordinates are not smooth.
    """

    bases: Bases
    nus: tuple[Nu, ...]
    missing: Missing = "narrow"
    clip: Clip = None
    stepped_axes: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not 1 <= len(self.bases) <= MAX_AXES:
            raise CallError(
                f"{len(self.bases)} axes are to be interpolated; allowed: 1 to {MAX_AXES}"
            )
        if (nodes := prod(basis.width for basis in self.bases)) > MAX_STENCIL:
            raise CallError(
                f"a stencil would have {nodes:,} nodes; the limit is {MAX_STENCIL:,}. "
                "Use a smaller q on some axes"
            )
        for nu in self.nus:
            for basis, order in zip(self.bases, nu, strict=True):
                if not 0 <= order <= basis.scheme.n:
                    raise CallError(
                        f"there is no derivative of order {order} along {basis.axis.name}: "
                        f"{basis.scheme.name} allows 0 to {basis.scheme.n}. Use a higher degree n"
                    )

    @cached_property
    def linear(self) -> Bases:
        """The bases that weigh the corners of the cell."""
        return tuple(basis.linear for basis in self.bases)

    @cached_property
    def tiers(self) -> list[Bases]:
        """The bases to try in turn: those asked for, then cubic, then linear."""
        tiers = [self.bases]
        if self.missing != "strict":
            for bases in (tuple(basis.narrowed(CUBIC) for basis in self.bases), self.linear):
                if [b.scheme for b in bases] != [b.scheme for b in tiers[-1]]:
                    tiers.append(bases)
        return tiers

    def stepped(self, bases: Bases, step: int) -> Bases:
        """A tier for a point of this step: along `stepped_axes`, cubic (1) or linear (2)."""
        if not step:
            return bases
        scheme = CUBIC if step == 1 else LINEAR
        return tuple(
            b.narrowed(scheme) if a in self.stepped_axes else b for a, b in enumerate(bases)
        )

    @cached_property
    def has_value(self) -> bool:
        """Whether the first row of results is the value itself."""
        return not any(self.nus[0])

    @property
    def needs_corners(self) -> bool:
        """Whether a result may depend on which of its cell's corners are valid."""
        return self.missing == "partial" or self.clip == "cell"

    def repair(
        self,
        results: Array,
        tier: Callable[[int], Array],
        corners: Callable[[], Pair],
        on_node: Callable[[], Mask],
    ) -> Tally:
        """Mend, in place, the first tier's `results[nu, ..]` that met a missing or infinite node.

        The callables are used only on need. They give another tier's results; the linear sums of
        the valid corners and of their weights; and which results lie on a node.
        """
        narrowed = partial = 0
        lacking = ~np.isfinite(results)
        if (infinite := np.isinf(results)).any():
            if self.has_value:
                kept = infinite[0] & on_node()  # a node keeps its own value, whatever it is
                lacking[0] &= ~kept
            results[lacking] = np.nan
        for number in range(1, len(self.tiers)):
            if lacking.any():
                mended = np.isfinite(narrower := tier(number))
                mended &= lacking
                np.copyto(results, narrower, where=mended)
                lacking ^= mended
                narrowed += int(np.count_nonzero(mended[0]))
        self.hide_derivatives(results)
        if self.missing == "partial" and lacking[0].any():
            total, weight = corners()
            filled = lacking[0] & (weight > 0)
            results[0][filled] = total[filled] / weight[filled]
            partial = int(np.count_nonzero(filled))
        return Tally(narrowed=narrowed, partial=partial)

    def hide_derivatives(self, results: Array) -> None:
        """Where the value is not finite, make its derivatives missing."""
        if self.has_value and len(results) > 1:
            results[1:, ~np.isfinite(results[0])] = np.nan

    def bound(self, values: Array, extremes: Callable[[], Pair]) -> Tally:
        """Clip the values in place. `extremes` gives the range of each cell's valid corners."""
        if self.clip is None:
            return Tally()
        return clip_between(values, *(extremes() if self.clip == "cell" else self.clip))


def clip_between(values: Array, low: Array | float, high: Array | float) -> Tally:
    """Clip values in place, and count those that moved. A bound that is NaN does not apply."""
    # Rounded first, so that a node that float32 put on a bound is not counted as past it.
    with np.errstate(over="ignore"):
        low, high = np.asarray(low, values.dtype), np.asarray(high, values.dtype)
    past = (values < low) | (values > high)
    # An infinite node, which keeps its value, is the one result without a valid corner.
    np.clip(values, np.fmax(low, -np.inf), np.fmin(high, np.inf), out=values)
    return Tally(clipped=int(np.count_nonzero(past)))


def value_counts(values: Array) -> Tally:
    """How many of these finished values are missing, and how many negative."""
    if values.min(initial=0) >= 0:  # one pass shows that most fields have neither
        return Tally()
    missing, negative = np.count_nonzero(np.isnan(values)), np.count_nonzero(values < 0)
    return Tally(missing=int(missing), negative=int(negative))
