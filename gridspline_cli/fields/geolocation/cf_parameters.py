"""A CRS from the attributes of one of CF's grid mappings, with every one of them accounted for.

pyproj's own reader passes over an attribute that is spelled for another projection, and takes 0 for
a parameter that it misses. Here each attribute is read, known to be harmless, or reported as a
*doubt*, and a value that no map has is refused. Parameters go by PROJ's names, such as ``lon_0``.
"""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from math import copysign, cos, radians, sin
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS
from pyproj.crs import BoundCRS, DerivedGeographicCRS, ProjectedCRS
from pyproj.crs.coordinate_operation import PoleRotationNetCDFCFConversion, ToWGS84Transformation

from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coordinates import nearest_turn


class _Parameter(NamedTuple):
    """The range that a parameter has on any real map, and its attributes, CF's usual one first."""

    low: float
    high: float
    attributes: str


_PARAMETERS = {
    "lon_0": _Parameter(
        -360,
        360,
        "longitude_of_projection_origin longitude_of_central_meridian central_meridian "
        "straight_vertical_longitude_from_pole",
    ),
    "lat_0": _Parameter(-90, 90, "latitude_of_projection_origin latitude_of_origin"),
    "lat_1": _Parameter(-90, 90, "standard_parallel standard_parallel_1"),
    "lat_2": _Parameter(-90, 90, "standard_parallel_2"),
    "k_0": _Parameter(
        0.1,
        10,
        "scale_factor_at_projection_origin scale_factor_at_central_meridian scale_factor "
        "scaling_factor",
    ),
    # In metres. The last zone of Gauss-Krüger has the greatest, 64,500 km.
    "x_0": _Parameter(-1e8, 1e8, "false_easting"),
    "y_0": _Parameter(-1e8, 1e8, "false_northing"),
    "alpha": _Parameter(-360, 360, "azimuth_of_central_line"),
    "gamma": _Parameter(-360, 360, "rectified_grid_angle"),
    "h": _Parameter(1e5, 1e10, "perspective_point_height"),
    "pole_lat": _Parameter(-90, 90, "grid_north_pole_latitude"),
    "pole_lon": _Parameter(-540, 540, "grid_north_pole_longitude"),
    "pole_turn": _Parameter(-360, 360, "north_pole_grid_longitude"),
    "south_lat": _Parameter(-90, 90, "grid_south_pole_latitude"),
    "south_lon": _Parameter(-360, 360, "grid_south_pole_longitude"),
    "south_turn": _Parameter(-360, 360, "grid_south_pole_angle"),
    # Other planets are in range, and the Earth in km or cm is not.
    "R": _Parameter(1e5, 1e8, "earth_radius"),
    "a": _Parameter(1e5, 1e8, "semi_major_axis semimajor_radius"),
    "b": _Parameter(1e5, 1e8, "semi_minor_axis semiminor_radius"),
    "rf": _Parameter(5, np.inf, "inverse_flattening"),
    "pm": _Parameter(-360, 360, "longitude_of_prime_meridian"),
}
_LONGITUDES = ("lon_0", "pole_lon")
_SHAPE = ("R", "a", "b", "rf")
_NAMES = ("reference_ellipsoid_name", "horizontal_datum_name")
_OTHER_NAMES = ("geographic_crs_name", "prime_meridian_name")
#: PROJ's name for each of CF's projections that have an origin and nothing else.
_CENTRED = {
    "azimuthal_equidistant": "aeqd",
    "lambert_azimuthal_equal_area": "laea",
    "orthographic": "ortho",
}
#: Numbers that describe the grid, its storage or its code, and do not move it.
_HARMLESS = re.compile(
    r"_\w+|geotransform|transform|missing_value|(valid|actual)_\w+|epsg\w*|srid|proj:\w+|\w*_id|"
    r"grid_boundary_\w+|parent_grid_\w+|\w+most_(north|east)ing|\w*(resolution|spacing|_size)\w*|"
    r"(utm_)?zone\w*|n?[dn][xy]|grib\w*|\w*version|long_name|comment|units",
    re.IGNORECASE,
)


