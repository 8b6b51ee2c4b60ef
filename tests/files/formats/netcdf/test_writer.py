"""NetCDF output: compressed chunks, types that NetCDF lacks, odd paths and a full disk."""

import os
import shutil
import subprocess
import sys
import zlib
from itertools import pairwise, product
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from made import globe, raw, store
from numpy.testing import assert_allclose, assert_array_equal
from program import PROGRAM

from gridspline_cli.files.formats.netcdf import handles, hdf5
from gridspline_cli.files.formats.netcdf.hdf5 import deflated, shuffled
from gridspline_cli.files.formats.netcdf.writer import NetcdfWriter


def write_whole(path, dataset, compress):
    with NetcdfWriter(path, dataset, compress) as writer:
        for name, variable in dataset.variables.items():
            writer.write(name, tuple(slice(0, size) for size in variable.shape), variable.values)


@pytest.mark.parametrize("seed", range(40))
def test_regions_of_any_shape_and_order_are_compressed(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(hdf5, "MEMORY_BYTES", [0, 300, 1 << 20][seed % 3])
    shape = rng.integers(1, 10, rng.integers(1, 4)).tolist()
    dtype = np.dtype(["f4", "f8", ">f4", "i1", "u2", "i8", "S1"][seed % 7])
    values = np.frombuffer(rng.bytes(np.prod(shape) * dtype.itemsize), dtype).reshape(shape)
    dims = list("abc"[: len(shape)])
    dataset = xr.Dataset({"v": (dims, np.asfortranarray(values) if seed % 2 else values)})
    dataset.encoding["unlimited_dims"] = [dim for dim in dims if rng.random() < 0.3]
    pieces = {"v": [int(rng.integers(1, size + 1)) for size in shape]}
    edges = [sorted({0, size, *rng.integers(0, size, 3).tolist()}) for size in shape]
    regions = list(product(*([slice(*ends) for ends in pairwise(cuts)] for cuts in edges)))
    with NetcdfWriter(tmp_path / "a.nc", dataset, True, pieces=pieces, threads=2) as writer:
        for k in rng.permutation(len(regions)):
            writer.write("v", regions[k], dataset.v.values[regions[k]])
    with netCDF4.Dataset(tmp_path / "a.nc") as root:
        root.set_auto_maskandscale(False)
        assert root["v"].filters()["zlib"]
        assert root["v"][:].astype(dtype).tobytes() == values.tobytes()
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]


@pytest.mark.parametrize("compress", [False, True])
def test_text_scalars_booleans_and_names(compress, tmp_path):
    dataset = xr.Dataset(
        {
            "label": ("t", ["a", "Zürich"]),
            "bytes": ("t", np.array([b"ab", b"c"])),
            "wet": ("t", [True, False]),
            "half": ("t", np.float16([1, 2.5])),
            "a/b": ((), 3.5),
            "title": ((), "one"),
            "none": ("empty", np.zeros(0)),
            "x": (("t", "x"), np.arange(6).reshape(2, 3)),
        }
    )
    dataset.encoding["unlimited_dims"] = ["t"]
    write_whole(tmp_path / "a.nc", dataset, compress)
    expected = dataset.rename({"a/b": "a_b"}).assign(bytes=("t", ["ab", "c"]))
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), expected)


@pytest.mark.parametrize("unit", ["Y", "M", "D", "h", "s", "ms", "ns"])
def test_dates_and_durations_become_cf_time(unit, tmp_path):
    dates = np.datetime64("2001-03-04T05:06:07", unit) + np.array([0, 1, 500, 0]) % 97
    dates[3] = np.datetime64("NaT", unit)
    spans = np.array([0, 3, -2, "NaT"], "m8[h]")
    write_whole(tmp_path / "a.nc", xr.Dataset({"date": ("n", dates), "span": ("n", spans)}), False)
    result = xr.load_dataset(tmp_path / "a.nc", decode_timedelta=True)
    assert_array_equal(np.isnat(result.date), np.isnat(dates))
    assert np.abs(result.date.values - dates)[:3].max() <= np.timedelta64(1, "ns")
    assert_array_equal(result.span, spans)


