"""The library beside its peers: ``python benchmarks/library.py``.

Unless a row says otherwise: a million random points, float64, all cores, construction included
and kernels warm. Every result is checked, against the peer's if the methods are the same and
else against the function that was sampled.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from tempfile import TemporaryDirectory

import numpy as np
from interpn import interpn
from scipy.interpolate import RegularGridInterpolator
from timing import Row, in_turn, print_table

from gridspline_cli import GridSpline, HermiteSpline
from gridspline_cli.engine import handover
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import GridSums
from gridspline_cli.engine.recipe import Clip, Recipe
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import QUINTIC

COUNT = 1_000_000
PEER = "interpn cubic"

Arrays = Sequence[np.ndarray]


def axes_of(shape: Sequence[int], uneven: bool = False) -> Arrays:
    """Axes from 0 to a little under 1; a step of a power of two lets interpn see them as even."""
    axes = [np.arange(size) / (1 << size.bit_length()) for size in shape]
    return [x + 0.3 * x**2 for x in axes] if uneven else axes


def wave(coordinates: Arrays, nu: Sequence[int] | None = None) -> np.ndarray:
    """A smooth function, or its derivative."""
    pairs = zip(coordinates, nu or [0] * len(coordinates), strict=True)
    return reduce(np.multiply, (3.0**k * np.sin(3 * x + 0.4 + k * np.pi / 2) for x, k in pairs))


def case(shape: Sequence[int], uneven: bool = False) -> tuple[Arrays, np.ndarray, Arrays]:
    """Axes, a field on them, and points."""
    axes, random = axes_of(shape, uneven), np.random.default_rng(0)
    return axes, wave(np.ix_(*axes)), tuple(random.uniform(0, x[-1], COUNT) for x in axes)


def cubic(points: Arrays, axes: Arrays, field: np.ndarray) -> np.ndarray:
    """The peer's call."""
    return interpn(list(points), list(axes), field, method="cubic")


