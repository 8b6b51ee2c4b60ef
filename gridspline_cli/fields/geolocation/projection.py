"""True places on a grid whose axes are those of a map projection or a rotated pole.

A declared grid mapping first becomes one of pyproj's CRSs. `Projection` converts with it between
true degrees and the numbers on the grid's axes, and `ProjectionLocator` places points by that.
Importing this module imports pyproj, so others do so only on need.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from math import copysign, degrees
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer
from pyproj.crs import GeographicCRS
from pyproj.exceptions import CRSError, ProjError

from gridspline_cli.choices import Outside
from gridspline_cli.engine.arrays import Floats, Mask
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.engine.mesh.outline import Extent
from gridspline_cli.engine.overlaps.corners import cells_of_axes
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.cells import bounds_in_stored_order
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.coordinates import TURN, nearest_turn
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.grid_mapping import (
    PROJ_KEYS,
    WKT_KEYS,
    GridMapping,
    declared_texts,
)
from gridspline_cli.fields.geolocation.locator import LAT_LON, GridCells, Locator
from gridspline_cli.options import Options
from gridspline_cli.polynomials.scheme import Scheme

# --- From a declared projection to pyproj's CRS

_EARTH_KEYS = (
    "earth_radius",
    "semi_major_axis",
    "reference_ellipsoid_name",
    "horizontal_datum_name",
)


def given_crs(crs: Any) -> CRS:
    """What ``--crs`` names: text, an EPSG number, or the CRS of pyproj, rasterio or cartopy."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of the old form +init=epsg:4326
            found = _horizontal(CRS.from_user_input(crs))
    except CRSError:
        found = None
    if found is None or not (found.is_projected or found.is_geographic):
        raise CallError(
            f"--crs is {str(crs)[:80]!r}, which is no map projection that pyproj knows; give a "
            "code such as EPSG:32632, a PROJ string or WKT"
        )
    return found


def declared_crs(mapping: GridMapping, metres_per_unit: float) -> CRS:
    """The CRS of a mapping, from the most trusted of its declarations that can be read.

    WKT comes first. CF's attributes come before a PROJ string, unless they leave out the shape of
    the Earth. They give a false origin in the axes' own unit, hence `metres_per_unit`.
    """
    if mapping.given is not None:
        return given_crs(mapping.given)
    attrs = mapping.attrs
    texts: list[Any] = declared_texts(attrs, PROJ_KEYS)
    if "grid_mapping_name" in attrs:
        is_complete = any(key in attrs for key in _EARTH_KEYS)
        texts.insert(0 if is_complete else len(texts), attrs)
    reasons = []
    for declared in (*declared_texts(attrs, WKT_KEYS), *texts):
        try:
            if isinstance(declared, str):
                return given_crs(declared)
            return _horizontal(CRS.from_cf(_cf_parameters(declared, metres_per_unit)))
        except KeyError as error:
            reasons.append(f"it lacks the attribute {error.args[0]}")
        except CallError:
            reasons.append(f"pyproj does not know {declared[:60]!r}")
        except (CRSError, TypeError, ValueError):
            reasons.append(
                f"pyproj does not know {attrs['grid_mapping_name']!r} with its attributes"
            )
    raise DataError(
        f"the grid mapping {mapping.name or 'in the attributes'} cannot be read: {reasons[0]}; "
        "--crs gives the projection outright"
    )


def _horizontal(crs: CRS) -> CRS:
    """A CRS without its vertical part, and without any shift to another datum."""
    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs if crs.is_bound and crs.source_crs else crs.sub_crs_list[0]
    return crs


def _cf_parameters(attrs: Mapping[str, Any], metres_per_unit: float) -> dict[str, Any]:
    """A grid mapping's attributes in the form in which pyproj reads them as CF means them."""
    cf = {key: _plain(value) for key, value in attrs.items() if key not in (*WKT_KEYS, "towgs84")}
    for key in {"false_easting", "false_northing"} & set(cf):
        cf[key] = float(cf[key]) * metres_per_unit
    flattened = cf.get("inverse_flattening") or "semi_minor_axis" in cf
    if "semi_major_axis" in cf and not flattened:
        cf["earth_radius"] = cf.pop("semi_major_axis")
        cf.pop("inverse_flattening", None)
    elif "semi_major_axis" in cf:
        cf.pop("earth_radius", None)
    name = str(cf["grid_mapping_name"]).strip().lower()
    if name.startswith("rotated"):
        name = "rotated_latitude_longitude"
        if "grid_south_pole_latitude" in cf and not cf.get("grid_south_pole_angle"):
            cf.setdefault("grid_north_pole_latitude", -cf["grid_south_pole_latitude"])
            cf.setdefault("grid_north_pole_longitude", cf["grid_south_pole_longitude"] - 180)
    elif name == "lambert_conformal_conic":
        # With one parallel, pyproj would put the origin on it, wherever the file puts it.
        parallels = cf["standard_parallel"]
        if isinstance(parallels, int | float):
            cf["standard_parallel"] = [parallels, parallels]
            cf.setdefault("latitude_of_projection_origin", parallels)
        if "longitude_of_central_meridian" not in cf:
            cf["longitude_of_central_meridian"] = cf["longitude_of_projection_origin"]
    elif name == "polar_stereographic":
        if "straight_vertical_longitude_from_pole" not in cf:
            cf["straight_vertical_longitude_from_pole"] = cf["longitude_of_projection_origin"]
        # pyproj takes the hemisphere from the parallel, to which some files give no sign.
        if {"standard_parallel", "latitude_of_projection_origin"} <= set(cf):
            pole = cf["latitude_of_projection_origin"]
            cf["standard_parallel"] = copysign(cf["standard_parallel"], pole)
    return cf | {"grid_mapping_name": name}


