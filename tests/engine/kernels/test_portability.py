"""The routines on other hosts: ARM, one that hides its features, and one where Numba fails."""

import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding

from gridspline_cli.engine import handover
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.column_spline import ColumnRecipe
from gridspline_cli.engine.columns import along_columns
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.kernels import column_routines, grids, point_routines, routines
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import QUINTIC

#: Each ARM system's triple and processor, and where its object files name their machine.
ARM = {
    "Linux": ("aarch64-unknown-linux-gnu", "generic", 18, b"\xb7\x00"),
    "macOS": ("arm64-apple-darwin", "apple-m1", 4, b"\x0c\x00\x00\x01"),
}


@pytest.fixture
def variants(monkeypatch):
    """Each generator and its constants, as jobs with holes, clips and slopes ask for them."""
    asked, load = set(), routines._loaded
    monkeypatch.setattr(routines, "_loaded", lambda *variant: asked.add(variant) or load(*variant))
    monkeypatch.setattr(handover, "START_SECONDS", 0)
    monkeypatch.setattr(handover, "LOAD_SECONDS", 0)
    field = np.add.outer(np.arange(20.0), np.arange(20.0))
    holed, x = np.where(field == 9, np.nan, field).astype("f4"), np.arange(0.5, 19)
    bases = (Basis(Axis.through("x", np.arange(20.0)), QUINTIC),) * 2
    for nus, missing in ((((0, 0),), "partial"), (((0, 0), (0, 1)), "narrow")):
        recipe = Recipe(bases, nus, missing, "cell")
        on_grid(recipe, holed, {0: x, 1: x}, "f4", 1)
        BlockAtPoints(recipe, holed, (0, 0)).results((x, x), 1)
    columns = ColumnRecipe(QUINTIC, (0, 1), "extrapolate", clip="cell")
    along_columns(columns, field, [holed], 0, np.full((1, 1), 19.0), "f4", 1)
    return asked


@pytest.mark.parametrize("triple, cpu, offset, machine", ARM.values(), ids=ARM)
def test_every_routine_compiles_for_arm(variants, monkeypatch, triple, cpu, offset, machine):
    generators = {
        function
        for module in (column_routines, grids, point_routines)
        for function in vars(module).values()
        if hasattr(function, "__code__") and function.__code__.co_varnames[:2] == ("v", "arguments")
    }
    assert {generator for generator, _ in variants} == generators
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this build of LLVM has no AArch64 target")
    monkeypatch.setattr(routines, "_host", lambda: (triple, cpu, ""))
    for generator, constants in variants:
        assert routines._compiled("routine", generator, constants)[offset:].startswith(machine)


SUMS = """
import numpy as np
from gridspline_cli import GridSpline
from gridspline_cli.engine import handover
from gridspline_cli.engine.kernels import routines
handover.START_SECONDS = handover.LOAD_SECONDS = 0
x = np.arange(9.0)
spline = GridSpline((x, x), np.outer(x, x**3))
{}
assert abs(spline.on_grid((2.5, 3.5))[0, 0] - 2.5 * 3.5**3) < 1e-12
assert False not in handover._failures and routines._loaded.cache_info().currsize
"""


def run(steps, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", SUMS.format(steps)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stderr


def test_a_host_whose_features_cannot_be_read_gets_generic_code(tmp_path):
    steps = """
def unreadable():
    raise RuntimeError("failed to get host cpu features.")
routines.binding.get_host_cpu_features = unreadable
assert routines._host()[1:] == ("generic", "")
"""
    assert run(steps, tmp_path) == ""


def test_a_failure_in_numba_alone_leaves_the_routines_on(tmp_path):
    steps = """
import sys
sys.modules["numba"] = None
assert abs(spline([2.5, 3.5]) - 2.5 * 3.5**3) < 1e-12 and handover._failures
"""
    assert run(steps, tmp_path).count("cannot be used") == 1
