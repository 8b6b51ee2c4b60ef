"""CDO's grid descriptions, against what CDO itself makes of them."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.projection import Projection
from gridspline_cli.files.formats.griddes import open_griddes

needs_cdo = pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
ROTATED = (
    "projection; xunits=degrees; yunits=degrees; xfirst=-3; xinc=2; yfirst=-3; yinc=2; "
    "grid_mapping_name=rotated_latitude_longitude; grid_north_pole_latitude=39.25f; "
    "grid_north_pole_longitude=-162."
)
IN_METRES = "projection; xunits=m; yunits=m; xfirst=-4e5; xinc=2e5; yfirst=-6e5; yinc=1e5; "
LAMBERT = (
    "grid_mapping_name=lambert_conformal_conic; standard_parallel=30., 60.; earth_radius=6371229; "
    "longitude_of_central_meridian=10; latitude_of_projection_origin=50"
)
POLAR = 'grid_mapping=crs; proj_params="+proj=stere +lat_0=-90 +lat_ts=-71 +R=6371000" # a "note"'
STEPS = np.arange(16.0)
CURVED = f"curvilinear; gridsize=16; xvals={STEPS % 4 + STEPS / 9}; yvals={STEPS // 4 + STEPS / 7}"


def describe(entries):
    """Write a description of 4 by 4 nodes, which begins with its type."""
    grid_type, *others = entries.replace("[", "").replace("]", "").split("; ")
    Path("grid.txt").write_text("\n".join([f"gridtype={grid_type}", "xsize=4", "ysize=4", *others]))
    return Path("grid.txt")


def cdo(arguments):
    command = ["cdo", "-s", "-f", "nc", *arguments.split()]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@needs_cdo
@pytest.mark.parametrize(
    "entries",
    [
        "lonlat; xfirst=1; xlast=7; yfirst=8; ylast=5",
        "lonlat; xinc=2; yinc=-1",
        "lonlat; xlast=30; ylast=30; yinc=2",
        "lonlat; xfirst=0; yfirst=-67.5",
        "lonlat; xfirst=0; xinc=0; yfirst=0",
        "latlon; xfirst=1; xinc=2; yfirst=90",
        "gaussian; xfirst=0; yfirst=-59.444; ylast=59.444",
        "gaussian; xfirst=0; xinc=5.625; numLPE=16; yfirst=58.143; ylast=41.532",
        "gaussian; xfirst=0; xinc=5.625; yfirst=41.532; ylast=58.143",
    ],
)
def test_defaults_are_cdo_s(cli, entries):
    ours = open_griddes(describe(entries))
    cdo("const,1,grid.txt theirs.nc")
    for axis in ("lat", "lon"):
        assert_allclose(ours[axis], xr.load_dataset("theirs.nc")[axis], atol=1e-9)


@needs_cdo
@pytest.mark.parametrize("entries", [ROTATED, IN_METRES + LAMBERT, IN_METRES + POLAR, CURVED])
def test_nodes_lie_where_cdo_puts_them(cli, entries):
    ours = open_griddes(describe(entries))
    if "crs" in ours:
        mapping = GridMapping(("y", "x"), "crs", ours.crs.attrs)
        nodes = np.meshgrid(ours.y, ours.x, indexing="ij")
        lat, lon = Projection(mapping, (ours.y.units, ours.x.units)).inverse(*nodes)
    else:
        lat, lon = ours.lat, ours.lon
    cdo("setgridtype,curvilinear -const,1,grid.txt theirs.nc")
    theirs = xr.load_dataset("theirs.nc")
    Path("printed.txt").write_text(cdo("griddes theirs.nc"))
    for other in (theirs, open_griddes(Path("printed.txt"))):
        assert_allclose(other.lat, lat, atol=2e-5)  # CDO stores them as float32
        assert_allclose((other.lon - lon + 180) % 360, 180, atol=5e-5)


def test_the_corners_of_curvilinear_cells(cli):
    corners = np.arange(64.0)
    grid = open_griddes(describe(f"{CURVED}; xbounds={corners}; ybounds={-corners}"))
    assert_allclose(grid[grid.lat.bounds], -corners.reshape(4, 4, 4))


def test_radians(cli):
    grid = open_griddes(describe("lonlat; xinc=0.5; xunits=radian; yinc=0,5"))
    assert_allclose(grid.lon, np.degrees([0, 0.5, 1, 1.5]))
    assert_allclose(grid.lat, [0, 0.5, 1, 1.5])


def test_a_mapping_that_follows_as_a_second_grid(cli):
    grid = open_griddes(
        describe(f"generic; xinc=1; yinc=1; gridtype=projection; xsize=4; ysize=4; {LAMBERT}")
    )
    assert list(grid.crs.standard_parallel) == [30, 60]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("unstructured; gridsize=4", "type unstructured"),
        ("spectral", "its gridtype is 'spectral'"),
        ("lonlat", "needs xfirst and xinc"),
        ("lonlat; xfirst=350; xlast=20; yinc=1", "needs xfirst and xinc"),
        ("lonlat; xvals=1 2 3; yinc=1", "(3 of them); it must be 4 numbers"),
        ("lonlat; xinc=1; yinc=1; yinc=2", "gives yinc twice"),
        ("gaussian; numLPE=16; yfirst=60; ylast=40", "no Gaussian grid has 4 latitudes"),
        ("gaussian; numLPE=16; yfirst=58.143", "no Gaussian grid has 4 latitudes"),
        ("curvilinear", "needs yvals for every node"),
    ],
)
def test_refusals(cli, entries, message):
    assert message in cli(f"resample globe.nc --like {describe(entries)} -o a.nc", 1).err
