"""Model levels from the command line."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from model_levels import hybrid, pressure_of
from numpy.testing import assert_allclose


@pytest.fixture
def files(cli):
    """A hybrid model whose t is its pressure in hPa, and an ocean whose temp is 20 - depth / 10."""
    air = hybrid()
    air["t"] = pressure_of(air) / 100
    air.to_netcdf("air.nc")
    x, s = np.arange(6.0), np.linspace(-1, 0, 7)
    formula = {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: s eta: eta depth: h",
    }
    sea = xr.Dataset({"h": ("x", 50 + x**2), "eta": ("x", 0 * x)}, {"x": x, "s": ("s", s, formula)})
    sea.assign(temp=20 + sea.s * sea.h / 10).to_netcdf("sea.nc")
    Path("track.csv").write_text("x,z\n0.5,10\n3.25,42\n1,60\n")


def test_a_track_gives_its_depths_by_column(cli, files):
    done = cli("interpolate sea.nc --points track.csv --column depth=z")
    assert_allclose([float(text or "nan") for text in done.texts("temp")], [19, 15.8, np.nan])
    assert "1 outside the grid (along depth)" in done.err


def test_a_column_of_depths_is_offered_but_not_taken(cli, files):
    Path("named.csv").write_text("x,depth\n0.5,10\n")
    done = cli("interpolate sea.nc --points named.csv --var temp")
    assert len(done.rows) == 7
    assert "--column depth=depth" in done.err


def test_the_row_below_the_floor_is_named(cli, files):
    done = cli("interpolate sea.nc --points track.csv --column depth=z --outside depth=error", 1)
    assert "depth = 60 is outside a column, which runs from 0 to 51" in done.err
    assert "row 3" in done.err


def test_a_pressure_alone_gives_every_column(cli, files):
    done = cli("interpolate air.nc --at pressure=500hPa --var t")
    assert_allclose(done.numbers("t"), np.full(2 * 7 * 8, 500), rtol=1e-13)
    assert "write 500hPa" in cli("interpolate air.nc --at pressure=500 --var t").err


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
def test_cdo_reads_pressure_levels_as_such(cli, files):
    cli("resample air.nc --to pressure=850hPa,500hPa --var t -o out.nc")
    assert_allclose(xr.load_dataset("out.nc").t[1, :, 2, 3], [850, 500], rtol=1e-13)
    done = subprocess.run(["cdo", "-s", "zaxisdes", "out.nc"], capture_output=True, text=True)
    words = " ".join(done.stdout.split())
    assert "zaxistype = pressure" in words and "levels = 85000 50000" in words
    assert not done.stderr


def plain_levels(**attrs):
    """A file whose t is twice its level, which is in hPa."""
    levels = np.array([1000.0, 850, 500, 200])
    coords = {"lev": ("lev", levels, {"units": "hPa", **attrs})}
    xr.Dataset({"t": ("lev", 2 * levels)}, coords).to_netcdf("plain.nc")


@pytest.mark.parametrize("attrs", [{"standard_name": "air_pressure"}, {"long_name": "Pressure"}])
def test_pressure_names_a_plain_pressure_axis(cli, attrs):
    plain_levels(**attrs)
    assert_allclose(cli("interpolate plain.nc --at pressure=60000Pa").numbers("t"), 1200)
    cli("resample plain.nc --to pressure=700,300 -o two.nc")
    assert_allclose(xr.load_dataset("two.nc").t.sel(lev=[700, 300]), [1400, 600])


@pytest.mark.parametrize("attrs", [{}, {"long_name": "hybrid sigma-pressure level"}])
def test_levels_in_hpa_are_not_taken_for_pressure(cli, attrs):
    plain_levels(**attrs)
    assert "no axis 'pressure'" in cli("interpolate plain.nc --at pressure=600hPa", 2).err
