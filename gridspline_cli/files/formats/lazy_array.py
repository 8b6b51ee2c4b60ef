"""What the readers of fields share: unread arrays, and names for axes that have none.

A reader subclasses `LazyArray` for its variables, and gathers them with `dataset_of`. NPY, NPZ and
plain Zarr name no axes, so `axis_names` and `dims_from_shapes` take names from ``--dims`` and from
the arrays' shapes.
"""

from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.notes import warn
from gridspline_cli.planning.blocks import Region


class LazyArray(BackendArray):
    """An array that stays in its file until a part of it is asked for.

    A subclass sets `shape` and `dtype` and defines `read`, which need only handle plain regions:
    steps, single indices and empty slices are dealt with here, and index arrays by xarray. It must
    be fit to pickle, and to be read from several threads at once, since Dask does both.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, region: Region) -> Array:
        """The values in a region, whose slices each have a start, a larger stop and no step."""
        raise NotImplementedError

    def variable(self, dims: Sequence[Any], attrs: Any = None, encoding: Any = None) -> xr.Variable:
        """This array as an xarray Variable, which can be sliced without reading anything."""
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs, encoding)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._basic)

    def _basic(self, key: tuple[Any, ...]) -> Array:
        """Index by integers and ascending slices: read the region around them, and pick from it."""
        picks = [range(size)[k] for k, size in zip(key, self.shape, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        if all(spans):
            values = self.read(tuple(slice(span[0], span[-1] + 1) for span in spans))
            steps: tuple[Any, ...] = (*(slice(None, None, span.step) for span in spans), ...)
            values = values[steps]
        else:
            values = np.empty(list(map(len, spans)), self.dtype)
        return values[(*(0 if isinstance(pick, int) else slice(None) for pick in picks), ...)]


def dataset_of(variables: Mapping[Any, xr.Variable], attrs: Mapping[Any, Any]) -> xr.Dataset:
    """A Dataset of data variables and then coordinate variables, with no index and nothing read."""
    axes = {name: variable for name, variable in variables.items() if variable.dims == (name,)}
    others = {name: variable for name, variable in variables.items() if name not in axes}
    # Five times as fast as Dataset's constructor, which aligns and merges.
    dataset = xr.Coordinates(others | axes, indexes={}).to_dataset().reset_coords(list(others))
    dataset.attrs = dict(attrs)
    return dataset


# --- Names for the axes of plain arrays

Shapes = Mapping[str, tuple[int, ...]]


def axis_names(given: Sequence[str], rank: int, where: object) -> list[str]:
    """The names of a plain array's axes: those `given` by --dims, or dim_0, dim_1 and so on."""
    if given and (len(given) != rank or len(set(given)) != rank):
        raise CallError(f"--dims is {listing(given)}, but {where} needs {rank} different names")
    return list(given) or [f"dim_{axis}" for axis in range(rank)]


def dims_from_shapes(
    shapes: Shapes, dims: Sequence[str], path: Path
) -> tuple[dict[str, list[str]], list[str]]:
    """The axes of each array, and the names of the arrays that share no axis with the field.

    The largest array is the field, and `dims` names its axes. A 1-D array that is named as an axis
    holds its nodes. Another array shares the field's first or last axes if only one of these fits
    its shape, and otherwise has axes of its own.
    """
    largest = max(shapes, key=lambda name: (len(shapes[name]), prod(shapes[name])))
    field_shape = shapes[largest]
    names = axis_names(dims or _fitting_vectors(shapes, field_shape, path), len(field_shape), path)
    found = {largest: names}
    for name, shape in shapes.items():
        rank = len(shape)
        fits_first, fits_last = shape == field_shape[:rank], shape == field_shape[-rank:]
        if name in names:
            if shape != (size := field_shape[names.index(name)],):
                raise DataError(
                    f"{name} in {path} has shape {shape}, but its axis has {size} nodes"
                )
            found[name] = [name]
        elif shape == field_shape:
            found[name] = names
        elif rank > 1 and fits_first != fits_last:
            found[name] = names[:rank] if fits_first else names[-rank:]
        else:
            found[name] = [f"{name}_{axis}" for axis in range(rank)]
    return found, [name for name, own in found.items() if set(names).isdisjoint(own)]


def _fitting_vectors(shapes: Shapes, field_shape: tuple[int, ...], path: Path) -> list[str]:
    """The 1-D array that holds the nodes of each axis, if their lengths leave no doubt."""
    if len(field_shape) < 2:
        return []
    fitting = [[name for name in shapes if shapes[name] == (size,)] for size in field_shape]
    if all(len(names) == 1 for names in fitting) and len(set(field_shape)) == len(field_shape):
        return [names[0] for names in fitting]
    if maybe := [name for name in shapes if any(name in names for names in fitting)]:
        warn(f"{path}: if {listing(maybe)} hold nodes, give --dims with their order")
    return []
