"""NetCDF fields: groups, unusual types, and files that are cut off."""

import os
import subprocess
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from made import globe, line, raw, smooth, store
from numpy.testing import assert_array_equal
from program import PROGRAM

from gridspline_cli.files.formats.netcdf import reader
from gridspline_cli.files.formats.netcdf.reader import open_netcdf
from gridspline_cli.files.inputs.field import open_field

AT = "--at lat=10,lon=-1"


def test_groups_inherit_coordinates(cli):
    store("g.nc", globe().drop_vars("t"))
    with netCDF4.Dataset("g.nc", "a") as root:
        root.createGroup("a/b").createVariable("t", "f8", ("lat", "lon"))[:] = globe().t
    assert cli(f"interpolate g.nc {AT}").numbers("t") == pytest.approx(smooth(10, -1), abs=1e-6)
    store("g.nc", line([1.0, 2]), group="c", mode="a")
    assert "/a/b, /c" in cli(f"interpolate g.nc {AT}", 2).err
    assert cli(f"interpolate g.nc --group a/b {AT}").numbers("t") == pytest.approx(
        smooth(10, -1), abs=1e-6
    )
    assert "no group /d" in cli(f"interpolate g.nc --group d {AT}", 2).err


def test_enums_and_ragged_variables(cli):
    store("a.nc", line([1.0, 2, 3]))
    with netCDF4.Dataset("a.nc", "a") as root:
        kind = root.createEnumType("u1", "cover_t", {"sea": 0, "ice": 4})
        root.createVariable("cover", kind, "x")[:] = np.array([0, 4, 4], "u1")
        root.createVariable("ragged", root.createVLType("i4", "ragged_t"), "x")[0] = np.arange(
            2, dtype="i4"
        )
    assert "left out ragged" in cli("resample a.nc --factor 3 -o b.nc").err
    assert_array_equal(raw("b.nc").cover, [0, 0, 4, 4, 4, 4, 4])
    assert raw("b.nc").cover.flag_meanings == "sea ice"


