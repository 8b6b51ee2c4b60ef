"""Three everyday jobs, each as one command on small files in the models' own layouts."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from curved_grids import EAST, NORTH, projected, unprojected
from made import globe, smooth
from made_grib import reduced, write
from model_levels import mountain
from numpy.testing import assert_allclose

# --- Forcing for a regional ocean model

DEPTHS = [1.0, 10, 50, 200]
ROMS_ANGLE = np.radians(-40)


def turned_grid(j, i, step, angle):
    """The (lat, lon) of a grid whose x points `angle` north of east, at the equator."""
    cos, sin = np.cos(angle), np.sin(angle)
    return step * (j * cos + i * sin), 20 + step * (i * cos - j * sin)


def write_nemo():
    """A current of 0.3 eastward and 0.1 northward, off a coast whose shelf shoals toward it."""
    angle = np.radians(30)
    cos, sin = np.cos(angle), np.sin(angle)
    for point, name, words, dj, di in [
        ("T", "thetao", "sea_water_potential_temperature", 0, 0),
        ("U", "uo", "sea_water_x_velocity", 0, 0.5),
        ("V", "vo", "sea_water_y_velocity", 0.5, 0),
    ]:
        j, i = np.mgrid[-12:12, -14:14]
        lat, lon = turned_grid(j + dj, i + di, 0.1, angle)
        depth = np.reshape(DEPTHS, (-1, 1, 1))
        values = {"T": 20 - depth / 20, "U": 0.3 * cos + 0.1 * sin, "V": 0.1 * cos - 0.3 * sin}
        values = np.where(depth < 30 * (2 - i), values[point], np.nan) * np.ones((2, 1, 1, 1))
        level = f"depth{point.lower()}"
        coords = {
            "nav_lat": (("y", "x"), lat, NORTH),
            "nav_lon": (("y", "x"), lon, EAST),
            level: (level, DEPTHS, {"units": "m", "positive": "down", "axis": "Z"}),
            "time_counter": ("time_counter", [0, 86400], {"units": "seconds since 2024-01-01"}),
        }
        variable = ("time_counter", level, "y", "x"), values.astype("f4"), {"long_name": words}
        encoding = {name: {"_FillValue": 1e20, "zlib": True}}
        xr.Dataset({name: variable}, coords).to_netcdf(f"{point}.nc", encoding=encoding)


def write_roms_grid():
    grid = xr.Dataset(attrs={"type": "ROMS GRID file"})
    for point, dj, di in (("rho", 0, 0), ("u", 0, 1), ("v", 1, 0), ("psi", 1, 1)):
        j, i = np.mgrid[-10 : 10 - dj, -12 : 12 - di]
        dims = f"eta_{point}", f"xi_{point}"
        lat, lon = turned_grid(j + dj / 2, i + di / 2, 0.05, ROMS_ANGLE)
        grid[f"lat_{point}"] = dims, lat, {"units": "degree_north"}
        grid[f"lon_{point}"] = dims, lon, {"units": "degree_east"}
        grid[f"mask_{point}"] = dims, np.ones(lat.shape)
    grid.assign(h=grid.mask_rho * 100, angle=grid.mask_rho * ROMS_ANGLE).to_netcdf("roms_grid.nc")


@pytest.mark.parametrize("point", ["rho", "u"])
def test_forcing_from_nemo_for_roms(cli, point):
    write_nemo()
    write_roms_grid()
    command = (
        f"resample T.nc U.nc V.nc --like roms_grid.nc --like-var mask_{point} --to depth=5,120"
    )
    assert "--vector U,V turns" in cli(f"{command} -o plain.nc").err
    assert xr.load_dataset("plain.nc").uo.isnull().mean() > 0.3
    told = cli(f"{command} --vector uo,vo --vector-axes target --missing nearest -o forcing.nc").err
    assert "filled from the nearest" in told
    assert "--vector U,V turns" not in told
    forcing = xr.load_dataset("forcing.nc")
    assert forcing.uo.dims == ("time_counter", "depthu", f"eta_{point}", f"xi_{point}")
    cos, sin = np.cos(ROMS_ANGLE), np.sin(ROMS_ANGLE)
    assert_allclose(forcing.uo, 0.3 * cos + 0.1 * sin, atol=1e-4)
    assert_allclose(forcing.vo, 0.1 * cos - 0.3 * sin, atol=1e-4)
    assert_allclose(forcing.thetao[:, 0], 20 - 5 / 20, atol=1e-5)
    # Where only the upper of its two levels is wet, a result is that level's.
    assert set(forcing.thetao[:, 1].values.astype(float).round(4).flat) <= {14, 17.5}


# --- A forecaster's charts


def test_the_500_hpa_chart_from_wrf(cli):
    field = mountain()
    field["PB"] = 1e5 - 8 * 200 * (300 - field["T"])  # 8 Pa less for each metre
    field.assign(P=0 * field.PB).to_netcdf("wrfout.nc")
    cli(
        "resample wrfout.nc --var altitude,W --vector U,V --to pressure=500hPa "
        "--step lat=0.5,lon=0.5 -o chart.nc"
    )
    chart = xr.load_dataset("chart.nc").stack(point=["lat", "lon"]).dropna("point")
    assert chart.sizes["point"] > 20
    assert_allclose(chart.altitude, 6250, rtol=1e-12)
    assert_allclose(chart.W, 300 - 6250 / 200, rtol=1e-12)
    assert_allclose(chart.V / chart.U, 4 / 3, atol=1e-4)


A, B = np.array([0, 5e3, 1e4, 8e3, 4e3, 1e3, 0]), np.array([0, 0.1, 0.25, 0.45, 0.68, 0.88, 1])


def surface_pressure(lat, lon):
    return 1e4 * (smooth(lat, lon) - 1)


def write_ecmwf():
    """Octahedral hybrid levels. The temperature is 200 K, and 1 more for each 10 hPa."""

    def level(values, name, k):
        keys = {"typeOfLevel": "hybrid", "level": k, "PVPresent": 1, "pv": np.r_[A, B]}
        return reduced(values, octahedral=True, shortName=name, **keys)

    def temperature(k):
        a, b = A[k - 1 : k + 1].mean(), B[k - 1 : k + 1].mean()
        return lambda lat, lon: 200 + (a + b * surface_pressure(lat, lon)) / 1e3

    lnsp = level(lambda lat, lon: np.log(surface_pressure(lat, lon)), "lnsp", 1)
    write("ifs.grib2", lnsp, *(level(temperature(k), "t", k) for k in range(1, 7)))


def test_a_section_through_ecmwfs_own_grib(cli):
    write_ecmwf()
    Path("line.csv").write_text("lat,lon\n40,-10\n65,3.3\n89.9,16\n")
    cli("interpolate ifs.grib2 --var t --points line.csv --to pressure=40000/20000/5000 -o s.nc")
    section = xr.load_dataset("s.nc")
    assert section.t.shape == (5, 3)
    assert abs(section.t - (200 + section.pressure / 1e3)).max(skipna=False) < 3e-4


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
def test_ecmwfs_levels_as_cdo_has_them(cli):
    write_ecmwf()
    cli("resample ifs.grib2 --var t --to pressure=400hPa --method linear -o ours.nc")
    operators = "-ml2pl,40000", "-setgridtype,regular"
    subprocess.run(["cdo", "-s", "-f", "nc", *operators, "ifs.grib2", "cdo.nc"], check=True)
    ours, theirs = (xr.load_dataset(f"{name}.nc").t.squeeze().values for name in ("ours", "cdo"))
    assert_allclose(ours, theirs, atol=1e-3)


# --- A polar map


def test_a_map_of_antarctica_from_a_gaussian_grid(cli):
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(96)[0]))
    globe(lat, np.arange(192) * 1.875).rename(t="tas").to_netcdf("tas.nc")
    proj, axis = "+proj=stere +lat_0=-90 +R=6371000", np.linspace(-5e5, 5e5, 41)
    projected(proj, {"proj4": proj}, axis, axis).to_netcdf("map.nc")
    cli("resample tas.nc --like map.nc -o polar.nc")
    assert_allclose(xr.load_dataset("polar.nc").tas, smooth(*unprojected(proj, axis, axis)), 1e-8)
