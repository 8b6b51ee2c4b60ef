"""A field from named arrays whose axes have no names, as in an NPZ file or a plain Zarr group."""

from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path

from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.notes import warn
from gridspline_cli.files.formats.lazy_array import axis_names

Shapes = Mapping[str, tuple[int, ...]]


def dims_from_shapes(shapes: Shapes, dims: Sequence[str], path: Path) -> dict[str, list[str]]:
    """The axes of each array. Those of the largest array come first in the result.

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
    return found


def apart_from_field(dims: Mapping[str, list[str]]) -> list[str]:
    """The arrays that share no axis with the field, given the result of `dims_from_shapes`."""
    field_dims = set(next(iter(dims.values())))
    return [name for name, own in dims.items() if field_dims.isdisjoint(own)]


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
