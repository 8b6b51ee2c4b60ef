"""`interpolate` and `resample`: xarray in, xarray out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.reader import CoordinateReader, unmasked
from gridspline_cli.fields.execution.plan import Plan
from gridspline_cli.fields.interpolation.planner import Interpolation
from gridspline_cli.fields.notes import report
from gridspline_cli.fields.options import Options
from gridspline_cli.fields.resampling.planner import Resampling
from gridspline_cli.fields.resampling.targets import TargetOptions

Field = TypeVar("Field", xr.Dataset, xr.DataArray)
_UNNAMED = "field"


def interpolate(field: Field, points: Mapping[Any, Any], **options: Any) -> Field:
    """Evaluate a field at points.

    An option that is *per axis* takes one value, or a mapping from axis names to values in
    which the key ``"*"`` stands for the axes that are not named. Notes go to the logger
    ``gridspline_cli``. Results on Dask arrays stay lazy.

    Parameters
    ----------
    field : Dataset or DataArray
        Decoded by xarray or not. A DataArray with derivatives gives a Dataset.
    points : mapping from axis name to array
        Numbers or dates, broadcast together. The field's other axes are carried along.
        DataArrays give the result their dimensions; other arrays give it one, ``point``.
    var : str or list of str, optional
        Default: every numeric variable on the points' axes.
    n, q : int, optional
        The scheme. Default (5, 6); one alone implies q = n + 1.
    method : str, per axis
        ``"nearest"``, ``"linear"``, ``"cubic"``, ``"quintic"``, or mMqQ such as ``"m2q8"``.
    hermite : bool
        Use the field's derivative variables, in a Hermite spline of degree `n`.
    periodic : str, list of str, or mapping from axis name to period
        Also ``"all"`` or ``"none"``. A full circle of longitude is periodic unasked.
    spacing, origin : float, per axis
        Coordinates for axes that have none.
    coord : mapping from axis name to array
        The nodes of these axes.
    outside : {"missing", "error", "clamp", "extrapolate"}
        What a point beyond the grid gets.
    missing : {"narrow", "strict", "partial"}
        Beside a missing node: fall back to cubic and linear; never do; or go on to the cell's
        valid corners.
    clip : (min, max) or "cell", optional
        Bound the values; either side may be None.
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
    >>> x = np.arange(8.0)
    >>> square = xr.DataArray(x**2, {"x": x})
    >>> interpolate(square, {"x": [0.5, 2.5]}).values.round(12)
    array([0.25, 6.25])
    """
    grid = Grid(_dataset(field), Options(**options))
    given = grid.names.resolved("points", {word: points[word] for word in points})
    if not given:
        raise CallError(f"the points have no coordinates; the axes are {grid.names.listing}")
    arrays, template = _broadcast(given)
    coordinates = {
        dim: c.with_outside(grid.options.outside)
        for dim, c in grid.coordinates(list(arrays)).items()
    }
    interpolation = Interpolation(
        grid, coordinates, {dim: grid.names.name_of(dim) for dim in arrays}
    )
    numbers = {
        dim: CoordinateReader(interpolation.coordinates[dim]).read(x) for dim, x in arrays.items()
    }
    result = _computed(interpolation.plan(numbers), grid.dataset)
    if template is not None:
        result = _shaped(result, interpolation.point_dim, template)
    return _as_given(result, field)


def resample(
    field: Field,
    *,
    factor: Any = None,
    step: Any = None,
    size: Any = None,
    to: Mapping[str, Any] | None = None,
    like: xr.Dataset | xr.DataArray | str | None = None,
    cells: bool = False,
    **options: Any,
) -> Field:
    """Evaluate a field on another rectilinear grid.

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
        The nodes outright. A slice includes its last node.
    like : Dataset, DataArray or str
        Another field's grid, or one of CDO's names such as ``"r360x180"``.
    cells : bool
        With `factor`, split each node's cell instead of keeping the node.
    **options
        As for `interpolate`.

    Examples
    --------
    >>> x = np.arange(4.0)
    >>> resample(xr.DataArray(x**2, {"x": x}), factor=2).values.round(12)
    array([0.  , 0.25, 1.  , 2.25, 4.  , 6.25, 9.  ])
    """
    grid = Grid(_dataset(field), Options(**options))
    wanted = TargetOptions(factor=factor, step=step, size=size, to=to, like=like, cells=cells)
    return _as_given(_computed(Resampling(grid, wanted).plan, grid.dataset), field)


def _dataset(field: Any) -> xr.Dataset:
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


def _as_given(result: xr.Dataset, field: Any) -> Any:
    if isinstance(field, xr.Dataset) or len(result.data_vars) > 1:
        return result
    (array,) = result.data_vars.values()
    array.name = field.name
    return array


def _computed(plan: Plan, dataset: xr.Dataset) -> xr.Dataset:
    lazy: dict[str, Any] = {}
    for job in plan.jobs:
        if job.is_lazy:
            from gridspline_cli.fields.execution.dask_tasks import lazy_outputs

            lazy |= lazy_outputs(plan, job)[0]
    eager = replace(plan, dataset=plan.filled(lazy), jobs=[j for j in plan.jobs if not j.is_lazy])
    result = eager.gathered()
    report(plan.tallies)
    for name in set(plan.outputs) & set(dataset.variables):
        # Labels that had no fill value came decoded, so they go back decoded: NaN where missing.
        variable = result.variables[name]
        if "_FillValue" in variable.attrs and "_FillValue" not in dataset.variables[name].attrs:
            result[name] = xr.decode_cf(xr.Dataset({name: variable}), decode_coords=False)[name]
    return result


def _broadcast(points: dict[str, Any]) -> tuple[dict[str, Any], xr.DataArray | None]:
    """Flat arrays of one length and, if the points are labelled, one of them in full shape."""
    labelled = {dim: x for dim, x in points.items() if isinstance(x, xr.DataArray) and x.ndim}
    template = None
    try:
        if labelled:
            arrays = xr.broadcast(*xr.align(*labelled.values(), join="exact"))
            points = points | dict(zip(labelled, arrays, strict=True))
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


def _shaped(result: xr.Dataset, dim: str, template: xr.DataArray) -> xr.Dataset:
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
