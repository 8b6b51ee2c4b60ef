"""`interpolate` and `resample`: xarray in, xarray out."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridspline_cli.choices import Missing, Outside, Precision, VectorAxes
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.typed_values import CoordinateReader, unmasked
from gridspline_cli.fields.cf.attributes import bounds_of, grid_mappings
from gridspline_cli.fields.vertical.levels import with_computed
from gridspline_cli.notes import note, python_wording, warn
from gridspline_cli.options import (
    Bounds,
    Fill,
    NameLists,
    Names,
    Options,
    PerAxis,
    Periodic,
    per_axis,
)
from gridspline_cli.planning.checks import warn_of_columns
from gridspline_cli.planning.interpolation import Interpolation
from gridspline_cli.planning.keys import with_one_axis_for
from gridspline_cli.planning.metadata import assembled
from gridspline_cli.planning.plan import Plan
from gridspline_cli.planning.point_places import PointPlaces, PointsLookup
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.resampling import Resampling
from gridspline_cli.planning.runner import local_runner
from gridspline_cli.planning.tallies import report
from gridspline_cli.planning.targets import TargetOptions

#: The variable that holds a DataArray whose own name cannot serve.
_UNNAMED = "field"


def as_dataset(field: Any) -> xr.Dataset:
    """The field as a Dataset of NumPy's types, under names that are text."""
    if isinstance(field, xr.DataArray):
        is_free = isinstance(field.name, str) and field.name not in field.coords
        field = field.to_dataset(name=field.name if is_free else _UNNAMED)
    if not isinstance(field, xr.Dataset):
        raise CallError(
            f"the field is a {type(field).__name__}; it must be an xarray Dataset or DataArray. "
            "GridSpline takes plain arrays"
        )
    if odd := [name for name in (*field.dims, *field.variables) if not isinstance(name, str)]:
        raise CallError(f"axes and variables must be named by text; rename {listing(odd)}")
    for name, variable in field.variables.items():
        if not isinstance(variable.dtype, np.dtype):  # one of pandas' own
            values = (
                variable.to_index().tz_convert(None)
                if variable.dtype.kind == "M"
                else variable.values
            )
            values = np.asarray(values, float if variable.dtype.kind in "iuf" else None)
            field = field.assign({name: (variable.dims, values, variable.attrs)})
    return field


def as_given(result: xr.Dataset, field: Any) -> Any:
    """The result as a DataArray, if the field was one and it has only that variable."""
    if isinstance(field, xr.Dataset) or len(result.data_vars) > 1:
        return result
    (array,) = result.data_vars.values()
    array.name = field.name
    return array


def _without_bounds(result: xr.Dataset) -> xr.Dataset:
    """A result that a DataArray can hold: it has no bounds, and its mapping is a coordinate."""
    bounds = {bounds_of(result, str(name)) for name in result.variables}
    kept = {str(name): v for name, v in result.variables.items() if name not in bounds}
    mappings = [name for variable in kept.values() for name in grid_mappings(variable)]
    return assembled(result, kept, [*map(str, result.coords), *mappings])


def flat_points(points: dict[str, Any]) -> tuple[dict[str, Any], xr.DataArray | None]:
    """Flat arrays of one length and, if the points have dimensions, a template of those."""
    with_dims = {dim: x for dim, x in points.items() if isinstance(x, xr.DataArray) and x.ndim}
    template = None
    try:
        if with_dims:
            arrays = xr.broadcast(*xr.align(*with_dims.values(), join="exact"))
            points = points | dict(zip(with_dims, arrays, strict=True))
            template = arrays[0].assign_coords({k: v for a in arrays for k, v in a.coords.items()})
        values = [unmasked(x) for x in points.values()]
        shape = np.broadcast_shapes(*(x.shape for x in values))
    except ValueError:
        shapes = listing(f"{dim} {np.shape(x)}" for dim, x in points.items())
        raise CallError(
            f"the points' coordinates do not match: {shapes}. Give one value of each for every "
            "point, or use resample(to=...) for a grid"
        ) from None
    if template is None and len(shape) > 1:
        template = xr.DataArray(
            np.broadcast_to(0, shape), dims=[f"point_{a}" for a in range(len(shape))]
        )
    flat = [x.ravel() if x.shape == shape else np.broadcast_to(x, shape).ravel() for x in values]
    return dict(zip(points, flat, strict=True)), template


