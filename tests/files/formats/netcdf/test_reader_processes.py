"""A series that several processes open is the one that a single process opens."""

import logging
import multiprocessing
import os
import sys

import netCDF4
import numpy as np
import pytest

from gridspline_cli.errors import DataError
from gridspline_cli.files.formats.netcdf import reader
from gridspline_cli.files.formats.netcdf.reader import open_netcdf_series

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux uses processes")

FILES = 7


@pytest.fixture
def paths(tmp_path, monkeypatch):
    """File k holds k + x, in the group g<k>. Up to three processes share the files."""
    monkeypatch.setattr(reader, "_LEAST_FILES", 2)
    for k in range(FILES):
        with netCDF4.Dataset(tmp_path / f"{k}.nc", "w") as root:
            group = root.createGroup(f"g{k}")
            group.createDimension("x", 300)
            group.createVariable("v", "f4", "x", compression="zlib")[:] = k + np.arange(300)
    return [tmp_path / f"{k}.nc" for k in range(FILES)]


@pytest.fixture
def opened_here(monkeypatch):
    """The numbers of the files that this process opens. A worker adds only to its own list."""
    numbers, open_netcdf = [], reader.open_netcdf

    def listed(path, *arguments):
        numbers.append(int(path.stem))
        return open_netcdf(path, *arguments)

    monkeypatch.setattr(reader, "open_netcdf", listed)
    return numbers


def assert_whole(datasets, paths):
    assert list(datasets) == paths
    for k, dataset in enumerate(datasets.values()):
        assert (dataset.v.values == k + np.arange(300)).all()


@pytest.mark.parametrize(("threads", "own"), [(1, FILES), (2, 1), (3, 1), (50, 1)])
def test_files_and_their_notes_come_in_order(paths, opened_here, caplog, threads, own):
    with caplog.at_level(logging.INFO, "gridspline_cli"):
        assert_whole(open_netcdf_series(paths, None, threads), paths)
    assert opened_here == list(range(own))
    assert caplog.messages == [f"using the group /g{k} of {path}" for k, path in enumerate(paths)]


@pytest.mark.parametrize("first", [1, 4])
def test_the_first_damaged_file_is_named_and_no_worker_is_left(paths, first):
    others = set(multiprocessing.active_children())
    for path in (paths[first], paths[-1]):
        path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(DataError, match=rf"{first}\.nc cannot be opened"):
        open_netcdf_series(paths, None, 3)
    assert set(multiprocessing.active_children()) <= others


@pytest.mark.parametrize("fault", ["no process", "only one process", "killed"])
def test_what_the_pool_fails_to_open_is_opened_here(paths, opened_here, monkeypatch, fault):
    forks = [os.fork] if fault == "only one process" else []

    def fork_or_refuse():
        if not forks:
            raise BlockingIOError
        return forks.pop()()

    if fault == "killed":
        monkeypatch.setattr(reader, "withheld_notes", lambda: os._exit(9))
    else:
        monkeypatch.setattr(os, "fork", fork_or_refuse)
    others = set(multiprocessing.active_children())
    assert_whole(open_netcdf_series(paths, None, 3), paths)
    assert opened_here == list(range(FILES))
    assert set(multiprocessing.active_children()) <= others