def test_the_advice_for_a_complex_field_can_be_followed(cli):
    np.save("z.npy", np.arange(8) * 1j)
    for command in ("resample z.npy --factor 2", "interpolate z.npy --at dim_0=2.5"):
        assert "write .npy" in cli(f"{command} -o out.nc", 2).err
        cli(f"{command} -o out.npy --overwrite")
        assert np.isclose(np.load("out.npy"), 2.5j).any()


def test_compressed_output_is_as_small_as_zlib_makes_it_and_others_read_it(cli):
    cli("resample globe.nc --factor 4 -o plain.nc")
    cli("resample globe.nc --factor 4 -o small.nc --compress")
    plain = raw("plain.nc")
    xr.testing.assert_equal(raw("small.nc"), plain)
    for name, variable in raw("small.nc").variables.items():
        chunks = variable.encoding.get("chunksizes")
        plain[name].encoding = {"zlib": True, "complevel": 1, "chunksizes": chunks}
    plain.to_netcdf("zlib.nc")
    assert Path("small.nc").stat().st_size < 1.05 * Path("zlib.nc").stat().st_size
    if shutil.which("cdo"):
        subprocess.run(["cdo", "-s", "diffn", "plain.nc", "small.nc"], check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("option", ["", "--compress"])
@pytest.mark.parametrize("name", [b"caf\xe9", "café".encode()])
def test_paths_that_are_not_ascii(cli, name, option):
    folder = Path(os.fsdecode(name))
    folder.mkdir()
    store("a.nc", globe())
    Path("a.nc").rename(folder / "a.nc")
    cli(f"resample {folder}/a.nc --factor 2 -o {folder}/{folder}.nc {option}")
    (folder / f"{folder}.nc").rename("b.nc")
    assert_allclose(raw("b.nc").t[::2, ::2], globe().t, atol=1e-12)
    (folder / "cut.nc").write_bytes(Path("b.nc").read_bytes()[:999])
    assert "cut off" in cli(f"info {folder}/cut.nc", 1).err


@pytest.mark.parametrize("option", ["", "--compress"])
def test_a_full_disk_leaves_nothing(cli, option):
    resource = pytest.importorskip("resource")
    before = set(Path().iterdir())
    result = subprocess.run(
        [*PROGRAM, *f"resample globe.nc --factor 6 -o out.nc {option}".split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99_000, 99_000)),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1
    assert result.stderr.splitlines()[-1].startswith("Error: out.nc cannot be written")
    assert set(Path().iterdir()) == before


def test_on_windows_a_path_that_the_library_refuses_is_explained(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise FileNotFoundError(2, "No such file or directory")

    monkeypatch.setattr(handles, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(netCDF4, "Dataset", refuse)
    with pytest.raises(OSError, match="path that is not ASCII"):
        NetcdfWriter(tmp_path / "café.nc", globe(), False)


def test_planes_of_unlike_bytes_deflate_about_as_well_as_with_zlib():
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.normal(280, 9, (90, 1)), 4, axis=0) + np.linspace(0, 9, 300)
    planes = shuffled(rows.astype("f4"), rows.shape)
    assert zlib.decompress(deflated(planes)) == planes.tobytes()
    assert len(deflated(planes)) < 1.05 * len(zlib.compress(planes.tobytes(), 1))


def test_attributes_whose_names_netcdf4_reserves(cli):
    field = xr.Dataset({"f": ("x", [0.0, 1], {"NAME": "a", "NAME_": "b", "_Format": "c"})})
    field.assign_attrs(CLASS="d").to_zarr("a.zarr", consolidated=False)
    cli("resample a.zarr --factor 2 -o b.nc")
    result = xr.load_dataset("b.nc")
    assert (result.f.attrs, result.attrs["CLASS_"]) == ({"NAME__": "a", "NAME_": "b"}, "d")
