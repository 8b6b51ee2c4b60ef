"""How the program ends, and what reaches the user, when it runs as a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from program import PROGRAM

from gridspline_cli.polynomials import family

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and a POSIX shell")
#: A run of ``coeffs`` in which a function that it calls is replaced by the given body.
PATCHED = """
import errno, logging, os, stat, threading, warnings
from gridspline_cli.commands.main import run
from gridspline_cli.polynomials import family
real = family.family
def patched(*arguments):
    {}
    return real(*arguments)
family.family = patched
run()
"""


def run_patched(body, **environment):
    command = [sys.executable, "-c", PATCHED.format(body), "coeffs"]
    environment = os.environ | {"GRIDSPLINE_TRACEBACK": ""} | environment
    return subprocess.run(command, capture_output=True, text=True, env=environment)


def run_in_shell(arguments):
    command = ["sh", "-c", f'"$@" {arguments}', "sh", *PROGRAM]
    return subprocess.run(command, capture_output=True, text=True)


def test_an_unexpected_error_takes_one_line():
    result = run_patched("raise RuntimeError('two\\nlines')")
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert line.startswith("Error: unexpected RuntimeError: two lines.")
    assert "GRIDSPLINE_TRACEBACK=1" in line
    assert "in patched" in run_patched("1 / 0", GRIDSPLINE_TRACEBACK="1").stderr


def test_an_unexpected_error_still_fails_a_test(cli, monkeypatch):
    monkeypatch.setattr(family, "family", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("coeffs")


@pytest.mark.parametrize(
    "command, expected",
    [
        ("resample globe.nc --factor 2 -o fine.nc", ""),
        ("interpolate globe.nc --at lat=1,lon=2 -o point.csv", "pyarrow"),
        ("resample globe.nc --factor 2 -o fine.zarr", "dask pyarrow"),
    ],
)
def test_large_libraries_are_imported_only_on_need(cli, command, expected):
    pytest.importorskip("zarr")
    script = (
        "import atexit, sys; from gridspline_cli.commands.main import run; "
        "atexit.register(lambda: print(*sorted({'dask', 'pyarrow'} & set(sys.modules)))); run()"
    )
    found = subprocess.check_output([sys.executable, "-c", script, *command.split()], text=True)
    assert set(found.split()) <= set(expected.split())


def test_libraries_are_not_heard():
    body = (
        "warnings.simplefilter('always'); logging.getLogger('library').warning('logged'); "
        "t = threading.Thread(target=warnings.warn, args=['warned']); t.start(); t.join()"
    )
    assert run_patched(body).stderr == ""
    heard = run_patched(body, GRIDSPLINE_TRACEBACK="1").stderr
    assert "logged" in heard
    assert "warned" in heard


def test_einval_means_a_closed_pipe_only_on_stdout():
    closed = run_patched(
        "def write(descriptor, data):\n"
        "        if stat.S_ISFIFO(os.fstat(descriptor).st_mode): raise OSError(errno.EINVAL, '')\n"
        "        return len(data)\n"
        "    os.write = write"
    )
    assert (closed.returncode, closed.stdout, closed.stderr) == (0, "", "")
    assert run_patched("raise OSError(errno.EINVAL, 'bad input')").returncode == 1


@posix
@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full", "2>&1 | true"])
def test_a_failed_stderr_does_not_cost_the_output(cli, redirection):
    assert run_in_shell(f"resample globe.nc --factor 2 -o a.nc {redirection}").returncode == 0
    assert xr.load_dataset("a.nc").sizes["lat"] == 73


@posix
@pytest.mark.parametrize("redirection", [">&-", ">/dev/full"])
def test_lost_results_are_an_error(redirection):
    result = run_in_shell(f"coeffs {redirection}")
    assert result.returncode == 1
    assert [line[:7] for line in result.stderr.splitlines()] == ["Error: "]


def test_a_code_page_that_lacks_a_character(cli):
    np.savez("a.npz", θ=np.arange(8.0))
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = subprocess.run([*PROGRAM, "info", "a.npz"], capture_output=True, env=environment)
    assert rb"\u03b8" in result.stdout


@posix
def test_file_names_that_are_not_utf8(cli):
    name = os.fsdecode(b"caf\xe9.npy")
    assert r"caf\xe9.npy does not exist" in cli(f"info {name}", 1).err
    Path("cube.npy").rename(name)
    cli(f"resample {name} --size 4 -o a.nc")
    result = xr.load_dataset("a.nc")
    assert r"caf\xe9.npy" in result.attrs["history"]
    assert list(result.data_vars) == [r"caf\xe9"]
