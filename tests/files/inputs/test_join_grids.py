"""Files are one field only if they lie on one grid; other variables keep grids of their own."""

from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from made import globe, smooth, store
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.errors import DataError
from gridspline_cli.files.inputs import join_grids
from gridspline_cli.files.inputs.join import joined

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def join(parts):
    return joined({Path(f"{k}.nc"): part for k, part in enumerate(parts)})


def days(*numbers):
    return "time", np.array(numbers, float), {"units": "days since 2000-01-01"}


def curved(random, step=0.5, names=("lat", "lon"), attrs=(NORTH, EAST)):
    j, i = np.mgrid[:9, :8]
    places = 40.3 + step * (j + 0.1 * i), 100.7 + step * (i - 0.1 * j)
    coords = {n: (("j", "i"), x, a) for n, x, a in zip(names, places, attrs, strict=True)}
    values = ("time", "j", "i"), random.random((4, 9, 8))
    return xr.Dataset({"f": values}, {"time": days(0, 1, 2, 3), **coords})


def regular(random):
    lat, lon = (start + random.uniform(0.001, 2) * np.arange(12) for start in (-30.1, 150.1))
    coords = {"time": days(0, 1, 2, 3), "lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)}
    return xr.Dataset({name: (list(coords), random.random((4, 12, 12))) for name in "fg"}, coords)


def cut(field, random):
    """Tiles of three or more nodes that may overlap, each of one variable or of all."""
    spans = {}
    for dim, size in field.sizes.items():
        edges = [0, random.integers(1, 4) if dim == "time" else random.integers(3, size - 2), size]
        spans[dim] = [slice(a, b + random.integers(2)) for a, b in pairwise(edges)]
    groups = [["f"], ["g"]] if random.random() < 0.5 else [["f", "g"]]
    tiles = [
        field[names].isel(dict(zip(spans, picks, strict=True)))
        for names in groups
        for picks in product(*spans.values())
    ]
    return [tiles[k] for k in random.permutation(len(tiles))]


@pytest.mark.parametrize("seed", range(10))
def test_a_field_that_is_cut_at_random_joins_back_unless_a_tile_is_moved(seed):
    random = np.random.default_rng(seed)
    field = regular(random)
    tiles = cut(field, random)
    rounded = tiles[0].assign_coords(lon=tiles[0].lon.astype("f4"))
    result = join([rounded, *tiles[1:]])
    assert result.sizes == field.sizes
    assert_array_equal([result.f, result.g], [field.f, field.g])
    dim = str(random.choice(["lat", "lon"]))
    shift = random.uniform(0.2, 0.8) * float(field[dim][1] - field[dim][0])

    def moved(part):
        return part.assign_coords({dim: part[dim].copy(data=part[dim].values + shift)})

    for parts in ([moved(tiles[0]), *tiles[1:]], [field, moved(field)]):
        with pytest.raises(DataError, match=r"do not fill|without sharing their nodes"):
            join(parts)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["coarse", "fine", "plane", "repeated"])
def test_a_series_is_refused_if_any_one_node_of_any_file_is_moved(seed, kind, monkeypatch):
    monkeypatch.setattr(join_grids, "_READ_NODES", 24)
    monkeypatch.setattr(join_grids, "_UNPACKED_NODES", 16)
    random, step = np.random.default_rng(seed), 1e-5 if kind == "fine" else 0.5
    names, attrs = (("y", "x"), ({}, {})) if kind == "plane" else (("lat", "lon"), (NORTH, EAST))
    field = curved(random, step, names, attrs)
    if kind == "repeated":
        field = field.assign_coords({n: field[n].variable.set_dims(field.f.sizes) for n in names})
    parts = [field.isel(time=[k]).copy(deep=True) for k in random.permutation(4)]
    name = names[seed % 2]
    parts[1][name] = parts[1][name].astype("f4")
    assert_array_equal(join(parts).f, field.f)
    row = random.choice([0, 1, 2, 3, 5, 6, 7, 8])
    parts[2][name].values[..., row, random.integers(8)] += 0.3 * step
    with pytest.raises(DataError, match=f"on different grids: {name} differs"):
        join(parts)


