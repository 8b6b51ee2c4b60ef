"""Whether two fields lie on one grid, and so may share what was prepared for it.

A `GridLayout` is a copy of all that says where a field's nodes are. It answers two questions.
Fields share a `Preparation` only if their layouts are *identical*, so that sharing never
changes a result. A `Regridder` accepts a field unless they have a *difference*, which forgives the
rounding and the attributes in which two files of one model may vary.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from threading import Lock
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Mask
from gridspline_cli.engine.axis import MOST_STRAY
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.coordinates import coordinate_kind, nearest_turn
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values
from gridspline_cli.fields.cf.units import same_units, units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.own_datum import OwnDatum
from gridspline_cli.fields.geolocation.stored import StoredPair, plane_pairs
from gridspline_cli.fields.preparation import Preparation
from gridspline_cli.planning.blocks import stored_values

#: Copies of a coordinate agree to this fraction of its largest value: a few roundings of float32.
_ROUNDING = 3e-7
#: Only fill values, such as NetCDF's 9.97e36, are this large.
_FILL = np.float64(1e19)
#: What xarray moves from a variable's attributes to its encoding, when it decodes the values.
_DECODING = (*STORAGE, "dtype", "units", "bounds")
#: About what is prepared for each byte of a layout.
_PREPARED_BYTES = 10


class GridLayout:
    """A field's horizontal axes and any others in `also`, with their coordinates and projection."""

    def __init__(self, grid: Grid, also: Collection[str] = ()) -> None:
        names, dataset, geolocation = grid.names, grid.dataset, Geolocation(grid)
        found = [*geolocation.georeferences(), *plane_pairs(names), OwnDatum(geolocation).mapping]
        self.pairs = [pair for pair in dict.fromkeys(found) if isinstance(pair, StoredPair)]
        self.mappings = [mapping for mapping in found if isinstance(mapping, GridMapping)]
        self.horizontal = [*names.horizontal, *(dim for one in found if one for dim in one.dims)]
        self.sizes = {d: dataset.sizes[d] for d in (*self.horizontal, *also) if d in dataset.dims}
        #: The name of each axis' coordinate variable, if it has one.
        self.axes = {d: names.name_of(d) for d in self.sizes if d in names.coordinate_names}
        self.variables = {name: dataset.variables[name] for name in self.axes.values()}
        #: Whether the true coordinates are the same at every time. If not, nothing is shared.
        self.is_fixed = True
        for pair in self.pairs:
            try:
                self.variables |= {name: pair.layer(dataset, name) for name in pair.variables}
            except DataError:
                self.is_fixed = False
        if grid.options.has_cells:
            for name in filter(None, [bounds_of(dataset, name) for name in self.variables]):
                self.variables[name] = dataset.variables[name]
        self.variables = {name: _loaded(variable) for name, variable in self.variables.items()}
        scans = {v.attrs.get("GRIB_jScansPositively") for v in dataset.variables.values()}
        self._marks = scans, grid.has_area_pixels

    def including(self, grid: Grid, dims: Collection[str]) -> "GridLayout":
        """This layout of a grid, or a new one if it lacks some of these axes."""
        return self if self.sizes.keys() >= set(dims) else GridLayout(grid, dims)

    def detach(self) -> None:
        """Copy what until now may be the field's own, so that it can be kept."""
        self.variables = {name: v.copy(deep=True) for name, v in self.variables.items()}
        self.mappings = deepcopy(self.mappings)

    @property
    def nbytes(self) -> int:
        """The memory that the values take."""
        return sum(variable.nbytes for variable in self.variables.values())

    def is_identical(self, other: "GridLayout") -> bool:
        """Whether nothing that could change a result tells two grids apart."""
        ours, theirs = (
            (d.sizes, d.axes, d.pairs, d.mappings, [*d.variables], d._marks) for d in (self, other)
        )
        return (
            self.is_fixed
            and other.is_fixed
            and ours == theirs
            and all(map(_is_declared_alike, self.mappings, other.mappings))
            and all(map(_is_copy, self.variables.values(), other.variables.values()))
        )

    def difference(self, other: "GridLayout") -> str | None:
        """In words, why another grid is not this one, or else None. Either may lack some parts."""
        return next(self._differences(other), None)

    def _differences(self, other: "GridLayout") -> Iterator[str]:
        shared = [dim for dim in other.sizes if dim in self.sizes]
        ours, theirs = set(self.horizontal), set(other.horizontal)
        if not (ours <= theirs or theirs <= ours) or (self.sizes and not shared):
            yield f"the grid's axes are {listing(other.sizes)}, and not {listing(self.sizes)}"
        for dim in shared:
            if other.sizes[dim] != self.sizes[dim]:
                yield f"{dim} has {other.sizes[dim]:,} nodes, and not {self.sizes[dim]:,}"
        if bool(self.pairs) != bool(other.pairs) and not (self.mappings and other.mappings):
            names = listing((self.pairs or other.pairs)[0].variables)
            yield f"only one of the two has the 2-D coordinates {names}"
        for dim in shared:
            if dim in self.axes and dim in other.axes:
                yield from self._differences_of(other, other.axes[dim], self.axes[dim])
            elif (dim in self.axes or dim in other.axes) and not (self.pairs and other.pairs):
                yield f"only one of the two has coordinates for {dim}"
        for pair in other.pairs if self.is_fixed and other.is_fixed else ():
            rivals = (p for p in self.pairs if (p.dims, p.on_sphere) == (pair.dims, pair.on_sphere))
            found = [
                [
                    text
                    for names in zip(pair.variables, rival.variables, strict=True)
                    for text in self._differences_of(other, *names)
                ]
                for rival in rivals
            ]
            if found and all(found):
                yield found[0][0]
        if self.mappings and other.mappings:
            yield from _differences_of_systems(other.mappings[0], self.mappings[0])

    def _differences_of(self, other: "GridLayout", name: str, own_name: str) -> Iterator[str]:
        """How one of the other grid's coordinates differs from one of ours."""
        given, known = other.variables[name], self.variables[own_name]
        if set(given.dims) != set(known.dims):
            yield f"{name} lies on {listing(given.dims)}, and not on {listing(known.dims)}"
        elif not same_units(units_of(given), units_of(known)):
            yield f"{name} is in {units_of(given)}, and not in {units_of(known)}"
        else:
            a, b = coordinate_values(given.transpose(*known.dims)), coordinate_values(known)
            wraps = b.ndim > 1 and coordinate_kind(own_name, known) == "lon"
            if (differs := _are_apart(a, b, wraps)).any():
                at = np.unravel_index(differs.argmax(), differs.shape)
                yield f"{name}[{', '.join(map(str, at))}] is {a[at]}, and not {b[at]}"


