"""Measures the constants of ``engine/handover.py``: ``python benchmarks/handover.py``.

They need only be right within a factor of two, as both paths cost about the same near the
hand-over. NumPy is timed on all cores, and so are the kernels, whose time is taken off.
"""

import math
import subprocess
import sys
from functools import partial

import numpy as np
from scipy.optimize import nnls
from timing import best_in_turn

from gridspline_cli import GridSpline
from gridspline_cli.engine import handover

STARTING = """
from time import perf_counter
import numpy as np
from gridspline_cli import GridSpline
from gridspline_cli.engine import handover
handover.START_SECONDS = handover.LOAD_SECONDS = 0
for n in (5, 3):
    spline, start = GridSpline([range(9)] * 2, np.ones((9, 9)), n=n), perf_counter()
    spline([2.5, 3.5])
    print(perf_counter() - start)
"""


def start_and_load() -> np.ndarray:
    """Seconds for a new process's first kernel, and for its second."""
    runs = [subprocess.check_output([sys.executable, "-c", STARTING]).split() for _ in range(6)]
    return np.array(runs, float).min(axis=0)


def saving(field: np.ndarray, rank: int, q: int, method: str, where: object) -> float:
    """The seconds that warm kernels save on one call of a spline."""
    seconds = []
    for threshold in (math.inf, 0):
        handover.START_SECONDS = handover.LOAD_SECONDS = threshold
        spline = GridSpline(list(map(np.arange, field.shape[:rank])), field, q=q)
        seconds += best_in_turn(partial(getattr(spline, method), where), repeats=5)
    return seconds[0] - seconds[1]


def point_constants() -> np.ndarray:
    """Seconds for each axis of a call, each weight and each node, with least relative error."""
    random, terms = np.random.default_rng(0), []
    for shape, slices in (((4096,), 1), ((721, 1440), 1), ((181, 360), 20), ((64,) * 3, 1)):
        rank, field = len(shape), random.random((*shape, slices))
        for q in (2, 4, 6, 8):
            nodes = q**rank * slices
            for count in (1, min(20_000_000 // nodes, 500_000)):
                points = random.random((count, rank)) * np.subtract(shape, 1)
                seconds = saving(field, rank, q, "__call__", points)
                terms.append(np.array([rank, count * q * rank, count * nodes]) / seconds)
    return nnls(np.array(terms), np.ones(len(terms)))[0]


def grid_constant() -> float:
    """Seconds for each result and node of a stencil's width."""

    def each(shape: tuple[int, ...], factor: int, q: int) -> float:
        targets = [np.linspace(0, size - 1, factor * size) for size in shape]
        seconds = saving(np.ones(shape, np.float32), len(shape), q, "on_grid", targets)
        return seconds / (math.prod(map(len, targets)) * q)

    cases = ((721, 1440), 2), ((721, 1440), 4), ((128,) * 3, 2)
    return float(np.median([each(*case, q) for case in cases for q in (4, 6)]))


if __name__ == "__main__":
    names = "START", "LOAD", "_CALL", "_WEIGHT", "_NODE", "_GRID_NODE"
    present = {name: getattr(handover, f"{name}_SECONDS") for name in names}
    measured = *start_and_load(), *point_constants(), grid_constant()
    for name, seconds in zip(names, measured, strict=True):
        print(f"{name}_SECONDS = {seconds:.2g}  # in use: {present[name]:.2g}")
