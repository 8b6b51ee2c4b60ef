"""Writes the sample files from formulas, so that the true value is known everywhere.

Run ``python sample_data/make.py``.
"""

from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

LATITUDE = {"units": "degrees_north", "standard_name": "latitude"}
LONGITUDE = {"units": "degrees_east", "standard_name": "longitude"}
TIME = {"units": "hours since 2024-01-01", "calendar": "standard"}
STATIONS = """\
station,lat,lon
Honolulu,21.3,-157.9
Suva,-18.1,178.4
St Helena,-15.9,-5.7
"""
#: The first day of each month of 2023, and of the next year, in days from its start.
MONTHS = np.cumsum([0.0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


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


def current(lat, lon):
    """Eastward and northward, in m/s."""
    phi, lam = np.radians(lat), np.radians(lon)
    return -0.5 * np.cos(4 * phi), 0.2 * np.sin(6 * lam) * np.cos(phi)


def is_island(lat, lon):
    """One round island in the Pacific, centred on 2 N, 170 W."""
    return np.hypot(lat - 2, lon % 360 - 190) < 4


def surface_pressure(hours, lat, lon):
    """In Pa: low on a broad mountain at 33 N, 88 E, and falling a little through the day."""
    return 101000 - 25 * hours - 45000 * np.exp(-(((lat - 33) / 6) ** 2) - ((lon - 88) / 10) ** 2)


def air_temperature(hours, pressure, lat):
    """In kelvin, at a pressure in Pa. It does not depend on the mountain."""
    return (300 - 0.6 * (lat - 20) + 0.1 * hours) * (pressure / 1e5) ** 0.19


def rain(days, lat, lon):
    """In mm a day: a tropical belt that follows the sun, with nothing on either side."""
    centre = -12 * np.cos(2 * np.pi * days / 365) + 5 * np.sin(np.radians(2 * lon))
    return np.maximum(14 * np.exp(-(((lat - centre) / 12) ** 2)) - 2, 0)


def wind(days, lat, lon):
    """Eastward and northward, in m/s: trade winds that meet in the rain belt, and westerlies."""
    phi = np.radians(lat + 12 * np.cos(2 * np.pi * days / 365))
    fading = np.cos(np.radians(lat)) ** 2
    return fading * (np.sin(np.radians(lon)) - 7 * np.cos(4 * phi)), -3 * fading * np.sin(4 * phi)


def elevation(lat, lon):
    """In metres: ridges about 20 km apart."""
    return 1500 + 600 * np.sin(35 * lat) * np.cos(22 * lon + 6 * lat)


def write(folder):
    """Write all the sample files."""
    write_globe(folder / "globe.nc")
    write_curved(folder / "curved.nc")
    write_levels(folder / "levels.nc")
    write_monthly(folder / "monthly.nc")
    write_hills(folder / "hills.tif")
    write_observed(folder / "observed.csv")
    nodes = np.arange(32) / 32
    np.save(folder / "cube.npy", cube(*np.ix_(nodes, nodes, nodes)))
    (folder / "stations.csv").write_text(STATIONS)
    route = "".join(f"{24 + k},{74 + 1.5 * k}\n" for k in range(19))  # over the mountain
    (folder / "route.csv").write_text(f"lat,lon\n{route}")


def write_globe(path):
    """A regular global grid, with a time axis and a land mask."""
    hours, lat, lon = np.arange(0.0, 24, 6), np.arange(90.0, -91, -5), np.arange(0.0, 360, 5)
    air = temperature(*np.ix_(hours, lat, lon)).astype("f4")
    sea = np.where(is_land(*np.ix_(lat, lon)), np.nan, sst(*np.ix_(lat, lon))).astype("f4")
    globe = xr.Dataset(
        {
            "t2m": (("time", "lat", "lon"), air, {"units": "K", "long_name": "air temperature"}),
            "sst": (("lat", "lon"), sea, {"units": "degC", "long_name": "sea temperature"}),
        },
        {
            "time": ("time", hours, TIME),
            "lat": ("lat", lat, LATITUDE),
            "lon": ("lon", lon, LONGITUDE),
        },
    )
    save(globe, path, "globe", masked=["sst"])


def write_curved(path):
    """A bent grid across the date line, with an island, and currents along the grid's own axes."""
    # A conformal map onto Mercator's plane, so that the grid's lines cross at right angles.
    y, x = np.ix_(np.linspace(-0.55, 0.55, 56), np.linspace(-0.4, 0.4, 41))
    z, turn, bend = x + 1j * y, np.exp(-0.3j), 0.2
    mercator, angle = turn * (z + bend * z**2), np.angle(turn * (1 + 2 * bend * z))
    lat = np.degrees(np.arctan(np.sinh(mercator.imag)))
    lon = (np.degrees(mercator.real) + 192 + 180) % 360 - 180
    east, north = current(lat, lon)
    along_grid = (east + 1j * north) * np.exp(-1j * angle)

    def at_sea(values, units, standard_name):
        masked = np.where(is_island(lat, lon), np.nan, values).astype("f4")
        return ("j", "i"), masked, {"units": units, "standard_name": standard_name}

    ocean = xr.Dataset(
        {
            "sst": at_sea(sst(lat, lon), "degC", "sea_surface_temperature"),
            "u": at_sea(along_grid.real, "m s-1", "sea_water_x_velocity"),
            "v": at_sea(along_grid.imag, "m s-1", "sea_water_y_velocity"),
        },
        {"lat": (("j", "i"), lat, LATITUDE), "lon": (("j", "i"), lon, LONGITUDE)},
    )
    save(ocean, path, "ocean", masked=ocean.data_vars)


def write_levels(path):
    """Hybrid levels over a mountain, on a regular regional grid."""
    hours, lat, lon = np.array([0.0, 12]), np.arange(20.0, 47, 2), np.arange(70.0, 107, 2)
    lev = (0.1 + 0.895 * np.sin(np.linspace(0.1, 1.4, 24)) / np.sin(1.4)).round(4)
    b = ((lev - lev[0]) / (1 - lev[0])) ** 1.3
    ap = 1e5 * (lev - b)
    ps = surface_pressure(*np.ix_(hours, lat, lon)).astype("f4")
    pressure = ap[:, None, None] + b[:, None, None] * ps[:, None]
    ta = air_temperature(hours[:, None, None, None], pressure, lat[:, None]).astype("f4")
    hybrid = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "ap: ap b: b ps: ps",
        "units": "1",
        "positive": "down",
        "axis": "Z",
    }
    air = xr.Dataset(
        {
            "ta": (
                ("time", "lev", "lat", "lon"),
                ta,
                {"units": "K", "standard_name": "air_temperature"},
            ),
            "ps": (
                ("time", "lat", "lon"),
                ps,
                {"units": "Pa", "standard_name": "surface_air_pressure"},
            ),
            "ap": ("lev", ap, {"units": "Pa"}),
            "b": ("lev", b, {"units": "1"}),
        },
        {
            "time": ("time", hours, TIME),
            "lev": ("lev", lev, hybrid),
            "lat": ("lat", lat, LATITUDE),
            "lon": ("lon", lon, LONGITUDE),
        },
    )
    save(air, path, "atmosphere")


def write_monthly(path):
    """A year of rain and wind on a coarse globe. A month has the formula's value at its middle."""
    days = (MONTHS[:-1] + MONTHS[1:]) / 2
    lat, lon = np.arange(-87.0, 90, 6), np.arange(5.0, 360, 10)
    nodes, dims = np.ix_(days, lat, lon), ("time", "lat", "lon")

    def means(values, units, standard_name):
        attrs = {"units": units, "standard_name": standard_name, "cell_methods": "time: mean"}
        return dims, np.broadcast_to(values, (12, 30, 36)).astype("f4"), attrs

    east, north = wind(*nodes)
    time = {"units": "days since 2023-01-01", "calendar": "standard", "bounds": "time_bnds"}
    climate = xr.Dataset(
        {
            "pr": means(rain(*nodes), "mm day-1", "lwe_precipitation_rate"),
            "uas": means(east, "m s-1", "eastward_wind"),
            "vas": means(north, "m s-1", "northward_wind"),
            "time_bnds": (("time", "bnds"), np.column_stack([MONTHS[:-1], MONTHS[1:]])),
        },
        {
            "time": ("time", days, time),
            "lat": ("lat", lat, LATITUDE),
            "lon": ("lon", lon, LONGITUDE),
        },
    )
    save(climate, path, "climate")


def write_hills(path):
    """A GeoTIFF in degrees, from 47 N, 10 E, with pixels of 0.01."""
    lat, lon = 47 - 0.01 * (np.arange(60) + 0.5), 10 + 0.01 * (np.arange(80) + 0.5)
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 10, 0, -0.01, 47)}
    with rasterio.open(path, "w", "GTiff", 80, 60, 1, dtype="float32", **place) as raster:
        raster.write(elevation(*np.ix_(lat, lon)).astype("f4"), 1)
        raster.descriptions, raster.units = ["elevation"], ["m"]


def write_observed(path):
    """The globe's temperature at each station, twice, as a thermometer that reads 0.5 K low."""
    rows = ["station,lat,lon,time,observed"]
    for station in STATIONS.splitlines()[1:]:
        lat, lon = map(float, station.split(",")[1:])
        for hour, minute in ((6, 20), (11, 50)):
            reading = temperature(hour + minute / 60, lat, lon) - 0.5
            rows.append(f"{station},2024-01-01T{hour:02}:{minute},{reading:.2f}")
    path.write_text("\n".join(rows) + "\n")


def save(dataset, path, subject, masked=()):
    """Write classic NetCDF, in which only the `masked` variables have a fill value."""
    title = f"A made-up {subject}, from the formulas in make.py"
    encoding = {
        name: {"_FillValue": -999 if name in masked else None} for name in dataset.variables
    }
    described = dataset.assign_attrs(Conventions="CF-1.8", title=title)
    described.to_netcdf(path, format="NETCDF3_64BIT", encoding=encoding)


if __name__ == "__main__":
    write(Path(__file__).parent)
