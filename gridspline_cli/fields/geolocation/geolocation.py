"""What true coordinates a dataset offers, and the locator of each of its variables.

*True* coordinates are latitude and longitude, or a plane's y and x, where they are not the grid's
own axes. A *georeference* says what ties the nodes to them: a stored pair of 2-D coordinates, or a
grid mapping. A *locator* is built from one, and finds where on the grid a true place lies.
"""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.overlaps.corners import outer_corners
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.attributes import linked, text_attribute
from gridspline_cli.fields.cf.coordinates import TURN, bare_name, nearest_turn, sphere_kind
from gridspline_cli.fields.cf.models import STAGGERED_DIMS
from gridspline_cli.fields.cf.units import (
    conversion_factor,
    measure_of,
    units_of,
)
from gridspline_cli.fields.cf.unstructured import holds_elements
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping, grid_mapping
from gridspline_cli.fields.geolocation.locator import CF_ATTRIBUTES, LAT_LON, Locator
from gridspline_cli.fields.geolocation.stored import (
    MeshLocator,
    StoredPair,
    cell_point,
    plane_pairs,
    sphere_pairs,
)
from gridspline_cli.fields.geolocation.vectors import is_along_grid
from gridspline_cli.notes import note, warn

#: What ties a grid's nodes to true places.
Georeference = StoredPair | GridMapping


