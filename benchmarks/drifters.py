"""What a smooth field saves an ODE solver: ``python benchmarks/drifters.py [PICTURE]``.

Drifters go through the sample ocean for 20 days, each in a `solve_ivp` of its own. The ocean was
made from a formula, so the true paths are known: they are solved on that, to a far finer tolerance.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

from gridspline_cli import Interpolator

SAMPLES = Path(__file__).parents[1] / "sample_data"
sys.path.append(str(SAMPLES))
from make import current  # noqa: E402

METRES_A_DEGREE = 111_195
SECONDS = 20 * 86400
STARTS = [(lat, lon) for lat in (-12, -9, 9, 12, 15) for lon in (186, 190, 194, 198)]
TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)
METHODS = ("linear", "cubic", "quintic")


def drift(velocity: Callable, tolerance: float) -> tuple[np.ndarray, float]:
    """The drifters' last places, and the mean number of calls that each took."""

    def motion(_: float, place: np.ndarray) -> np.ndarray:
        east, north = velocity(*place)
        return np.array([north, east / np.cos(np.radians(place[0]))]) / METRES_A_DEGREE

    paths = [solve_ivp(motion, (0, SECONDS), at, rtol=3e-14, atol=tolerance) for at in STARTS]
    assert all(path.success for path in paths)
    return np.array([path.y[:, -1] for path in paths]), np.mean([path.nfev for path in paths])


def measured() -> dict[str, list[tuple[float, float]]]:
    """For each method and tolerance: the calls, and the median distance from the true end in m."""
    ocean, (truth, _) = xr.load_dataset(SAMPLES / "curved.nc"), drift(current, 1e-13)
    found: dict[str, list[tuple[float, float]]] = {}
    for method in METHODS:
        options = {"var": ["u", "v"], "vector": ("u", "v"), "dtype": "float64"}
        velocity = Interpolator(ocean, ("lat", "lon"), method=method, **options)
        for tolerance in TOLERANCES:
            ends, calls = drift(velocity, tolerance)
            north, east = (ends - truth).T * METRES_A_DEGREE
            errors = np.hypot(north, east * np.cos(np.radians(truth[:, 0])))
            found.setdefault(method, []).append((calls, np.median(errors)))
    return found


def draw(found: dict[str, list[tuple[float, float]]], path: str) -> None:
    """The calls and the error against the tolerance, side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    labels = "Calls for each drifter", "Error after 20 days (m)"
    for k, axes in enumerate(figure.subplots(1, 2)):
        for method, rows in found.items():
            axes.loglog(TOLERANCES, [row[k] for row in rows], "o-", label=method)
        axes.set(xlabel="The solver's tolerance (degrees)", ylabel=labels[k])
        axes.invert_xaxis()
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print the table, and draw it if a picture is named."""
    found = measured()
    print("| Tolerance | " + " | ".join(f"{m}: calls | error" for m in METHODS) + " |")
    print("|--:" * (1 + 2 * len(METHODS)) + "|")
    for k, tolerance in enumerate(TOLERANCES):
        cells = (f"{found[m][k][0]:.0f} | {found[m][k][1]:.3g} m" for m in METHODS)
        print(f"| {tolerance:g} | {' | '.join(cells)} |")
    if sys.argv[1:]:
        draw(found, sys.argv[1])


if __name__ == "__main__":
    main()
