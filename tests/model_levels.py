"""Small fields on model levels, whose vertical coordinates are known from formulas."""

import numpy as np
import xarray as xr
from curved_grids import EAST, LAMBERT, NORTH, unprojected, wrf

A = np.array([3000.0, 9000, 14000, 16000, 13000, 8000, 3000, 0])
B = np.array([0, 0.02, 0.1, 0.24, 0.45, 0.68, 0.86, 0.99])
LAT, LON = np.arange(20.0, 27), np.arange(80.0, 88)


def hybrid():
    """Random `t` and `q` on hybrid levels, under a rough surface pressure, at two times."""
    rng = np.random.default_rng(1)
    dims, shape = ("time", "lev", "lat", "lon"), (2, len(A), len(LAT), len(LON))
    formula = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "ap: ap b: b ps: ps",
    }
    surface = rng.uniform(9e4, 1e5, (2, len(LAT), len(LON)))
    variables = {
        "t": (dims, rng.normal(280, 10, shape), {"units": "K"}),
        "q": (dims, rng.normal(0, 1, shape)),
        "ps": (("time", "lat", "lon"), surface, {"units": "Pa"}),
        "ap": ("lev", A, {"units": "Pa"}),
        "b": ("lev", B),
    }
    coords = {
        "time": ("time", [0.0, 6.0], {"units": "hours since 2000-01-01"}),
        "lev": ("lev", A / 1e5 + B, formula),
        "lat": ("lat", LAT, NORTH),
        "lon": ("lon", LON, EAST),
    }
    return xr.Dataset(variables, coords)


def pressure_of(field):
    """The pressure at every node of `hybrid`."""
    return (field.ap + field.b * field.ps).transpose(*field.t.dims)


def mountain():
    """`wrf` with levels over a mountain. `T`, `W` and `S` (staggered) are 300 - altitude / 200.

    The ground is quadratic along the grid, so that a spline gives it exactly between the nodes.
    """
    field = wrf(rows=8, columns=9).drop_vars(["T2", "U10", "V10"])
    eta = np.array([0, 0.03, 0.08, 0.16, 0.3, 0.48, 0.7, 1])

    def altitude(eta, j, i):
        time, eta, j, i = np.ix_([0, 1], eta, j, i)
        ground = 2000 - 30 * (j - 3) ** 2 - 25 * (i - 4) ** 2
        return ground + eta * (12000 + 500 * time - ground)

    j, i, middles = np.arange(8.0), np.arange(9.0), (eta[1:] + eta[:-1]) / 2
    mass = ("Time", "bottom_top", "south_north", "west_east")
    edges, z = ("Time", "bottom_top_stag", *mass[2:]), altitude(eta, j, i)
    field["PH"], field["PHB"] = (edges, 0.1 * 9.81 * z), (edges, 0.9 * 9.81 * z)
    field["HGT"] = ("Time", *mass[2:]), z[:, 0]
    field["W"] = edges, 300 - z / 200
    field["T"] = mass, 300 - altitude(middles, j, i) / 200
    staggered = 300 - altitude(middles, j, np.arange(10) - 0.5) / 200
    field["S"] = (*mass[:3], "west_east_stag"), staggered, field.U.attrs
    for name in ("U", "V"):  # a wind that grows with the level's number
        wind = field[name].variable * xr.Variable("bottom_top", 1 + middles)
        field[name] = wind.transpose("Time", "bottom_top", ...)
        field[name].attrs["coordinates"] = f"XLONG_{name} XLAT_{name}"
    return field


def places_on_mountain():
    """The true coordinates of some points between the nodes of `mountain`."""
    lat, lon = unprojected(LAMBERT, 4e4 * np.array([0.3, 3.4]), 8e5 + 4e4 * np.array([2.2, 7.6]))
    return {"lat": lat.ravel(), "lon": lon.ravel()}