def in_shape_of_points(result: xr.Dataset, dim: str, template: xr.DataArray) -> xr.Dataset:
    """The result with the points' own dimensions and coordinates for `dim`."""
    if shared := set(template.dims) & (set(result.dims) - {dim}):
        raise CallError(
            f"the points and the field both have the axis {listing(shared)}; give the points a "
            "coordinate for it, or rename theirs"
        )
    variables = dict(result.variables)
    for name, variable in variables.items():
        if dim in variable.dims:
            data = variable.data.reshape(*variable.shape[:-1], *template.shape)
            dims = (*variable.dims[:-1], *template.dims)
            variables[name] = xr.Variable(dims, data, variable.attrs, variable.encoding)
            variables[name].encoding.pop("coordinates", None)
            if name in template.dims:  # it was broadcast from that axis alone
                variables[name] = variables[name].isel({d: 0 for d in template.dims if d != name})
    own = {name: c.variable for name, c in template.coords.items() if name not in variables}
    return xr.Dataset(variables | own, attrs=result.attrs).set_coords([*result.coords, *own])


# --- `interpolate` and `resample`: xarray in, xarray out.

Field = TypeVar("Field", xr.Dataset, xr.DataArray)
_OPTIONS = [option.name for option in fields(Options)]
_TARGET_OPTIONS = [option.name for option in fields(TargetOptions)]
KEYWORDS = [*_OPTIONS, *_TARGET_OPTIONS]


def interpolate(
    field: Field,
    points: Mapping[Any, Any],
    *,
    to: Mapping[str, Any] | None = None,
    var: Names = None,
    n: int | None = None,
    q: int | None = None,
    method: PerAxis[str] = None,
    hermite: bool = False,
    log: Names = None,
    periodic: Periodic = None,
    spacing: PerAxis[float | str] = None,
    origin: PerAxis[float | str] = None,
    coord: Mapping[str, ArrayLike] | None = None,
    crs: Any = None,
    points_crs: Any = None,
    fill: Fill = None,
    outside: PerAxis[Outside] = "missing",
    missing: Missing = "narrow",
    reach: str | None = None,
    clip: Bounds | Mapping[str, Bounds] = None,
    vector: NameLists = None,
    vector_axes: VectorAxes = "east",
    derivative: NameLists = None,
    gradient: bool = False,
    hessian: bool = False,
    dtype: Precision | None = None,
    threads: int | None = None,
    memory: int | str = "1GB",
) -> Field:
    """Evaluate a field at points.

    An option that is *per axis* takes one value, or a mapping from axis names to values in
    which the key ``"*"`` stands for the axes that are not named. Notes go to the logger
    ``gridspline_cli``. Results on Dask arrays stay lazy.

    Parameters
    ----------
    field : Dataset or DataArray
        Decoded by xarray or not. A DataArray with derivatives gives a Dataset.
    points : mapping from axis name to array
        Numbers or dates, broadcast together. The field's other axes are carried along. On a
        rotated, projected or curvilinear grid, ``lat`` and ``lon`` are the true ones. On model
        levels, ``pressure``, ``altitude``, ``height``, ``depth`` or any variable gives the level.
        DataArrays give the result their dimensions; other arrays give it one, ``point``.
    to : mapping from axis name to array, or to slice(first, last, step), optional
        Gives each point at each of these nodes: a section, a profile or a series.
    var : str or list of str, optional
        Default: every numeric variable on the points' axes. On model levels, ``pressure``,
        ``altitude``, ``height`` and ``depth`` can be had as variables too.
    n, q : int, optional
        The scheme. Default (5, 6); one alone implies q = n + 1.
    method : str, per axis
        ``"nearest"``, ``"linear"``, ``"cubic"``, ``"quintic"``, or mMqQ such as ``"m2q8"``.
        A variable's name as a key gives it its own; ``"nearest"`` marks it as categories.
    hermite : bool
        Use the field's derivative variables, in a Hermite spline of degree `n`.
    log : str or list of str, optional
        Interpolate in the logarithm of these axes. Derivatives stay per unit of the axis.
    periodic : str, list of str, or mapping from axis name to period
        Also ``"all"`` or ``"none"``. A full circle of longitude is periodic unasked.
    spacing, origin : float, per axis
        Coordinates for axes that have none.
    coord : mapping from axis name to array
        The nodes of these axes.
    crs : str or pyproj.CRS, optional
        The grid's projection, if it is lacking or wrong.
    points_crs : str or pyproj.CRS, optional
        The system of the points' ``x`` and ``y``, or ``lon`` and ``lat``. They are shifted to the
        field's datum.
    fill : float or list of float, optional
        Missing values that the field does not declare.
    outside : {"missing", "error", "clamp", "extrapolate"}, per axis
        What a point beyond the grid gets.
    missing : {"narrow", "strict", "partial", "nearest"}
        Beside a missing node: fall back to cubic and linear; never do; go on to the cell's valid
        corners; or then fill what is still missing from the nearest valid nodes.
    reach : str, optional
        With ``missing="nearest"``, the greatest distance to fill from, such as ``"50km"``.
    clip : (min, max) or "cell", optional
        Bound the values; either side may be None. A mapping gives each variable its own.
    vector : pair of str, or list of pairs, optional
        Components along the grid's x and y, to be turned east and north.
    vector_axes : {"east", "target"}
        In `resample`, ``"target"`` turns them onto the axes of the grid of `like` instead.
    derivative : str or list of str, optional
        Each names axes, as ``"x"``, ``"x,x"`` or ``"x,y"``.
    gradient, hessian : bool
        All first, or all second, derivatives along the interpolated axes.
    dtype : {"float32", "float64"}, optional
        Default: float32 stays, and all else becomes float64.
    threads : int, optional
        Default: all usable cores.
    memory : int or str
        What the blocks may take, such as ``"256MB"``. Default 1 GB.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.arange(8.0)
    >>> square = xr.DataArray(x**2, {"x": x})
    >>> interpolate(square, {"x": [0.5, 2.5]}).values.round(12)
    array([0.25, 6.25])
    """
    arguments = locals()
    with python_wording(KEYWORDS):
        grid, points = grid_of(field, arguments), {str(word): points[word] for word in points}
        query, words = query_of(grid, points, to)
        given = {key: points[word] for key, word in words.items()}
        arrays, template = flat_points(given)
        coordinates = PointPlaces(query).coordinates()
        numbers = {
            key: CoordinateReader(coordinates[key]).read(x, getattr(given[key], "attrs", {}))
            for key, x in arrays.items()
        }
        interpolation = Interpolation(query, {key: coordinates[key].name for key in given})
        result = _computed(interpolation.file_plan(numbers), grid)
        if template is not None:
            result = in_shape_of_points(result, interpolation.point_dim, template)
        return as_given(result, field)


