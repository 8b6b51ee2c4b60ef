"""`GridSpline` and `HermiteSpline`: the public splines on plain arrays.

Each checks its caller's arrays, makes a `Basis` for each axis, and leaves the sums to `points` and
`grids`. The two differ only in how they are made; `ArraySpline` has the methods that they share.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gridspline_cli.choices import Outside, check_choice
from gridspline_cli.engine.arrays import Array, Floats, Nu, Points
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Bases, Recipe
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.notes import python_wording
from gridspline_cli.polynomials.scheme import hermite_scheme, scheme_of

# --- How a Hermite spline's derivatives are stored, so that it can use the grid splines' sums.
#
# Along each axis a node's derivatives are consecutive entries: f0, f0', f1, f1', .. for a cubic. A
# cell's stencil is then a span of neighbouring entries, as a grid spline's is.


def orders_needed(entries: Sequence[int]) -> list[Nu]:
    """Every derivative that a node holds, given the number of orders along each axis."""
    return list(product(*map(range, entries)))


def interleaved(arrays: Sequence[Array], entries: dict[int, int]) -> Array:
    """One array in which each node's derivatives are consecutive entries along each axis.

    `entries` has the number of orders by axis; `arrays` follow `orders_needed`.
    """
    shape = [size * entries.get(axis, 1) for axis, size in enumerate(arrays[0].shape)]
    field = np.empty(shape, np.result_type(*{array.dtype for array in arrays}))
    for nu, array in zip(orders_needed(list(entries.values())), arrays, strict=True):
        index = [slice(None)] * field.ndim
        for (axis, step), order in zip(entries.items(), nu, strict=True):
            index[axis] = slice(order, None, step)
        field[tuple(index)] = array
    return field


# --- The arrays that callers hand to a spline, checked and put in the engine's form.


class ArrayAxes:
    """A caller's arrays of nodes, checked and turned into ascending `axes`.

    `shape` has their lengths as given, and `directions` is -1 for those that were reversed.
    """

    def __init__(self, axes: Any, period: Any, outside: Outside) -> None:
        check_choice("outside", outside, Outside)
        given = [_numbers(nodes, "an axis") for nodes in _one_or_more(axes)]
        self.shape = tuple(nodes.size for nodes in given)
        self.directions = [_direction(f"axis {a}", nodes) for a, nodes in enumerate(given)]
        self.axes = [
            Axis.through(f"axis {a}", nodes[:: self.directions[a]], length).bounded(outside)
            for a, (nodes, length) in enumerate(
                zip(given, self.each("period", period), strict=True)
            )
        ]

    def each(self, name: str, value: Any) -> list[Any]:
        """An option's value for each axis, from one value for all or a sequence of them."""
        values = [value] * len(self.shape) if np.ndim(value) == 0 else list(value)
        if len(values) != len(self.shape):
            raise CallError(f"{name} has {len(values)} entries; give one, or {len(self.shape)}")
        return values

    def oriented(self, values: ArrayLike) -> Array:
        """A view of a field that follows the ascending axes, without nodes that repeat a period."""
        field = _numbers(values, "the field", "biufc")
        if field.shape[: len(self.shape)] != self.shape:
            raise DataError(
                f"the field's shape is {field.shape}, but must begin with the axes' {self.shape}"
            )
        field = field[tuple(slice(None, None, direction) for direction in self.directions)]
        return field[tuple(slice(axis.size) for axis in self.axes)]


def points_of(points: Any, rank: int) -> tuple[Points, tuple[int, ...]]:
    """Flat coordinates for each axis, and the shape in which results are due."""
    if isinstance(points, tuple) and (rank > 1 or len(points) == 1):
        if len(points) != rank:
            raise CallError(
                f"the points have {len(points)} coordinates; the spline has {rank} axes"
            )
        arrays = [_coordinates(x) for x in points]
        if any(x.shape != arrays[0].shape for x in arrays):
            arrays = _broadcast(arrays)
        return tuple([x.reshape(-1) for x in arrays]), arrays[0].shape
    array = _coordinates(points)
    if rank == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        array = array[..., None]
    if array.shape[-1:] != (rank,):
        raise CallError(
            f"the points' shape is {array.shape}; it must end with the number of axes, {rank}. "
            "Or give a tuple with an array for each axis"
        )
    flat = array.reshape(-1, rank)
    return tuple([flat[:, axis] for axis in range(rank)]), array.shape[:-1]


