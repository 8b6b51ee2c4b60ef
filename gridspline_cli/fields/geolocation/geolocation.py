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
from gridspline_cli.errors import CallError, DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.attributes import linked
from gridspline_cli.fields.cf.coordinates import TURN, bare_name, nearest_turn, sphere_kind
from gridspline_cli.fields.cf.models import STAGGERED_DIMS
from gridspline_cli.fields.cf.units import (
    DEGREES_EAST,
    DEGREES_NORTH,
    conversion_factor,
    measure_of,
    units_of,
)
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping, grid_mapping
from gridspline_cli.fields.geolocation.locator import LAT_LON, Locator
from gridspline_cli.fields.geolocation.stored import (
    MeshLocator,
    StoredPair,
    plane_pairs,
    sphere_pairs,
)
from gridspline_cli.fields.geolocation.vectors import is_along_grid
from gridspline_cli.notes import note

#: What ties a grid's nodes to true places.
Georeference = StoredPair | GridMapping

CF_ATTRIBUTES = {
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": DEGREES_NORTH},
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": DEGREES_EAST},
}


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
        self._locators: dict[Georeference, Locator | DataError] = {}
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

    @cached_property
    def extent_of_cells(self) -> list[tuple[float, float]]:
        """As a locator's `extent`, but out to the corners of the grid's outer cells."""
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
        return self.locator_of(georeference) if georeference else None

    def locator_of(self, georeference: Georeference) -> Locator:
        """The locator for one of `georeferences`. It is built once, and so is its failure."""
        if georeference not in self._locators:
            try:
                self._locators[georeference] = self._built(georeference)
            except DataError as error:
                self._locators[georeference] = error
        if isinstance(found := self._locators[georeference], DataError):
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
        named = set() if variable is None else set(linked(variable, ["coordinates"]))
        if pairs := [pair for pair in self._pairs if set(pair.dims) <= set(dims)]:
            return max(pairs, key=lambda p: (len(named & set(p.variables)), not _is_staggered(p)))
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
        return locator is not None and locator.on_sphere and not locator.is_aligned()

    def check_crs(self) -> None:
        """Refuse a ``--crs`` that cannot be read, or that the field has no axes for."""
        if self.grid.options.crs is None:
            return
        from gridspline_cli.fields.geolocation.projection import given_crs

        crs = given_crs(self.grid.options.crs)
        if self.names != list(LAT_LON) and (crs.is_projected or crs.is_derived):
            raise CallError(
                "--crs gives the projection of a grid's x and y, but the axes are "
                f"{self.grid.names.listing}; leave it out if they are true degrees, or rename them"
            )

    @cached_property
    def spacing(self) -> float:
        """The usual distance between the nodes of the main grid."""
        return self.main_locator.spacing()

    def _mappings(self, variables: list[xr.Variable]) -> Iterator[GridMapping]:
        found = (grid_mapping(self.grid.names, v, self.grid.options.crs) for v in variables)
        return filter(None, found)

    def _built(self, georeference: Georeference) -> Locator:
        if isinstance(georeference, StoredPair):
            pair, names = georeference, (self.names[0], self.names[1])
            nodes = pair.read(self.grid.dataset, self.grid.options.fills)
            try:
                return MeshLocator(self.grid, pair, nodes, names)
            except DataError:
                if not (mapping := self.mapping_beside(pair)):
                    raise
            note(f"{' and '.join(pair.variables)} are unusable: using the grid mapping instead")
            return self.locator_of(mapping)
        from gridspline_cli.fields.geolocation.projection import ProjectionLocator

        return ProjectionLocator(self.grid, georeference)


def _is_staggered(georeference: Georeference) -> bool:
    """Whether a grid's dimensions are named as those of cells' sides or corners."""
    return any(re.fullmatch(STAGGERED_DIMS, dim) for dim in georeference.dims)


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