def check(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> None:
    """Stop if the results differ."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def name(shape: Sequence[int]) -> str:
    """A shape as the table shows it."""
    if len(shape) > 2 and len(set(shape)) == 1:
        return f"{shape[0]}{'⁰¹²³⁴'[len(shape)]}"
    return " x ".join(map(str, shape))


def scalar(n: int, q: int, shape: Sequence[int], target: float | None, uneven: bool = False) -> Row:
    """One field at points."""
    axes, field, points = case(shape, uneven)

    def ours() -> np.ndarray:
        return GridSpline(axes, field, n=n, q=q)(points)

    if (n, q) == (3, 4):  # the same spline, but for the cells at the edges
        inner = np.all([(x[1] < p) & (p < x[-2]) for x, p in zip(axes, points, strict=True)], 0)
        check(ours()[inner], cubic(points, axes, field)[inner], 1e-11)
    else:
        check(ours(), wave(points), 1e-9)
    times = in_turn(ours, lambda: cubic(points, axes, field))
    work = f"({n},{q}), {name(shape)}"
    return Row(f"{work}, uneven axes" if uneven else work, PEER, *times, target)


def single_precision() -> Row:
    """A float32 field at float32 points."""
    axes, field, points = case((256,) * 3)
    axes, points = [np.float32(x) for x in axes], tuple(np.float32(x) for x in points)
    field = np.float32(field)

    def ours() -> np.ndarray:
        return GridSpline(axes, field, n=3)(points)

    check(ours(), cubic(points, axes, field), 1e-5)
    times = in_turn(ours, lambda: cubic(points, axes, field))
    return Row("(3,4), 256³, float32", PEER, *times, None)


def vector() -> Row:
    """Three components, each laid out as its interpolator likes."""
    axes, field, points = case((128,) * 3)
    parts = [field, 2 * field, -field]
    stacked = np.stack(parts, axis=-1)

    def ours() -> np.ndarray:
        return GridSpline(axes, stacked, n=3)(points)

    def theirs() -> Arrays:
        return [cubic(points, axes, part) for part in parts]

    check(ours(), np.stack(theirs(), axis=-1), 1e-5)
    return Row("(3,4), 128³, 3 components", f"{PEER}, 3 calls", *in_turn(ours, theirs), None)


def gradient() -> Row:
    """All first derivatives."""
    axes, field, points = case((128,) * 3)

    def ours() -> np.ndarray:
        return GridSpline(axes, field, n=3).gradient(points)

    check(ours(), np.stack([wave(points, list(nu)) for nu in np.eye(3)], axis=-1), 1e-3)
    times = in_turn(ours, lambda: cubic(points, axes, field))
    return Row("(3,4), 128³, gradient", f"{PEER}, the value only", *times, None)


def hermite() -> Row:
    """A cubic Hermite spline, which has eight numbers a node."""
    axes, field, points = case((64,) * 3)
    derivatives = {nu: wave(np.ix_(*axes), nu) for nu in product((0, 1), repeat=3)}

    def ours() -> np.ndarray:
        return HermiteSpline(axes, derivatives)(points)

    check(ours(), wave(points), 1e-8)
    times = in_turn(ours, lambda: cubic(points, axes, field))
    return Row("Hermite, n = 3, 64³", PEER, *times, None, "ours reads 8 arrays")


def with_land(axes: Arrays, field: np.ndarray) -> np.ndarray:
    """The field with a third of it missing, as continents in its last two axes."""
    height = wave([9 * x for x in np.ix_(*axes[-2:])])
    return np.where(height > np.quantile(height, 2 / 3), np.nan, field)


def masked(shape: Sequence[int]) -> Row:
    """A field with continents."""
    axes, field, points = case(shape)
    holed = with_land(axes, field)

    def ours() -> np.ndarray:
        return GridSpline(axes, holed)(points)

    linear = RegularGridInterpolator(axes, holed)(points)
    check(ours(), np.where(np.isnan(linear), np.nan, wave(points)), 1e-3)
    times = in_turn(ours, lambda: GridSpline(axes, field)(points))
    return Row(f"(5,6), {name(shape)}, one third masked", "ourselves, unmasked", *times, 0.5)


def one_point(calls: int = 2000) -> Row:
    """A particle tracker's loop; construction is left out."""
    axes, field, points = case((64,) * 3)
    path = np.column_stack(points)[:calls]
    ours, theirs = GridSpline(axes, field), RegularGridInterpolator(axes, field)
    check(np.array([ours(point) for point in path]), wave(path.T), 1e-8)
    times = in_turn(lambda: [ours(p) for p in path], lambda: [theirs(p) for p in path])
    peer = "SciPy's linear RegularGridInterpolator"
    return Row("(5,6), 64³, a call on one point", peer, *np.divide(times, calls).tolist(), 1)


def grid(shape: Sequence[int], factor: int, dtype: str, target: float | None) -> Row:
    """A finer grid."""
    axes = axes_of(shape)
    field = wave(np.ix_(*axes)).astype(dtype)
    targets = [np.linspace(0, x[-1], factor * (len(x) - 1) + 1) for x in axes]

    def ours() -> np.ndarray:
        return GridSpline(axes, field).on_grid(targets)

    result = ours()
    check(result, wave(np.ix_(*targets)), 1e-9 if dtype == "float64" else 1e-6)
    work = f"`on_grid` (5,6), {name(shape)} to {name(result.shape)}, {dtype}"
    return Row(work, "copying the result", *in_turn(ours, result.copy), target)


def maps(count: int = 4) -> Iterator[Row]:
    """A few maps to a finer grid, as `resample` does for each piece, with the weights kept."""
    axes = axes_of((181, 360))
    targets = [np.linspace(0, x[-1], size) for x, size in zip(axes, (721, 1440), strict=True)]
    field = np.tile(wave(np.ix_(*axes)), (count, 1, 1)).astype(np.float32)
    bases = tuple(Basis(Axis.through("axis", x), QUINTIC) for x in axes)

    def job(block: np.ndarray, clip: Clip, tolerance: float) -> Callable[[], np.ndarray]:
        sums = GridSums(Recipe(bases, ((0, 0),), clip=clip), dict(enumerate(targets, 1)))

        def ours() -> np.ndarray:
            return sums(block, np.float32, thread_count(None))[0][0]

        linear = GridSpline(axes, block[-1], n=1).on_grid(targets)
        check(ours()[-1], np.where(np.isnan(linear), np.nan, wave(np.ix_(*targets))), tolerance)
        return ours

    clean = job(field, None, 1e-6)
    work = f"(5,6), {name(field.shape)} to 721 x 1440, float32"
    yield Row(work, "copying the result", *in_turn(clean, clean().copy), 1 / 1.5)
    masked_maps = job(with_land(axes, field), None, 1e-4)
    in_turn(masked_maps, repeats=4)  # after which its coast is listed
    times = in_turn(masked_maps, clean)
    yield Row("the same, one third masked", "ourselves, unmasked", *times, 1 / 1.5)
    times = in_turn(job(field, "cell", 1e-4), clean)
    yield Row("the same, clipped to the cell", "ourselves, unclipped", *times, 0.5)


def first_run() -> Row:
    """A new process, with no kernel in the disk cache and then with it."""
    script = (
        "import numpy as np; from gridspline_cli import GridSpline; x = np.arange(64.0);"
        "GridSpline((x, x, x), np.ones((64, 64, 64)))(np.full((1_000_000, 3), 9.5))"
    )
    with TemporaryDirectory() as cache:

        def run() -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", script], env=environment, check=True)

        def run_afresh() -> None:
            shutil.rmtree(cache)
            run()

        times = in_turn(run_afresh, run, repeats=3)
    remark = "Numba compiles once, and keeps the kernels on disk"
    return Row("(5,6), 64³, first run ever, whole process", "a later run", *times, None, remark)


def rows() -> Iterator[Row]:
    """Measure each pair."""
    handover.START_SECONDS = handover.LOAD_SECONDS = 0  # warm, as after enough earlier work
    yield scalar(3, 4, (721, 1440), 1.5)
    yield scalar(3, 4, (64,) * 3, 2.5)
    yield scalar(3, 4, (256,) * 3, 3)
    yield scalar(5, 6, (256,) * 3, 1.8)
    yield scalar(5, 8, (256,) * 3, 1.2)
    yield scalar(3, 4, (128,) * 3, 1.5, uneven=True)
    yield grid((128,) * 3, 2, "float64", 1 / 3)
    yield grid((721, 1440), 4, "float32", None)
    yield from maps()
    yield scalar(3, 4, (4096,), None)
    yield scalar(3, 4, (32,) * 4, None)
    yield single_precision()
    yield vector()
    yield gradient()
    yield hermite()
    yield masked((721, 1440))
    yield masked((128,) * 3)
    yield one_point()
    yield first_run()


if __name__ == "__main__":
    print_table(rows())
