"""What only the compiled path has: the hand-over, sorting, raw addresses and the disk cache."""

import mmap
import os
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridspline_cli
from gridspline_cli import GridSpline
from gridspline_cli.engine import handover
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import GridSums
from gridspline_cli.engine.kernels import points as launch
from gridspline_cli.engine.points import BlockAtPoints, PointSum
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.transfer import Transfer
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import CUBIC, QUINTIC

compiled = pytest.mark.parametrize("path", ["compiled"], indirect=True)


def test_the_path_is_the_one_that_was_asked_for(path, monkeypatch):
    monkeypatch.setattr(PointSum, "_with_numpy", None)
    monkeypatch.setattr(Transfer, "_matrix", None)
    spline = GridSpline([range(9)], np.ones((9, 2)))
    for call in (spline, spline.on_grid):
        if path == "compiled":
            assert_allclose(call([0.5]), 1)
        else:
            with pytest.raises((TypeError, ValueError)):
                call([0.5])


def test_a_kernel_takes_over_once_the_work_would_have_paid_for_it(monkeypatch):
    monkeypatch.setattr(handover, "_savings", defaultdict(float))
    monkeypatch.setattr(handover, "START_SECONDS", 10)
    monkeypatch.setattr(handover, "LOAD_SECONDS", 2)
    assert [handover.worthwhile("a", 4) for _ in range(3)] == [False, False, True]
    assert [handover.worthwhile("b", 1) for _ in range(2)] == [False, True]
    handover._savings.clear()
    handover.expect(9)
    assert not handover.worthwhile("a", 2)
    handover.expect(10)
    assert handover.worthwhile("a", 0)


@compiled
@pytest.mark.parametrize("shape", [(300_000,), (3000, 2000), (30, 40, 50)], ids=str)
def test_sorting_changes_no_result(path, monkeypatch, shape):
    """The second shape would have more tiles than a key can count."""
    random, rank = np.random.default_rng(0), len(shape)
    axes = [Axis.even("x", 0, 1, size, size if a else None) for a, size in enumerate(shape)]
    recipe = Recipe(tuple(Basis(axis, CUBIC) for axis in axes), ((0,) * rank, (1,) * rank))
    block = random.random(shape, np.float32)[2:]
    points = random.uniform(-0.1, 1.1, (100_000, rank)) * shape
    points[:4, -1] = np.nan, np.inf, -np.inf, 1e300
    orders, by_bucket = [], launch.by_bucket
    monkeypatch.setattr(launch, "by_bucket", lambda *a: orders.append(by_bucket(*a)) or orders[-1])

    def results(sort_bytes):
        monkeypatch.setattr(launch, "_SORT_BYTES", sort_bytes)
        at = BlockAtPoints(recipe, block, (2, 0, 0)[:rank])
        return at.partial_sums(tuple(points.T), 1).tiers

    assert_array_equal(results(0), results(np.inf))
    inside = orders[0][(orders[0][:, :-1] >= 0).all(1) & (orders[0][:, :-1] < shape).all(1), :-1]
    assert np.median(np.abs(np.diff(inside, axis=0)).max(axis=1)) < 16


@compiled
def test_points_that_follow_each_other_are_not_sorted(path, monkeypatch):
    monkeypatch.setattr(launch, "_SORT_BYTES", 0)
    monkeypatch.setattr(launch, "by_bucket", None)
    x = np.linspace(0, 999, 5000)
    assert_allclose(GridSpline([range(1000)], np.arange(1000.0))(x), x, atol=1e-12)


@compiled
@pytest.mark.parametrize("missing", ["narrow", "partial"])
def test_holes_and_clips_need_no_numpy(path, monkeypatch, missing):
    random = np.random.default_rng(0)
    field = random.normal(size=(3, 40, 50)).astype(np.float32)
    field[1:, 30:][random.random((2, 10, 50)) < 0.1] = np.nan
    bases = Basis(Axis.even("y", 0, 1, 40), QUINTIC), Basis(Axis.even("x", 0, 1, 50, 50), QUINTIC)
    recipe, y, x = Recipe(bases, ((0, 0),), missing, "cell"), *np.ogrid[0:39:0.5, 0:50:0.7]
    points = tuple(a.ravel() for a in np.broadcast_arrays(y, x))

    def results():
        at = BlockAtPoints(recipe, field.transpose(1, 2, 0), (0, 0))
        out = np.empty((1, 3, len(points[0])), np.float32).transpose(0, 2, 1)
        yield at.results(points, 1, out=out, counted=True)
        yield GridSums(recipe, {1: y.ravel(), 2: x.ravel()})(field, np.float32, 1)

    with monkeypatch.context() as patch:
        patch.setattr(handover, "START_SECONDS", np.inf)
        true = list(results())
    monkeypatch.setattr(launch, "_SORT_BYTES", 0)
    monkeypatch.setattr(launch, "_SORT_POINTS", 0)
    monkeypatch.setattr(launch, "is_scattered", lambda *_: True)
    monkeypatch.setattr(Recipe, "repair", None)
    monkeypatch.setattr(Recipe, "bound", None)
    for (found, tally), (expected, true_tally) in zip(results(), true, strict=True):
        assert_allclose(found, expected, rtol=2e-7)
        assert tally == true_tally
        assert all([tally.narrowed, tally.clipped, tally.missing, tally.negative])


