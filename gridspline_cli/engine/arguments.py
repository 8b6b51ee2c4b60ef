"""The arrays that callers hand to a spline, checked and put in the engine's form."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridspline_cli.choices import Outside, check_choice
from gridspline_cli.engine.arrays import Array, Floats, Points
from gridspline_cli.engine.axis import Axis
from gridspline_cli.errors import CallError, DataError, listing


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