class Geolocation:
    """The true coordinates of a field, where these are not simply two of its axes.

    Making one reads only names and attributes. Coordinates are read, and pyproj is imported, when
    a locator is first asked for. Each variable has its own, so that staggered grids work: that of
    ``--crs`` if it is given, or else of stored 2-D coordinates, or else of a declared projection.

    A dataset may store a plane's 2-D coordinates beside latitude and longitude. Those are offered
    instead if `words`, the coordinates that were asked for, name them and no latitude.
    """

    def __init__(self, grid: Grid, words: Collection[str] = ()) -> None:
        self.grid = grid
        lookup, variables = grid.names, grid.dataset.variables
        self._data = [variables[name] for name in lookup.data]
        self._told: set[str] = set()
        self._pairs = sphere_pairs(lookup) if grid.options.crs is None else []
        self._is_plane = False
        #: The true coordinates that can be asked for: (lat, lon), a plane's (y, x), or none.
        self.names = list(LAT_LON) if self.georeferences() else []
        planes = [pair for pair in plane_pairs(lookup) if set(pair.dims) <= set(lookup.dims)]
        asked = set(map(bare_name, words))
        is_asked = any(asked >= set(map(bare_name, pair.variables)) for pair in planes)
        if planes and (not self.names or (is_asked and not any(map(sphere_kind, asked)))):
            self._pairs, self._is_plane = planes, True
            self.names = list(planes[0].variables)
        if any(map(sphere_kind, asked)):
            self.refuse_tie_points()

    @property
    def stored_names(self) -> list[str]:
        """The variables that hold the true coordinates."""
        return [name for pair in self._pairs for name in pair.variables]

    def name_of(self, word: str) -> str | None:
        """Which of `names` a typed word or a column's header means, if any."""
        if not self.names:
            return None
        for pair in self._pairs:
            for stored, name in zip(pair.variables, self.names, strict=True):
                if bare_name(word) == bare_name(stored):
                    return name
        return None if self._is_plane else sphere_kind(bare_name(word))

    def coordinate(self, name: str) -> Coordinate:
        """One of `names` as an even axis over the true extent, about as fine as the grid."""
        locator = self.main_locator
        low, high = locator.extent[self.names.index(name)]
        is_angle = locator.on_sphere and name == "lon"
        period = TURN if is_angle and high - low >= TURN else None
        cells = max(round((high - low) / self.spacing), 1)
        size = cells if period else cells + 1
        axis = Axis.even(name, low, (high - low) / cells or self.spacing, size, period)
        return Coordinate(
            name,
            axis,
            range(size),
            kind=None if self._is_plane else "lon" if is_angle else "lat",
            units=self.attributes(name).get("units", ""),
            is_angle=is_angle,
        )

    @property
    def extent_of_cells(self) -> list[tuple[float, float]]:
        """As a locator's `extent`, but out to the corners of the grid's outer cells."""
        return self.grid.preparation.kept(("extent", self.main_locator), self._extent_of_cells)

    def _extent_of_cells(self) -> list[tuple[float, float]]:
        locator, extent = self.main_locator, []
        for name, ends, x in zip(
            self.names, locator.extent, outer_corners(locator.cells.polygons), strict=True
        ):
            if is_angle := locator.on_sphere and name == "lon":
                x = nearest_turn(x, sum(ends) / 2) if ends[1] - ends[0] < TURN else x[:0]
            low, high = (float(f([*ends, *x])) for f in (np.nanmin, np.nanmax))
            extent.append((low, min(high, low + TURN) if is_angle else high))
        return extent

    def attributes(self, name: str) -> dict[str, Any]:
        """The CF attributes of one of `names` in a result."""
        if not self._is_plane:
            return dict(CF_ATTRIBUTES[name])
        variable = self.grid.dataset.variables[name]
        attrs = {
            k: variable.attrs[k] for k in ("standard_name", "long_name") if k in variable.attrs
        }
        return attrs | ({"units": units} if (units := units_of(variable)) else {})

    def locator(
        self, dims: Collection[Hashable], variable: xr.Variable | None = None
    ) -> Locator | None:
        """The locator of a variable with these dimensions, or None if it has no true places.

        Variables that share their coordinates get the same object. Unusable coordinates raise a
        `DataError`.
        """
        georeference = self.georeference(dims, variable)
        if variable is not None:
            self.warn_of_rival_pairs(variable)
        return self.locator_of(georeference) if georeference else None

    def locator_of(self, georeference: Georeference) -> Locator:
        """The locator for one of `georeferences`. It is built once, and so is its failure."""

        def built() -> Locator | DataError:
            try:
                return self._built(georeference)
            except DataError as error:
                return error

        found = self.grid.preparation.kept((georeference, *self.names), built)
        if isinstance(found, DataError):
            raise found
        return found

    @cached_property
    def main_locator(self) -> Locator:
        """The first usable one of `georeferences`, which stands for the whole field."""
        errors = []
        for georeference in self.georeferences():
            try:
                return self.locator_of(georeference)
            except DataError as error:
                errors.append(error)
        raise errors[0] if errors else DataError("no variable lies on the true coordinates")

    def georeference(
        self, dims: Collection[Hashable], variable: xr.Variable | None = None
    ) -> Georeference | None:
        """What would give a variable with these dimensions its locator. Nothing is read."""
        if pairs := self._likeliest_pairs(dims, variable):
            return pairs[0]
        if self._is_plane:
            return None
        alike = [v for v in self._data if set(v.dims) <= set(dims)]
        return next(self._mappings(alike if variable is None else [variable]), None)

    def mapping_beside(self, pair: StoredPair) -> GridMapping | None:
        """The projection that is declared for the same axes as stored latitudes and longitudes."""
        if not pair.on_sphere or any(map(self.grid.is_indexed, pair.dims)):
            return None
        alike = (m for m in self._mappings(self._data) if set(m.dims) == set(pair.dims))
        mapping = next(alike, None)
        # A curvilinear grid may declare its datum, though its axes are only indices.
        has_units = mapping and all(measure_of(self.grid.coordinate(d).units) for d in pair.dims)
        return mapping if has_units else None

    def georeferences(self) -> list[Georeference]:
        """Those of the data: unstaggered ones first, and then those of the most variables."""
        found = (self.georeference(v.dims, v) for v in self._data)
        counts = Counter(filter(None, found))
        return sorted(counts, key=lambda g: (_is_staggered(g), -counts[g]))

    def is_grid_relative(self, name: str) -> bool:
        """Whether a variable is known to be a component along axes that are not east and north."""
        variable = self.grid.dataset.variables[name]
        if not self.names or not is_along_grid(name, variable):
            return False
        try:
            locator = self.locator(variable.dims, variable)
        except DataError:
            return True
        return locator is not None and locator.on_sphere and not locator.is_aligned

    def check_crs(self) -> None:
        """Refuse a ``--crs`` that cannot be read, or that the field has no axes for."""
        if self.grid.options.crs is None:
            return
        from gridspline_cli.fields.geolocation.crs import given_crs, horizontal

        crs = horizontal(given_crs(self.grid.options.crs))
        if self.names != list(LAT_LON) and (crs.is_projected or crs.is_derived):
            raise CallError(
                "--crs gives the projection of a grid's x and y, but the axes are "
                f"{self.grid.names.listing}; leave it out if they are true degrees, or rename them"
            )

    def refuse_tie_points(self) -> None:
        """Refuse true places on a field whose coordinates are stored only at some of its nodes."""
        is_tied = any("coordinate_interpolation" in variable.attrs for variable in self._data)
        if is_tied and not self.names and not self.grid.names.has_true_axes:
            raise DataError(
                "the field's coordinates are stored only at tie points (coordinate_interpolation), "
                "so true places cannot be looked up; expand them with cf-python or cfdm"
            )

    def warn_of_rival_pairs(self, variable: xr.Variable) -> None:
        """Say which coordinates a variable is given, if nothing tells which of several it has."""
        pairs, name = self._likeliest_pairs(variable.dims, variable), self._name(variable)
        if len(pairs) < 2 or name in self.stored_names:
            return
        (first, *others), dataset = pairs, self.grid.dataset
        if first.point == cell_point(name, variable):
            return
        rivals = [p for p in others if p.dims == first.dims and p.differs_from(first, dataset)]
        if rivals:
            self._warn_once(
                f"nothing says which coordinates some variables lie on: "
                f"{' and '.join(first.variables)} are taken, and not "
                f"{listing(' and '.join(pair.variables) for pair in rivals)}; a variable's "
                "`coordinates` attribute decides, if it names just one pair"
            )

    def warn_of_nominal_axes(self) -> None:
        """Warn if the axes of latitude and longitude are not the true ones, which are lacking."""
        lookup, variables = self.grid.names, self.grid.dataset.variables
        if self.names or lookup.auxiliary_latlon:
            return
        axes = [lookup.name_of(dim) for dim, kind in lookup.kinds.items() if kind in LAT_LON]
        named = [name for variable in self._data for name in linked(variable, ["coordinates"])]
        if axes and (
            any(re.fullmatch(_TRUE_BESIDE_NOMINAL, name) for name in named)
            or any(_is_nominal(name, variables[name]) for name in axes)
        ):
            self._warn_once(
                f"{listing(axes)} are only nominal, but are taken as true: places are wrong "
                "wherever the grid bends, as a tripolar one does in the Arctic. Give the file with "
                "its 2-D coordinates as another FIELD"
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message)

    def _name(self, variable: xr.Variable) -> str:
        """A variable's name; "" if it is not one of the dataset's own."""
        return self._variable_names.get(id(variable), "")

    @cached_property
    def _variable_names(self) -> dict[int, str]:
        return {id(variable): str(name) for name, variable in self.grid.dataset.variables.items()}

    def _likeliest_pairs(
        self, dims: Collection[Hashable], variable: xr.Variable | None
    ) -> list[StoredPair]:
        """The stored pairs that a variable names, or else all on its dimensions, the best first.

        That is one at the variable's own point of the cell, and failing that at the centre.
        """
        pairs = [pair for pair in self._pairs if set(pair.dims) <= set(dims)]
        if len(pairs) < 2:
            return pairs
        named = set() if variable is None else set(linked(variable, ["coordinates"]))
        point = None if variable is None else cell_point(self._name(variable), variable)
        most = max(len(named & set(pair.variables)) for pair in pairs)
        pairs = [pair for pair in pairs if len(named & set(pair.variables)) == most]
        return sorted(pairs, key=lambda pair: (pair.point != point, _is_staggered(pair)))

    @property
    def spacing(self) -> float:
        """The usual distance between the nodes of the main grid."""
        return self.main_locator.spacing

    def _mappings(self, variables: list[xr.Variable]) -> Iterator[GridMapping]:
        found = (grid_mapping(self.grid.names, v, self.grid.options.crs) for v in variables)
        return filter(None, found)

    def _built(self, georeference: Georeference) -> Locator:
        if isinstance(georeference, StoredPair):
            pair, names = georeference, (self.names[0], self.names[1])
            nodes = pair.read(self.grid.dataset, self.grid.options.fills)
            if holds_elements(*nodes, pair.on_sphere):
                raise DataError(
                    f"the grid is unstructured: each line of {' and '.join(pair.variables)} holds "
                    "the nodes of one square element, as in a spectral-element model; remap it "
                    "with CDO (cdo remapdis) or UXarray"
                )
            try:
                return MeshLocator(self.grid, pair, nodes, names)
            except DataError:
                if not (mapping := self.mapping_beside(pair)):
                    raise
            note(f"{' and '.join(pair.variables)} are unusable: using the grid mapping instead")
            return self.locator_of(mapping)
        from gridspline_cli.fields.geolocation.projection import ProjectionLocator

        locator = ProjectionLocator(self.grid, georeference)
        for doubt in locator.projection.declaration.doubts:
            self._warn_once(doubt)
        return locator