@compiled
@pytest.mark.skipif(sys.platform != "linux", reason="guards pages through the C library")
def test_nothing_is_read_beside_the_field(path):
    script = f"""
import ctypes, mmap, numpy as np
from gridspline_cli import GridSpline
from gridspline_cli.engine import handover
handover.START_SECONDS = handover.LOAD_SECONDS = 0
page = {mmap.PAGESIZE}
memory = np.frombuffer(mmap.mmap(-1, 3 * page), np.uint8)
for guard in (memory[:page], memory[-page:]):
    assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(guard.ctypes.data), page, 0)
for dtype in ("f4", "f8"):
    room = memory[page:-page].view(dtype)
    room[:] = 1
    for shape in ((7, 9), (7, 3), (7, 9, 3)):
        for field in (room[: np.prod(shape)], room[-np.prod(shape) :]):
            for step, period in ((1, None), (-1, None), (1, shape[:2]), (-1, shape[:2])):
                axes = [np.arange(size)[::step] for size in shape[:2]]
                spline = GridSpline(axes, field.reshape(shape), period=period)
                x = np.append(np.arange(-2, 11, 0.5), np.nan)
                for result in (spline(np.ix_(x, x)), spline.on_grid((x, x))):
                    assert np.nanmax(abs(result - 1)) < 1e-6
"""
    subprocess.run([sys.executable, "-c", script], check=True)


RUN = """
import logging, sys
logging.getLogger('gridspline_cli').setLevel('DEBUG')
logging.getLogger('gridspline_cli').addHandler(logging.StreamHandler(sys.stdout))
import numpy as np
from gridspline_cli import GridSpline
from gridspline_cli.engine import handover
handover.START_SECONDS = handover.LOAD_SECONDS = 0
x = np.arange(9.0)
for n in {degrees}:
    spline = GridSpline((x, x), np.outer(x, x), n=n)
    assert np.allclose([spline([2.5, 3]), spline.on_grid((2.5, 3))[0, 0]], 7.5)
assert not handover._failures
"""


@pytest.fixture
def installed(tmp_path):
    """A copy of the package that has never run, and a way to start a process on it."""
    package = tmp_path / "gridspline_cli"
    source = Path(gridspline_cli.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    home = str(tmp_path / "home")
    environment |= {"NUMBA_DEBUG_CACHE": "1", "HOME": home, "XDG_CACHE_HOME": home}

    def start(degrees=(3, 5)):
        command = [sys.executable, "-W", "error::UserWarning", "-c", RUN.format(degrees=degrees)]
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        )

    return package / "engine" / "kernels", start


def cache_use(process):
    """Whether the process saved kernels, and whether it loaded some."""
    log = process.communicate()[0]
    assert process.returncode == 0
    return "data saved" in log, "data loaded" in log


def test_after_two_first_runs_at_once_only_damage_or_a_new_source_compiles(installed):
    kernels, start = installed
    first = start((3, 5)), start((5, 3))
    assert any([saved for saved, _ in map(cache_use, first)])  # noqa: C419  both must finish
    assert cache_use(start()) == (False, True)
    # The point kernel is spared, as it alone takes seconds to compile.
    for code in (kernels / "__pycache__").glob("*.o"):
        code.write_bytes(code.read_bytes()[:-1])
    assert cache_use(start()) == (True, True)
    assert cache_use(start()) == (False, True)
    with (kernels / "vectors.py").open("a") as file:
        file.write("# changed\n")
    assert cache_use(start()) == (True, False)


@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache does not follow HOME")
def test_a_read_only_install(installed, tmp_path):
    kernels, start = installed
    # A file in a folder's place stops even the superuser, whom permissions do not.
    (kernels / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert cache_use(start()) == (False, False)
    (tmp_path / "home").unlink()
    assert cache_use(start()) == (True, False)
    assert cache_use(start()) == (False, True)


def test_a_small_job_does_not_import_numba():
    script = (
        "import sys; from gridspline_cli import GridSpline; s = GridSpline([range(9)], range(9));"
        "s(2.5); s.on_grid([2.5]); sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_grids_and_monotonic_columns_are_compiled_without_numba():
    script = """
import sys
import numpy as np
from gridspline_cli import GridSpline
from gridspline_cli.engine import handover
from gridspline_cli.engine.column_spline import ColumnRecipe
from gridspline_cli.engine.columns import along_columns
from gridspline_cli.polynomials.scheme import LINEAR
handover.START_SECONDS = handover.LOAD_SECONDS = 0
x = np.add.outer(np.arange(9.0), np.arange(9.0))
assert np.allclose(GridSpline([range(9)] * 2, x).on_grid([[2.5], [3]]), 5.5)
(found,), _ = along_columns(ColumnRecipe(LINEAR), x, [2 * x], 0, np.full((1, 1), 8.0), float, 1)
assert np.allclose(found, 16)
assert not handover._failures and "llvmlite" in sys.modules and "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_numpy_carries_on_with_one_warning_if_numba_is_switched_off():
    script = RUN.format(degrees=(3, 5)).replace("assert not handover", "assert handover")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert run.returncode == 0
    assert run.stdout.count(b"cannot be used (NUMBA_DISABLE_JIT is set)") == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_large_job_loads_numba_ahead_and_a_fork_waits_for_it():
    script = """
import os, sys
from gridspline_cli.engine import handover
handover.expect(0.01)
assert not handover._preloading
handover.expect(100)
if not os.fork():
    os._exit(not sys.modules["gridspline_cli.engine.kernels.jit"]._kernels)
assert os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_holes_in_a_grid_bring_the_hand_over_nearer(monkeypatch):
    def savings(field):
        monkeypatch.setattr(handover, "_savings", defaultdict(float))
        GridSpline([range(9)] * 2, field).on_grid([np.arange(0.5, 8)] * 2)
        return max(handover._savings.values())

    holed = np.ones((9, 9))
    holed[4, 4] = np.nan
    assert savings(holed) == pytest.approx(3 * savings(np.ones((9, 9))))
