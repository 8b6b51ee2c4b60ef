"""A GRIB grid as CF coordinates: latitude and longitude, or two axes and a grid mapping."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from math import copysign
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coordinates import nearest_turn
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH
from gridspline_cli.planning.cdo_grids import gaussian_band

_ANGULAR = ("regular_ll", "regular_gg", "reduced_gg", "rotated_ll", "rotated_gg")
_PROJECTED = ("lambert", "polar_stereographic", "lambert_azimuthal_equal_area", "mercator")
_OTHER_GRIDS = {
    "reduced_rotated_gg": "rotated reduced Gaussian",
    "reduced_ll": "reduced latitude-longitude",
    "sh": "spectral",
    "unstructured_grid": "unstructured",
}
#: ecCodes' keys for a grid, under shorter names. Where there are several, the first present counts.
_KEYS = {
    "nx": "Nx",
    "ny": "Ny",
    "first_lat": "latitudeOfFirstGridPointInDegrees",
    "first_lon": "longitudeOfFirstGridPointInDegrees",
    "last_lat": "latitudeOfLastGridPointInDegrees",
    "last_lon": "longitudeOfLastGridPointInDegrees",
    "dx": "DxInMetres DiInMetres xDirectionGridLengthInMetres",
    "dy": "DyInMetres DjInMetres yDirectionGridLengthInMetres",
    "westward": "iScansNegatively",
    "northward": "jScansPositively",
    "by_column": "jPointsAreConsecutive",
    "zigzag": "alternativeRowScanning",
    "gaussian_n": "N",
    "pole_lat": "latitudeOfSouthernPoleInDegrees",
    "pole_lon": "longitudeOfSouthernPoleInDegrees",
    "pole_angle": "angleOfRotationInDegrees",
    "parallel_1": "Latin1InDegrees",
    "parallel_2": "Latin2InDegrees",
    "centre_lat": "LaDInDegrees standardParallelInDegrees",
    "centre_lon": "LoVInDegrees orientationOfTheGridInDegrees centralLongitudeInDegrees",
    "is_southern": "southPoleOnProjectionPlane",
    "is_oblate": "earthIsOblate",
    "radius": "radius",
    "major_axis": "earthMajorAxisInMetres earthMajorAxis",
    "minor_axis": "earthMinorAxisInMetres earthMinorAxis",
}
#: Which of those are in degrees, and which give the size of the Earth.
_ANGLES = ("_lat", "_lon", "_angle", "parallel_1", "parallel_2")
_EARTH = ("is_oblate", "radius", "major_axis", "minor_axis")
#: The last digit of an angle in degrees, and of a step in metres, in each edition.
_ROUNDING = {1: (1e-3, 1.0), 2: (1e-6, 1e-3)}
_LATITUDE = {"standard_name": "latitude", "units": DEGREES_NORTH}
_LONGITUDE = {"standard_name": "longitude", "units": DEGREES_EAST}


@dataclass(frozen=True)
class GribGrid:
    """The numbers that define a grid, as one message states them."""

    edition: int
    grid_type: str
    numbers: tuple[tuple[str, float], ...]
    #: On a reduced grid, the nodes in each row. All else describes the full grid that it becomes.
    row_lengths: tuple[int, ...] = ()

    @classmethod
    def of(cls, message: Any) -> "GribGrid":
        """The grid of one of cfgrib's messages."""
        numbers, grid_type = {}, message.get("gridType", "unknown")
        lengths: tuple[int, ...] = ()
        for name, keys in _KEYS.items():
            values = (message.get(f"{key}:float") for key in keys.split())
            numbers[name] = next((x for x in values if x is not None), 0.0)
        if grid_type == "reduced_gg":
            lengths = tuple(np.ravel(message["pl"]).tolist())
            size, is_whole = max(lengths), sum(lengths) == message["numberOfDataPoints"]
            scans = (numbers[name] for name in ("first_lon", "westward", "by_column", "zigzag"))
            if is_whole and min(lengths) > 0 and len(lengths) == numbers["ny"] and not any(scans):
                numbers |= {"nx": size, "last_lon": 360 - 360 / size}
            else:
                grid_type = "regional reduced Gaussian"
        return cls(message["edition"], grid_type, tuple(numbers.items()), lengths)

    def __getitem__(self, name: str) -> float:
        return dict(self.numbers)[name]

    @cached_property
    def unusable_kind(self) -> str | None:
        """What kind of grid this is, for a message, if it is one that cannot be used."""
        if self.grid_type not in (*_ANGULAR, *_PROJECTED):
            return _OTHER_GRIDS.get(self.grid_type, self.grid_type)
        is_turned = self["pole_angle"] or (self.grid_type == "mercator" and self._is_askew())
        return f"turned {self.grid_type}" if is_turned else None

    def _is_askew(self) -> bool:
        """Whether a Mercator grid is turned. NCEP gives upright ones a longitude as their angle."""
        if not self["centre_lon"]:
            return False
        # In steps. An angle above 90 is not allowed, so there the corner need only be near.
        slack = 0.1 if abs(self["centre_lon"]) <= 90 else 1.5
        lasts = (self["last_lat"], self["last_lon"])
        return any(
            len(nodes) > 1 and _angle_between(nodes[-1], last) > slack * _angle_between(*nodes[-2:])
            for (nodes, _), last in zip(self._projected().values(), lasts, strict=True)
        )

    def has_nodes_of(self, other: "GribGrid") -> bool:
        """Whether two grids have the same nodes, as nearly as their editions can state them."""
        if len({(g.grid_type, g.shape, g.row_lengths) for g in (self, other)}) > 1:
            return False
        ours, theirs = dict(self.numbers), dict(other.numbers)
        unused = ["by_column", "zigzag"]
        if self.grid_type in _ANGULAR:
            unused += [*_EARTH, "northward", "dx", "dy"]
            if ours["northward"] != theirs["northward"]:
                ours["first_lat"], ours["last_lat"] = ours["last_lat"], ours["first_lat"]
        elif self.grid_type == "lambert":
            unused.append("centre_lat")  # it only moves the origin of the map
        angle, step = _ROUNDING[min(self.edition, other.edition)]
        return all(
            _angle_between(x, theirs[name]) < 1.001 * angle
            if name.endswith(_ANGLES)
            else abs(x - theirs[name]) < (step if name in ("dx", "dy") else 0.5)
            for name, x in ours.items()
            if name not in unused
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of nodes along y and x."""
        return int(self["ny"]), int(self["nx"])

    @property
    def size(self) -> int:
        """The number of values in a message."""
        return sum(self.row_lengths) or self.shape[0] * self.shape[1]

    def arranged(self, flat: Array, like: "GribGrid") -> Array:
        """A full message's values as [y, x], each axis running as on a grid `like` it does."""
        lines = flat.reshape(self.shape[::-1] if self["by_column"] else self.shape)
        if self["zigzag"]:
            lines[1::2] = lines[1::2, ::-1]
        rows = lines.T if self["by_column"] else lines
        return rows if self["northward"] == like["northward"] else rows[::-1]

    def coordinates(self) -> dict[str, tuple[Any, dict[str, Any]]]:
        """The values and attributes of y, of x, and then of any grid mapping, by name."""
        if self.grid_type in _PROJECTED:
            return self._projected()
        lat, lon = self._latitudes(), self._longitudes()
        if not self.grid_type.startswith("rotated"):
            return {"latitude": (lat, _LATITUDE), "longitude": (lon, _LONGITUDE)}
        return {
            "rlat": (lat, {"standard_name": "grid_latitude", "units": "degrees"}),
            "rlon": (lon, {"standard_name": "grid_longitude", "units": "degrees"}),
            "crs": (np.int32(0), self._mapping()),
        }

    def _latitudes(self) -> Floats:
        first, last, size = self["first_lat"], self["last_lat"], self.shape[0]
        if self.grid_type.endswith("_gg"):
            if (band := gaussian_band(first, last, size, int(self["gaussian_n"]))) is None:
                raise DataError(f"no Gaussian grid has {size} latitudes from {first} to {last}")
            return band
        if size > 1 and (last > first) != bool(self["northward"]):
            raise DataError(
                f"the latitudes of a GRIB grid run from {first} to {last}, against its scanning "
                "mode; correct one of them with `grib_set`"
            )
        return np.round(np.linspace(first, last, size), 12)

    def _longitudes(self) -> Floats:
        first, last, size = self["first_lon"], self["last_lon"], self.shape[1]
        # GRIB 2 has no negative longitudes, so a grid across 0 seems to end before it begins.
        if size > 1 and self["westward"] and last >= first:
            last -= 360
        elif size > 1 and not self["westward"] and last <= first:
            first, last = (first - 360, last) if first >= 180 else (first, last + 360)
        return np.round(np.linspace(first, last, size), 12)

    def _projected(self) -> dict[str, tuple[Any, dict[str, Any]]]:
        """GRIB gives the true place of the first node, and the steps on the map."""
        from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
        from gridspline_cli.fields.geolocation.projection import Projection

        mapping = self._mapping()
        projection = Projection(GridMapping(("y", "x"), "crs", mapping), ("m", "m"))
        lat, lon = np.array([self["first_lat"]]), np.array([self["first_lon"]])
        first_y, first_x = projection.forward(lat, lon, self["centre_lon"])
        y = first_y + np.arange(self.shape[0]) * self["dy"] * (1 if self["northward"] else -1)
        x = first_x + np.arange(self.shape[1]) * self["dx"] * (-1 if self["westward"] else 1)
        if self.grid_type == "mercator":  # whose rows are parallels, and columns meridians
            lat, lon = projection.inverse(y, 0 * y)[0], projection.inverse(0 * x, x)[1]
            return {"latitude": (lat, _LATITUDE), "longitude": (lon, _LONGITUDE)}
        return {
            "y": (y, {"standard_name": "projection_y_coordinate", "units": "m"}),
            "x": (x, {"standard_name": "projection_x_coordinate", "units": "m"}),
            "crs": (np.int32(0), mapping),
        }

    def _mapping(self) -> dict[str, Any]:
        """The attributes of the CF grid mapping."""
        lat, lon = self["centre_lat"], self["centre_lon"]
        name = self.grid_type  # CF's name is ecCodes' unless a case says otherwise
        attrs: dict[str, Any]
        match self.grid_type:
            case "lambert":
                name = "lambert_conformal_conic"
                attrs = {
                    "standard_parallel": np.array([self["parallel_1"], self["parallel_2"]]),
                    "latitude_of_projection_origin": lat,
                    "longitude_of_central_meridian": lon,
                }
            case "polar_stereographic":
                pole = -90.0 if self["is_southern"] else 90.0
                attrs = {
                    "standard_parallel": copysign(lat, pole),
                    "latitude_of_projection_origin": pole,
                    "straight_vertical_longitude_from_pole": lon,
                }
            case "lambert_azimuthal_equal_area":
                attrs = {
                    "latitude_of_projection_origin": lat,
                    "longitude_of_projection_origin": lon,
                }
            case "mercator":
                attrs = {"standard_parallel": lat, "longitude_of_projection_origin": 0.0}
            case _:
                name = "rotated_latitude_longitude"
                attrs = {
                    "grid_north_pole_latitude": -self["pole_lat"],
                    "grid_north_pole_longitude": self["pole_lon"] % 360 - 180,
                }
        attrs = {"grid_mapping_name": name, **attrs}
        attrs["longitude_of_prime_meridian"] = 0.0  # or pyproj takes 0.2 s to look up Greenwich
        if not self["is_oblate"]:
            return attrs | {"earth_radius": self["radius"]}
        major, minor = self["major_axis"], self["minor_axis"]
        return attrs | {"semi_major_axis": major, "semi_minor_axis": minor}


def shared_grids(grids: Iterable[GribGrid]) -> dict[GribGrid, GribGrid]:
    """For each grid, the one that stands for all with its nodes: the first with the most digits."""
    shared: dict[GribGrid, GribGrid] = {}
    distinct: list[GribGrid] = []
    for grid in sorted(dict.fromkeys(grids), key=lambda grid: -grid.edition):
        shared[grid] = next(filter(grid.has_nodes_of, distinct), grid)
        if shared[grid] is grid:
            distinct.append(grid)
    return shared


def _angle_between(a: float, b: float) -> float:
    return float(abs(nearest_turn(a - b, 0)))