def test_a_nest_that_moves_is_one_field_on_its_own_axes():
    field = curved(np.random.default_rng(0))
    field["lat"] = field.lat + xr.Variable("time", np.arange(4.0))
    field["lat"] = field.lat.transpose("time", ...)
    assert_array_equal(join([field.isel(time=[k]) for k in range(4)]).lat, field.lat)


def test_longitudes_are_compared_as_angles():
    field = globe()
    is_inner = (field.lon > 20) & (field.lon < 340)
    assert_array_equal(join([field.sel(lon=is_inner), field.sel(lon=~is_inner)]).t, field.t)
    with pytest.raises(DataError, match="overlap along lon"):
        join([globe(lon=np.arange(200.0, 220)), globe(lon=np.arange(-159.5, -140))])


def test_a_series_at_two_levels_is_refused():
    def at(day, level, name="t"):
        part = globe().expand_dims("time").assign_coords(time=days(day)).rename(t=name)
        part[name].attrs["coordinates"] = "level"
        return part.assign(level=((), level, {"units": "hPa"}))

    assert join([at(0, 500), at(1, 500.0)]).t.sizes["time"] == 2
    assert {"t", "u"} <= set(join([at(0, 500), at(0, 850, "u")]))
    with pytest.raises(DataError, match="on different levels: level differs"):
        join([at(0, 500), at(1, 850)])


def test_variables_on_regular_grids_of_the_same_names(cli):
    store("t.nc", globe())
    for name in "uw":
        store(f"{name}.nc", globe(lon=np.arange(1.5, 360, 3)).rename(t=name))
    store("v.nc", globe(lat=np.arange(-88.5, 90, 3)).rename(t="v"))
    result = cli("interpolate t.nc u.nc v.nc w.nc --at lat=10,lon=-1")
    assert_allclose([result.numbers(name) for name in "tuvw"], smooth(10, -1), atol=1e-6)
    assert set(join(xr.load_dataset(f"{n}.nc") for n in "tuvw").dims) == {
        *("lat", "lon", "lon_2", "lat_3")
    }


@pytest.mark.parametrize("v_depths", [[1.0, 5], [1.0, 6]])
def test_a_staggered_current_in_files_with_their_own_coordinates_and_depths(cli, v_depths):
    """The grid is at the equator, and its x points 30 degrees north of east."""
    cos, sin = np.sqrt(0.75), 0.5
    for day, (name, dj, di) in product((0, 1), [("u", 0, 0.5), ("v", 0.5, 0), ("t", 0, 0)]):
        j, i = np.meshgrid(np.arange(10) + dj - 5, np.arange(11) + di - 5, indexing="ij")
        lat, lon = 0.01 * (j * cos + i * sin), 0.01 * (i * cos - j * sin)
        speed = np.multiply.outer([1, 2], 1 + lon)[None] * {"u": cos, "v": -sin, "t": 1}[name]
        links = {"coordinates": "nav_lat nav_lon", "cell_measures": "area: area"}
        depths = v_depths if name == "v" else [1.0, 5]
        variables = {
            name: (("time", f"depth{name}", "y", "x"), speed, links),
            "area": (("y", "x"), 1 + lat),
            "nav_lat": (("y", "x"), lat, NORTH),
            "nav_lon": (("y", "x"), 20 + lon, EAST),
            f"depth{name}": (f"depth{name}", depths, {"units": "m", "positive": "down"}),
            "time": days(day),
        }
        store(f"grid_{name}{day}.nc", xr.Dataset(variables))
    command = "interpolate grid_*.nc --at lat=0,lon=20.013 --var t --vector u,v"
    if v_depths != [1.0, 5]:
        assert "(depthu against depthv)" in cli(command, 2).err
        return
    result = cli(command)
    assert_allclose([result.numbers("u"), result.numbers("t")], [[1.013, 2.026] * 2] * 2, rtol=1e-7)
    assert_allclose(result.numbers("v"), 0, atol=1e-6)
    cli("resample grid_*.nc --to lat=0 --to lon=20.013 --vector u,v -o east.nc")
    assert_allclose(xr.load_dataset("east.nc").u.squeeze(), [[1.013, 2.026]] * 2, rtol=1e-7)
