"""`Interpolator`: the values of `interpolate`, from blocks that are held."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import curved_grids as grids
import numpy as np
import pytest
import xarray as xr
from made import globe, line, series, smooth
from model_levels import hybrid, mountain, places_on_mountain
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import Interpolator, interpolate
from gridspline_cli.engine import handover
from gridspline_cli.planning.blocks import Block

RNG = np.random.default_rng(0)
PLACE = ("lat", "lon")
ANYWHERE = {"lat": RNG.uniform(-90, 90, 200), "lon": RNG.uniform(-180, 540, 200)}
NEAR_BENT = dict(zip(PLACE, grids.bent(*RNG.uniform(-0.1, 1.1, (2, 200))), strict=True))
IN_EUROPE = {"lat": RNG.uniform(44, 51, 50), "lon": RNG.uniform(12, 26, 50)}
IN_HYBRID = {"lat": RNG.uniform(20, 26, 9), "lon": RNG.uniform(80, 87, 9)}
START = np.datetime64("2000-01-01", "ns")


def with_land(field):
    return field.assign(t=field.t.where(np.sin(7 * field.t) < 0.8))


def currents():
    field = with_land(grids.on(grids.bent))
    return field.assign(u=field.t - 12, v=(field.t / 4).astype("f4"))


def moving_globe(times=12):
    """No node at a pole, latitudes downward, and a mask that changes with time."""
    field = globe(np.arange(88.5, -90, -3))
    hours = xr.DataArray(np.arange(times), dims="time")
    field = field.assign(t=(np.cos(hours / 3) + field.t).assign_attrs(units="K"))
    return with_land(field).assign_coords(time=START + hours.values * np.timedelta64(1, "h"))


def categories(**attrs):
    return line(np.array([3, 5, 8], "i2"), flag_values=[3, 5, 8], **attrs)


def slopes():
    x = np.arange(5.0)
    return xr.Dataset({"f": ("x", x**3), "df_dx": ("x", 3 * x**2)}, {"x": x})


WHEN = {"time": START + (RNG.uniform(-1, 12, 200) * 3.6e12).astype("m8[ns]")}
CASES = {
    "poles and a changing mask": (moving_globe, WHEN | ANYWHERE, {}),
    "a carried axis": (moving_globe, ANYWHERE, {"missing": "partial", "clip": "cell"}),
    "derivatives": (globe, ANYWHERE, {"hessian": True, "dtype": "float32"}),
    "filled": (moving_globe, WHEN | ANYWHERE, {"missing": "nearest", "outside": "clamp"}),
    "to": (moving_globe, ANYWHERE, {"to": {"time": ["2000-01-01T02:30", "2000-01-01T07:10"]}}),
    "crossed": (globe, {"lat": ANYWHERE["lat"]}, {"to": {"lon": [3.3, 7, 200]}}),
    "turned": (currents, NEAR_BENT, {"vector": "u,v", "clip": {"u": (0, None)}}),
    "turned and filled": (currents, NEAR_BENT, {"vector": "u,v", "missing": "nearest"}),
    "own methods": (currents, NEAR_BENT, {"method": {"u": "linear", "t": "nearest"}}),
    "turned by two methods": (currents, NEAR_BENT, {"method": {"u": "cubic"}, "vector": "u,v"}),
    "extrapolated": (currents, NEAR_BENT, {"var": "t", "outside": "extrapolate"}),
    "true derivatives": (currents, NEAR_BENT, {"var": "t", "gradient": True}),
    "own axes": (currents, {"j": [2.5, 7.1], "i": [3.3, 30]}, {"vector": "u,v"}),
    "rotated": (grids.rotated, IN_EUROPE, {}),
    "another system": (grids.projected, {"x": [6e5], "y": [5e6]}, {"points_crs": "EPSG:32632"}),
    "staggered": (grids.wrf, IN_EUROPE, {"var": ["U", "V"], "vector": "U,V"}),
    "pressure": (hybrid, IN_HYBRID | {"pressure": np.linspace(2e4, 9e4, 9)}, {"log": "pressure"}),
    "altitude": (mountain, places_on_mountain(), {"to": {"altitude": [4e3, 6e3]}, "var": "S"}),
    "logarithm": (lambda: line([1.0, 4, 2, 5], [1.0, 2, 4, 8]), {"x": [3, 0]}, {"log": "x"}),
    "complex": (lambda: line(np.exp(1j * np.arange(9))), {"x": [2.5, 20]}, {}),
    "categories": (categories, {"x": [0.2, 1.7, 9]}, {}),
    "marked categories": (lambda: categories(_FillValue=-1), {"x": [0.2, 1.7, 9]}, {}),
    "hermite": (slopes, {"x": [0.5, 3.2]}, {"hermite": True, "n": 3}),
    "calendar": (lambda: series([0, 30, 60], calendar="360_day"), {"time": ["2000-02-30"]}, {}),
    "months": (lambda: series([0, 1, 2], "months since 2000-01"), {"time": ["2000-02-15"]}, {}),
    "months by number": (lambda: series([0, 1, 2], "months since 2000-01"), {"time": [1.5]}, {}),
}


def as_tuple(results):
    return results if isinstance(results, tuple) else (results,)


@pytest.fixture(autouse=True)
def on_the_kernels():
    yield
    assert not handover._failures


@pytest.mark.parametrize("memory", ["1GB", "3kB"])
@pytest.mark.parametrize("case", CASES)
def test_the_values_are_those_of_interpolate(case, memory):
    make, points, options = CASES[case]
    field = make()
    expected = interpolate(field, points, **options)
    function = Interpolator(field, list(points), memory=memory, **options)
    found = as_tuple(function(*points.values()))
    assert set(function.names) <= set(expected.variables)
    for name, array in zip(function.names, found, strict=True):
        wanted = expected[name].transpose("point", ...).values
        assert np.isfinite(wanted).any()
        assert array.shape == wanted.shape
        assert array.dtype == wanted.dtype or case == "categories"
        assert_allclose(array, wanted, rtol=0, atol=2e-6 if array.dtype == "f4" else 1e-11)


def test_the_values_are_true():
    temperature = Interpolator(grids.on(grids.polar, 40, 40), PLACE)
    lat, lon = grids.polar(*RNG.uniform(0, 1, (2, 5000)))  # so many are sorted first
    assert_allclose(temperature(lat, lon), smooth(lat, lon), atol=2e-7)
    wind = Interpolator(grids.wrf(), PLACE, var=["U", "V"], vector="U,V")
    assert_allclose(wind(46.0, 23.0), [[3, 3], [4, 4]], atol=1e-8)


@pytest.mark.parametrize("memory", ["1GB", "20kB"])
@pytest.mark.parametrize("case", ["poles and a changing mask", "turned", "true derivatives"])
def test_a_point_has_the_same_bits_alone_on_any_thread_and_after_pickling(case, memory):
    make, points, options = CASES[case]
    function = Interpolator(make(), list(points), memory=memory, **options)
    together = np.array(as_tuple(function(*points.values())))
    with ThreadPoolExecutor(4) as pool:
        alone = [as_tuple(own) for own in pool.map(function, *points.values())]
    assert_array_equal(np.transpose(alone), together)
    assert_array_equal(as_tuple(pickle.loads(pickle.dumps(function))(*points.values())), together)


def test_tiles_join_across_every_seam():
    cube = xr.DataArray(RNG.normal(size=(30, 41, 26)), dims=["x", "y", "z"])
    points = dict(zip(cube.dims, RNG.uniform(-50, 90, (3, 400)).round(1), strict=True))
    tiled = Interpolator(cube, cube.dims, periodic="all", memory="50kB")(*points.values())
    assert_allclose(tiled, interpolate(cube, points, periodic="all"), rtol=0, atol=1e-13)


def test_results_have_the_shape_of_the_points_and_then_the_other_axes():
    function = Interpolator(moving_globe(7).transpose("lat", "time", "lon"), PLACE)
    assert function(1, 2.0).shape == (7,)
    assert function([], []).shape == (0, 7)
    table = function(np.array([[10.0], [20.0]]), [1, 2, 3])
    assert table.shape == (2, 3, 7)
    assert_array_equal(table[1, 2], function(20.0, 3.0))
    by_name = function(xr.DataArray([10.0, 20.0], dims="a"), xr.DataArray([1, 2, 3], dims="b"))
    assert_array_equal(by_name, table)
    assert np.isnan(function(np.ma.array([20.0, 20.0], mask=[0, 1]), 3)[1]).all()


def test_a_vectors_x_comes_first_unless_var_gives_the_order():
    field = currents()[["v", "t", "u"]]
    assert Interpolator(field, PLACE, vector="u,v").names == ("u", "t", "v")
    assert Interpolator(field, PLACE, vector="u,v", var=["v", "u"]).names == ("v", "u")


def test_a_masked_date_is_a_gap():
    dates = np.ma.array([START + np.timedelta64(36, "h")] * 2, mask=[0, 1])
    assert_allclose(Interpolator(xr.decode_cf(series([0, 1, 2])), "time")(dates), [1.5, np.nan])


def test_units_of_an_argument_are_honoured():
    height = Interpolator(line([0.0, 1, 2], xr.Variable("x", [0.0, 1e3, 2e3], {"units": "m"})), "x")
    assert_allclose(height(xr.DataArray(1.5, attrs={"units": "km"})), 1.5)
    assert_allclose(height("0.5km"), 0.5)


def test_only_the_blocks_that_are_needed_are_read_and_those_once(tmp_path, monkeypatch):
    moving_globe(200).to_netcdf(tmp_path / "long.nc")
    sizes, read = [], Block.read
    monkeypatch.setattr(Block, "read", lambda self: sizes.append(self.stored_bytes) or read(self))
    with xr.open_dataset(tmp_path / "long.nc") as lazy:
        function = Interpolator(lazy, ("time", *PLACE), memory="1MB")
        assert not sizes
        for minute in range(100):
            function(START + np.timedelta64(minute, "m"), 10.0, 20.0)
        assert len(sizes) == 1
        for hour in [*range(200), 0]:
            for lon in (20.0, 140.0, 260.0):
                function(START + np.timedelta64(hour, "h"), 10.0, lon)
        assert max(sizes) < 1e5
        assert (
            sum(block.block.nbytes for block, _ in function._ready.points._held._blocks.values())
            < 1e6
        )


def test_a_dask_array_gives_plain_arrays():
    pytest.importorskip("dask")
    field, points = moving_globe(), WHEN | ANYWHERE
    found = Interpolator(field.chunk(time=5), list(points), memory="1MB")(*points.values())
    assert_allclose(found, interpolate(field.t, points), rtol=0, atol=1e-12)


def test_a_call_says_nothing_but_making_it_warns_of_an_undeclared_fill(caplog):
    field = series(np.arange(9.0))
    field["f"] = field.f.where(field.time != 8, -9999.0)
    caplog.set_level(logging.INFO, "gridspline_cli")
    function = Interpolator(field, "time")
    assert "fill=-9999" in caplog.text
    caplog.clear()
    assert_allclose(function([-5, 1.5]), [np.nan, 1.5])
    assert not caplog.records


def test_wrong_calls_are_refused():
    function = Interpolator(globe(np.arange(10.0)), PLACE, outside="error")
    assert repr(function) == "<Interpolator: (lat, lon) -> t, outside='error'>"
    with pytest.raises(ValueError, match="has 3 coordinates, but needs one for each of lat, lon"):
        function(1, 2, 3)
    with pytest.raises(ValueError, match=r"do not match: lat \(2,\), lon \(3,\)"):
        function([1, 2], [1, 2, 3])
    with pytest.raises(ValueError, match=r'lat = 50 is outside .* outside="missing"'):
        function(50, 2)
    with pytest.raises(ValueError, match="needs dates, not 3"):
        Interpolator(moving_globe(), ("time", *PLACE))(3, 0, 0)
    with pytest.raises(ValueError, match="name each only once"):
        Interpolator(globe(), ("lat", "lat"))
    with pytest.raises(ValueError, match="no order"):
        Interpolator(globe(), set(PLACE))
    with pytest.raises(TypeError, match="no option 'like'"):
        Interpolator(globe(), PLACE, like="r10x10")
