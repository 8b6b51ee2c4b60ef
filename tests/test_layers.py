"""Imports point one way, and what starts quickly stays so."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from program import ROOT

import gridspline_cli

LAYERS = ["polynomials", "engine", "fields", "planning", "reports", "files", "commands"]
FORBIDDEN = {
    "engine": {"xarray", "pandas", "netCDF4", "pyarrow", "click", "dask"},
    "fields": {"netCDF4", "pyarrow", "zarr", "click", "pathlib"},
    "planning": {"netCDF4", "pyarrow", "zarr", "click", "pathlib"},
    "reports": {"netCDF4", "pyarrow", "zarr", "click", "pathlib"},
    "files": {"click"},
}
#: The entries of a layer, each of which imports only from those before it.
ORDER = {
    "fields": ["preparation", "text", "cf", "axes", "geolocation", "vertical"],
    "planning": [
        *("blocks", "cdo_grids", "checks", "metadata", "tallies", "keys", "query", "derivatives"),
        *("codecs", "poles", "sources", "treatments", "variables", "cells", "nearest", "donors"),
        *("held", "places", "plan", "stages", "chains", "target_grid"),
        *("runner", "dask_tasks", "like", "new_nodes", "to_crs", "targets", "point_places"),
        *("interpolation", "direct", "prepared_points", "same_grid", "resampling"),
    ],
    "files": ["cluster", "formats", "inputs", "tables", "outputs"],
}
PACKAGE = ROOT / "gridspline_cli"


def imports(entry):
    """Each import of a module or of a folder's modules, as the parts of its dotted name."""
    for path in [entry] if entry.is_file() else entry.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_list(layer):
    found = list(imports(PACKAGE / layer))
    own = {parts[1] for parts in found if parts[0] == "gridspline_cli"}
    others = {parts[0] for parts in found} - {"gridspline_cli"} - sys.stdlib_module_names
    assert own
    assert not own & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert not {parts[0] for parts in found} & FORBIDDEN.get(layer, set())
    assert layer != "polynomials" or not others


@pytest.mark.parametrize("layer", ORDER)
def test_imports_point_up_the_list_inside_a_layer(layer):
    for entry in (PACKAGE / layer).glob("[a-z]*"):
        used = {parts[2] for parts in imports(entry) if parts[:2] == ["gridspline_cli", layer]}
        assert used <= set(ORDER[layer][: ORDER[layer].index(entry.stem) + 1]), entry.name


def test_no_modules_import_each_other():
    modules = {p.relative_to(ROOT).with_suffix("").parts: p for p in PACKAGE.rglob("*.py")}
    needs = {
        name: {tuple(p[:k]) for p in imports(path) for k in (-1, None)} & set(modules)
        for name, path in modules.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)


def test_a_folder_says_what_it_does_and_imports_nothing():
    for path in PACKAGE.glob("*/**/__init__.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        assert ast.get_docstring(tree)
        assert len(tree.body) == 1, path


def test_a_class_name_is_used_once():
    text = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class _?(\w+)", text, re.M))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", "numpy"),
        ("resample --help", "numpy"),
        ("coeffs --n 5 --q 4", "numpy"),
        ("interpolate sample_data/globe.nc --at lat=1,lon=2", "numba"),
        ("interpolate sample_data/globe.nc --at lat=1,lon=2", "dask.base"),
        (
            "interpolate sample_data/globe.nc --at lat=1,lon=2",
            "gridspline_cli.planning.dask_tasks",
        ),
    ],
)
def test_small_jobs_import_little(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "gridspline_cli", *arguments.split()]
    log = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True).stderr
    modules = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "click" in modules
    assert unwanted not in modules


def test_the_public_names():
    assert gridspline_cli.__all__ == [
        *("GridSpline", "HermiteSpline", "Interpolator", "Regridder", "interpolate", "resample")
    ]
    assert all(callable(getattr(gridspline_cli, name)) for name in gridspline_cli.__all__)
