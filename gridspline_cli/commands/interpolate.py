"""``gridspline interpolate``: a field at the points of a table, or at those of ``--at``."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from gridspline_cli.commands import options
from gridspline_cli.commands.options import parse_per_axis, parse_point, parse_targets
from gridspline_cli.errors import CallError
from gridspline_cli.files.outputs.destination import Destination

_EXAMPLES = """\b
Examples:
  gridspline interpolate era5.nc --points stations.csv
  gridspline interpolate era5.nc --at lat=48.1,lon=11.6 --var t2m --gradient
  gridspline interpolate wrfout.nc --points stations.csv --var U10,V10 --vector U10,V10
  gridspline interpolate roms.nc --points glider.csv --column depth=z
  gridspline interpolate era5.nc --points line.csv --at time=2024-01-01 \\
      --to level=1000/100/50 -o section.nc
  gridspline interpolate u.npy --dims x,y,z --spacing 0.05 --periodic all \\
      --points particles.npy --method m2q8 -o u_at.npy
"""


@click.command(cls=options.Command, epilog=_EXAMPLES)
@options.section(
    "Points",
    ("--points", "FILE", "Text (- for stdin), XLSX, GeoJSON, NPY, NPZ, NetCDF or Parquet."),
    ("--at", "AXIS=VALUE,...+", "One point; may be repeated. Beside --points, for every row."),
    ("--to", "AXIS=NODES+", "Each point at each of these nodes: FIRST/LAST/STEP, or A,B,C."),
    (
        "--column",
        "AXIS=NAME|NUMBER+",
        "The column of an axis, pressure, height or depth: its name, or its number from 1.",
    ),
    (
        "--points-crs",
        "TEXT",
        "The system of the points' x and y, or lon and lat, such as EPSG:4326. Shifts datums.",
    ),
    ("--encoding", "NAME", "The encoding of a text that is not Unicode. Default: cp1252."),
)
@options.FIELD
@options.SCHEME
@options.DERIVATIVES
@options.RESOURCES
@options.section(
    "Output",
    (
        "-o --output",
        "FILE",
        "A .csv, .txt, .nc, .npy or .parquet. With {stem}, one for each input. "
        "Default: CSV on stdout.",
    ),
    options.DTYPE,
    ("--verbatim", None, "Put no ' before text that a spreadsheet would run as a formula."),
    options.OVERWRITE,
    options.QUIET,
)
def interpolate(
    points: str | None,
    at: tuple[str, ...],
    to: tuple[str, ...],
    column: tuple[str, ...],
    encoding: str | None,
    output: str | None,
    verbatim: bool,
    **shared: Any,
) -> None:
    """Evaluate a field at points.

    FIELD is one or more NetCDF, GRIB, GeoTIFF, NPY, NPZ or Zarr inputs. Columns find their axes by
    name, and lat and lon are the true ones on any grid. Axes with no column are carried along:
    stations against a time series give each at every time.
    """
    if points is None and not at:
        raise CallError("give the points with either --points FILE or --at AXIS=VALUE,...")
    if points is not None and len(at) > 1:
        raise CallError(
            "beside --points, one --at holds for every row; join its axes by commas, or give "
            "several nodes with --to"
        )
    if points is None and (column or encoding):
        raise CallError("--column and --encoding are for --points; --at names its own axes")
    typed = [parse_point(text) for text in at]
    chosen, nodes = parse_per_axis("--column", column, named=True), parse_targets(to)

    from gridspline_cli.commands.jobs import Jobs
    from gridspline_cli.commands.request import Request
    from gridspline_cli.files import cluster
    from gridspline_cli.files.inputs import field
    from gridspline_cli.files.outputs import at_points
    from gridspline_cli.files.tables.match_columns import PointOptions, open_points
    from gridspline_cli.planning.tallies import report

    request = Request(**shared)
    if points:
        request.watch(Path(points))
    jobs = Jobs(request, [(None if output == "-" else output, at_points.FORMATS)], points)
    if verbatim and jobs.format not in (None, ".csv"):
        raise CallError("--verbatim is for text output; leave it out")
    if jobs.are_several and points and (points == "-" or Path(points).is_fifo()):
        raise CallError("each input reads the points anew, so give them as a file, not a pipe")
    given = PointOptions(None if points is None else Path(points), typed, chosen, nodes, encoding)

    def run(own: Request, destination: Destination | None) -> None:
        with ExitStack() as stack:
            is_plain = field.are_plain_arrays(own.paths)
            query, table = open_points(given, own.grid_with_computed, is_plain, stack)
            runner = cluster.runner_of(jobs.client, own.options.threads)
            results = at_points.PointOutput(query, table, runner)
            results.write(destination, verbatim, own.command)
        report(results.interpolation.tallies)

    jobs.run(run)