def targets_of(targets: Any, rank: int) -> list[Floats]:
    """The nodes of a target grid, as a float64 array for each axis."""
    nodes = [
        np.atleast_1d(_coordinates(x)) for x in (_one_or_more(targets) if rank == 1 else targets)
    ]
    if len(nodes) != rank or any(x.ndim != 1 for x in nodes):
        raise CallError(f"a target grid needs {rank} one-dimensional arrays, one for each axis")
    return nodes


def _broadcast(arrays: list[Floats]) -> list[Floats]:
    shapes = [x.shape for x in arrays]
    try:
        return [np.broadcast_to(x, np.broadcast_shapes(*shapes)) for x in arrays]
    except ValueError:
        raise CallError(
            f"the coordinates' shapes, {listing(shapes)}, do not broadcast; "
            "for every combination of them, use on_grid"
        ) from None


def _one_or_more(axes: Any) -> Any:
    """A lone axis need not be wrapped in a sequence."""
    return [axes] if len(axes) and np.ndim(axes[0]) == 0 else axes


def _coordinates(x: ArrayLike) -> Floats:
    return _numbers(x, "a coordinate").astype(np.float64, copy=False)


def _numbers(values: Any, what: str, kinds: str = "iuf") -> Array:
    """An array of one of NumPy's `kinds`, with NaN where a masked array is masked."""
    array = np.asarray(values)
    if array.dtype.kind not in kinds:
        raise DataError(f"{what} has type {array.dtype}; it must hold numbers")
    if hasattr(values, "recordmask") and np.ma.is_masked(values):  # np.ma is slow to import
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def _direction(name: str, nodes: Array) -> int:
    """1 if the nodes ascend and -1 if they descend; others are refused."""
    if nodes.ndim != 1 or not nodes.size or not np.isfinite(nodes).all():
        raise DataError(f"{name} must be a one-dimensional array of at least one node, all finite")
    direction = -1 if nodes[-1] < nodes[0] else 1
    if (wrong := np.diff(nodes.astype(np.float64)) * direction <= 0).any():
        at = int(wrong.argmax())
        raise DataError(
            f"{name} must ascend or descend strictly, but has {nodes[at]} then {nodes[at + 1]} "
            f"at index {at}; sort it and drop repeats"
        )
    return direction


# --- Evaluation.

ArrayMissing = Literal["narrow", "strict"]


def _option(name: str, values: Sequence[float | None]) -> str:
    """An option as it would be typed: one value for all axes, or one for each."""
    texts = ["None" if value is None else f"{value:.10g}" for value in values]
    return f"{name}={texts[0]}" if len(set(texts)) == 1 else f"{name}=({', '.join(texts)})"


