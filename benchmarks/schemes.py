"""The table of schemes in ``docs/method.md``: ``python benchmarks/schemes.py``."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import map_coordinates
from timing import best_in_turn

from gridspline_cli import GridSpline
from gridspline_cli.engine import handover
from gridspline_cli.polynomials.scheme import NAMED, Scheme

SCHEMES = [(1, 2), (3, 4), (5, 4), (3, 6), (5, 6), (5, 8), (7, 8), (9, 10), (5, 14)]
SIZE, COUNT = 64, 1_000_000

#: Nodes, values and a period or None, to a function of points.
Fit = Callable[[np.ndarray, np.ndarray, float | None], Callable[[np.ndarray], np.ndarray]]


def error(fit: Fit, cells: int, period: float | None) -> float:
    """The largest error over two wavelengths of a sine of any phase, with `cells` to each."""
    nodes, x = np.linspace(0, 2, 2 * cells + 1), np.linspace(0, 2, 128 * cells + 1)

    def waves(at: np.ndarray) -> np.ndarray:
        return np.sin(2 * np.pi * (at[:, None] % 1) + np.linspace(0, np.pi, 32))

    return float(np.abs(fit(nodes, waves(nodes), period)(x) - waves(x)).max())


def print_row(name: str, m: int, order: int, fit: Fit, job: Callable[[], object]) -> None:
    """Measure one method."""
    coarse, fine, edges = error(fit, 16, 2), error(fit, 32, 2), error(fit, 16, None)
    time = best_in_turn(job, repeats=5)[0] / COUNT * 1e9
    print(
        f"| {name} | C{'⁰¹²³⁴'[m]} | {order} | {np.log2(coarse / fine):.1f} "
        f"| {coarse:.1e} | {edges:.1e} | {float(f'{time:.2g}'):.0f} |",
        flush=True,
    )


def ours(scheme: Scheme, nodes: np.ndarray, values: np.ndarray, period: float | None) -> Callable:
    """A grid spline."""
    return GridSpline([nodes], values, n=scheme.n, q=scheme.q, period=period)


def scipys(degree: int, nodes: np.ndarray, values: np.ndarray, period: float | None) -> Callable:
    """A global B-spline, periodic or not-a-knot."""
    return make_interp_spline(nodes, values, degree, bc_type=period and "periodic")


def main() -> None:
    """Print the table."""
    handover.START_SECONDS = handover.LOAD_SECONDS = 0  # warm, as after enough earlier work
    random = np.random.default_rng(0)
    field, points = random.random((SIZE,) * 3), random.uniform(0, SIZE - 1, (3, COUNT))

    def in_cube(scheme: Scheme) -> np.ndarray:
        spline = GridSpline([np.arange(SIZE)] * 3, field, n=scheme.n, q=scheme.q, threads=1)
        return spline(tuple(points))

    print("| Scheme | Smoothness | Order | Measured order | Error | With edges | ns a point |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for scheme in map(Scheme._make, SCHEMES):
        name = f"{scheme} `{scheme.name}`" + ", the default" * (scheme == NAMED["quintic"])
        fit, job = partial(ours, scheme), partial(in_cube, scheme)
        print_row(name, scheme.m, scheme.exact_degree + 1, fit, job)
    for name, degree in (("SciPy cubic", 3), ("SciPy quintic", 5)):
        job = partial(map_coordinates, field, points, order=degree, mode="mirror")
        print_row(name, degree - 1, degree + 1, partial(scipys, degree), job)


if __name__ == "__main__":
    main()
