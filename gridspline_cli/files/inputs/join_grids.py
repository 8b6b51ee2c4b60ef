"""Whether files lie on one grid, and names of their own for the variables that do not.

Files whose nodes fit together need not be one field. `require_same_places` compares the coordinates
that are not axes, such as 2-D latitudes, and `require_no_interleaving` tells tiles from two grids
over one area. Files of different variables may lie on different grids, as staggered ones do:
`with_own_grids` keeps those apart.
"""

from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.axes.coordinate import stored_rounding
from gridspline_cli.fields.cf.attributes import with_new_names
from gridspline_cli.fields.cf.coordinates import TURN, coordinate_kind, nearest_turn, sphere_kind
from gridspline_cli.fields.cf.models import PLACEHOLDER_DEGREES
from gridspline_cli.fields.cf.packing import Packing, as_degrees, coordinate_values
from gridspline_cli.fields.cf.units import convert, units_of
from gridspline_cli.fields.geolocation.grid_mapping import is_mapping
from gridspline_cli.files.formats.lazy_array import dataset_of
from gridspline_cli.files.inputs.join_axes import (
    GAP,
    SAME_NODE,
    JoinedAxis,
    JoinMember,
    Parts,
    is_named_as_time,
    members_of,
    node_union,
    storage_key,
)
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import chunk_shape, grown, in_order, regions, stored_values

# --- Coordinates that are not axes

#: Programs that compute one grid in float32 agree to this many degrees.
_SAME_DEGREES = 1e-4
#: On a fine grid that would be too much, and this fraction of a cell is allowed instead.
_SAME_IN_CELLS = 0.05
#: The nodes that are read from a file at once, and those that are unpacked at once if they differ.
_READ_NODES, _UNPACKED_NODES = 1 << 22, 1 << 18


def require_same_places(name: str, parts: Parts) -> None:
    """Refuse files that give other values of a coordinate, at any node."""
    if odd := _odd_file(name, parts):
        raise _on_different_grids(name, next(iter(parts)), odd)


