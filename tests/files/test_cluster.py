"""A real cluster of two worker processes, on 127.0.0.1."""

import os
import socket
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, WorkerPlugin
from numpy.testing import assert_allclose
from program import PROGRAM

from gridspline_cli import errors
from gridspline_cli.files.cluster import local_cluster

POINTS = "interpolate globe.nc --points stations.csv --gradient"


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def there(cluster):
    return f"--scheduler {cluster.scheduler_address}"


def same_grid(cli, name):
    cli("resample globe.nc --factor 2 -o here.nc --overwrite")
    xr.testing.assert_allclose(xr.load_dataset(name), xr.load_dataset("here.nc"), rtol=1e-6)


def test_it_listens_on_this_machine_only(cluster):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [
        c for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN
    ]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


def test_points(cli, there):
    result = cli(f"{POINTS} --memory 2kB {there}")
    assert_allclose(result.numbers("dt2m_dlat"), cli(POINTS).numbers("dt2m_dlat"), rtol=1e-6)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_grids(cli, there, name):
    result = cli(f"resample globe.nc --factor 2 -o {name} --memory 100kB {there}")
    assert "narrowed" in result.err
    same_grid(cli, name)


def test_workers_read_npy_and_zarr(cli, there):
    cli("resample cube.npy --factor 1 -o cube.zarr")
    for name in ("cube.npy", "cube.zarr"):
        cli(f"resample {name} --factor 2 -o a.npy --overwrite --memory 1MB {there}")
        assert_allclose(np.load("a.npy")[::2, ::2, ::2], np.load("cube.npy"), atol=0)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_worker_that_is_killed_in_mid_job(cli, cluster, there, name):
    mark = Path("killed").resolve()

    class Killer(WorkerPlugin):
        done = 0

        def transition(self, key, start, finish, **_):
            self.done += finish == "memory" and "gridspline-sum" in str(key)
            if self.done == 3 and not mark.exists():
                mark.touch()
                os._exit(9)

    with Client(cluster) as client:
        client.register_plugin(Killer(), name="killer")
        cli(f"resample globe.nc --factor 2 -o {name} --memory 50kB {there}")
        client.wait_for_workers(2, timeout=60)
        client.unregister_worker_plugin("killer")
    assert mark.exists()
    same_grid(cli, name)


def test_workers_that_do_not_share_the_outputs_folder(cli, cluster, there):
    def hide_unfinished_output():
        Path.real_exists = exists = Path.exists
        Path.exists = lambda path, **given: ".part" not in str(path) and exists(path, **given)

    with Client(cluster) as client:
        client.run(hide_unfinished_output)
        try:
            error = cli(f"resample globe.nc --factor 2 -o a.zarr {there}", 1).err
            cli(f"resample globe.nc --factor 2 -o a.nc {there}")  # the remedy
        finally:
            client.run(lambda: setattr(Path, "exists", Path.real_exists))
    assert f"does not share the folder {Path.cwd()}" in error
    assert not list(Path().glob("*a.zarr*"))
    same_grid(cli, "a.nc")


def test_a_local_cluster_from_the_command_line(cli):
    arguments = "resample globe.nc --factor 2 -o a.zarr --scheduler local --threads 2 --quiet"
    result = subprocess.run([*PROGRAM, *arguments.split()], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    same_grid(cli, "a.zarr")


def test_a_scheduler_that_does_not_answer(cli, monkeypatch):
    monkeypatch.setattr("gridspline_cli.files.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:  # held, so that the port is nobody else's
        ours.bind(("127.0.0.1", 0))
        result = cli(f"{POINTS} --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}", 1)
    assert "no Dask scheduler answers" in result.err
    assert "tcp://HOST:PORT" in cli(f"{POINTS} --scheduler lokal", 2).err


@pytest.mark.parametrize(
    ("command", "extra"),
    [
        (f"{POINTS} --scheduler local", "dask"),
        ("resample globe.nc --factor 2 -o a.zarr", "dask"),
        ("coeffs --plot a.png", "plot"),
    ],
)
def test_without_an_extra_one_line_says_what_to_install(cli, monkeypatch, command, extra):
    monkeypatch.setattr(errors, "find_spec", lambda _: None)
    assert cli(command, 2).err.splitlines()[-1].endswith(f"pip install 'gridspline-cli[{extra}]'")
