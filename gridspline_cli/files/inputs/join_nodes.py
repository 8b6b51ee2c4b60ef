"""One axis of joined files: the union of their nodes, and each file's place among them."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf import coded_dates
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values
from gridspline_cli.fields.notes import warn
from gridspline_cli.files.inputs.join_dates import text_dates
from gridspline_cli.files.inputs.join_members import JoinMember, Parts, storage_key
from gridspline_cli.files.inputs.join_units import time_conversions

#: The index on a joined axis of each of a file's nodes: a range whenever they are consecutive.
Place = range | Indices

#: Nodes of different files are the same if they differ by less than this share of a step.
_SAME_NODE = 1e-3
#: Or by a few roundings of float64, which is all that can be judged if no file has a step.
_ROUNDING = 1e-14
#: A step this many times the usual one lacks a file. Months differ by far less.
_GAP = 1.9


@dataclass(frozen=True, eq=False)
class JoinedAxis:
    """One dimension of the joined field."""

    #: The variable that holds its nodes, with its name; None if no variable of numbers does.
    name: str
    nodes: xr.Variable | None
    size: int
    places: dict[Path, Place]

    def is_whole(self, path: Path) -> bool:
        """Whether a file has all of the axis, in its order."""
        place = self.places[path]
        return isinstance(place, range) and len(place) == self.size


def joined_axis(dim: str, members: list[JoinMember]) -> JoinedAxis:
    """The axis `dim` of the files that have it."""
    name = next((m.coordinate_names[dim] for m in members if dim in m.coordinate_names), dim)
    # Dates in text place WRF's files. They remain text, which is joined like any other variable.
    dates = text_dates(dim, members)
    found = {member.path: member.dataset.variables.get(name) for member in members}
    parts = dates or {path: v for path, v in found.items() if v is not None and v.dims == (dim,)}
    nodes = _nodes_in_common_units(dim, parts)
    sizes = {member.dataset.sizes[dim] for member in members}
    if len(sizes) == 1 and all(x is nodes[0] or np.array_equal(x, nodes[0]) for x in nodes):
        size, first = sizes.pop(), None if dates else next(iter(parts.values()), None)
        return JoinedAxis(name, first, size, dict.fromkeys(found, range(size)))
    if lacking := [path for path in found if path not in parts]:
        raise DataError(
            f"the files differ along {dim}, and {listing(lacking, 3)} has no coordinates for it, "
            "so they cannot be combined"
        )
    union, indices = _union(nodes)
    places = {path: _place(own, dim, path) for path, own in zip(parts, indices, strict=True)}
    attrs = next(iter(parts.values())).attrs
    attrs = {key: value for key, value in attrs.items() if key not in (*STORAGE, "actual_range")}
    variable = xr.Variable(dim, union, attrs)
    if _has_gap(name, variable, indices):
        warn(f"the files leave a gap in {name}, across which values are interpolated")
    return JoinedAxis(name, None if dates else variable, len(union), places)


def _nodes_in_common_units(dim: str, parts: Parts) -> list[Array]:
    conversions = time_conversions(dim, parts) if parts else {}
    alike: dict[Hashable, Parts] = {}
    for path, part in parts.items():
        alike.setdefault(storage_key(part), {})[path] = part
    nodes: dict[Path, Array] = {}
    for group in alike.values():
        nodes |= zip(group, _unpacked_together(list(group.values())), strict=True)
    return [conversions[p].applied(nodes[p]) if p in conversions else nodes[p] for p in parts]


def _unpacked_together(parts: list[xr.Variable]) -> list[Array]:
    """The values of coordinates that are stored alike. To unpack each would slow a long series."""
    first, stored = parts[0], [part.values for part in parts]
    if all(x.tobytes() == stored[0].tobytes() for x in stored):
        return [coordinate_values(first)] * len(parts)
    together = xr.Variable(first.dims, np.concatenate(stored), first.attrs, first.encoding)
    return _split_like(coordinate_values(together), stored)


def _split_like(values: Array, arrays: list[Array]) -> list[Array]:
    return np.split(values, np.cumsum(list(map(len, arrays)))[:-1])


def _union(nodes: list[Array]) -> tuple[Array, list[Indices]]:
    """All the nodes, in the direction of the first file that has one, and where each file's are."""
    union, inverse = np.unique(np.concatenate(nodes), return_inverse=True)
    runs = [x for x in nodes if len(x) > 1]
    if union.dtype.kind == "f":  # other precisions or units round a node otherwise
        step = min((np.abs(np.diff(x.astype(float))).min() for x in runs), default=0)
        slack = np.maximum(_SAME_NODE * step, _ROUNDING * np.abs(union[1:]))
        is_new = np.append(True, ~(np.diff(union) <= slack))
        union, inverse = union[is_new], (np.cumsum(is_new) - 1)[inverse]
    if runs and runs[0][-1] < runs[0][0]:
        union, inverse = union[::-1], len(union) - 1 - inverse
    return union, _split_like(inverse, nodes)


def _place(indices: Indices, dim: str, path: Path) -> Place:
    if len(indices) < 2 or (np.diff(indices) == 1).all():
        start = int(indices[0]) if len(indices) else 0
        return range(start, start + len(indices))
    if len(np.unique(indices)) < len(indices):
        raise DataError(f"{path} has a node of {dim} twice, so it cannot be joined to others")
    return indices


def _has_gap(name: str, union: xr.Variable, indices: list[Indices]) -> bool:
    """Whether some step from one file to the next is about twice any step within a file."""
    if union.dtype.kind not in "iuf" or union.size <= 2:
        return False
    if decoded := coded_dates.decoded_dates(name, union):  # 20240131 to 20240201 is no gap
        union = decoded[0]
    steps = np.abs(np.diff(union.values.astype(float)))
    is_between = np.isin(np.arange(len(steps)), [own.max() for own in indices if len(own)])
    usual = steps.min() if is_between.all() else steps[~is_between].max()
    return bool((steps[is_between] > _GAP * usual).any())