class Preparations:
    """The preparations for the grids that were met last, as many as fit in `memory` or else one."""

    def __init__(self, memory: int, variables: Collection[str] = ()) -> None:
        self._memory, self._variables = memory, variables
        self._known: list[tuple[GridLayout, Preparation]] = []
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Preparations, (self._memory, self._variables)

    def find(self, layout: GridLayout) -> Preparation | None:
        """The preparation of an identical grid, if there is one."""
        return next((p for known, p in self._known if known.is_identical(layout)), None)

    def add(self, layout: GridLayout) -> Preparation:
        """A new preparation for a grid, which may displace the oldest."""
        layout.detach()
        with self._lock:
            known = [(layout, Preparation(True, self._variables)), *self._known[:3]]
            while known[1:] and sum(d.nbytes for d, _ in known) * _PREPARED_BYTES > self._memory:
                known.pop()
            self._known = known
        return known[0][1]


def _loaded(variable: xr.Variable) -> xr.Variable:
    encoding = {key: variable.encoding[key] for key in _DECODING if key in variable.encoding}
    return xr.Variable(variable.dims, stored_values(variable), variable.attrs, encoding)


def _is_copy(a: xr.Variable, b: xr.Variable) -> bool:
    is_alike = (a.dims, a.shape, a.dtype) == (b.dims, b.shape, b.dtype)
    if not (is_alike and _are_equal(a.attrs, b.attrs) and _are_equal(a.encoding, b.encoding)):
        return False
    return np.array_equal(_bits(a.values), _bits(b.values))


def _bits(values: Array) -> Array:
    """Floats as integers, among which NaN equals itself."""
    return values.view(f"u{values.itemsize}") if values.dtype.kind == "f" else values


def _are_equal(a: Mapping[Any, Any], b: Mapping[Any, Any]) -> bool:
    return a.keys() == b.keys() and all(
        np.array_equal(_bits(np.asarray(a[key])), _bits(np.asarray(b[key]))) for key in a
    )


def _is_declared_alike(a: GridMapping, b: GridMapping) -> bool:
    # A projection that is declared among the global attributes stands beside a file's own history.
    return _are_equal(a.attrs, b.attrs) if a.name else a.texts == b.texts


def _are_apart(a: Array, b: Array, wraps: bool) -> Mask:
    """Which nodes of two coordinates differ by more than rounding.

    A node that either lacks is not judged, since models leave out those of land as they please.
    """
    if a.dtype.kind not in "iuf" or b.dtype.kind not in "iuf":
        return np.asarray(a.astype(object) != b.astype(object))
    a, b = (np.where(np.abs(x) < _FILL, x, np.nan).astype(float) for x in (a, b))
    steps = (np.abs(np.diff(b, axis=axis)) for axis in range(b.ndim))
    step = max((np.median(x[x > 0]) for x in steps if (x > 0).any()), default=np.inf)
    allowed = min(_ROUNDING * np.fmax.reduce(np.abs(b), None, initial=0), MOST_STRAY * step)
    return np.asarray(np.abs(nearest_turn(a - b, 0) if wraps else a - b) > allowed)


def _differences_of_systems(given: GridMapping, known: GridMapping) -> Iterator[str]:
    if _is_declared_alike(given, known):
        return
    from gridspline_cli.fields.geolocation.crs import declarations

    with suppress(DataError):  # a mapping that cannot be read is refused where it is needed
        a, b = (next(declarations(mapping, 1.0)).crs for mapping in (given, known))
        if not a.equals(b, ignore_axis_order=True):
            keys = [
                k for k in known.attrs if not np.array_equal(given.attrs.get(k, ()), known.attrs[k])
            ]
            yield f"the projection differs in {listing(keys or given.attrs)}"
