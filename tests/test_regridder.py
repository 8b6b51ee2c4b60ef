"""`Regridder`: the results of `resample`, with what depends on the grids found once."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import curved_grids as grids
import numpy as np
import pytest
import xarray as xr
from made import globe, smooth
from model_levels import hybrid
from numpy.testing import assert_allclose

from gridspline_cli import Regridder, resample
from gridspline_cli.engine.mesh.mesh import Mesh
from gridspline_cli.engine.overlaps.polygons import PolygonOverlaps

PACIFIC = xr.Dataset(coords={"lat": np.arange(12.0, 50, 2), "lon": np.arange(160.0, 205, 2)})
EUROPE = xr.Dataset(coords={"lat": np.arange(42.0, 52), "lon": np.arange(5.0, 28)})


def ocean():
    field = grids.on(grids.bent)
    return field.assign(u=field.t - 12, v=field.t / 4)


def later(field, seed):
    """The field with other values, another mask and more times, on its own copy of the grid."""
    rng, field = np.random.default_rng(seed), field.copy(deep=True)
    for name in set(field.data_vars) & {"t", "u", "v", "U", "V"}:
        own = field[name]
        scales = xr.Variable("member", rng.uniform(1, 2, seed + 1))
        values = (scales * own.variable).where(rng.random(own.shape) > 0.1)
        field[name] = values.dims, values.values, own.attrs
    return field


CASES = {
    "quintic": (ocean, {"like": PACIFIC, "vector": "u,v"}),
    "steps": (ocean, {"step": {"lat": 2, "lon": 2}, "gradient": True, "var": "t"}),
    "filled": (ocean, {"like": PACIFIC, "missing": "nearest", "vector": "u,v"}),
    "own methods": (ocean, {"like": PACIFIC, "method": {"t": "conservative", "u": "linear"}}),
    "sum": (ocean, {"like": PACIFIC, "method": "sum", "cover": True}),
    "in parts": (ocean, {"like": "global_1", "memory": "1MB", "vector": "u,v"}),
    "own axes": (ocean, {"size": 7, "method": "average"}),
    "onto a mesh": (globe, {"like": grids.on(grids.polar), "missing": "nearest"}),
    "rectilinear": (globe, {"like": "r36x18", "method": "conservative"}),
    "projected": (grids.projected, {"like": EUROPE}),
    "staggered": (grids.wrf, {"like": grids.rotated(), "vector": "U,V", "vector_axes": "target"}),
    "levels": (hybrid, {"to": {"pressure": [3e4, 5e4]}, "factor": 2, "var": "t"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_call_gives_what_resample_does(case):
    make, options = CASES[case]
    regrid = Regridder(make(), **options)
    for field in (later(make(), 1), later(make(), 2), make()):
        found, expected = regrid(field), resample(field, **options)
        xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
        assert str(found.to_dict(data=False)) == str(expected.to_dict(data=False))


def test_the_values_are_true_and_an_array_stays_one():
    found = Regridder(ocean(), like=PACIFIC.isel(lat=slice(3, 14), lon=slice(4, 18)))(ocean().t)
    assert isinstance(found, xr.DataArray)
    assert_allclose(found, smooth(*np.ix_(found.lat, found.lon)), atol=1e-6)


@pytest.mark.parametrize("method", ["quintic", "conservative"])
def test_a_later_call_locates_and_cuts_nothing(monkeypatch, method):
    regrid = Regridder(ocean(), like=PACIFIC, method=method, vector="u,v")
    expected = resample(later(ocean(), 1), like=PACIFIC, method=method, vector="u,v")
    for owner, name in ((Mesh, "locate"), (Mesh, "tangents"), (PolygonOverlaps, "of")):
        monkeypatch.delattr(owner, name)
    xr.testing.assert_allclose(regrid(later(ocean(), 1)), expected)


@pytest.mark.parametrize("case", ["filled", "own methods", "projected"])
def test_the_bits_are_the_same_on_any_thread_and_after_pickling(case):
    make, options = CASES[case]
    regrid, fields = Regridder(make(), **options), [later(make(), k) for k in range(4)]
    expected = list(map(regrid, fields))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(pickle.loads(pickle.dumps(regrid)), fields * 2))
    for own, wanted in zip(found, expected * 2, strict=True):
        xr.testing.assert_identical(own, wanted)


def test_dask_arrays_stay_lazy():
    pytest.importorskip("dask")
    regrid, field = Regridder(ocean(), like=PACIFIC), later(ocean(), 3).t
    lazy = regrid(field.chunk(member=2))
    assert lazy.chunks
    xr.testing.assert_equal(lazy.compute(), regrid(field))


def test_a_later_field_may_lack_the_variables_that_options_name():
    options = {"method": {"u": "average"}, "clip": {"v": "0/"}, "vector": "u,v"}
    options["method"] |= {"v": "average"}
    regrid = Regridder(ocean(), step={"lat": 3, "lon": 3}, **options)
    xr.testing.assert_identical(regrid(ocean()[["t"]]).t, regrid(ocean()).t)


def test_one_of_the_staggered_grids_is_enough():
    field = grids.wrf().set_coords(["XLAT", "XLONG", "XLAT_U", "XLONG_U", "XLAT_V", "XLONG_V"])
    regrid = Regridder(field, like=EUROPE)
    assert_allclose(regrid(field.U), regrid(field).U, rtol=0, atol=1e-12)


def moved(field, name, by):
    values = field[name].values.copy()
    values[(3,) * values.ndim] += by
    return field.assign_coords({name: field[name].variable.copy(data=values)})


def with_attrs(field, name, **attrs):
    return field.assign({name: field[name].assign_attrs(attrs)})


def with_fills():
    field = ocean()
    field.lat.values[-4:, -4:] = field.lon.values[-4:, -4:] = 9.97e36
    return field


def metres():
    return grids.projected(y=2e6 + np.arange(8) / 4)


OTHER_GRIDS = [
    (ocean, lambda f: f.isel(j=slice(1, None)), "j has 19 nodes, and not 20"),
    (ocean, lambda f: moved(f, "lon", 0.01), r"lon\[3, 3\] is 166.\d+, and not 166"),
    (
        ocean,
        lambda f: f.drop_vars(["lat", "lon"]),
        "only one of the two has the 2-D coordinates lat, lon",
    ),
    (with_fills, lambda f: moved(f, "lat", 0.01), r"lat\[3, 3\]"),
    (metres, lambda f: f.assign_coords(y=f.y.copy(data=f.y + 0.25)), r"y\[0\] is 2000000.25"),
    (ocean, lambda f: globe(), "axes are lat, lon, and not j, i"),
    (globe, lambda f: moved(f, "lat", 1), r"lat\[3\] is -80.0, and not -81.0"),
    (globe, lambda f: f.isel(lat=slice(None, None, -1)), r"lat\[0\] is 90.0, and not -90.0"),
    (grids.projected, lambda f: with_attrs(f, "x", units="km"), "x is in km, and not in m"),
    (
        grids.projected,
        lambda f: with_attrs(f, "crs", longitude_of_central_meridian=11.0),
        "projection differs in longitude_of_central_meridian",
    ),
]


@pytest.mark.parametrize(("make", "change", "message"), OTHER_GRIDS)
def test_another_grid_is_refused(make, change, message):
    regrid = Regridder(make(), like=EUROPE)
    with pytest.raises(ValueError, match=f"not on the Regridder's grid: .*{message}"):
        regrid(change(make()))


def test_a_grid_that_was_changed_in_place_is_another():
    field = ocean()
    regrid = Regridder(field, like=PACIFIC)
    field.lat.values[5, 5] += 0.1
    with pytest.raises(ValueError, match=r"lat\[5, 5\]"):
        regrid(field)


def test_a_projection_that_was_changed_in_place_is_another():
    field = grids.rotated(dict(grids.POLE_CF))
    regrid = Regridder(field, like=EUROPE)
    field.pole.attrs["grid_north_pole_latitude"] = 30.0
    with pytest.raises(ValueError, match="differs in grid_north_pole_latitude"):
        regrid(field)
    assert regrid(grids.rotated()).t.notnull().any()


def test_editing_an_option_or_a_result_changes_no_later_result():
    lat = np.arange(20.0, 30)
    regrid = Regridder(ocean(), to={"lat": lat, "lon": [175, 180]})
    lat += 3
    assert_allclose(regrid(ocean()).lat, np.arange(20.0, 30))
    regrid = Regridder(globe(), like=ocean())
    regrid(globe()).lon.values[:] = 0
    assert_allclose(regrid(globe()).lon, ocean().lon)


def test_a_pickle_needs_neither_the_templates_file_nor_all_its_data(tmp_path):
    later(ocean(), 50).to_netcdf(path := tmp_path / "like.nc")
    with xr.open_dataset(path) as like:
        regrid = Regridder(globe(), like=like)
        stored = pickle.dumps(regrid)
    assert len(stored) < path.stat().st_size / 10
    path.unlink()
    xr.testing.assert_identical(pickle.loads(stored)(globe()), regrid(globe()))


def test_resampled_levels_belong_to_the_grid_but_times_do_not():
    regrid, field = Regridder(hybrid(), size={"lev": 5}, step={"time": "2h"}, var="t"), hybrid()
    assert regrid(field.assign_coords(time=field.time.copy(data=[24, 36]))).sizes["time"] == 7
    with pytest.raises(ValueError, match="lev has 7 nodes, and not 8"):
        regrid(field.isel(lev=slice(7)))


def test_a_grid_that_moves_is_refused_though_it_starts_in_place():
    regrid, field = Regridder(grids.wrf(), like=EUROPE), grids.wrf()
    for name in ("XLAT", "XLAT_U", "XLAT_V"):
        field[name] = field[name].copy(data=field[name].values + np.reshape([0, 1], (2, 1, 1)))
    with pytest.raises(ValueError, match="changes along Time"):
        regrid(field)


def with_corners(field, rise):
    s, t = np.ix_(np.linspace(0, 1, 20) + rise / 19, np.linspace(0, 1, 24))
    around = [grids.bent(s + j / 38, t + i / 46) for j, i in ((-1, -1), (-1, 1), (1, 1), (1, -1))]
    for name, corners in zip(("lat", "lon"), np.stack(around, axis=-1), strict=True):
        field[name].attrs["bounds"] = f"{name}_bnds"
        field[f"{name}_bnds"] = ("j", "i", "corner"), corners
    return field


def with_places():
    field = grids.projected()
    lat, lon = grids.unprojected(grids.LAMBERT, field.y, field.x)
    return field.assign_coords(grids.curvilinear(lat, lon, ("y", "x")).coords)


SAME_GRIDS = [
    (ocean, lambda f: f.assign_coords(lat=f.lat.astype("f4"), lon=f.lon.astype("f4"))),
    (ocean, lambda f: f.assign_coords(lon=f.lon.copy(data=f.lon % 360))),
    (ocean, lambda f: f.transpose()),
    (ocean, lambda f: f.rename(lat="latitude", lon="longitude").assign_coords(j=np.arange(20))),
    (with_places, lambda f: f.drop_vars(["lat", "lon"])),
    (lambda: grids.wrf()[["T2", "XLAT", "XLONG"]], lambda f: grids.wrf()),
    (lambda: with_corners(ocean(), 0), lambda f: with_corners(f, 0.1)),
    (lambda: with_corners(ocean(), 0), lambda f: f.t),
    (grids.projected, lambda f: with_attrs(f, "crs", comment="the same")),
]


@pytest.mark.parametrize(("make", "change"), SAME_GRIDS)
def test_the_same_grid_in_another_form_gets_its_own_preparation(make, change):
    options = {"like": "global_5", "method": "conservative"}
    found = Regridder(make(), **options)(change(make()))
    xr.testing.assert_allclose(found, resample(change(make()), **options), rtol=0, atol=1e-10)


def test_a_warning_is_given_once(caplog):
    regrid = Regridder(globe(), like="r18x9")
    assert repr(regrid) == "<Regridder: (lat: 61, lon: 120) -> (lat: 9, lon: 18), like='r18x9'>"
    regrid(globe())
    assert caplog.text.count("lon is coarsened") == 1