class CfParameters:
    """The attributes of a grid mapping. `crs` reads them, and then `doubts` is complete.

    A false origin is in the axes' own unit, hence `metres_per_unit`. A `DataError` from here has
    only the reason, to follow the mapping's name.
    """

    def __init__(self, attrs: Mapping[str, Any], metres_per_unit: float) -> None:
        self._attrs = {str(key).lower(): value for key, value in attrs.items()}
        self._metres_per_unit = metres_per_unit
        self.name = str(self._attrs["grid_mapping_name"]).strip().lower()
        #: What was assumed or left out, each in words that follow the mapping's name.
        self.doubts: list[str] = []
        self._read = {"towgs84"}

    @property
    def has_earth(self) -> bool:
        """Whether the shape of the Earth is given, by numbers or by a name."""
        keys = [*_PARAMETERS["R"].attributes.split(), *_PARAMETERS["a"].attributes.split(), *_NAMES]
        return any(key in self._attrs for key in keys)

    def crs(self) -> CRS:
        """The CRS, bound to WGS 84 if ``towgs84`` says how."""
        crs: CRS
        if self.name == "latitude_longitude":
            crs = self._earth(is_needed=False)
        elif self.name.startswith("rotated"):
            crs = DerivedGeographicCRS(self._earth(is_needed=False), self._rotation())
        else:
            values = self._projection() | {key: self._value(key) or 0 for key in ("x_0", "y_0")}
            text = " ".join(f"+{key}={value}" for key, value in values.items())
            earth = self._earth(is_needed=True)
            assert earth.ellipsoid is not None
            # PROJ turns some scale factors into parallels, by the Earth's shape.
            text += f" +a={earth.ellipsoid.semi_major_metre} +b={earth.ellipsoid.semi_minor_metre}"
            crs = ProjectedCRS(CRS(text).coordinate_operation, geodetic_crs=earth)
        self._doubt_the_unread()
        if len(shift := _numbers(self._attrs.get("towgs84", ""))) in (3, 6, 7):
            return BoundCRS(crs, "EPSG:4326", ToWGS84Transformation(crs.geodetic_crs, *shift))
        return crs

    def contradicted_by(self, crs: CRS) -> list[str]:
        """The attributes that place the map otherwise than `crs` does, with their values."""
        if crs.geodetic_crs is None or crs.geodetic_crs.axis_info[0].unit_name != "degree":
            return []
        with warnings.catch_warnings(action="ignore"):  # of what CF cannot say
            theirs = crs.to_cf()
        if "grid_mapping_name" not in theirs:
            return []
        other, found = CfParameters(theirs, 1), []
        for parameter in ("lon_0", "lat_0", "lat_1", "k_0", "pole_lat", "pole_lon"):
            with suppress(DataError):
                given, wanted = self._given(parameter), other._given(parameter).values()
                pairs = [(a, b) for a in given.values() for b in wanted]
                if parameter == "lat_1":  # in any order, and perhaps without their sign
                    pairs = [([min(map(abs, a))], [min(map(abs, b))]) for a, b in pairs]
                if pairs and not any(_agree(parameter, a, b) for a, b in pairs):
                    found += [self._quoted(key) for key in given]
        return found

    def _projection(self) -> dict[str, Any]:
        """The projection as PROJ's parameters, without its false origin and its Earth."""
        match self.name:
            case name if name in _CENTRED:
                return {"proj": _CENTRED[name], **self._origin()}
            case "stereographic" | "transverse_mercator":
                proj = "stere" if self.name == "stereographic" else "tmerc"
                return {"proj": proj, **self._origin(), "k_0": self._assumed("k_0", 1)}
            case "lambert_conformal_conic":
                parallels = self._parallels()
                lone = parallels["lat_1"] if len(set(parallels.values())) == 1 else None
                origin = self._value("lat_0")
                if origin is None:
                    origin = self._assumed("lat_0", 0) if lone is None else lone
                centre = {"lat_0": origin, "lon_0": self._required("lon_0")}
                return {"proj": "lcc", **parallels, **centre, "k_0": self._value("k_0") or 1}
            case "albers_conical_equal_area":
                return {"proj": "aea", **self._parallels(), **self._origin()}
            case "mercator" | "lambert_cylindrical_equal_area":
                proj = "merc" if self.name == "mercator" else "cea"
                return {"proj": proj, "lon_0": self._assumed("lon_0", 0), **self._true_scale(0)}
            case "polar_stereographic":
                parallel = self._value("lat_1")
                pole = self._value("lat_0") or parallel or self._required("lat_0")
                if parallel is None and abs(pole) != 90:
                    raise DataError(f"its pole is at the latitude {pole:g}, and not 90 or -90")
                centre = {"lat_0": copysign(90, pole), "lon_0": self._required("lon_0")}
                return {"proj": "stere", **centre, **self._true_scale(centre["lat_0"])}
            case "sinusoidal":
                return {"proj": "sinu", "lon_0": self._assumed("lon_0", 0)}
            case "oblique_mercator":
                return self._oblique_mercator()
            case "vertical_perspective":
                return {"proj": "nsper", **self._origin(), "h": self._required("h")}
            case "geostationary":
                view = {"h": self._required("h"), "sweep": self._sweep()}
                return {"proj": "geos", "lon_0": self._assumed("lon_0", 0), **view}
        raise DataError(f"pyproj does not know {self.name!r}")

    def _origin(self) -> dict[str, float]:
        return {key: self._assumed(key, 0) for key in ("lat_0", "lon_0")}

    def _parallels(self) -> dict[str, float]:
        """A cone's two standard parallels, which are equal if it only touches the Earth."""
        first = self._required("lat_1")
        second = self._value("lat_2")
        return {"lat_1": first, "lat_2": self._values("lat_1")[-1] if second is None else second}

    def _true_scale(self, origin: float) -> dict[str, float]:
        """The parallel of true scale, or else the scale at the `origin`: the equator or a pole."""
        parallel, scale = self._value("lat_1"), self._value("k_0")
        if parallel is None or abs(parallel) == abs(origin):
            is_stated = parallel is not None or scale is not None
            return {"k_0": (scale or 1) if is_stated else self._assumed("k_0", 1)}
        if len(set(map(abs, self._values("lat_1")))) > 1:
            raise DataError(f"it has two standard parallels, but {self.name} takes one")
        angle = radians(abs(parallel))
        implied = (1 + sin(angle)) / 2 if origin else cos(angle)
        # That holds on a sphere. The Earth's flattening changes it by 0.3% at most.
        if scale not in (None, 1) and abs(scale / implied - 1) > 0.005:
            self.doubts.append(
                f"has a scale factor of {scale:g} that does not fit its standard parallel of "
                f"{parallel:g}: the parallel is used"
            )
        # Some files give a southern parallel no sign.
        return {"lat_ts": copysign(parallel, origin) if origin else parallel}

    def _oblique_mercator(self) -> dict[str, Any]:
        """CF does not say which way the axes point. All readers agree only at an azimuth of 90."""
        azimuth, turn = self._required("alpha"), self._value("gamma")
        if turn is None and abs(azimuth - 90) > 1e-3:
            self.doubts.append("does not say how its axes are turned: y is taken to point north")
        return {
            "proj": "omerc",
            "lat_0": self._required("lat_0"),
            "lonc": self._required("lon_0"),
            "alpha": azimuth,
            "gamma": azimuth if turn is None else turn,
            "k_0": self._assumed("k_0", 1),
        }

    def _sweep(self) -> str:
        for key, letters in (("sweep_angle_axis", "xy"), ("fixed_angle_axis", "yx")):
            if key in self._attrs:
                if (letter := str(self._attrs[key]).strip().lower()) not in ("x", "y"):
                    raise DataError(f"{self._quoted(key)} is neither x nor y")
                return letters["xy".index(letter)]
        raise DataError("it lacks the attribute sweep_angle_axis")

    def _rotation(self) -> PoleRotationNetCDFCFConversion:
        lat, lon, turn = map(self._value, ("south_lat", "south_lon", "south_turn"))
        if turn:
            raise DataError(f"{self._quoted('grid_south_pole_angle')}, and only 0 is read")
        if lat is None or lon is None or self._given("pole_lat"):
            lat, lon = self._required("pole_lat"), self._required("pole_lon")
        else:
            lat, lon = -lat, lon - 180
        return PoleRotationNetCDFCFConversion(lat, lon, self._value("pole_turn") or 0)

    def _earth(self, is_needed: bool) -> CRS:
        """The geographic CRS. Where the Earth's size moves no place, a wrong one is passed over."""
        cf = {key: self._attrs[key] for key in (*_NAMES, *_OTHER_NAMES) if key in self._attrs}
        try:
            shape = self._shape()
        except DataError:
            if is_needed:
                raise
            self._read.update(key for p in _SHAPE for key in _PARAMETERS[p].attributes.split())
            shape = {"earth_radius": 6371229.0}
        meridian = self._value("pm")
        if meridian is not None or (shape and "prime_meridian_name" not in cf):
            # Without a number, pyproj takes 0.2 s to look up Greenwich.
            cf["longitude_of_prime_meridian"] = meridian or 0.0
        crs = CRS.from_cf({"grid_mapping_name": "latitude_longitude", **cf, **shape})
        # In pyproj a datum's name outranks the numbers, and may be matched loosely.
        stated = shape.get("earth_radius", shape.get("semi_major_axis"))
        if stated and crs.ellipsoid and abs(crs.ellipsoid.semi_major_metre - stated) > 1:
            name = cf.pop("horizontal_datum_name", "")
            self.doubts.append(f"has another Earth than its datum {name!r}: the numbers are used")
            return CRS.from_cf({"grid_mapping_name": "latitude_longitude", **cf, **shape})
        return crs

    def _shape(self) -> dict[str, float]:
        """The sphere or the ellipsoid as pyproj's attributes; none if the mapping gives neither."""
        radius, major, minor = map(self._value, ("R", "a", "b"))
        is_round = _numbers(self._attrs.get("inverse_flattening", "")) == [0]
        self._read.add("inverse_flattening")
        flattening = None if is_round else self._value("rf")
        if major and minor:
            if not 0.8 * major <= minor <= major:
                raise DataError(f"the Earth's semi-axes are {major:.10g} and {minor:.10g} m")
            return {"semi_major_axis": major, "semi_minor_axis": minor} | (
                {"inverse_flattening": flattening} if flattening and minor < major else {}
            )
        if major and flattening:
            return {"semi_major_axis": major, "inverse_flattening": flattening}
        if not major and not radius and (minor or flattening):
            self.doubts.append("lacks semi_major_axis: the rest of its Earth's shape is not used")
        return {"earth_radius": size} if (size := major or radius) else {}

    def _doubt_the_unread(self) -> None:
        """Report the numbers that were not read, but for those that would change nothing."""
        for key, value in self._attrs.items():
            numbers = _numbers(value)
            idle = 1 if "scal" in key else 0
            if key not in self._read and set(numbers) - {idle} and not _HARMLESS.fullmatch(key):
                self.doubts.append(f"has {self._quoted(key)}, which {self.name} does not use")

    def _given(self, parameter: str) -> dict[str, list[float]]:
        """The numbers of each attribute that gives a parameter."""
        low, high, attributes = _PARAMETERS[parameter]
        unit = self._metres_per_unit if parameter in ("x_0", "y_0") else 1
        given = {}
        for key in (key for key in attributes.split() if key in self._attrs):
            self._read.add(key)
            given[key] = numbers = [x * unit for x in _numbers(self._attrs[key])]
            if not 1 <= len(numbers) <= (2 if key == "standard_parallel" else 1):
                raise DataError(f"{self._quoted(key)} is not one number")
            if not all(low <= x <= high for x in numbers):
                raise DataError(
                    f"{self._quoted(key)} is impossible: it must be from {low / unit:g} to "
                    f"{high / unit:g}" + (", in the units of the axes" if unit != 1 else "")
                )
        return given

    def _values(self, parameter: str) -> list[float]:
        """A parameter's numbers. If it is spelled in two ways, they must agree."""
        given = self._given(parameter)
        first = next(iter(given.values()), [])
        if not all(_agree(parameter, first, other) for other in given.values()):
            raise DataError(f"{' and '.join(map(self._quoted, given))} disagree")
        return first

    def _value(self, parameter: str) -> float | None:
        return next(iter(self._values(parameter)), None)

    def _required(self, parameter: str) -> float:
        if (value := self._value(parameter)) is None:
            raise DataError(f"it lacks the attribute {self._attribute(parameter)}")
        return value

    def _assumed(self, parameter: str, default: float) -> float:
        if (value := self._value(parameter)) is None:
            self.doubts.append(f"lacks {self._attribute(parameter)}: it is taken as {default}")
        return default if value is None else value

    def _attribute(self, parameter: str) -> str:
        """The attribute that CF has for a parameter of this projection."""
        keys = _PARAMETERS[parameter].attributes.split()
        if parameter == "lon_0" and self.name == "polar_stereographic":
            return keys[-1]
        has_meridian = re.search("conic|cylindrical|transverse", self.name)
        return keys[1] if has_meridian and parameter in ("lon_0", "k_0") else keys[0]

    def _quoted(self, key: str) -> str:
        return f"{key} = {', '.join(map(str, np.ravel(self._attrs[key])))}"


def _numbers(value: Any) -> list[float]:
    """An attribute's numbers, even if it is text, or none; float32 as the decimal meant."""
    words = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    try:
        return [float(str(word)) for word in words]
    except ValueError:
        return []


def _agree(parameter: str, first: list[float], second: list[float]) -> bool:
    """Whether a parameter's values are the same, to the rounding of float32."""
    gap = first[0] - second[0]
    if parameter in _LONGITUDES:
        gap = float(nearest_turn(gap, 0))
    return abs(gap) <= 1e-6 * max(abs(first[0]), 1)
