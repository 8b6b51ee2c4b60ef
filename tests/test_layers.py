"""Imports point one way, and what starts quickly stays so."""

import ast
import subprocess
import sys

import pytest
from program import ROOT

import gridspline_cli

LAYERS = ["polynomials", "engine", "fields", "files", "commands"]
FORBIDDEN = {
    "engine": {"xarray", "pandas", "netCDF4", "pyarrow", "click", "dask"},
    "fields": {"netCDF4", "pyarrow", "zarr", "click", "pathlib"},
    "files": {"click"},
}


def imports(layer):
    for path in (ROOT / "gridspline_cli" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_list(layer):
    found = list(imports(layer))
    own = {parts[1] for parts in found if parts[0] == "gridspline_cli"}
    others = {parts[0] for parts in found} - {"gridspline_cli"} - sys.stdlib_module_names
    assert layer in own
    assert not own & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert not {parts[0] for parts in found} & FORBIDDEN.get(layer, set())
    assert layer != "polynomials" or not others


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", "numpy"),
        ("resample --help", "numpy"),
        ("coeffs --n 5 --q 4", "numpy"),
        ("interpolate sample_data/globe.nc --at lat=1,lon=2", "numba"),
        ("interpolate sample_data/globe.nc --at lat=1,lon=2", "dask.base"),
    ],
)
def test_small_jobs_import_little(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "gridspline_cli", *arguments.split()]
    log = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True).stderr
    modules = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "click" in modules
    assert unwanted not in modules


def test_the_public_names():
    assert gridspline_cli.__all__ == ["GridSpline", "HermiteSpline", "interpolate", "resample"]
    assert all(callable(getattr(gridspline_cli, name)) for name in gridspline_cli.__all__)
