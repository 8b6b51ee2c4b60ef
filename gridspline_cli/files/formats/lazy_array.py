"""Arrays that are read a slice at a time, through xarray's interface for backends."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.execution.tiling import Region


class LazyArray(BackendArray):
    """Subclasses give `shape`, `dtype` and `read`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, region: Region) -> Array:
        """The values in slices that have a start and a stop, no step, and some length."""
        raise NotImplementedError

    def variable(self, dims: Sequence[Any], attrs: Any = None, encoding: Any = None) -> xr.Variable:
        """This array as a variable that stays unread."""
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs, encoding)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._basic)

    def _basic(self, key: tuple[Any, ...]) -> Array:
        picks = [range(size)[k] for k, size in zip(key, self.shape, strict=True)]
        runs = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        if all(runs):
            values = self.read(tuple(slice(run[0], run[-1] + 1) for run in runs))
            steps: tuple[Any, ...] = (*(slice(None, None, run.step) for run in runs), ...)
            values = values[steps]
        else:
            values = np.empty(list(map(len, runs)), self.dtype)
        return values[(*(0 if isinstance(pick, int) else slice(None) for pick in picks), ...)]


def axis_names(given: Sequence[str], rank: int, where: object) -> list[str]:
    """The names of a plain array's axes."""
    if given and (len(given) != rank or len(set(given)) != rank):
        raise CallError(f"--dims is {listing(given)}, but {where} needs {rank} different names")
    return list(given) or [f"dim_{axis}" for axis in range(rank)]


UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}