@pytest.mark.parametrize(
    "format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("unlimited", [(), ("lat",)])
def test_a_netcdf_file_that_is_cut_off(cli, format, unlimited):
    field = globe()
    field.encoding["unlimited_dims"] = unlimited
    store("a.nc", field, format)
    whole = Path("a.nc").read_bytes()
    assert cli(f"interpolate a.nc {AT}").numbers("t") == pytest.approx(smooth(10, -1), abs=1e-6)
    for size in (40, len(whole) // 2, len(whole) - 8):
        Path(f"{size}.nc").write_bytes(whole[:size])
        assert "cut off" in cli(f"interpolate {size}.nc {AT}", 1).err


@pytest.mark.parametrize("links", ["/geo/lat /geo/lon", "../geo/lat ./../geo/lon"])
def test_links_are_paths_into_any_group(cli, links):
    field = globe().rename_dims(lat="y", lon="x")
    with netCDF4.Dataset("g.nc", "w") as root:
        for name, dim in (("lat", "y"), ("lon", "x")):
            root.createDimension(dim, field.sizes[dim])
            root.createVariable(f"/geo/{name}", "f8", dim)[:] = field[name]
            root[f"/geo/{name}"].setncatts(field[name].attrs)
        root.createVariable("lat", "f8", "y")[:] = -field.lat  # nearer by name, but not meant
        root.createVariable("/data/t", "f8", ("y", "x"))[:] = field.t
        root["/data/t"].coordinates = links
    assert cli(f"interpolate g.nc {AT}").numbers("t") == pytest.approx(smooth(10, -1), abs=1e-6)


def test_a_linked_variable_whose_name_is_taken_is_renamed(tmp_path):
    with netCDF4.Dataset(tmp_path / "g.nc", "w") as root:
        root.createDimension("x", 2)
        for name, value in (("v", 0), ("height", 1), ("/mast/height", 2)):
            root.createVariable(name, "f8", "x")[:] = value
        root["v"].coordinates = "mast/height height"
    dataset = open_netcdf(tmp_path / "g.nc", None)
    assert [dataset[name].values[0] for name in dataset.v.attrs["coordinates"].split()] == [2, 1]


def test_a_path_through_a_link_and_back(cli):
    Path("real/inner").mkdir(parents=True)
    Path("link").symlink_to("real/inner")
    store("real/a.nc", line(np.full(999, 1.0)))
    store("a.nc", line(np.full(999, 2.0)))
    assert cli("interpolate link/../a.nc --at x=1").numbers("f") == [1]


def test_opening_changes_no_global_setting(cli):
    before = netCDF4.get_chunk_cache(), dict(xr.get_options())
    assert open_netcdf(Path("globe.nc"), None).load().sizes
    assert (netCDF4.get_chunk_cache(), dict(xr.get_options())) == before


@pytest.mark.parametrize("is_pixel", [0, 1])
@pytest.mark.parametrize("columns", [11, 20_000])
def test_the_flat_layout_of_old_gmt_grids(cli, is_pixel, columns):
    x, y = np.arange(columns) + is_pixel / 2, np.arange(46.0, 39, -1) + is_pixel / 2
    pairs = {
        "x_range": [0, columns - 1.0 + is_pixel],
        "y_range": [40, 46.0 + is_pixel],
        "spacing": [1.0, 1],
        "dimension": np.int32([columns, 7]),
    }
    grid = xr.Dataset({name: ("side", pair) for name, pair in pairs.items()})
    grid["y_range"].attrs["units"] = "northing [km]"
    attrs = {"node_offset": np.int32(is_pixel), "scale_factor": 2.0}
    store("old.grd", grid.assign(z=("xysize", (x + 10 * y[:, None]).ravel() / 2, attrs)))
    assert cli("interpolate old.grd --at x=4.25,y=44.5").numbers("z") == pytest.approx([449.25])
    assert open_netcdf(Path("old.grd"), None).y.attrs == {"long_name": "northing", "units": "km"}
    store("cut.grd", grid.assign(z=("xysize", np.ones(9))))
    assert "has 9 values" in cli("info cut.grd", 1).err


# --- Zip archives of NetCDF files.


def pack(members):
    with zipfile.ZipFile("download.nc", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "About these data")
        for name, dataset in members.items():
            store("member.nc", dataset)
            archive.writestr(name, Path("member.nc").read_bytes())
            Path("member.nc").unlink()


def test_members_are_joined_and_nothing_is_left_behind(cli, tmp_path):
    pack({"a/data.nc": line([0.0, 1, 2]), "../data.nc": line([0.0, 2, 4]).rename(f="g")})
    (tmp_path / "temporary").mkdir()
    before = set(tmp_path.rglob("*"))
    command = [*PROGRAM, "interpolate", "download.nc", "--at", "x=0.5", "--method", "linear"]
    environment = os.environ | {"TMPDIR": str(tmp_path / "temporary")}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.stdout.split() == ["x,f,g", "0.5,0.5,1"]
    assert set(tmp_path.rglob("*")) == before


def test_var_chooses_between_grids(cli):
    coarse = line([0.0, 2, 4]).assign_coords(x=[0.0, 2, 4]).rename(f="waves")
    pack({"oper.nc": line(np.arange(5.0)), "wave.nc": coarse})
    assert open_field([Path("download.nc")], None, (), var=["waves"]).sizes == {"x": 3}


def test_the_limit(cli, monkeypatch):
    pack({"a.nc": line([0.0, 1])})
    monkeypatch.setattr(reader, "_MOST_BYTES", 100)
    assert "the limit is 100 bytes; unzip it" in cli("info download.nc", 1).err


@pytest.mark.parametrize("out", ["out.nc", "out.zarr"])
def test_a_long_list_of_names_comes_through_whole(cli, out):
    names = [f"station {'é' * (i % 7)}{i}" for i in range(400)]
    field = xr.Dataset({"f": (("site", "x"), np.ones((400, 8)))}, {"name": ("site", names)})
    field.to_netcdf("a.nc")
    cli(f"resample a.nc --factor x=2 -o {out}")
    options = {"consolidated": False} if out.endswith("zarr") else {}
    assert xr.load_dataset(out, **options).name.values.tolist() == names
