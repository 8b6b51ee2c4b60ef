"""A system that is given outright: by ``--points-crs`` or ``--to-crs``, or as GeoJSON's.

Importing this module imports pyproj, so others do so only on need.
"""

from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.axis import Axis
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.coordinates import CoordinateKind, bare_name, sphere_kind
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.crs import given_crs, horizontal, mapping_of, prime_meridian
from gridspline_cli.fields.geolocation.datums import datum_of
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.locator import CF_ATTRIBUTES, LAT_LON, STANDARD_NAMES
from gridspline_cli.fields.geolocation.projection import Projection

#: What tables call a map's two coordinates, by the true one in whose place each stands.
_MAP_WORDS = {"lat": ("y", "northing", "rlat"), "lon": ("x", "easting", "rlon")}


class GivenSystem:
    """What an `option` names. Its y stands in the place of "lat", and its x in that of "lon"."""

    def __init__(self, given: Any, option: str) -> None:
        self._crs = crs = given_crs(given, option)
        self.projection = Projection(GridMapping(("y", "x"), None, given=crs), ("", ""))
        self.datum = datum_of([self.projection.declaration])
        self.kind = self.projection.kind
        unit = horizontal(crs).axis_info[0].unit_name.replace(" ", "_")
        self.unit = {"metre": "m", "degree": "degrees"}.get(unit, unit)
        self.has_degrees = unit == "degree"
        #: Whether its coordinates are true latitudes and longitudes, in degrees from Greenwich.
        self.is_true = self.kind == "geographic" and self.has_degrees and not prime_meridian(crs)

    def meaning(self, word: str) -> tuple[str, int] | None:
        """In the place of which of "lat" and "lon" a word stands, and how loosely, from 0."""
        bare = bare_name(word)
        if self.kind == "geographic" and (kind := sphere_kind(bare)):
            return kind, int(bare != kind)
        for name, words in _MAP_WORDS.items():
            if bare in words:
                return name, 2 + words.index(bare)
        return None

    def name_of(self, name: str) -> str:
        """What the coordinate is called that stands in the place of "lat" or "lon"."""
        return name if self.is_true else _MAP_WORDS[name][0]

    def coordinate(self, name: str) -> Coordinate:
        """What reads the numbers in the place of "lat" or "lon". It has no nodes that count."""
        kind: CoordinateKind | None = "lat" if name == "lat" else "lon"
        axis = Axis.even(self.name_of(name), 0, 1, 1)
        units = self.attributes(name).get("units", "")
        return Coordinate(name, axis, range(1), kind=kind if self.is_true else None, units=units)

    def attributes(self, name: str) -> dict[str, Any]:
        """The CF attributes of the coordinate in the place of "lat" or "lon"."""
        if self.is_true:
            return dict(CF_ATTRIBUTES[name])
        attrs = (
            {"units": self.unit} if self.has_degrees or conversion_factor(self.unit, "m") else {}
        )
        if self.kind == "geographic":
            return attrs
        return {"standard_name": STANDARD_NAMES[self.kind][LAT_LON.index(name)], **attrs}

    def mapping(self) -> xr.Variable:
        """The grid mapping that declares the system in a result."""
        return mapping_of(self._crs)

    def true(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The points' (lat, lon) on `datum`. One that is off the Earth is outside any grid."""
        y, x = np.asarray(y, np.float64), np.asarray(x, np.float64)
        if self.is_true:
            return y, x
        lat, lon = self.projection.inverse(y, x)
        is_off = np.isnan(lat) & ~np.isnan(y) & ~np.isnan(x)
        return np.where(is_off, np.inf, lat), np.where(is_off, np.inf, lon)
