"""`GridSpline` and `HermiteSpline`: the engine for arrays."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from gridspline_cli.choices import Outside
from gridspline_cli.engine import arguments
from gridspline_cli.engine.arrays import Nu
from gridspline_cli.engine.evaluation import ArrayMissing, ArraySpline
from gridspline_cli.engine.hermite import interleaved, orders_needed
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, listing
from gridspline_cli.keywords import python_wording
from gridspline_cli.polynomials.scheme import hermite_scheme, scheme_of


class GridSpline(ArraySpline):
    """A local spline through the values on a rectilinear grid.

    Nothing is solved or copied: each result comes from the q nodes around it on each axis. The
    spline has m = (n-1)/2 continuous derivatives, and is exact for degree min(n, q-2).

    Parameters
    ----------
    axes : sequence of 1-D arrays
        The nodes of 1 to 8 axes: even or not, ascending or descending.
    values : array
        The field, with the axes first. Further axes are components, which share weights.
        NaN, infinite and masked values are missing. float32 and complex fields keep their type.
    n, q : int, or one for each axis
        The degree and the nodes in a stencil. Default (5, 6); one alone implies q = n + 1.
    period : float or None, or one for each axis
        Nodes that repeat one period on are used once.
    outside : {"missing", "error", "clamp", "extrapolate"}
        What a point beyond the nodes gets: NaN, an error, the nearest edge's value, or the line
        through the last two nodes.
    missing : {"narrow", "strict"}
        Whether a stencil with a missing node falls back to cubic and then linear, or gives NaN.
    threads : int, optional
        Default: all usable cores.

    Examples
    --------
    >>> x = np.arange(8.0)
    >>> spline = GridSpline((x,), x**2)
    >>> spline
    <GridSpline: 8 nodes, float64, n=5, q=6, outside='missing', missing='narrow'>
    >>> spline([0.5, 2.5]).round(12)
    array([0.25, 6.25])
    >>> spline([0.5, 2.5], nu=1).round(12)
    array([1., 5.])
    """

    _chooses_q = True

    def __init__(
        self,
        axes: Sequence[ArrayLike],
        values: ArrayLike,
        *,
        n: int | Sequence[int] | None = None,
        q: int | Sequence[int] | None = None,
        period: float | Sequence[float | None] | None = None,
        outside: Outside = "missing",
        missing: ArrayMissing = "narrow",
        threads: int | None = None,
    ) -> None:
        grid = arguments.ArrayAxes(axes, period, outside)
        with python_wording(["n", "q"]):
            schemes = list(map(scheme_of, grid.each("n", n), grid.each("q", q)))
        bases = tuple(map(Basis, grid.axes, schemes))
        super().__init__(bases, grid.oriented(values), missing, threads)


class HermiteSpline(ArraySpline):
    """A spline that matches given values and derivatives at the nodes.

    It has m = (n-1)/2 continuous derivatives, and is exact for degree n along each axis. The
    derivatives are copied once, into the order in which they are read.

    Parameters
    ----------
    axes : sequence of 1-D arrays
        The nodes of 1 to 8 axes: even or not, ascending or descending.
    derivatives : mapping from nu to array
        Every derivative of orders 0..m along each axis, mixed ones too: for a 2-D cubic, the keys
        (0, 0), (0, 1), (1, 0) and (1, 1). With one axis, the sequence (f, f', ..) will do.
    n : int, or one for each axis
        The degree. Default: the highest that the derivatives allow.
    period, outside, missing, threads
        As for `GridSpline`.

    Examples
    --------
    >>> x = np.array([0.0, 2.0])
    >>> HermiteSpline((x,), [x**3, 3 * x**2])([1.5]).round(12)
    array([3.375])
    """

    def __init__(
        self,
        axes: Sequence[ArrayLike],
        derivatives: Mapping[Nu, ArrayLike] | Sequence[ArrayLike],
        *,
        n: int | Sequence[int] | None = None,
        period: float | Sequence[float | None] | None = None,
        outside: Outside = "missing",
        missing: ArrayMissing = "narrow",
        threads: int | None = None,
    ) -> None:
        grid = arguments.ArrayAxes(axes, period, outside)
        if not isinstance(derivatives, Mapping):
            derivatives = {(order,): array for order, array in enumerate(derivatives)}
        rank = len(grid.axes)
        if not derivatives or any(np.shape(nu) != (rank,) for nu in derivatives):
            raise CallError(f"derivatives must map tuples of {rank} orders, one an axis, to arrays")
        schemes = [
            hermite_scheme(2 * max(nu[axis] for nu in derivatives) + 1 if given is None else given)
            for axis, given in enumerate(grid.each("n", n))
        ]
        entries = [scheme.m + 1 for scheme in schemes]
        bases = tuple(map(Basis, grid.axes, schemes, entries))
        Recipe(bases, ())  # refuses a spline past the limits before its derivatives are listed
        needed = orders_needed(entries)
        if lacking := [nu for nu in needed if nu not in derivatives]:
            raise CallError(
                f"of {prod(entries)} derivatives, these are lacking: {listing(lacking)}"
            )
        arrays = [grid.oriented(derivatives[nu]) for nu in needed]
        if len(shapes := {array.shape for array in arrays}) > 1:
            raise CallError(f"the derivatives must have one shape, but have {listing(shapes)}")
        super().__init__(bases, interleaved(arrays, dict(enumerate(entries))), missing, threads)