def require_same_or_moved(name: str, parts: Parts) -> None:
    """As `require_same_places`, for a series that repeats its coordinates at each time.

    A nest that moves is one field along its own axes, and is refused only where true places are
    asked for. It is known there by its middle row, so any other difference is refused here.
    """
    if odd := _odd_file(name, parts):
        rows = {path: part[..., part.shape[-2] // 2, :] for path, part in _maps(parts).items()}
        if not _odd_file(name, rows):
            raise _on_different_grids(name, next(iter(parts)), odd)


def _on_different_grids(name: str, first: Path, other: Path) -> DataError:
    return DataError(
        f"{first} and {other} are on different grids: {name} differs; give each on its own, or "
        "put one on the other's grid with `gridspline resample --like`"
    )


def _odd_file(name: str, parts: Parts) -> Path | None:
    """A file whose coordinate is not the first file's. Nearly always the bytes are the same."""
    (_, first), *others = _maps(parts).items()
    if odd := [path for path, part in others if part.shape != first.shape]:
        return odd[0]
    if not others or not first.size:
        return None
    key, shape = storage_key(first), first.shape
    for region in regions(shape, grown(shape, chunk_shape(first), _READ_NODES)):
        is_all = tuple(span.stop - span.start for span in region) == shape
        expected = stored_values(first[region])
        for path, part in others:
            found = stored_values(part if is_all else part[region])
            if storage_key(part) == key and np.array_equal(_bits(found), _bits(expected)):
                continue
            a, b = (
                xr.Variable(v.dims, x, v.attrs, v.encoding)
                for v, x in ((first, expected), (part, found))
            )
            if not all(_agree(name, a[s], b[s]) for s in in_order(a.shape, _UNPACKED_NODES)):
                return path
    return None


def _maps(parts: Parts) -> Parts:
    """A coordinate's parts in one order of axes. Of one that is repeated in time, the first map."""
    least = min(parts.values(), key=lambda part: part.ndim)
    maps = {}
    for path, part in parts.items():
        if part.dims[-2:] != least.dims[-2:]:
            part = part.transpose(..., *least.dims, missing_dims="ignore")
        repeats = [d for d in part.dims[:-2] if d not in least.dims or is_named_as_time(str(d))]
        maps[path] = part.isel(dict.fromkeys(repeats, 0)) if repeats and part.size else part
    return maps


def _bits(values: Array) -> Array:
    """Floats as integers, so that a NaN equals itself."""
    return values.view(f"u{values.itemsize}") if values.dtype.char in "fd" else values


def _agree(name: str, first: xr.Variable, second: xr.Variable) -> bool:
    """Whether two copies of a coordinate differ only by rounding, wherever both have a value."""
    a, b = (np.where(np.isfinite(x), x, np.nan) for x in map(coordinate_values, (first, second)))
    is_angle = sphere_kind(name, first) is not None
    if is_angle:
        a, b = as_degrees(a, first), as_degrees(b, second)
        a, b = (np.where(np.isin(x, PLACEHOLDER_DEGREES), np.nan, x) for x in (a, b))
    elif (converted := convert(b, units_of(second), units_of(first))) is not None:
        b = converted
    offsets = b.astype(float) - a
    offsets = np.abs(nearest_turn(offsets, 0) if is_angle else offsets)
    step = _usual_step(a)
    slack = min(_SAME_DEGREES, _SAME_IN_CELLS * step) if is_angle else SAME_NODE * step
    return not (offsets > max(slack, _rounding(a, first) + _rounding(b, second))).any()


def _usual_step(values: Array) -> float:
    """The median change from node to node, along the axis where that is greatest."""
    steps = (np.abs(np.diff(values, axis=axis)) for axis in range(values.ndim))
    known = (x[np.isfinite(x)] for x in steps)
    return max((float(np.median(x)) for x in known if x.size), default=0.0)


def _rounding(values: Array, variable: xr.Variable) -> float:
    """How far a coordinate's values may be from those that were meant, by its type or packing."""
    known = values[np.abs(values) < 1e30]  # the rest are fill values that are not declared
    scale = Packing.of(variable).scale if variable.dtype.kind in "iu" else None
    return float(stored_rounding(known).max(initial=0) + abs(scale or 0) / 2)


# --- Tiles


def require_no_interleaving(name: str, parts: Parts, axes: list[JoinedAxis]) -> None:
    """Refuse parts of a variable where one has nodes inside another's cells, along these axes.

    Times and levels may be dealt out among files in any way, but two maps of one area that are
    shuffled column by column are no field.
    """
    for axis in axes:
        if axis.nodes is None or all(map(axis.is_whole, parts)):
            continue
        nodes = coordinate_values(axis.nodes).astype(float)
        is_angle = coordinate_kind(axis.name, axis.nodes) in ("lon", "rlon")
        tiles = {np.sort(nodes[axis.places[path]]).tobytes(): path for path in parts}
        everyone = _comparable(nodes, is_angle)
        for stored, path in tiles.items():
            if _has_nodes_in_cells(own := np.frombuffer(stored), everyone, is_angle):
                theirs = {p: _comparable(np.frombuffer(x), is_angle) for x, p in tiles.items()}
                other = next(p for p in theirs if _has_nodes_in_cells(own, theirs[p], is_angle))
                if other != path:
                    raise DataError(
                        f"{path} and {other} overlap along {axis.name} without sharing their "
                        f"nodes, so they are not tiles of {name}; give each on its own, or put "
                        "one on the other's grid with `gridspline resample --like`"
                    )


def _comparable(nodes: Floats, is_angle: bool) -> Floats:
    """Ascending nodes. Longitudes go twice round from 0, so that any cell finds those in it."""
    return np.sort(np.append(nodes % TURN, nodes % TURN + TURN) if is_angle else nodes)


def _has_nodes_in_cells(own: Floats, others: Floats, is_angle: bool) -> bool:
    """Whether any of the `_comparable` `others` lies between two of a tile's ascending nodes."""
    if len(own) < 2:
        return False
    widths, starts = np.diff(own), own[:-1] % TURN if is_angle else own[:-1]
    # A tile across the seam is stored in two runs, and other tiles belong between them.
    is_cell = widths <= GAP * np.median(widths)
    margins = np.maximum(SAME_NODE * widths, stored_rounding(own)[1:])
    first = np.searchsorted(others, starts + margins, "right")
    return bool((is_cell & (np.searchsorted(others, starts + widths - margins) > first)).any())


# --- Variables on grids of their own

_STANDARD_NAMES = {
    "lat": "latitude",
    "lon": "longitude",
    "rlat": "grid_latitude",
    "rlon": "grid_longitude",
}


def with_own_grids(members: list[JoinMember]) -> list[JoinMember]:
    """The files, with a number after the names of any horizontal grid that is not the first's.

    An ocean model writes u and v to two files, each with its own `nav_lat(y, x)`. The second's then
    becomes `nav_lat_2(y_2, x_2)`, as if one file held both grids. Files that have a variable in
    common are never parted: they must share or tile one grid.
    """
    groups = _groups_by_variables(members)
    if len(groups) < 2 or len({_projections(group[0]) for group in groups}) > 1:
        return members
    taken = {str(n) for member in members for n in (*member.dataset.variables, *member.data_dims)}
    datasets = {member.path: member.dataset for member in members}
    # For each earlier group, what its names have become.
    earlier: list[tuple[list[JoinMember], dict[str, str]]] = []
    for number, group in enumerate(groups, 1):
        names: dict[str, str] = {}
        for dim in group[0].horizontal_dims:
            rivals = [(g, new) for g, new in earlier if dim in g[0].horizontal_dims]
            same = next((new for g, new in rivals if _share_nodes(dim, g, group)), None)
            if rivals and (same is None or dim in same):
                held = {str(name) for g, _ in rivals for name in g[0].dataset.variables}
                along = [str(n) for n, v in group[0].dataset.variables.items() if dim in v.dims]
                for name in (dim, *(name for name in along if name in held)):
                    names[name] = (same or {}).get(name) or _numbered(name, number, taken)
        earlier.append((group, names))
        if names:
            datasets |= {member.path: _renamed(member.dataset, names) for member in group}
            dims = listing(names[dim] for dim in group[0].horizontal_dims if dim in names)
            note(f"{listing(group[0].field_names, 5)}: on another grid, here called {dims}")
    return members_of(datasets) if any(names for _, names in earlier) else members


def _groups_by_variables(members: list[JoinMember]) -> list[list[JoinMember]]:
    """The files that have data, in the most groups of which no two have a variable in common."""
    leaders: dict[str, str] = {}

    def leader(name: str) -> str:
        while leaders.setdefault(name, name) != name:
            name = leaders[name]
        return name

    for names in {tuple(member.field_names) for member in members}:
        for name in names:
            leaders[leader(name)] = leader(names[0])
    groups: dict[str, list[JoinMember]] = {}
    for member in members:
        if member.field_names:
            groups.setdefault(leader(member.field_names[0]), []).append(member)
    return list(groups.values())


def _projections(member: JoinMember) -> Hashable:
    """A file's grid mappings. Only one of each name is kept, so it must serve all the grids."""
    mappings = (v for v in member.dataset.variables.values() if is_mapping(v))
    return tuple(str({k: x for k, x in v.attrs.items() if k != "GeoTransform"}) for v in mappings)


def _share_nodes(dim: str, first: list[JoinMember], second: list[JoinMember]) -> bool:
    """Whether two groups of files, each of which may be tiles, have the same places along `dim`."""
    ours, theirs = (list(_nodes(dim, group)) for group in (first, second))
    if ours and theirs:
        if len({len(node_union(x)[0]) for x in (ours, theirs, ours + theirs)}) > 1:
            return False
        if not all(np.array_equal(x, ours[0]) for x in ours + theirs):
            return True  # tiles, whose other coordinates are compared where they overlap
    a, b = first[0], second[0]
    if a.dataset.sizes[dim] != b.dataset.sizes[dim]:
        return False
    return not any(
        _odd_file(name, {m.path: m.dataset.variables[name] for m in (a, b)})
        for name in a.place_names
        if name in b.place_names and dim in a.dataset.variables[name].dims
    )


def _nodes(dim: str, group: list[JoinMember]) -> Iterator[Array]:
    """The nodes of each distinct tile along an axis."""
    found = (
        m.dataset.variables[m.coordinate_names[dim]] for m in group if dim in m.coordinate_names
    )
    return map(coordinate_values, {v.values.tobytes(): v for v in found}.values())


def _numbered(name: str, number: int, taken: set[str]) -> str:
    while (name := f"{name}_{number}") in taken:
        pass
    return name


def _renamed(dataset: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """A dataset with other names for some variables and dimensions, in its links too."""
    variables = {}
    for old, variable in dataset.variables.items():
        new, variable = names.get(str(old), old), with_new_names(variable, names)
        kind = coordinate_kind(old, variable) or sphere_kind(old, variable)
        if new != old and kind in _STANDARD_NAMES and coordinate_kind(new, variable) != kind:
            variable.attrs["standard_name"] = _STANDARD_NAMES[kind]  # only its name had told
        variables[new] = variable
    result = dataset_of(variables, dataset.attrs)
    result.encoding = dataset.encoding
    return result.set_coords([names.get(str(name), name) for name in dataset.coords])
