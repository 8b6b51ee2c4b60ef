"""A map projection, between true degrees and the numbers on a grid's axes."""

from math import degrees

import numpy as np
from pyproj import Transformer
from pyproj.crs import GeographicCRS
from pyproj.exceptions import ProjError

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.crs import declared_crs
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping

#: A point must come back from the map within this many degrees, about 100 m. Truncated series
#: miss by less, and a point that was drawn over another, from the far side, by far more.
_ROUND_TRIP = 1e-3


class Projection:
    """Converts (lat, lon) to and from a grid's (y, x), in the `units` of those two axes.

    Latitudes and longitudes are on the projection's own datum, since a shift to WGS 84 would move
    a model that runs on a sphere by up to 20 km. They are degrees, and count from Greenwich.
    """

    def __init__(self, mapping: GridMapping, units: tuple[str, str]) -> None:
        self.crs = crs = declared_crs(mapping, conversion_factor(units[1], "m") or 1.0)
        self.kind = (
            "projected" if crs.is_projected else "rotated" if crs.is_derived else "geographic"
        )
        #: For y and x, how many of the CRS's units one of the axis' own is.
        self.scales = tuple(map(self._scale, mapping.dims, units))
        meridian, ellipsoid = crs.prime_meridian, crs.ellipsoid
        assert meridian is not None
        assert ellipsoid is not None
        self._radius = ellipsoid.semi_major_metre if self.kind == "projected" else 1.0
        self._meridian = degrees(meridian.longitude * float(meridian.unit_conversion_factor))
        try:
            true = GeographicCRS(datum=crs.datum)
            self._transformer = Transformer.from_crs(true, crs, always_xy=True, force_over=True)
        except ProjError:
            raise DataError(
                f"pyproj cannot apply the projection {crs.name!r}; --crs gives another"
            ) from None

    def forward(self, lat: Floats, lon: Floats, centre: float) -> tuple[Floats, Floats]:
        """The (y, x) of points; NaN for those that the projection does not show.

        Longitudes are taken on the turn nearest to `centre`, so that a cylindrical map may run on
        past its own date line.
        """
        lon = nearest_turn(lon, centre)
        x, y = self._transformer.transform(lon - self._meridian, lat)
        y, x = y / self.scales[0], x / self.scales[1]
        if self.kind == "projected":
            back_lat, back_lon = self.inverse(y, x)
            east = (nearest_turn(back_lon, lon) - lon) * np.cos(np.radians(lat))
            shown = np.hypot(back_lat - lat, east) < _ROUND_TRIP
        else:
            shown = np.isfinite(x) & np.isfinite(y) & (np.abs(lat) <= 90)
        return np.where(shown, y, np.nan), np.where(shown, x, np.nan)

    def inverse(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The (lat, lon) of places on the map; NaN for those that are off the Earth."""
        lon, lat = self._transformer.transform(
            x * self.scales[1], y * self.scales[0], direction="INVERSE"
        )
        shown = np.isfinite(lat) & np.isfinite(lon)
        return np.where(shown, lat, np.nan), np.where(shown, lon + self._meridian, np.nan)

    @property
    def earth_radii(self) -> Floats:
        """About how far along y and x one radian of arc goes."""
        return self._radius / self.crs.axis_info[0].unit_conversion_factor / np.array(self.scales)

    def _scale(self, dim: str, units: str) -> float:
        """An axis without units is taken to be in those of the CRS."""
        if not units:
            return 1.0
        size = conversion_factor(units, "m" if self.kind == "projected" else "rad")
        if size is None and (height := self._satellite_height()):
            angle = conversion_factor(units, "rad")
            size = angle and angle * height
        if not size:
            wanted = "a length, such as m or km" if self.kind == "projected" else "degrees"
            raise DataError(
                f"the axis {dim} is in {units!r}, but a {self.kind} grid's must be in {wanted}; "
                "--coord can replace its nodes, and --crs the projection"
            )
        scale = size / self.crs.axis_info[0].unit_conversion_factor
        return 1.0 if abs(scale - 1) < 1e-12 else scale

    def _satellite_height(self) -> float | None:
        """Of a geostationary imager, whose axes are scanning angles: the metres in one radian."""
        operation = self.crs.coordinate_operation
        for parameter in operation.params if operation else ():
            if parameter.name.lower() == "satellite height":
                return float(parameter.value) * parameter.unit_conversion_factor
        return None
