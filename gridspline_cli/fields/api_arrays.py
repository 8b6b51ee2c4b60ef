"""The xarray objects that callers pass, in the form that the planners take, and back."""

from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.reader import unmasked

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
