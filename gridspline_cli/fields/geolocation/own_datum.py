"""The datum of a field's latitudes and longitudes, and the way to it from another system.

pyproj is imported only if a field declares a system.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.packing import degrees_of
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping, declared_mapping
from gridspline_cli.fields.geolocation.locator import LAT_LON
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.notes import note, warn

if TYPE_CHECKING:
    from pyproj import CRS

#: Takes (lat, lon) to another datum.
Shift = Callable[[Floats, Floats], tuple[Floats, Floats]]
#: A shift of fewer metres is only rounding.
_NO_SHIFT = 1e-3
_LIKE_REMEDY = "--to-crs EPSG:4326 shifts them, and so does --like if its grid declares a system"
#: About this many nodes stand for a curvilinear grid, when a shift is measured.
_SAMPLED_PLACES = 100


class OwnDatum:
    """What a field declares of the datum on which its true coordinates lie."""

    def __init__(self, geolocation: Geolocation) -> None:
        self._geolocation, self._grid = geolocation, geolocation.grid
        is_placed = tuple(geolocation.names) == LAT_LON
        self._main = geolocation.georeferences()[0] if is_placed else None

    @cached_property
    def mapping(self) -> GridMapping | None:
        """What declares the field's system, even if its axes are latitude and longitude."""
        if isinstance(self._main, GridMapping):
            return self._main
        lookup = self._grid.names
        if not self._main and not lookup.has_true_axes:
            return None
        dims = self._main.dims if self._main else lookup.true_dims
        data = (self._grid.dataset.variables[name] for name in lookup.data)
        on_grid = (variable for variable in data if set(dims) <= set(variable.dims))
        found = (declared_mapping(lookup, v, dims, self._grid.options.crs) for v in on_grid)
        return next(filter(None, found), None)

    @property
    def datum(self) -> "CRS | None":
        """The datum, as `datums.py` has it; None if the field has none."""
        return self._grid.preparation.kept(("datum", self._main), self._declared_datum)

    def _declared_datum(self) -> "CRS | None":
        if (mapping := self.mapping) is None:
            return None
        from gridspline_cli.fields.geolocation.crs import declarations, horizontal, prime_meridian
        from gridspline_cli.fields.geolocation.datums import WGS84, datum_of

        try:
            unit = conversion_factor(self._grid.coordinate(mapping.dims[1]).units, "m")
            declared = list(declarations(mapping, unit or 1.0))
        except DataError:
            return None  # where the mapping is needed, its locator refuses it
        crs = horizontal(declared[0].crs)
        if not self._main and (crs.is_projected or crs.is_derived):
            return None  # tools that remap a field often leave its old mapping behind
        if not self._main and (meridian := prime_meridian(crs)):
            warn(
                f"the grid mapping counts longitudes from {meridian:g} degrees east, but the "
                "field's are taken to count from Greenwich; --coord can replace them"
            )
        datum = datum_of(declared)
        return WGS84 if datum and self._is_stored_on_wgs84(datum) else datum

    @cached_property
    def places(self) -> tuple[Floats, Floats]:
        """The (lat, lon) of a few places on the grid. The field must have a `mapping`."""
        if isinstance(self._main, StoredPair):
            lat, lon = self._main.read(self._grid.dataset, [])
            step = max(lat.size // _SAMPLED_PLACES, 1)
            return lat.flat[::step].astype(np.float64), lon.flat[::step].astype(np.float64)
        if self._main:
            return self._geolocation.main_locator.sampled_places()
        assert self.mapping
        lookup = self._grid.names
        axes = (lookup.dataset.variables.get(lookup.name_of(dim)) for dim in self.mapping.dims)
        nodes = [np.zeros(1) if axis is None else degrees_of(axis) for axis in axes]
        lat, lon = np.meshgrid(*(x[:: max(len(x) // 4, 1)].astype(np.float64) for x in nodes))
        return lat.ravel(), lon.ravel()

    def shift_from(self, datum: "CRS | None") -> Shift | None:
        """What takes places on another datum to the field's; None if that moves none of them."""
        if datum is None or self.datum is None:
            return None
        from gridspline_cli.fields.geolocation.datums import datum_shift

        shift = datum_shift(datum, self.datum)
        return shift if shift and shift.metres(*self.places) > _NO_SHIFT else None

    def shift_to(self, datum: "CRS | None") -> Shift | None:
        """What takes the field's places to another datum. With none of its own, it is on WGS 84."""
        from gridspline_cli.fields.geolocation.datums import WGS84, datum_shift

        return datum_shift(self.datum or WGS84, datum)

    def shift_from_system(self, datum: "CRS | None", what: str) -> Shift | None:
        """As `shift_from`, for places in a system that was given outright, called `what`."""
        from gridspline_cli.fields.geolocation.datums import WGS84, datum_shift

        if self.datum is not None:
            return self.shift_from(datum)
        # A model's latitudes are matched with those of GPS, and not with an old survey's.
        if shift := datum_shift(datum, WGS84):
            note(f"the field declares no datum, so {what} are taken to it as to WGS 84")
        return shift

    def shift_from_grid(self, other: "OwnDatum") -> Shift | None:
        """As `shift_from`, for another grid's places. It tells if only one grid has a datum."""
        if self.datum is None and (far := other.far_from_wgs84()):
            note(
                f"the grid of --like is on {far}; the field declares no datum, and is taken to "
                "be on the same. If it is on WGS 84, --crs says so"
            )
        elif other.datum is None:
            self.warn_of_plain_places()
        return self.shift_from(other.datum)

    def mapping_of_degrees(self) -> xr.Variable | None:
        """What declares the field's latitudes and longitudes as axes, if it declares a system."""
        if self.mapping is None:
            return None
        from gridspline_cli.fields.geolocation.crs import mapping_of
        from gridspline_cli.fields.geolocation.datums import WGS84, from_greenwich

        return mapping_of(from_greenwich(self.datum or WGS84))

    def warn_of_plain_places(self, remedy: str = _LIKE_REMEDY) -> None:
        """Warn if latitudes and longitudes in no declared system may be meant as WGS 84's."""
        if far := self.far_from_wgs84():
            warn(f"latitudes and longitudes are taken on the field's own datum, {far}; {remedy}")

    def far_from_wgs84(self) -> str | None:
        """The datum's name and its distance from WGS 84, for a message, if that is far."""
        return self._grid.preparation.kept(("far", self._main), self._far_from_wgs84)

    def _far_from_wgs84(self) -> str | None:
        if self.datum is None:
            return None
        from gridspline_cli.fields.geolocation import datums

        if datums.is_wgs84(self.datum):
            return None
        metres = datums.metres_from_wgs84(self.datum, *self.places)
        name = datums.datum_name(self.datum)
        return f"{name}, which is {metres:.0f} m from WGS 84" if metres > datums.FAR else None

    def _is_stored_on_wgs84(self, datum: "CRS") -> bool:
        """Whether stored latitudes are WGS 84's, beside a projection on another datum.

        CF wants them on the mapping's, but many files have them as GDAL gave them.
        """
        from gridspline_cli.fields.geolocation.datums import (
            WGS84,
            DatumShift,
            is_wgs84,
            metres_apart,
        )
        from gridspline_cli.fields.geolocation.projection import ProjectionLocator

        pair = self._main
        if not isinstance(pair, StoredPair) or is_wgs84(datum):
            return False
        if not (mapping := self._geolocation.mapping_beside(pair)):
            return False
        try:
            projection = ProjectionLocator(self._grid, mapping).projection
            shift = DatumShift(datum, WGS84)
        except DataError:
            return False
        y, x = (self._grid.nodes_in_stored_order(dim).astype(np.float64) for dim in pair.dims)
        row = len(y) // 2
        lat, lon = (nodes[row] for nodes in pair.read(self._grid.dataset, []))
        own = projection.inverse(np.full(len(x), y[row]), x)
        return 2 * metres_apart(lat, lon, *shift(*own)) < metres_apart(lat, lon, *own)
