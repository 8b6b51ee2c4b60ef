"""Whole commands beside CDO, on compressed, masked, many, curved and hybrid files.

Run ``python benchmarks/files.py``, or name some rows, as in ``python benchmarks/files.py hybrid``.
It needs ``cdo``, and 9 GB of disk.
"""

import argparse
import compileall
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import inputs
import numpy as np
import xarray as xr
from commands import pair
from timing import GRIDSPLINE, Row, print_table

import gridspline_cli

CDO = "cdo -s -P 2"
STATIONS = 1000
#: The error allowed to us where there is no noise: a few roundings of float32 near 300.
ROUNDING = 2e-4
#: The error allowed to a linear method, or to any beside a coast, on the coarsest of these grids.
SECOND_ORDER = 0.05
#: The error allowed to CDO, which holds the lowest level's value down to the ground.
PEER_ERROR = 0.2
#: The error allowed to a method that leaves cells of one degree as blocks, as all do if dry.
BLOCKS = 1.0


class Bench:
    """The rows. Inputs are made on first use, and kept in `folder`."""

    def __init__(self, folder: Path, shorten: int) -> None:
        self.folder, self.shorten = folder, shorten

    def stations(self) -> Iterator[Row]:
        """A few points in a large deflated file."""
        times, name = self._maps("deflated", 721, 336, deflated=True)
        work = f"{STATIONS:,} stations in {times} x 721 x 1440, deflated"
        yield self._at_stations(work, name, "", times, 2.4)

    def coarsen(self) -> Iterator[Row]:
        """A large deflated file to a coarse grid."""
        times, name = self._maps("deflated", 721, 336, deflated=True)
        work = f"{times} x 721 x 1440, deflated, to `r360x181`"
        row = self._row(work, f"resample {name} --like r360x181", f"remapbil,r360x181 {name}", 1.8)
        self._check(times)
        yield row

    def compress(self) -> Iterator[Row]:
        """Compressed output."""
        times, name = self._maps("clean", 181, 240)
        row = self._row(
            f"{times} x 181 x 360 to `r720x361`, `--compress`",
            f"resample {name} --like r720x361 --compress",
            f"-z zip remapbic,r720x361 {name}",
            4,
        )
        ours, theirs = ((self.folder / out).stat().st_size for out in ("out.nc", "out_peer.nc"))
        self._check(times)
        yield row._replace(
            remark=f"{row.remark}; files of {ours / 1e6:.1f} and {theirs / 1e6:.1f} MB"
        )

    def series(self) -> Iterator[Row]:
        """A few points in many small files."""
        times = self._times(1095)
        for day in range(times):
            one = range(day, day + 1)
            self._input(f"day_{times}_{day:04}", inputs.write_maps, 181, one, times - 1, True)
        work = f"{STATIONS:,} stations in {times:,} deflated files of 181 x 360"
        yield self._at_stations(work, f"day_{times}_*.nc", "-mergetime ", times, 1.5)

    def masked(self) -> Iterator[Row]:
        """Refining a field that has land."""
        yield self._refined("masked", ", a third of it land,", 4)

    def clean(self) -> Iterator[Row]:
        """The same without land."""
        yield self._refined("clean", "", 5)

    def curved(self) -> Iterator[Row]:
        """From a curvilinear grid to a regular one."""
        times = self._times(96)
        name = self._input(f"curved_{times}", inputs.write_curved, (1000, 1400), times)
        (self.folder / "regular.txt").write_text(
            "gridtype = lonlat\nxsize = 1600\nysize = 800\n"
            "xfirst = -39.975\nxinc = 0.05\nyfirst = 20.025\nyinc = 0.05\n"
        )
        work = f"{times} maps of 1000 x 1400, curvilinear, to a regular 800 x 1600"
        ours, theirs = f"resample {name} --like regular.txt", f"remapbic,regular.txt {name}"
        row = self._row(work, ours, theirs, 3)
        self._check(times)
        yield row

    def hybrid(self) -> Iterator[Row]:
        """From model levels to pressure levels."""
        times = self._times(16)
        name = self._input(f"hybrid_{times}", inputs.write_hybrid, 361, 60, times)
        pressures = ",".join(str(100 * pressure) for pressure in inputs.PRESSURES)
        ours, theirs = f"resample {name} --to pressure={pressures}", f"ml2pl,{pressures} {name}"
        for work, method, target, allowed in [
            (f"{times} x 60 x 361 x 720, hybrid, to 19 pressures", "", 2, ROUNDING),
            ("the same, `--method linear`", "--method linear", 1.5, SECOND_ORDER),
        ]:
            row = self._row(work, f"{ours} {method}", theirs, target)
            # 1000 hPa is underground in a third of the columns, and the next levels in a few.
            self._check(times, allowed, missing=(0.02, 0.1))
            yield row

    def conserve(self) -> Iterator[Row]:
        """Means over cells, between regular grids. Rain must be held at zero, which costs more."""
        for kind, rows, grid, target in (
            ("fine", 721, "r360x180", 2),
            ("clean", 181, "r1440x720", 3),
        ):
            for rain in (False, True):
                times, name = self._maps(f"{kind}_rain" if rain else kind, rows, 240, rain=rain)
                work = f"{times} x {rows} x {2 * rows - 2} to `{grid}`, `conservative`"
                ours = f"resample {name} --like {grid} --method conservative"
                work = "the same, rain" if rain else work
                row = self._row(work, ours, f"remapcon,{grid} {name}", target)
                self._check(times, BLOCKS if rain else SECOND_ORDER, peer_error=BLOCKS, rain=rain)
                yield row

    def conserve_curved(self) -> Iterator[Row]:
        """Means over cells, from a curvilinear grid that has corners."""
        times = self._times(48)
        name = self._input(f"cornered_{times}", inputs.write_curved, (1000, 1400), times, True)
        for work, method, target in [
            (f"{times} maps of 1000 x 1400, curvilinear, to `global_0.25`,", "average", 1.5),
            ("the same,", "conservative", 1),
        ]:
            ours = f"resample {name} --like global_0.25 --method {method}"
            row = self._row(f"{work} `{method}`", ours, f"remapcon,global_0.25 {name}", target)
            self._check(times, PEER_ERROR, missing=(0.9, 0.95))  # the outer cells are part empty
            yield row

    def filled(self) -> Iterator[Row]:
        """Filling the land from the nearest valid nodes, against leaving it."""
        times, name = self._maps("masked", 181, 240, masked=True)
        jobs = {f"{times} x 181 x 360 to `r1440x721`": f"{name} --like r1440x721"}
        for times in (self._times(36), 1):
            name = self._input(f"ocean_{times}", inputs.write_ocean, (332, 362), 50, times)
            work = f"{times} x 50 x 332 x 362, curvilinear, to"
            jobs[f"{work} `global_1`"] = f"{name} --like global_1"
            jobs[f"{work} a regional 300 x 400"] = f"{name} --to lat=40/54.95/0.05,lon=0/19.95/0.05"
        for work, job in jobs.items():
            ours = f"resample {job} --missing nearest --outside clamp -o out.nc"
            unfilled = f"{GRIDSPLINE} resample {job} --outside clamp -o out_peer.nc"
            *seconds, memory = pair(self.folder, ours, unfilled)
            for name in ("out.nc", "out_peer.nc"):
                with xr.open_dataset(self.folder / name, decode_times=False) as result:
                    assert result.z[-1].isnull().any() == (name != "out.nc"), name
                (self.folder / name).unlink()
            yield Row(work, "ourselves, unfilled", *seconds, 0.5, memory)

    def _refined(self, kind: str, words: str, target: float) -> Row:
        times, name = self._maps(kind, 181, 240, masked=kind == "masked")
        work = f"{times} x 181 x 360{words} to `r1440x721`"
        row = self._row(
            work, f"resample {name} --like r1440x721", f"remapbic,r1440x721 {name}", target
        )
        if kind == "masked":
            self._check(times, SECOND_ORDER, missing=(0.3, 0.45))
        else:
            self._check(times)
        return row

    def _at_stations(self, work: str, names: str, merge: str, times: int, target: float) -> Row:
        random = np.random.default_rng(0)
        lat, lon = random.uniform(-80, 80, STATIONS), random.uniform(0, 360, STATIONS)
        lat, lon = lat.round(4), lon.round(4)
        table = np.column_stack([lat, lon])
        np.savetxt(self.folder / "stations.csv", table, "%.4f", ",", header="lat,lon", comments="")
        (self.folder / "stations.txt").write_text(
            f"gridtype = unstructured\ngridsize = {STATIONS}\n"
            f"xvals = {' '.join(map(str, lon))}\nyvals = {' '.join(map(str, lat))}\n"
        )
        ours = f"interpolate {names} --points stations.csv"
        row = self._row(work, ours, f"remapbil,stations.txt {merge}{names}", target)
        self._check(times)
        return row

    def _row(self, work: str, ours: str, theirs: str, target: float) -> Row:
        *times, memory = pair(self.folder, f"{ours} -o out.nc", f"{CDO} {theirs} out_peer.nc")
        operators = " ".join(word.split(",")[0] for word in theirs.split()[:-1])
        return Row(work, f"`cdo -P 2 {operators}`", *times, target, memory)

    def _check(
        self,
        times: int,
        allowed: float = ROUNDING,
        missing: tuple[float, float] = (0, 0),
        peer_error: float = PEER_ERROR,
        rain: bool = False,
    ) -> None:
        """Compare both results with the truth, at the first time and the last, then delete them.

        `missing` is the least and the most of a result that may be missing.
        """
        for name, error in (("out.nc", allowed), ("out_peer.nc", peer_error)):
            with xr.open_dataset(self.folder / name, decode_times=False) as result:
                assert result.sizes["time"] == times, name
                for day, noise in ((0, 15 * inputs.NOISE), (times - 1, 0)):
                    found = result.isel(time=day)
                    pressure = found.get("pressure", found.get("plev", 0.0))
                    truth = inputs.truth(day, found.lat, found.lon, pressure)
                    errors = abs(found.z - (inputs.as_rain(truth) if rain else truth))
                    errors = errors.where(abs(found.lat) < 85, drop=True)  # peers lose order there
                    assert errors.max() < error + noise, (name, day, float(errors.max()))
                    share = float(errors.isnull().mean())
                    assert missing[0] <= share <= missing[1], (name, day, share)
            (self.folder / name).unlink()

    def _times(self, times: int) -> int:
        return max(times // self.shorten, 2)

    def _maps(self, kind: str, rows: int, times: int, **options: bool) -> tuple[int, str]:
        times = self._times(times)
        name = f"{kind}_{times}"
        return times, self._input(name, inputs.write_maps, rows, range(times), times - 1, **options)

    def _input(self, stem: str, write: Callable[..., None], *arguments, **options) -> str:
        path = self.folder / f"{stem}.nc"
        if not path.exists():
            write(path, *arguments, **options)
        return path.name


NAMES = ("clean", "masked", "compress", "coarsen", "stations", "series", "curved", "hybrid")
NAMES += ("conserve", "conserve_curved", "filled")


def rows(names: Sequence[str] = NAMES, keep: Path | None = None, shorten: int = 1) -> Iterator[Row]:
    """Measure the named rows."""
    compileall.compile_dir(Path(gridspline_cli.__file__).parent, quiet=1)  # as an install does
    with TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            for old in folder.glob("out*"):
                old.unlink()
            yield from getattr(Bench(folder, shorten), name)()


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(NAMES)}; by default, all")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep and reuse the inputs here"
    )
    parser.add_argument("--shorten", type=int, default=1, metavar="N", help="use 1/N of the times")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(NAMES):
        parser.error(f"there is no row {unknown.pop()!r}; the rows are {', '.join(NAMES)}")
    print_table(rows(options.rows or NAMES, options.keep, options.shorten))


if __name__ == "__main__":
    main()