def _is_staggered(georeference: Georeference) -> bool:
    """Whether a grid's dimensions or coordinates are named as those of cells' sides or corners."""
    if isinstance(georeference, StoredPair) and georeference.point != "t":
        return True
    return any(re.fullmatch(STAGGERED_DIMS, dim) for dim in georeference.dims)


#: MOM's true coordinates, which its variables name even if they are kept in another file.
_TRUE_BESIDE_NOMINAL = r"geol(at|on)(_[tcuv])?"


def _is_nominal(name: str, axis: xr.Variable) -> bool:
    """Whether an axis in degrees says that it is nominal, or only counts a cube's face as FV3's."""
    if re.fullmatch("grid_[xy]t?", name) and axis.size > 1:
        return bool(np.array_equal(axis.values, np.arange(1, axis.size + 1)))
    return bool(re.search("nominal|pseudo", text_attribute(axis, "long_name"), re.IGNORECASE))


# --- Whether two grids lie in one projection

#: Two projections are one if they put every node within this many degrees, about 1 cm.
_SAME_PLACE = 1e-7


def is_same_projection(
    ours: Geolocation, own: GridMapping, theirs: Geolocation, other: GridMapping
) -> bool:
    """Whether the other grid's nodes would lie at the same true places under our projection.

    This is judged by effect, as one projection can be declared in many ways, and two different
    ones can agree in every attribute that both declare.
    """
    axes = [theirs.grid.coordinate(dim) for dim in other.dims]
    factors = [
        conversion_factor(c.units, ours.grid.coordinate(dim).units)
        for c, dim in zip(axes, own.dims, strict=True)
    ]
    if factors == [1, 1] and own.is_declared_as(other):
        return True
    if None in factors:
        return False
    lines = [np.linspace(c.axis.start, c.axis.stop, 5) for c in axes]
    nodes = np.reshape(np.meshgrid(*lines), (2, -1))
    try:
        first = theirs.locator_of(other).at_places(dict(zip(other.dims, nodes, strict=True)), {}, 1)
        nodes = nodes * np.array(factors)[:, None]
        second = ours.locator_of(own).at_places(dict(zip(own.dims, nodes, strict=True)), {}, 1)
    except DataError:
        return False  # stored coordinates may yet serve; if not, this error is met again
    (lat, lon), (other_lat, other_lon) = first.true, second.true
    east = nearest_turn(other_lon - lon, 0) * np.cos(np.radians(lat))
    agree = np.hypot(other_lat - lat, east) < _SAME_PLACE
    return bool(agree.any() and (agree | (np.isnan(lat) & np.isnan(other_lat))).all())
