"""A block: the part of a field that is read at once, described before it is read."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.engine.threads import ranges
from gridspline_cli.engine.transfer import taken
from gridspline_cli.errors import DataError
from gridspline_cli.fields.execution.tiling import is_compressed

#: For each dimension, the stored indices of a block's nodes, in the order that the block has them.
Window = Mapping[str, range | Indices]

#: Each run of indices is a read of its own. With more of them, one read of their span is cheaper.
_MOST_RUNS = 8


class _Runs(NamedTuple):
    """How one dimension of a window is read."""

    #: Ascending runs of stored indices. A window across a periodic seam has two.
    slices: list[slice]
    #: What to pick from the runs, once they are joined, to get the window's order.
    pick: slice | Indices


@dataclass(frozen=True, eq=False)
class Block:
    """A window of some variables, which `decode` turns into one array for the engine.

    A block holds only lazy slices, so it can be sent to a cluster's worker and be read there.
    """

    runs: dict[str, _Runs]
    #: For each variable, a slice for every combination of the runs along its dimensions.
    slices: list[list[xr.Variable]]
    decode: Callable[[list[Array]], Array]

    @classmethod
    def of(
        cls,
        variables: Sequence[xr.Variable],
        window: Window,
        decode: Callable[[list[Array]], Array],
    ) -> "Block":
        """The block of these variables, each of which has some of the window's dimensions.

        `decode` gets them with the axes in the window's order, and of length 1 if lacking.
        """
        runs = {dim: _runs(indices) for dim, indices in window.items()}
        slices = [
            [variable[box] for box in product(*(runs[str(dim)].slices for dim in variable.dims))]
            for variable in variables
        ]
        return cls(runs, slices, decode)

    @property
    def stored_bytes(self) -> int:
        """The memory that `stored` takes."""
        return sum(part.nbytes for parts in self.slices for part in parts)

    @property
    def is_compressed(self) -> bool:
        """Whether reading it is mostly work for the processor."""
        return any(is_compressed(parts[0]) for parts in self.slices)

    def read(self) -> Array:
        """The decoded nodes."""
        return self.decode(self.stored())

    def stored(self) -> list[Array]:
        """The nodes of each variable, as they are stored. Only this step touches a file."""
        return list(map(self._joined, self.slices))

    def _joined(self, parts: list[xr.Variable]) -> Array:
        dims, arrays = parts[0].dims, list(map(stored_values, parts))
        runs = [self.runs[str(dim)] for dim in dims]
        for axis in reversed(range(len(runs))):
            if (count := len(runs[axis].slices)) > 1:
                arrays = [np.concatenate(arrays[rows], axis) for rows in ranges(len(arrays), count)]
        array = taken(arrays[0], [along.pick for along in runs]) if runs else arrays[0]
        return laid_out(array, dims, list(self.runs))


def laid_out(array: Array, dims: Sequence[Hashable], wanted: Sequence[Hashable]) -> Array:
    """A view of an array with these `dims`, which broadcasts against one with those `wanted`.

    >>> laid_out(np.ones((2, 3)), ["x", "y"], ["y", "z", "x"]).shape
    (3, 1, 2)
    """
    ordered = array.transpose([dims.index(dim) for dim in wanted if dim in dims])
    index: tuple[Any, ...] = (*(slice(None) if dim in dims else None for dim in wanted), ...)
    return ordered[index]


def stored_values(variable: xr.Variable) -> Array:
    """Read a variable; a file that cannot be decoded is the data's fault."""
    try:
        return variable.values
    except (RuntimeError, OSError) as error:
        source = variable.encoding.get("source", "the field")
        raise DataError(f"{source} cannot be read ({error}); it may be damaged") from error


def _runs(indices: range | Indices) -> _Runs:
    if isinstance(indices, range):
        ascending = indices[:: indices.step]
        return _Runs([slice(ascending.start, ascending.stop)], slice(None, None, indices.step))
    ordered = np.sort(indices)
    breaks = np.flatnonzero(np.diff(ordered) > 1) + 1
    groups = np.split(ordered, breaks) if len(breaks) < _MOST_RUNS else [ordered]
    slices = [slice(int(group[0]), int(group[-1]) + 1) for group in groups]
    read = np.concatenate([np.arange(run.start, run.stop) for run in slices])
    for step in (1, -1):
        if np.array_equal(read[::step], indices):
            return _Runs(slices, slice(None, None, step))
    return _Runs(slices, np.searchsorted(read, indices))