def _plain(value: Any) -> Any:
    """An attribute as Python's own numbers, even if it was text; float32 as the decimal meant."""
    words = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    try:
        numbers = [float(str(word)) for word in words]
    except ValueError:
        return value
    return numbers[0] if len(numbers) == 1 else numbers or value


# --- Between true degrees and the numbers on a grid's axes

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
        """An axis' unit, in the CRS's units. An axis without units is taken to have those."""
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


# --- The locator

#: A place within this many cells of a node is on it. A node's own latitude and longitude come back
#: from PROJ that near, and must still give its value beside a missing one.
_ON_NODE = 1e-6
#: A place within this many cells of the edge is inside, as an outer node rounded to float32 is.
_ON_EDGE = 1e-3
#: The half-width of centred differences, in radians of arc. Truncation and rounding then each
#: cost about 1e-10.
_DIFFERENCE = 1e-5
#: The most nodes along each side, and each way through the inside, from which the extent is found.
_OUTLINE_NODES, _INNER_NODES = 4000, 150
#: Points in one call of PROJ: enough to hide the call, and few enough to share among threads.
_BATCH = 1 << 16


class ProjectionLocator(Locator):
    """Applies a projection. A place is a number on the grid's own axis, in that axis' units."""

    def __init__(self, grid: Grid, mapping: GridMapping) -> None:
        self.dims, self.names = mapping.dims, LAT_LON
        if indexed := [dim for dim in self.dims if grid.is_indexed(dim)]:
            raise DataError(
                f"the grid has a projection, but no coordinates for {listing(indexed)}; "
                "--spacing and --origin, or --coord, give them"
            )
        y, x = map(grid.coordinate, self.dims)
        self._dataset = grid.dataset
        self.projection = Projection(mapping, (y.units, x.units))
        self.kind = self.projection.kind
        if self.kind != "projected" and not x.is_angle and self.projection.scales == (1, 1):
            y, x = map(_as_angles(grid, self.dims).coordinate, self.dims)
        self.coordinates = {c.dim: _tolerant(c) for c in (y, x)}
        middle = [np.array([(c.axis.start + c.axis.stop) / 2]) for c in (y, x)]
        self._centre = float(np.nan_to_num(self.projection.inverse(*middle)[1][0]))

    def locate(
        self,
        points: Mapping[str, Floats],
        schemes: Mapping[str, Scheme],
        outside: Outside,
        threads: int,
    ) -> Located:
        """See `Locator`."""
        lat, lon = (np.asarray(points[name], np.float64) for name in self.names)
        places, off = self._placed(lat, lon, threads)
        if outside == "clamp" and off.any():
            lat, lon = lat.copy(), lon.copy()
            for c, x in zip(self.coordinates.values(), places, strict=True):
                if not c.axis.period:
                    np.clip(x, *c.axis.domain, out=x)
            lat[off], lon[off] = self.projection.inverse(*places[:, off])
        elif outside != "extrapolate":
            places[:, off] = np.nan
        return Located(dict(zip(self.dims, places, strict=True)), off, None, (lat, lon))

    def at_places(
        self, places: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        y, x = (np.asarray(places[dim], np.float64) for dim in self.dims)
        lat, lon = _in_batches(self.projection.inverse, y, x, threads)
        off = self._is_off(y, x) | (np.isnan(lat) & ~np.isnan(y + x))
        return Located(dict(zip(self.dims, (y, x), strict=True)), off, None, (lat, lon))

    def at_own_axes(
        self, numbers: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        return self.at_places(numbers, schemes, threads)

    def tangents(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """See `Locator`. Differences are taken between unit vectors, which are smooth at a pole."""
        places = np.array([located.places[dim] for dim in self.dims])
        with np.errstate(invalid="ignore"):
            phi, lam = np.radians(located.true)
            sin_phi, cos_phi = np.sin(phi), np.cos(phi)
        out = np.zeros((2, *places.shape))
        for k, half in enumerate(_DIFFERENCE * self.projection.earth_radii):
            for shift in (half, -half):
                y, x = places + shift * np.eye(2)[k][:, None]
                lat, lon = np.radians(_in_batches(self.projection.inverse, y, x, threads))
                north = np.sin(lat) * cos_phi - np.cos(lat) * sin_phi * np.cos(lon - lam)
                east = np.cos(lat) * np.sin(lon - lam)
                out[:, k] += np.degrees([north, east]) / (2 * shift)
        return out

    @cached_property
    def extent(self) -> Extent:
        """See `Locator`. The inside is sampled too: a satellite's image may end off the Earth."""
        axes = [self.coordinates[dim].axis for dim in self.dims]

        def lattice(*most: int) -> Floats:
            lines = (
                np.linspace(a.start, a.stop, min(a.size, n))
                for a, n in zip(axes, most, strict=True)
            )
            return np.reshape(np.meshgrid(*lines), (2, -1))

        parts = [(2, _OUTLINE_NODES), (_OUTLINE_NODES, 2), (_INNER_NODES, _INNER_NODES)]
        lat, lon = self.projection.inverse(*np.hstack([lattice(*most) for most in parts]))
        if not (known := ~np.isnan(lat)).any():
            raise DataError(
                f"no node of {listing(self.dims)} is on the Earth under the grid's projection; "
                "check their units, or give --crs"
            )
        poles = np.array([-90.0, 90.0])
        has_pole = ~self._placed(poles, np.full(2, self._centre), 1)[1]
        south, north = np.where(has_pole, poles, (lat[known].min(), lat[known].max()))
        lon = nearest_turn(lon[known], self._centre)
        west, east = float(lon.min()), float(lon.max())
        # A pole on the edge is seen from some meridians only; one inside leaves just small gaps.
        if (has_pole.any() and east - west > 300) or axes[1].period:
            west, east = -180.0, 180.0
        turns = (west + 180) // TURN * TURN
        return (float(south), float(north)), (west - turns, east - turns)

    @cached_property
    def cells(self) -> GridCells:
        """See `Locator`."""
        axes = [self.coordinates[dim] for dim in self.dims]
        y, x = (bounds_in_stored_order(self._dataset, c) for c in axes)
        polygons = cells_of_axes((y, x), True, self.projection.inverse, axes[1].is_angle)
        return GridCells(polygons, {axes[0].name: y, axes[1].name: x}.copy)

    def _placed(self, lat: Floats, lon: Floats, threads: int) -> tuple[Floats, Mask]:
        """The places as `[y or x, point]`, and which points are off the grid."""
        with np.errstate(invalid="ignore"):
            places = _in_batches(
                lambda a, b: self.projection.forward(a, b, self._centre), lat, lon, threads
            )
        places[1] = self.coordinates[self.dims[1]].place(places[1])
        hidden = np.isnan(places[0]) & ~(np.isnan(lat) | np.isnan(lon))
        return places, hidden | self._is_off(*places)

    def _is_off(self, y: Floats, x: Floats) -> Mask:
        along_y, along_x = (self.coordinates[dim].axis for dim in self.dims)
        return along_y.is_outside(y) | along_x.is_outside(x)


def _in_batches(
    convert: Callable[[Floats, Floats], tuple[Floats, Floats]], a: Floats, b: Floats, threads: int
) -> Floats:
    out = np.empty((2, len(a)))

    def work(rows: slice) -> None:
        with np.errstate(invalid="ignore"):
            out[:, rows] = convert(a[rows], b[rows])

    in_threads(work, ranges(len(a), _BATCH), threads)
    return out


def _as_angles(grid: Grid, dims: tuple[str, str]) -> Grid:
    """The two axes relabelled as angles, so that they get a period and poles."""
    coords = {}
    for dim, name in zip(dims, ("grid_latitude", "grid_longitude"), strict=True):
        coords[dim] = xr.Variable(dim, grid.nodes_in_stored_order(dim), {"standard_name": name})
    blank = np.broadcast_to(0, [grid.dataset.sizes[dim] for dim in dims])
    return Grid(xr.Dataset({"blank": (dims, blank)}, coords), Options())


def _tolerant(c: Coordinate) -> Coordinate:
    """An axis that forgives the rounding which a trip through the projection brings."""
    axis = c.axis
    low, high = (max(allowed, _ON_EDGE * axis.step) for allowed in axis.allowance)
    near = max(axis.near, _ON_NODE) if axis.knots is None else np.maximum(axis.near, _ON_NODE)
    return replace(c, axis=replace(axis, near=near, allowance=(low, high)))