def resample(
    field: Field,
    *,
    factor: PerAxis[int | str] = None,
    step: PerAxis[Any] = None,
    size: PerAxis[int | str] = None,
    to: Mapping[str, Any] | None = None,
    like: xr.Dataset | xr.DataArray | str | None = None,
    like_var: str | None = None,
    like_names: bool = False,
    to_crs: Any = None,
    cells: bool = False,
    cover: bool = False,
    min_cover: float | None = None,
    var: Names = None,
    n: int | None = None,
    q: int | None = None,
    method: PerAxis[str] = None,
    hermite: bool = False,
    log: Names = None,
    periodic: Periodic = None,
    spacing: PerAxis[float | str] = None,
    origin: PerAxis[float | str] = None,
    coord: Mapping[str, ArrayLike] | None = None,
    crs: Any = None,
    fill: Fill = None,
    outside: PerAxis[Outside] = "missing",
    missing: Missing = "narrow",
    reach: str | None = None,
    clip: Bounds | Mapping[str, Bounds] = None,
    vector: NameLists = None,
    vector_axes: VectorAxes = "east",
    derivative: NameLists = None,
    gradient: bool = False,
    hessian: bool = False,
    dtype: Precision | None = None,
    threads: int | None = None,
    memory: int | str = "1GB",
) -> Field:
    """Evaluate a field on another grid.

    A lone `factor`, `step` or `size` applies to the horizontal axes of a geographic or projected
    field, and otherwise to every axis but time. Results on Dask arrays stay lazy.

    Parameters
    ----------
    field : Dataset or DataArray
    factor : int, per axis
        Keeps the N nodes, and makes K(N-1)+1 of them, or KN on a periodic axis.
    step : float or duration, per axis
        From the first node, as far as fits.
    size : int, per axis
        This many nodes over the same extent.
    to : mapping from axis name to array, or to slice(first, last, step)
        The nodes outright. A slice includes its last node. True latitudes and longitudes, and
        vertical coordinates such as ``pressure``, can be named as for `interpolate`.
    like : Dataset, DataArray or str
        Another field's grid, which may be projected or curvilinear, or
        one of CDO's names such as ``"r360x180"``.
    like_var : str, optional
        Take the grid of this variable of `like`, such as its u points.
    like_names : bool
        Give the new axes the names that `like` has for them, so that the two align.
    to_crs : str or pyproj.CRS, optional
        Reproject to even pixels in this system, which cover the field. `step` is their size, with
        edges on its multiples; the default keeps about the field's resolution. `size` gives their
        number instead, and `to` their centres along ``x`` and ``y``, or ``lon`` and ``lat``.
    cells : bool
        With `factor`, split each node's cell instead of keeping the node.
    method : str, per axis or variable
        As for `interpolate`, or one that keeps totals: ``"conservative"`` for a smooth field's
        means over the new cells, ``"average"`` for the old cells' mean by overlaps, and ``"sum"``
        for amounts per cell. `factor`, `step` and `size` then lay out cells and not nodes.
    cover : bool
        With those methods, add ``NAME_cover``: the share of each new cell that has a value. A
        DataArray then gives a Dataset, which can also hold the new cells' bounds.
    min_cover : float, optional
        With those methods, a cell with a smaller share is missing. Default 0.
    var, n, q, hermite, log, periodic, spacing, origin, coord, crs, fill, outside
        As for `interpolate`.
    missing, reach, clip, vector, vector_axes, derivative, gradient, hessian
        As for `interpolate`.
    dtype, threads, memory
        As for `interpolate`.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.arange(4.0)
    >>> resample(xr.DataArray(x**2, {"x": x}), factor=2).values.round(12)
    array([0.  , 0.25, 1.  , 2.25, 4.  , 6.25, 9.  ])
    """
    arguments = locals()
    with python_wording(KEYWORDS):
        return resampled(resampling_of(grid_of(field, arguments), arguments), field)


