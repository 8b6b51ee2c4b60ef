"""Cutting a field into blocks that follow its chunks and fit in memory, and reading one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.engine.threads import ranges
from gridspline_cli.engine.transfer import taken
from gridspline_cli.errors import DataError

#: For each axis, the stored indices of a block's nodes, in the order in which the block has them.
Window = Sequence[range | Indices]

_MOST_RUNS = 8


@dataclass(frozen=True, eq=False)
class Block:
    """A window of a field that has not been read yet."""

    #: For each variable, the lazy slices that make up the window.
    slices: list[list[xr.Variable]]
    assemble: Callable[[list[list[xr.Variable]]], Array]

    @classmethod
    def of(
        cls,
        variables: Sequence[xr.Variable],
        window: Window,
        decode: Callable[[list[Array]], Array],
    ) -> "Block":
        """The same window of each variable, read as runs of consecutive nodes."""
        runs, picks = zip(*map(_runs, window), strict=True) if window else ((), ())
        slices = [[variable[region] for region in product(*runs)] for variable in variables]
        return cls(slices, partial(_assembled, runs, picks, decode))

    def read(self) -> Array:
        """The decoded nodes."""
        return self.assemble(self.slices)


def _runs(indices: range | Indices) -> tuple[list[slice], slice | Indices]:
    """The ascending runs to read, and what to pick from them once they are joined."""
    if isinstance(indices, range):
        ascending = indices[:: indices.step]
        return [slice(ascending.start, ascending.stop)], slice(None, None, indices.step)
    ordered = np.sort(indices)
    breaks = np.flatnonzero(np.diff(ordered) > 1) + 1
    groups = np.split(ordered, breaks) if len(breaks) < _MOST_RUNS else [ordered]
    runs = [slice(int(group[0]), int(group[-1]) + 1) for group in groups]
    read = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    for step in (1, -1):
        if np.array_equal(read[::step], indices):
            return runs, slice(None, None, step)
    return runs, np.searchsorted(read, indices)


def _assembled(
    runs: Sequence[list[slice]],
    picks: Sequence[slice | Indices],
    decode: Callable[[list[Array]], Array],
    slices: list[list[xr.Variable]],
) -> Array:
    raws = []
    for parts in slices:
        arrays = list(map(stored_values, parts))
        for axis in reversed(range(len(runs))):
            if (count := len(runs[axis])) > 1:
                arrays = [np.concatenate(arrays[rows], axis) for rows in ranges(len(arrays), count)]
        raws.append(taken(arrays[0], picks) if picks else arrays[0])
    return decode(raws)


def stored_values(variable: xr.Variable) -> Array:
    """Read a variable; a file that cannot be decoded is the data's fault."""
    try:
        return variable.values
    except (RuntimeError, OSError) as error:
        source = variable.encoding.get("source", "the field")
        raise DataError(f"{source} cannot be read ({error}); it may be damaged") from error
