"""Rotated, projected and curvilinear fields whose true places are known from formulas."""

import numpy as np
import xarray as xr
from made import smooth

from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.options import Options
from gridspline_cli.polynomials.scheme import QUINTIC

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
LAMBERT = "+proj=lcc +lat_1=30 +lat_2=60 +lat_0=45 +lon_0=10 +R=6370000"
LAMBERT_CF = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "latitude_of_projection_origin": 45.0,
    "longitude_of_central_meridian": 10.0,
    "earth_radius": 6370000.0,
}
POLE_CF = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def bent(s, t):
    """The (lat, lon) of a bent grid across the date line, for s and t from 0 to 1."""
    lon = 160 + 40 * t + 3 * np.sin(3 * s) + 2 * s * t
    return 10 + 35 * s + 3 * np.sin(3 * t), (lon + 180) % 360 - 180


def polar(s, t):
    """The same for a bent grid that holds the north pole."""
    x, y = 50 * t - 23 + 2 * np.sin(3 * s), 50 * s - 26 + 2 * np.sin(3 * t)
    return 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / 115)), np.degrees(np.arctan2(y, x))


def curvilinear(lat, lon, dims=("j", "i")):
    coords = {"lat": (dims, lat, NORTH), "lon": (dims, lon, EAST)}
    return xr.Dataset({"t": (dims, smooth(lat, lon), {"units": "K"})}, coords)


def on(shape, rows=20, columns=24):
    """The smooth field on `bent` or `polar`."""
    return curvilinear(*shape(*np.ix_(np.linspace(0, 1, rows), np.linspace(0, 1, columns))))


def unrotated(rlat, rlon, pole_lat=39.25, pole_lon=-162.0):
    """True (lat, lon) from rotated ones, by turning unit vectors."""
    phi, lam, tilt = np.radians(rlat), np.radians(rlon), np.radians(90 - pole_lat)
    x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    return np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x)) + pole_lon + 180


def rotated(attrs=POLE_CF):
    rlat, rlon = np.arange(-10.0, 11), np.arange(-12.0, 13)
    t = smooth(*unrotated(*np.ix_(rlat, rlon)))
    coords = {
        name: (name, nodes, {"standard_name": f"grid_{long}", "units": "degrees"})
        for name, long, nodes in (("rlat", "latitude", rlat), ("rlon", "longitude", rlon))
    }
    variables = {"t": (("rlat", "rlon"), t, {"grid_mapping": "pole"}), "pole": ((), 0, attrs)}
    return xr.Dataset(variables, coords)


def unprojected(proj, y, x):
    """True (lat, lon) of the nodes of a map, by PROJ itself, from metres."""
    from pyproj import Proj

    return Proj(proj, preserve_units=False)(*np.meshgrid(x, y), inverse=True)[::-1]


def projected(proj=LAMBERT, attrs=LAMBERT_CF, y=None, x=None, units="m", metres=1.0):
    """The smooth field on a map; `y` and `x` are in `units`, each of which is so many `metres`."""
    y = np.linspace(-6e5, 6e5, 21) / metres if y is None else y
    x = np.linspace(-7e5, 7e5, 25) / metres if x is None else x
    with np.errstate(invalid="ignore"):
        t = smooth(*unprojected(proj, y * metres, x * metres))
    coords = {
        name: (name, nodes, {"standard_name": f"projection_{name}_coordinate", "units": units})
        for name, nodes in (("y", y), ("x", x))
    }
    variables = {"t": (("y", "x"), t, {"grid_mapping": "crs"}), "crs": ((), 0, attrs)}
    return xr.Dataset(variables, coords)


def wrf(rows=12, columns=14, step=4e4, times=2):
    """A WRF file on `LAMBERT`, with a wind of 3 eastward and 4 northward at every node."""
    field = xr.Dataset(attrs={"MAP_PROJ": 1})
    cone = np.log(np.cos(np.pi / 6) / np.cos(np.pi / 3)) / np.log(
        np.tan(np.pi / 6) / np.tan(np.pi / 12)
    )
    for mark, up, across in (("", 0, 0), ("_U", 0, 1), ("_V", 1, 0)):
        y = step * (np.arange(rows + up) - up / 2)
        x = step * (np.arange(columns + across) - across / 2) + 8e5
        lat, lon = (np.broadcast_to(a, (times, *a.shape)) for a in unprojected(LAMBERT, y, x))
        dims = ("Time", "south_north_stag" if up else "south_north")
        dims += ("west_east_stag" if across else "west_east",)
        field[f"XLAT{mark}"] = dims, lat, {"units": "degree_north"}
        field[f"XLONG{mark}"] = dims, lon, {"units": "degree_east"}
        # WRF's own rule is east = u cos(alpha) - v sin(alpha), north = v cos(alpha) + u sin(alpha).
        alpha = np.radians(cone * (10 - lon))
        u, v = 3 * np.cos(alpha) + 4 * np.sin(alpha), 4 * np.cos(alpha) - 3 * np.sin(alpha)
        values = {"": {"T2": smooth(lat, lon), "U10": u, "V10": v}, "_U": {"U": u}, "_V": {"V": v}}
        for name, array in values[mark].items():
            field[name] = dims, array, {"coordinates": f"XLONG{mark} XLAT{mark}"}
    return field


def geolocation(field, **options):
    return Geolocation(Grid(field, Options(**options)))


def locate(locator, first, second, outside="missing"):
    """The points as located for the default scheme, and those schemes."""
    points = (np.ravel(x).astype(float) for x in (first, second))
    schemes = dict.fromkeys(locator.dims, QUINTIC)
    found = locator.locate(dict(zip(locator.names, points, strict=True)), schemes, outside, 1)
    return found, schemes
