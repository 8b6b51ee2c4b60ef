"""``gridspline resample``: a field on another grid, as a file or a picture."""

from pathlib import Path
from typing import Any

import click

from gridspline_cli.choices import PICTURES
from gridspline_cli.commands import options
from gridspline_cli.commands.options import parse_per_axis, parse_targets
from gridspline_cli.errors import CallError, require_extra
from gridspline_cli.files.outputs.destination import Destination

_EXAMPLES = """\b
Examples:
  gridspline resample era5.nc --factor 4 -o fine.nc
  gridspline resample precip_*.nc --like global_1 --method conservative -o precip.nc
  gridspline resample era5.nc --to level=925,700 --step time=30min -o new.nc
  gridspline resample nemo.nc --like global_0.25 -o regular.nc
  gridspline resample dem.tif --to-crs EPSG:32632 --step 30 -o utm.tif
  gridspline resample tos_*.nc --like global_1 -o 'regular/{stem}.nc'
  gridspline resample cam.nc --to pressure=850hPa,500hPa --log pressure -o levels.nc
  gridspline resample U.nc V.nc --like roms_grid.nc --vector uo,vo \\
      --vector-axes target --missing nearest -o forcing.nc
"""


@click.command(cls=options.Command, epilog=_EXAMPLES)
@options.section(
    "Target",
    ("--factor", "[AXIS=]K+", "Keep the nodes, and make each step K steps."),
    ("--cells", None, "With --factor, split each node's cell into K instead."),
    ("--step", "[AXIS=]H+", "This step from the first node; 30min, 6h or 1d on a time axis."),
    ("--size", "[AXIS=]N+", "This many nodes over the same extent."),
    ("--to", "AXIS=NODES+", "FIRST/LAST/STEP, or A,B,C."),
    ("--like", "FILE|NAME", "Another file's grid, a CDO description, or r360x180, global_1, n80."),
    ("--like-var", "NAME", "Take the grid of this variable of --like, such as its u points."),
    ("--like-names", None, "Give the new axes the names that --like has for them."),
    ("--to-crs", "TEXT", "Reproject to this system, such as EPSG:32632. --step is its pixel."),
)
@options.FIELD
@options.SCHEME
@options.section(
    "Means and totals, with --method conservative, average or sum",
    ("--cover", None, "Add NAME_cover, the share of each new cell that has a value."),
    ("--min-cover", float, "A cell with a smaller share is missing. Default: 0."),
)
@options.DERIVATIVES
@options.RESOURCES
@options.section(
    "Output",
    ("-o --output", "FILE", "A .nc, .tif, .npy, .npz or .zarr. With {stem}, one for each input."),
    ("--compress", None, "Compress it, without loss."),
    options.DTYPE,
    ("--plot", "FILE", "Draw the first variable before and after: .png, .pdf or .svg."),
    options.OVERWRITE,
    options.QUIET,
)
def resample(
    factor: tuple[str, ...],
    cells: bool,
    step: tuple[str, ...],
    size: tuple[str, ...],
    to: tuple[str, ...],
    like: str | None,
    like_var: str | None,
    like_names: bool,
    to_crs: str | None,
    output: str | None,
    compress: bool,
    plot: str | None,
    **shared: Any,
) -> None:
    """Evaluate a field on another grid.

    FIELD is one or more NetCDF, GRIB, GeoTIFF, NPY, NPZ or Zarr inputs. A value with no AXIS
    applies to the two horizontal axes of a geographic or projected field, and otherwise to every
    axis but time. AXIS may also be the true lat or lon, or pressure, altitude, height or depth.
    """
    if not output and not plot:
        raise CallError(
            "say where the result goes: -o FILE, ending in .nc, .tif, .npy, .npz or .zarr"
        )
    if plot:
        require_extra("plot", "--plot", "matplotlib")

    from gridspline_cli.commands.jobs import Jobs
    from gridspline_cli.commands.request import Request
    from gridspline_cli.files.formats.detect import format_of
    from gridspline_cli.files.inputs import field
    from gridspline_cli.files.outputs import on_grid
    from gridspline_cli.planning import tallies, targets
    from gridspline_cli.planning.metadata import add_history
    from gridspline_cli.planning.resampling import Resampling

    request = Request(**shared)
    if not output and (compress or request.scheduler):
        raise CallError("--compress and --scheduler are for an output; give -o FILE too")
    jobs = Jobs(request, [(output, on_grid.FORMATS), (plot, PICTURES)], like)
    if jobs.format == ".zarr":
        require_extra("dask", "Zarr", "zarr", "dask")
    if jobs.format == ".tif":
        require_extra("geotiff", "GeoTIFF", "rasterio")
    target_options = targets.TargetOptions(
        factor=parse_per_axis("--factor", factor),
        step=parse_per_axis("--step", step),
        size=parse_per_axis("--size", size),
        to=parse_targets(to),
        like=None if like is None else field.open_like(like, request.axis_names),
        like_var=like_var,
        like_names=like_names,
        to_crs=to_crs,
        cells=cells,
    )
    # A result is to match a GeoTIFF pixel for pixel, even if that runs from 0 to 360.
    is_like_raster = bool(like and Path(like).exists() and format_of(Path(like)) == "geotiff")

    def run(own: Request, destination: Destination | None, picture: Destination | None) -> None:
        job = Resampling(own.grid_with_computed, target_options)
        if destination:
            add_history(job.plan.dataset, own.command)
            threads = own.options.threads
            on_grid.save(job.plan, destination, compress, threads, jobs.client, is_like_raster)
            tallies.report(job.plan.tallies)
        if picture:
            from gridspline_cli.files.outputs.plots import plot_views
            from gridspline_cli.reports.views import views

            plot_views(*views(job), picture)

    jobs.run(run)
