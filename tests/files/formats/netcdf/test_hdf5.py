"""Deflated variables read chunk by chunk are, bit for bit, what netCDF4 reads."""

import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest

from gridspline_cli.errors import DataError
from gridspline_cli.files.formats.netcdf import hdf5, reader
from gridspline_cli.files.formats.netcdf.handles import _handles
from gridspline_cli.files.formats.netcdf.reader import open_netcdf

TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]


@pytest.fixture(autouse=True)
def fallbacks(monkeypatch, tmp_path):
    """Send even the smallest variable down the fast path, and list what netCDF4 still reads."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reader, "BYTES_BEFORE_H5PY", 0)
    monkeypatch.setattr(reader, "LEAST_CHUNK_BYTES", 1)
    monkeypatch.setattr(reader, "_SMALL_VARIABLE", 0)
    monkeypatch.setattr(hdf5, "_BYTES_OF_A_TASK", 1)
    regions, read = [], reader.raw_values
    monkeypatch.setattr(reader, "raw_values", lambda v, *r: regions.extend(r) or read(v, *r))
    return regions


def any_bits(rng, shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer(rng.bytes(size), dtype).reshape(shape)


def any_region(rng, shape):
    ends = [sorted(rng.choice(size + 1, 2, replace=False).tolist()) for size in shape]
    return tuple(slice(*pair) for pair in ends)


def assert_as_netcdf4(path, name="v", regions=(...,), group=None):
    with netCDF4.Dataset(path) as root:
        root.set_auto_maskandscale(False)
        expected = (root[group] if group else root).variables[name][...]
    expected = expected.astype(expected.dtype.newbyteorder("="))
    variable = open_netcdf(Path(path), group, threads=3).variables[name]
    for region in regions:
        values = variable[region].values
        assert (values.dtype, values.shape) == (expected.dtype, expected[region].shape)
        assert values.tobytes() == expected[region].tobytes()


def create(root, shape, dtype="f4", name="v", unlimited=False, **options):
    dims = [f"d{axis}" for axis in range(len(shape))]
    for dim, size in zip(dims, shape, strict=True):
        root.createDimension(dim, None if unlimited and dim == "d0" else size)
    variable = root.createVariable(name, dtype, dims, **{"compression": "zlib", **options})
    variable.set_auto_maskandscale(False)
    return variable


@pytest.mark.parametrize("seed", range(90))
def test_any_type_chunks_filters_and_region(seed, fallbacks):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 12, rng.integers(1, 5)).tolist()
    chunks = [int(rng.integers(1, size + 1)) for size in shape]
    order, endian = (">", "big") if rng.random() < 0.4 else ("<", "little")
    dtype = np.dtype(order + TYPES[seed % len(TYPES)])
    shuffle, fletcher32, unlimited, has_holes = (rng.random(4) < [0.6, 0.4, 0.5, 0.25]).tolist()
    filters = {"shuffle": shuffle, "fletcher32": fletcher32}
    values = any_bits(rng, shape, dtype)
    written = any_region(rng, shape) if has_holes else ...
    if seed % 3:
        with netCDF4.Dataset("a.nc", "w") as root:
            unlimited = unlimited and not has_holes
            options = {"chunksizes": chunks, "endian": endian, "unlimited": unlimited}
            create(root, shape, dtype, **options, **filters)[written] = values[written]
    else:  # h5py puts the checksum last, and netCDF4 puts it first
        with h5py.File("a.nc", "w", userblock_size=512 * (seed % 2)) as file:
            options = {"chunks": tuple(chunks), "compression": "gzip", "fillvalue": 7}
            file.create_dataset("v", shape, dtype, **options, **filters)[written] = values[written]
    steps = tuple(slice(None, None, int(step)) for step in rng.choice([-2, 1, 3], len(shape)))
    regions = [..., steps, (0,) * len(shape), *(any_region(rng, shape) for _ in range(3))]
    assert_as_netcdf4("a.nc", regions=regions)
    assert has_holes or bool(fallbacks) == fletcher32


def test_chunks_for_which_a_filter_was_skipped(fallbacks):
    values = np.arange(12, dtype="<f4").reshape(3, 4)
    with h5py.File("a.nc", "w") as file:
        stored = file.create_dataset(
            "v", (3, 4), "<f4", chunks=(1, 4), compression="gzip", shuffle=True
        ).id
        stored.write_direct_chunk((0, 0), zlib.compress(values[0].tobytes()), 0b01)
        stored.write_direct_chunk((1, 0), values[1].view("u1").reshape(4, 4).T.tobytes(), 0b10)
        stored.write_direct_chunk((2, 0), values[2].tobytes(), 0b11)
    assert (open_netcdf(Path("a.nc"), None).v.values == values).all()
    assert not fallbacks


def test_a_variable_with_fewer_records_than_its_dimension():
    with netCDF4.Dataset("a.nc", "w") as root:
        create(root, [0, 5], unlimited=True, chunksizes=[4, 5], fill_value=-1)[:2] = np.ones((2, 5))
        root.createVariable("longer", "f4", "d0")[:] = np.arange(7)
    assert_as_netcdf4("a.nc", regions=[..., slice(1, 4), slice(5, 7)])


def test_a_variable_in_a_group_that_has_the_name_of_a_dimension(fallbacks):
    with netCDF4.Dataset("a.nc", "w") as root:
        create(root.createGroup("a/b"), [4, 5], name="d1")[:] = np.arange(20).reshape(4, 5)
    assert_as_netcdf4("a.nc", "d1", group="a/b")
    assert not fallbacks


def test_other_filters_are_left_to_netcdf4(fallbacks):
    with h5py.File("a.nc", "w") as file:
        file.create_dataset("v", data=np.arange(50) * 3, compression="gzip", scaleoffset=0)
    assert_as_netcdf4("a.nc")
    assert fallbacks == [(slice(0, 50),)]


@pytest.mark.parametrize("fault", ["stream", "checksum"])
def test_a_damaged_chunk_is_an_error_that_names_its_file(fault):
    with netCDF4.Dataset("a.nc", "w") as root:
        variable = create(root, [2, 99], chunksizes=[1, 99], fletcher32=fault == "checksum")
        variable[:] = np.arange(198).reshape(2, 99)
    with h5py.File("a.nc", "r+") as file:
        stream = file["v"].id.read_direct_chunk((1, 0))[1]
        data = bytearray(stream if fault == "stream" else zlib.decompress(stream))
        data[40] ^= 1
        file["v"].id.write_direct_chunk((1, 0), data if fault == "stream" else zlib.compress(data))
    variable = open_netcdf(Path("a.nc"), None).v
    assert (variable[0].values == np.arange(99)).all()
    with pytest.raises(DataError, match=r"v in .*a\.nc cannot be read .* damaged"):
        variable.load()


def test_pickled_variables_of_many_files_on_many_threads():
    for k in range(40):
        with netCDF4.Dataset(f"{k}.nc", "w") as root:
            create(root, [6, 50], chunksizes=[2, 25], compression="zlib" if k % 2 else None)[:] = k
            root.createVariable("names", str, "d0")[0] = "open twice, this would crash HDF5"
    variables = [open_netcdf(Path(f"{k}.nc"), None).variables["v"] for k in range(40)]
    with ThreadPoolExecutor(6) as pool:
        means = pool.map(lambda v: pickle.loads(pickle.dumps(v)).values.mean(), variables * 4)
        assert list(means) == list(range(40)) * 4


@pytest.mark.parametrize("rows_written", [2, 1])
def test_no_object_of_h5py_outlives_the_lock(rows_written, monkeypatch):
    """It would be closed without the lock, while another thread is in HDF5: a damaged heap."""
    left_open = []

    class EvictingLock:
        """Closes every handle as it is released, as another thread may at that moment."""

        def __enter__(self):
            pass

        def __exit__(self, *error):
            while _handles:
                _handles.popitem()[1].close()
            kinds = h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_DATASET
            left_open.append(h5py.h5f.get_obj_count(types=kinds))

    with netCDF4.Dataset("a.nc", "w") as root:
        create(root, [2, 9], chunksizes=[1, 9])[:rows_written] = 5
    monkeypatch.setattr(hdf5, "LIBRARY_LOCK", EvictingLock())
    assert (open_netcdf(Path("a.nc"), None, threads=1).v.values[0] == 5).all()
    assert left_open == [0, 0, 0]  # after the variable's settings, and after each chunk