class ArraySpline:
    """The evaluation that both kinds of spline share.

    `field` has the bases' entries along its first axes; any further axes are components.
    """

    #: Whether q is a choice, as it is for a grid spline, and so worth showing.
    _chooses_q = False

    def __init__(
        self, bases: Bases, field: Array, missing: ArrayMissing, threads: int | None
    ) -> None:
        check_choice("missing", missing, ArrayMissing)
        self._bases, self._field, self._missing = bases, field, missing
        self._threads = thread_count(threads)
        self._value = (0,) * len(bases)
        self._blocks: dict[tuple[Nu, ...], BlockAtPoints] = {}
        self._recipe((self._value,))  # refuses, now, a spline past the limits
        self._complex = field.dtype.kind == "c"
        single = field.dtype.kind in "fc" and field.real.itemsize <= 4
        self._real = np.dtype(np.float32 if single else np.float64)

    def __call__(self, points: ArrayLike, nu: int | Sequence[int] | None = None) -> Array:
        """Evaluate the spline, or one of its derivatives, at points.

        Parameters
        ----------
        points : array of shape (..., rank), or tuple of rank arrays
            The arrays of a tuple are broadcast. With one axis, a flat array will do.
        nu : sequence of int, optional
            The order of the derivative along each axis, at most n.

        Returns
        -------
        ndarray
            The points' shape, then the components'.
        """
        return self._at(points, (self._nu(nu),))[0, ...]

    def gradient(self, points: ArrayLike) -> Array:
        """Evaluate all first derivatives, fetching each stencil once.

        Returns
        -------
        ndarray
            The shape of ``self(points)``, then one entry for each axis.
        """
        axes = range(len(self._bases))
        nus = tuple(tuple(int(a == b) for b in axes) for a in axes)
        return np.moveaxis(self._at(points, nus), 0, -1)

    def on_grid(self, targets: Sequence[ArrayLike], nu: int | Sequence[int] | None = None) -> Array:
        """Evaluate the spline, or one of its derivatives, on a rectilinear grid.

        Parameters
        ----------
        targets : sequence of 1-D arrays
            The new nodes of each axis, in any order.
        nu : sequence of int, optional
            The order of the derivative along each axis, at most n.

        Returns
        -------
        ndarray
            The targets' lengths, then the components' shape.
        """
        nodes = targets_of(targets, len(self._bases))
        self._check(nodes)
        recipe = self._recipe((self._nu(nu),))
        out, _ = on_grid(recipe, self._reals(), dict(enumerate(nodes)), self._real, self._threads)
        return self._typed(out)[0]

    def __repr__(self) -> str:
        bases, components = self._bases, self._field.shape[len(self._bases) :]
        parts = [f"{' x '.join(str(basis.axis.size) for basis in bases)} nodes"]
        if components:
            parts.append(f"{' x '.join(map(str, components))} components")
        parts += [str(self._field.dtype), _option("n", [basis.scheme.n for basis in bases])]
        if self._chooses_q:
            parts.append(_option("q", [basis.scheme.q for basis in bases]))
        if any(basis.periodic for basis in bases):
            parts.append(_option("period", [basis.axis.period for basis in bases]))
        parts += [f"outside={bases[0].axis.outside!r}", f"missing={self._missing!r}"]
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    def __getstate__(self) -> dict[str, Any]:
        # The compiled kernels know the field by its address, which a copy does not share.
        return {**self.__dict__, "_blocks": {}}

    def _at(self, points: ArrayLike, nus: tuple[Nu, ...]) -> Array:
        coordinates, shape = points_of(points, len(self._bases))
        self._check(coordinates)
        if nus not in self._blocks:
            self._blocks[nus] = BlockAtPoints(self._recipe(nus), self._reals(), self._value)
        block = self._blocks[nus]
        out = np.empty((len(nus), len(coordinates[0]), block.first.slices), self._real)
        block.results(coordinates, self._threads, out=out)
        return self._typed(out.reshape(len(nus), *shape, *block.block.shape[len(self._bases) :]))

    def _check(self, coordinates: Sequence[Floats]) -> None:
        """Refuse a coordinate that is outside its axis, if that is the policy."""
        if self._bases[0].axis.outside == "error":
            with python_wording(["outside"]):
                for basis, x in zip(self._bases, coordinates, strict=True):
                    basis.axis.check(x)

    def _recipe(self, nus: tuple[Nu, ...]) -> Recipe:
        return Recipe(self._bases, nus, self._missing)

    def _nu(self, nu: Any) -> Nu:
        if nu is None:
            return self._value
        orders = (nu,) if np.ndim(nu) == 0 else tuple(nu)
        if len(orders) != len(self._bases) or not all(isinstance(k, Integral) for k in orders):
            raise CallError(f"nu is {nu!r}; it needs {len(self._bases)} whole numbers, one an axis")
        return tuple(map(int, orders))

    def _reals(self) -> Array:
        """The field, with a complex number as two components."""
        return self._field[..., None].view(self._field.real.dtype) if self._complex else self._field

    def _typed(self, out: Array) -> Array:
        """Results, with pairs of components as complex numbers again."""
        return out.view(np.result_type(self._real, np.complex64))[..., 0] if self._complex else out


# --- The two kinds of spline.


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
        grid = ArrayAxes(axes, period, outside)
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
        grid = ArrayAxes(axes, period, outside)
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
