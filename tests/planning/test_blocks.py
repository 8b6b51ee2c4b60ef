"""Any blocking gives the same results, and reads only what it needs."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.files.formats.lazy_array import LazyArray

OPTIONS = [
    {},
    {"missing": "strict", "method": {"z": "nearest", "lon": "m2q8"}},
    {"missing": "partial", "gradient": True, "outside": "extrapolate"},
    {"clip": "cell", "outside": "clamp", "method": "cubic"},
    {"clip": (-0.5, 0.5), "derivative": "lat,lon"},
]


def rough():
    random = np.random.default_rng(4)
    values = random.normal(size=(7, 2, 10, 12))
    values[random.random(values.shape) < 0.01] = np.nan
    values[3, 1, 4, 5] = np.inf
    coords = {
        "z": np.arange(7.0) ** 1.5,
        "lat": np.linspace(81, -81, 10),
        "lon": np.roll(np.arange(0, 360, 30), 4),
    }
    return xr.Dataset({"f": (("z", "member", "lat", "lon"), values)}, coords)


def points():
    random = np.random.default_rng(5)
    found = {
        "z": random.uniform(-1, 16, 60),
        "lat": random.uniform(-90, 90, 60),
        "lon": random.uniform(-400, 400, 60),
    }
    found["z"][:3], found["lat"][:3], found["lon"][:3] = [3**1.5, np.nan, 0], 9, [30, 0, 359]
    return found


def same(result, expected):
    for name in expected.data_vars:
        assert_allclose(result[name], expected[name], rtol=1e-11, atol=1e-12)
    assert np.isfinite(expected.f).mean() > 0.02


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("memory", [1000, 9000])
def test_small_memory(options, memory):
    same(
        interpolate(rough(), points(), memory=memory, **options),
        interpolate(rough(), points(), **options),
    )
    wish = {"to": {"z": [-0.5, 0, 3.3, 14]}, "like": "global_40", **options}
    same(resample(rough(), memory=memory, **wish), resample(rough(), **wish))


def refuse_to_compute(*_, **__):
    raise AssertionError("a lazy result was computed")


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("chunks", [{"z": 1, "lon": (1, 7, 4)}, {"member": 1, "lat": 3}])
def test_dask_arrays_stay_lazy_and_agree(options, chunks):
    with dask.config.set(scheduler=refuse_to_compute):
        at = interpolate(rough().chunk(chunks), points(), **options)
        fine = resample(rough().chunk(chunks), factor={"*": 2, "z": 2}, **options)
    assert at.f.chunks
    assert all(len(set(sizes[:-1])) < 2 for sizes in fine.f.chunks)
    same(at, interpolate(rough(), points(), **options))
    same(fine, resample(rough(), factor={"*": 2, "z": 2}, **options))


class Plane(LazyArray):
    """The sum of the indices, on a grid too large to exist; it records what is read."""

    dtype = np.dtype(float)

    def __init__(self, *shape):
        self.shape, self.reads = shape, []

    def read(self, region):
        self.reads.append(region)
        return sum(np.ix_(*(np.arange(s.start, s.stop, dtype=float) for s in region)))

    def dataset(self, chunks=None):
        dims = "tyx"[-len(self.shape) :]
        return xr.Dataset({"f": self.variable(list(dims), {}, {"preferred_chunks": chunks})})

    @property
    def sizes(self):
        return [np.prod([s.stop - s.start for s in region]) for region in self.reads]


def test_a_few_points_read_only_their_stencils():
    plane = Plane(10**5, 10**5, 10**5)
    x = np.array([10.5, 99000.25, 51234.75])
    assert_allclose(interpolate(plane.dataset(), {"t": x, "y": x, "x": x[::-1]}).f, 2 * x + x[::-1])
    assert sum(plane.sizes) == 3 * 6**3


def test_a_small_target_reads_only_its_window():
    plane = Plane(10**5, 10**5)
    result = resample(plane.dataset(), to={"y": slice(500.5, 509.5, 1), "x": [70000.5]})
    assert_allclose(result.f[:, 0], np.arange(70501, 70511))
    assert sum(plane.sizes) == 15 * 6


@pytest.mark.parametrize("chunks", [{"t": 1, "y": 60, "x": 80}, {"t": 40, "y": 10, "x": 10}])
def test_blocks_fit_the_memory_and_points_decode_each_chunk_once(chunks):
    plane, random = Plane(40, 60, 80), np.random.default_rng(6)
    at = {
        "t": random.uniform(0, 39, 3000),
        "y": random.uniform(0, 59, 3000),
        "x": random.uniform(0, 79, 3000),
    }
    assert_allclose(interpolate(plane.dataset(chunks), at, memory="1MB").f, sum(at.values()))
    touched = [
        np.prod(
            [
                (s.stop - 1) // n - s.start // n + 1
                for s, n in zip(region, chunks.values(), strict=True)
            ]
        )
        for region in plane.reads
    ]
    assert sum(touched) == 40 * 60 * 80 / np.prod(list(chunks.values()))
    assert 8 * max(plane.sizes) < 1e6 / 3
