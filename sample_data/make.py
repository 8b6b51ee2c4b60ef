"""Writes the sample files from formulas, so that the true value is known everywhere.

Run ``python sample_data/make.py``.
"""

from pathlib import Path

import numpy as np
import xarray as xr

STATIONS = """\
station,lat,lon
Honolulu,21.3,-157.9
Suva,-18.1,178.4
St Helena,-15.9,-5.7
"""


def temperature(hours, lat, lon):
    """In kelvin: warm tropics, a standing wave, and a bulge that follows the sun."""
    phi, lam = np.radians(lat), np.radians(lon)
    wave = 8 * np.cos(phi) ** 4 * np.sin(4 * lam + 5 * np.sin(phi))
    return 250 + 50 * np.cos(phi) ** 2 + wave - 4 * np.cos(phi) * np.cos(lam + np.pi * hours / 12)


def sst(lat, lon):
    """In degrees Celsius, wherever `is_land` is false."""
    phi, lam = np.radians(lat), np.radians(lon)
    return 28 * np.cos(phi) ** 2 + 2 * np.cos(phi) ** 3 * np.sin(3 * lam) - 1


def is_land(lat, lon):
    """One round continent, centred on 40 N, 20 E."""
    phi, lam, centre = np.radians(lat), np.radians(lon - 20), np.radians(40)
    return np.sin(phi) * np.sin(centre) + np.cos(phi) * np.cos(centre) * np.cos(lam) > 0.85


def cube(x, y, z):
    """Of period 1 along each axis."""
    x, y, z = (2 * np.pi * a for a in (x, y, z))
    return np.sin(x) * np.cos(y) * np.cos(z) + 0.25 * np.sin(2 * y + z)


def write(folder):
    """Write globe.nc, cube.npy and stations.csv."""
    hours, lat, lon = np.arange(0.0, 24, 6), np.arange(90.0, -91, -5), np.arange(0.0, 360, 5)
    air = temperature(*np.ix_(hours, lat, lon)).astype("f4")
    sea = np.where(is_land(*np.ix_(lat, lon)), np.nan, sst(*np.ix_(lat, lon))).astype("f4")
    globe = xr.Dataset(
        {
            "t2m": (("time", "lat", "lon"), air, {"units": "K", "long_name": "air temperature"}),
            "sst": (("lat", "lon"), sea, {"units": "degC", "long_name": "sea temperature"}),
        },
        {
            "time": ("time", hours, {"units": "hours since 2024-01-01", "calendar": "standard"}),
            "lat": ("lat", lat, {"units": "degrees_north", "standard_name": "latitude"}),
            "lon": ("lon", lon, {"units": "degrees_east", "standard_name": "longitude"}),
        },
        {"Conventions": "CF-1.8", "title": "A made-up globe, from the formulas in make.py"},
    )
    encoding = {name: {"_FillValue": None} for name in (*globe.coords, "t2m")}
    encoding["sst"] = {"_FillValue": -999}
    globe.to_netcdf(folder / "globe.nc", format="NETCDF3_64BIT", encoding=encoding)
    nodes = np.arange(32) / 32
    np.save(folder / "cube.npy", cube(*np.ix_(nodes, nodes, nodes)))
    (folder / "stations.csv").write_text(STATIONS)


if __name__ == "__main__":
    write(Path(__file__).parent)
