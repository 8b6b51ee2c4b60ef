"""Small files that stand for more than memory could hold."""

import zipfile

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

from gridspline_cli.files.formats import declared_sizes


def unwritten(name, shape, chunk, dtype="f4"):
    with netCDF4.Dataset("a.nc", "w") as file:
        dims = [file.createDimension(d, n) for d, n in zip("xy", shape, strict=False)]
        file.createVariable(name, dtype, dims, chunksizes=chunk, zlib=dtype is not str)


@pytest.mark.parametrize(
    ("arguments", "count", "limit"),
    [
        (("x", [5 * 10**9], [99]), "5,000,000,000 nodes on one axis", "30,000,000"),
        (("f", [4, 10**13], [4, 99]), "10,000,000,000,000 nodes on one axis", "30,000,000"),
        (("lat", [10**5, 10**5], [9, 9]), "10,000,000,000 nodes", "30,000,000"),
        (("name", [10**4, 10**4], [9, 9], str), "100,000,000 texts", "1,000,000"),
        (("f", [20_000] * 2, [20_000] * 2), "1,600,000,000 bytes in one chunk", "1,000,000,000"),
    ],
)
def test_what_would_be_held_whole_is_refused(cli, arguments, count, limit):
    unwritten(*arguments)
    error = cli("info a.nc", 1).err
    assert f"has {count}, and the limit" in error
    assert f"bytes is {limit};" in error


def test_a_vast_field_that_is_hardly_written_is_read(cli):
    unwritten("f", [10**6, 10**6], [50, 50])
    with netCDF4.Dataset("a.nc", "a") as file:
        file["f"][:20, :20] = np.arange(20)
    assert cli("interpolate a.nc --at x=9,y=7.5").numbers("f") == pytest.approx([7.5])


def test_a_file_of_matching_size_has_no_limit(cli, monkeypatch):
    monkeypatch.setattr(declared_sizes, "_MOST_NODES", 1)
    monkeypatch.setattr(declared_sizes, "_MOST_BYTES", 1)
    for name in ("curved.nc", "globe.nc", "cube.npy"):
        assert "nodes" in cli(f"info {name}").out


def test_a_member_that_unpacks_to_far_more_than_its_archive(cli, monkeypatch):
    monkeypatch.setattr(declared_sizes, "_MOST_BYTES", 10**6)
    np.savez_compressed("a.npz", f=np.zeros((800, 800)))
    assert "bytes when unpacked" in cli("interpolate a.npz --at dim_0=1,dim_1=1", 1).err


def test_an_npy_header_that_claims_gigabytes(cli):
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("f.npy", b"\x93NUMPY\x02\x00" + (3 * 10**9).to_bytes(4, "little"))
    assert "claims a header of 3,000,000,000 bytes" in cli("info a.npz", 1).err


def test_an_axis_of_a_store_that_was_never_written(cli):
    zarr.create_array("a.zarr", shape=(10**11,), chunks=(99,), dtype="f4")
    assert "100,000,000,000 nodes on one axis" in cli("info a.zarr", 1).err


def test_a_raster_whose_tiles_were_never_written(cli):
    size = {"width": 10**8, "height": 16, "count": 1, "dtype": "uint8"}
    place = rasterio.Affine(1, 0, 0, 0, -1, 16)
    rasterio.open("a.tif", "w", transform=place, sparse_ok=True, **size).close()
    assert "100,000,000 nodes on one axis" in cli("info a.tif", 1).err


def test_a_template_with_more_nodes_than_memory_holds(cli):
    xr.Dataset(coords={"lon": np.linspace(0, 359, 2_200_000)}).to_netcdf("wide.nc")
    assert "--memory" in cli("resample globe.nc --like wide.nc --memory 64MB -o out.nc", 2).err
