"""`Interpolator`, `Regridder` and ``{stem}`` beside their peers: ``python benchmarks/prepared.py``.

Name some rows to run only those. The rows "xesmf" need that package, which is on conda-forge, in
the same environment. The row "each" needs ``cdo``. It takes 100 copies of ``--ocean FILE``, or else
of a made-up file of eORCA1's size.
"""

import argparse
import logging
import shutil
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import inputs
import numpy as np
import xarray as xr
from commands import pair
from scipy.interpolate import RegularGridInterpolator
from timing import Row, best_in_turn, print_table, run

from gridspline_cli import Interpolator, Regridder, interpolate, resample

SCIPY = "SciPy's linear `RegularGridInterpolator`"
CALLS, TIMES, FILES = 2000, 8, 100
AXES = ("time", "lat", "lon")


def random_points(count: int) -> np.ndarray:
    """`[time or lat or lon, point]`, within the curved grid."""
    return np.random.default_rng(0).uniform([0, 20, -40], [TIMES - 1, 60, 40], (count, 3)).T.copy()


def one_by_one(work: str, ours: Callable, theirs: Callable, target: float) -> Row:
    """A call on each of some points, as a solver makes them."""
    path = random_points(CALLS).T.tolist()
    times = best_in_turn(lambda: [ours(*p) for p in path], lambda: [theirs(p) for p in path])
    return Row(f"`Interpolator`, one point, {work}", SCIPY, *np.divide(times, CALLS), target)


def regular(rows: int, columns: int) -> xr.Dataset:
    """A grid within the curved one."""
    lat = "lat", np.linspace(20, 60, rows), {"units": "degrees_north"}
    lon = "lon", np.linspace(-40, 40, columns), {"units": "degrees_east"}
    return xr.Dataset(coords={"lat": lat, "lon": lon})


class Bench:
    """The rows. Each checks its results against the formula that the field was made from."""

    def __init__(self, folder: Path, ocean: Path | None) -> None:
        self.folder, self.ocean = folder, ocean

    def curved(self, shape: tuple[int, int], times: int) -> xr.Dataset:
        """A field on a bent grid, with its cells' corners."""
        inputs.write_curved(self.folder / "curved.nc", shape, times, corners=True)
        return xr.load_dataset(self.folder / "curved.nc", decode_times=False)

    @cached_property
    def large(self) -> xr.Dataset:
        """The field of most rows."""
        return self.curved((1000, 1400), TIMES)

    def points(self) -> Iterator[Row]:
        """One point at a time, and then many."""
        nodes = np.arange(TIMES * 1.0), np.linspace(-90, 90, 181), np.arange(-180.0, 180)
        values = inputs.truth(*np.ix_(*nodes))
        theirs = RegularGridInterpolator(nodes, values)
        ours = Interpolator(xr.DataArray(values, dict(zip(AXES, nodes, strict=True))), AXES)
        assert abs(ours(3, 40.3, 4.4) - inputs.truth(3, 40.3, 4.4)) < 1e-6
        yield one_by_one(f"{TIMES} x 181 x 360", ours, theirs, 1)

        z = self.large.z
        field, options = xr.Dataset({"u": z, "v": 0 * z}), {"vector": ("u", "v")}
        ours = Interpolator(field, AXES, **options)
        speed = np.hypot(*ours(TIMES - 1, 40.3, 4.4))
        assert abs(speed - inputs.truth(TIMES - 1, 40.3, 4.4)) < 1e-3
        work = f"{TIMES} x 1000 x 1400 curvilinear, two components turned"
        yield one_by_one(work, ours, theirs, 0.2)

        points = dict(zip(AXES, random_points(100_000), strict=True))
        calls = lambda: ours(*points.values()), lambda: interpolate(field, points, **options)
        assert np.allclose(calls[0]()[1], calls[1]().v, atol=1e-4)
        yield Row("The same, 100,000 points", "`interpolate`", *best_in_turn(*calls), 3)

    def later(self) -> Iterator[Row]:
        """A later call, on a field that has its own copy of the grid."""
        like, field = regular(800, 1600), self.large.copy(deep=True)
        regrid = Regridder(self.large, like=like)
        self._check(regrid(field), 2e-4)
        times = best_in_turn(lambda: regrid(field), lambda: resample(field, like=like), repeats=5)
        work = f"`Regridder`, a later call: {TIMES} maps from that grid to 800 x 1600"
        yield Row(work, "`resample`", *times, 5)

    def xesmf(self) -> Iterator[Row]:
        """Making each of two regridders, and a later call."""
        for field, like in (
            (self.curved((332, 362), 12), regular(180, 360)),
            (self.large, regular(800, 1600)),
        ):
            for methods in (("linear", "bilinear"), ("average", "conservative")):
                yield from self._beside_xesmf(field, like, *methods)

    def each(self) -> Iterator[Row]:
        """A result for each of many small files."""
        first, folder = self.folder / "in_000.nc", self.folder
        if self.ocean:
            shutil.copy(self.ocean, first)
        else:
            inputs.write_ocean(first, (332, 362), 1, 1)
        for k in range(1, FILES):
            shutil.copy(first, folder / f"in_{k:03}.nc")
        run("cdo -s genbic,global_1 in_000.nc weights.nc", folder)
        loop = "for f in in_*.nc; do cdo -s remap,global_1,weights.nc $f out_peer_$f; done"
        *times, memory = pair(folder, "resample in_*.nc --like global_1 -o 'out_{stem}.nc'", loop)
        ours, theirs = (xr.load_dataset(folder / f"out_{k}in_099.nc") for k in ("", "peer_"))
        name = next(name for name in ours.data_vars if "lat" in ours[name].dims)
        assert np.nanmedian(np.abs(ours[name].values - theirs[name].values)) < 0.02
        work = f"{FILES} ocean files to `global_1`, a result for each"
        yield Row(work, "a loop of `cdo remap`, with saved weights", *times, 1.5, memory)

    def _beside_xesmf(
        self, field: xr.Dataset, like: xr.Dataset, method: str, peer: str
    ) -> Iterator[Row]:
        import xesmf

        made, later = {}, field.copy(deep=True)
        Regridder(field, like=like, method=method)(later)  # as xESMF's library is loaded already
        making = best_in_turn(
            lambda: made.update(ours=Regridder(field, like=like, method=method)),
            lambda: made.update(theirs=xesmf.Regridder(field, like, peer)),
            repeats=1,
        )
        calls = lambda: made["ours"](later), lambda: made["theirs"](later[["z"]])
        for call in calls:
            self._check(call(), 0.2)
        shapes = (" x ".join(map(str, x)) for x in (field.z.shape, like.sizes.values()))
        work = f"`Regridder`, `{method}`, {' to '.join(shapes)}"
        yield Row(f"{work}: making it", f"xESMF, {peer}", *making, 3)
        yield Row(f"{work}: a later call", f"xESMF, {peer}", *best_in_turn(*calls), 1)

    def _check(self, result: xr.Dataset, allowed: float) -> None:
        truth = inputs.truth(result.sizes["time"] - 1, *np.ix_(result.lat, result.lon))
        assert np.abs(result.z.values[-1] - truth).max() < allowed


NAMES = ("points", "later", "xesmf", "each")


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(NAMES)}; by default, all")
    parser.add_argument("--ocean", type=Path, metavar="FILE", help="the input of the row 'each'")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(NAMES):
        parser.error(f"there is no row {unknown.pop()!r}; the rows are {', '.join(NAMES)}")
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.ocean)
        print_table(row for name in options.rows or NAMES for row in getattr(bench, name)())


if __name__ == "__main__":
    main()