# --- The steps that the functions share with the prepared objects.


def resampling_of(grid: Grid, arguments: Mapping[str, Any]) -> Resampling:
    """The job that `resample`'s arguments ask for."""
    wanted = TargetOptions(**{name: arguments[name] for name in _TARGET_OPTIONS})
    job = Resampling(grid, wanted)
    # xarray aligns by name, so `result - like` would silently have the axes of both.
    if (names := job.targets.like_names) and not (wanted.like_names or type(wanted.like) is str):
        warn(
            f"the result keeps the names {listing(names)}, where --like has "
            f"{listing(names.values())}, so the two do not align; like_names=True takes those"
        )
    return job


def resampled(job: Resampling, field: Field) -> Field:
    """A job's result, in the type of its field."""
    options, result = job.grid.options, _computed(job.plan, job.grid)
    is_plain = (options.has_cells or job.is_reprojection) and not options.cover
    is_plain &= isinstance(field, xr.DataArray)
    return as_given(_without_bounds(result) if is_plain else result, field)


def grid_of(field: Any, arguments: Mapping[str, Any]) -> Grid:
    """The field under the shared options, which are among a function's `arguments`."""
    dataset = as_dataset(field)
    options = Options(**{name: arguments[name] for name in _OPTIONS if name in arguments})
    return Grid(with_computed(dataset, options.variables), options)


def query_of(grid: Grid, points: dict[str, Any], to: Any) -> tuple[Query, dict[str, str]]:
    """The query that the points make, and for each of its keys the word that gives it."""
    to = per_axis(to)
    if not points:
        raise CallError(f"the points have no coordinates; the axes are {grid.names.listing}")
    samples = to | points
    lookup = PointsLookup(with_one_axis_for(grid, samples).queried_by(samples), samples)
    given = lookup.resolved("points", {word: word for word in points})
    keys = lookup.without_rivals(given, chosen=given)
    lookup.require_place(keys)
    if unused := [lookup.name_of(key) for key in given if key not in keys]:
        note(f"{' and '.join(unused)} are not used, as the points give the grid's own axes too")
    warn_of_columns(
        lookup.grid, {w: k for w, k in zip(points, given, strict=True) if k in lookup.axes.dims}, []
    )
    return lookup.query(keys, to), {key: given[key] for key in keys}


def _computed(plan: Plan, grid: Grid) -> xr.Dataset:
    """A plan's result: in memory, except for what comes from Dask arrays."""
    lazy: dict[str, Any] = {}
    dataset = grid.dataset
    for names in [names for names in plan.pieces if names[0] in plan.lazy]:
        from gridspline_cli.planning.dask_tasks import lazy_outputs

        lazy |= lazy_outputs(plan, names)[0]
        del plan.pieces[names]
    result = plan.filled(lazy | plan.arrays(local_runner(grid.options.thread_count)))
    report(plan.tallies)
    for name in set(plan.outputs) & set(dataset.variables):
        # Categories that came with no fill value go back decoded, with NaN where missing.
        variable = result.variables[name]
        if "_FillValue" in variable.attrs and "_FillValue" not in dataset.variables[name].attrs:
            result[name] = xr.decode_cf(xr.Dataset({name: variable}), decode_coords=False)[name]
    return result
