"""An input that changes while it is read gives no result."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from gridspline_cli.planning.plan import Plan


@pytest.fixture
def meanwhile(monkeypatch):
    """Arrange for something to happen once, just before the first values are read."""

    def arrange(event):
        values, events = Plan.values, [event]

        def disturbed(plan, run):
            while events:
                events.pop()()
            yield from values(plan, run)

        monkeypatch.setattr(Plan, "values", disturbed)

    return arrange


def ones(name, **options):
    field = xr.Dataset({"f": (("y", "x"), np.ones((60, 70)))})
    (field.to_zarr if name.endswith("zarr") else field.to_netcdf)(name, **options)


def cut(path):
    os.truncate(path, path.stat().st_size // 2)


def overwritten(path):
    os.utime(path, (0, 0))  # as a write within the clock's tick would not show
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))


def swapped_for_a_twin(path):
    Path(shutil.copy2(path, "twin")).replace(path)


@pytest.mark.parametrize("change", [cut, overwritten, swapped_for_a_twin, Path.unlink])
def test_a_classic_file_that_changes_leaves_the_older_output(cli, meanwhile, change):
    ones("a.nc", format="NETCDF3_64BIT")
    os.utime("a.nc", (1, 1))
    Path("out.npy").write_text("older")
    meanwhile(lambda: change(Path("a.nc")))
    error = cli("resample a.nc --factor 2 -o out.npy --overwrite", 1).err
    assert f"a.nc {'was removed' if change is Path.unlink else 'changed'} while" in error
    assert Path("out.npy").read_text() == "older"
    assert not list(Path().glob(".out*"))


def test_a_store_that_loses_a_chunk(cli, meanwhile):
    ones("a.zarr", consolidated=False)
    meanwhile(Path("a.zarr/f/c/0/0").unlink)
    assert "a.zarr changed while" in cli("resample a.zarr --factor 2 -o out.nc", 1).err


def test_a_table_that_is_cut(cli, meanwhile):
    meanwhile(lambda: cut(Path("stations.csv")))
    error = cli("interpolate globe.nc --points stations.csv -o out.csv", 1).err
    assert "stations.csv changed while" in error


def test_a_new_mode_link_or_neighbour_is_no_change(cli, meanwhile):
    ones("a.nc")
    meanwhile(lambda: (Path("a.nc").chmod(0o444), os.link("a.nc", "b.nc"), Path("c").touch()))
    cli("resample a.nc --factor 2 -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), 1, rtol=1e-14)


def test_printed_results_end_in_failure_too(cli, meanwhile):
    ones("a.nc", format="NETCDF3_64BIT")
    meanwhile(lambda: overwritten(Path("a.nc")))
    assert "a.nc changed while" in cli("interpolate a.nc --at y=3,x=4", 1).err
