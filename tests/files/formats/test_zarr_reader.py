"""Zarr fields."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from made import line
from numpy.testing import assert_allclose


@pytest.mark.parametrize("version", [2, 3])
def test_a_lone_zarr_array_keeps_its_fill_value(cli, version):
    field = line([0, 1, np.nan, 3])
    field.to_zarr(
        "a.zarr", zarr_format=version, consolidated=False, encoding={"f": {"_FillValue": -99.0}}
    )
    assert_allclose(cli("interpolate a.zarr/f --at x=0.5 --at x=1.5").numbers("f"), [0.5, np.nan])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("fill", "expected"), [(-9999, [0, 6.5, np.nan]), (0, [0, 6.5, 0])])
def test_unwritten_chunks_are_missing_unless_they_are_zeros(cli, version, fill, expected):
    options = {"shape": (16,), "chunks": (8,), "dtype": "f4", "zarr_format": version}
    zarr.create_array("f.zarr", fill_value=fill, **options)[:8] = np.arange(8)
    result = cli("interpolate f.zarr --dims x --at x=0 --at x=6.5 --at x=12 --method linear")
    assert_allclose(result.numbers("f"), expected)


@pytest.mark.parametrize("declared", [-99.0, -99, "-99"])
def test_a_fill_value_as_a_plain_attribute(cli, declared):
    options = {"dimension_names": ["x"], "attributes": {"_FillValue": declared}}
    array = zarr.open_group("a.zarr").create_array("f", shape=(4,), dtype="f8", **options)
    array[:] = [0, 1, -99, 3]
    assert_allclose(cli("interpolate a.zarr --at x=0.5 --at x=1.5").numbers("f"), [0.5, np.nan])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("consolidated", [False, True])
def test_text_coordinates(cli, version, consolidated):
    members = np.array(["a", "bé"], object)
    field = xr.Dataset({"f": (("member", "x"), [[0.0, 1], [2, 3]])}, {"member": members})
    field.to_zarr("a.zarr", zarr_format=version, consolidated=consolidated)
    result = cli("interpolate a.zarr --at x=0.5")
    assert result.texts("member") == ["a", "bé"]
    assert_allclose(result.numbers("f"), [0.5, 2.5])
    cli("resample a.zarr --factor x=2 -o b.nc")
    assert list(xr.load_dataset("b.nc").member) == ["a", "bé"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_group_whose_axes_have_no_names(cli, version):
    x, y = np.array([0, 1, 3, 4, 6.0]), np.linspace(5, 0, 6)
    group = zarr.open_group("a.zarr", zarr_format=version)
    for name, values in {"x": x, "y": y, "u": np.outer(x, y)}.items():
        group.create_array(name, shape=values.shape, dtype="f8")[:] = values
    group.attrs["solver"] = {"steps": [1, None], "implicit": True}
    assert cli("interpolate a.zarr --at x=2,y=1.5").numbers("u") == pytest.approx([3])
    cli("resample a.zarr --factor 2 -o b.nc")
    assert xr.load_dataset("b.nc").u.shape == (9, 11)


def test_a_damaged_chunk(cli):
    line([0.0, 1, 2, 3]).to_zarr("a.zarr", zarr_format=2, consolidated=False)
    Path("a.zarr/f/0").write_bytes(b"not a chunk")
    assert "may be damaged" in cli("interpolate a.zarr --at x=1", 1).err


@pytest.mark.parametrize(("version", "expected"), [(2, np.nan), (3, 0)])
def test_a_fill_value_of_zero_is_told_of_and_spares_coordinates(cli, version, expected):
    group = zarr.open_group("a.zarr", zarr_format=version)
    for name, values in {"x": np.arange(6.0), "f": [2, 2, 2, 0, 0, 0]}.items():
        options = {"fill_value": 0, "attributes": {"_ARRAY_DIMENSIONS": ["x"]}}
        group.create_array(name, shape=(6,), dtype="f8", **options)[:] = values
    result = cli("interpolate a.zarr --at x=0 --at x=4")
    assert_allclose(result.numbers("f"), [2, expected])
    assert ("f: 0 is taken as missing" in result.err) is (version == 2)
