"""The variables that describe the data, rebuilt for the new nodes of their axes."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.axes.from_variable import coordinate_numbers
from gridspline_cli.fields.cf.attributes import LINKS, bounds_of, linked
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind, holds_dates
from gridspline_cli.fields.cf.longitudes import TURN, nearest_turn
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import TICKS, in_degrees
from gridspline_cli.fields.cf.variable_roles import is_numeric
from gridspline_cli.fields.execution.local import local_runner
from gridspline_cli.fields.execution.plan import Plan
from gridspline_cli.fields.resampling.cell_edges import midway_edges
from gridspline_cli.fields.resampling.sampler import GridSampler
from gridspline_cli.fields.stages.jobs import jobs_of
from gridspline_cli.fields.variables import result_metadata, treatment
from gridspline_cli.fields.variables.treatment import Treatment


class Supporting:
    """Rebuilds coordinates and their bounds. Small ones are `made` at once; fields become jobs."""

    def __init__(self, sampler: GridSampler) -> None:
        self.sampler, self.query = sampler, sampler.query
        self.dataset = sampler.query.grid.dataset
        #: The new variables, by the names that they share with the old ones.
        self.made: dict[str, xr.Variable] = {}
        self.treatments: dict[str, Treatment] = {}

    def add_axis(self, dim: str) -> None:
        """Rebuild the coordinate variable of a resampled axis, and its bounds."""
        c, nodes, edges = self.sampler.targets.axes[dim]
        self.made[c.name] = result_metadata.coordinate_variable(self.dataset, c, dim, nodes)
        if edges is None and len(nodes) > 1:
            edges = midway_edges(np.unwrap(nodes, period=TURN) if c.is_angle else nodes, c.kind)
        if edges is not None and c.name in self.dataset.variables:
            self._add_bounds(c.name, c.as_stored(edges))

    def add_auxiliaries(self, names: list[str]) -> None:
        """Resample auxiliary coordinates and formula terms, but not their bounds."""
        bounds = {bounds_of(self.dataset, str(name)) for name in self.dataset.variables}
        names = [name for name in names if name not in self.made and name not in bounds]
        paired = self._add_lat_lon_pairs(names)
        for name in (name for name in names if name not in paired):
            variable = self.dataset.variables[name]
            if is_numeric(variable) and variable.ndim > 1:
                self.treatments[name] = treatment.support_treatment(self.query, name, variable)
            elif is_numeric(variable) or holds_dates(variable) or variable.dtype.kind == "m":
                self._add_quantity(name, variable)
            else:
                self._add_text(name, variable)

    def _add_lat_lon_pairs(self, names: list[str]) -> set[str]:
        """Pair each auxiliary latitude with a longitude on the same axes; gives the names used."""
        variables, paired = {name: self.dataset.variables[name] for name in names}, set[str]()
        lats, lons = (
            [n for n, v in variables.items() if coordinate_kind(n, v) == kind and in_degrees(v)]
            for kind in ("lat", "lon")
        )
        for lat in lats:
            alike = (n for n in lons if variables[n].dims == variables[lat].dims)
            if lon := next((name for name in alike if name not in paired), None):
                self.treatments[lat] = treatment.lat_lon_treatment(self.query, lat, lon)
                paired |= {lat, lon}
        return paired

    def _add_quantity(self, name: str, variable: xr.Variable) -> None:
        """Resample numbers, dates or durations at once, as their bounds need the values."""
        time_units = TimeUnits.of(variable) if holds_dates(variable) else None
        numeric = variable
        if not is_numeric(variable):
            values, units = coordinate_numbers(variable, time_units)
            numeric = xr.Variable(variable.dims, values, variable.attrs)
            numeric.encoding = result_metadata.fresh_encoding(variable)
        new = computed(
            self.sampler, {name: treatment.support_treatment(self.query, name, numeric)}
        )[name]

        def stored(x: Array) -> Array:
            if time_units:
                return time_units.dates(x.ravel(), variable.dtype).reshape(x.shape)
            return (x * TICKS[units]).round().astype("m8[ns]") if variable.dtype.kind == "m" else x

        self.made[name] = xr.Variable(new.dims, stored(new.values), new.attrs, new.encoding)
        if new.ndim == 1 and len(new) > 1:
            self._add_bounds(
                name, stored(midway_edges(new.values, coordinate_kind(name, variable)))
            )

    def _add_text(self, name: str, variable: xr.Variable) -> None:
        """Text takes the nearest node's, and is empty outside."""
        values, places = variable.values, self.sampler.axis_places
        for axis, dim in enumerate(map(str, variable.dims)):
            if dim in places:
                c = self.query.summed(dim)
                cell, fraction = c.axis.locate(places[dim], nearest=True)
                values = values.take(np.asarray(c.order)[cell + (fraction == 1)], axis)
                np.moveaxis(values, axis, 0)[np.isnan(fraction)] = ""
        encoding = result_metadata.fresh_encoding(variable)
        self.made[name] = xr.Variable(variable.dims, values, variable.attrs, encoding)

    def _add_bounds(self, name: str, edges: Array) -> None:
        """Rebuild a coordinate's bounds, if it has any, from the edges of its new cells."""
        if not (bounds := bounds_of(self.dataset, name)):
            return
        old, new = self.dataset.variables[bounds], self.made[name]
        # A climatology's bounds span years, which new nodes cannot tell.
        if old.dims[:1] == new.dims and old.shape[1:] == (2,) and linked(new, ["bounds"]):
            values = np.column_stack([edges[:-1], edges[1:]])
            is_angle = coordinate_kind(name, new) in ("lon", "rlon") and in_degrees(new)
            if is_angle and len(values) > 1:
                values = nearest_turn(values, new.values[:, None])
            values = values.astype(np.float32) if new.dtype == np.float32 else values
            attrs = result_metadata.fresh_attributes(old)
            encoding = {key: value for key, value in new.encoding.items() if key not in LINKS}
            self.made[bounds] = xr.Variable(old.dims, values, attrs, encoding)


def computed(
    sampler: GridSampler,
    treatments: dict[str, Treatment],
    vectors: Collection[tuple[str, str]] = (),
) -> dict[str, xr.Variable]:
    """The outputs of some treatments whose results are small, computed now and outside any plan."""
    jobs, placeholders = jobs_of(sampler, treatments, vectors)
    outputs = {name: v for variables in placeholders.values() for name, v in variables.items()}
    result = Plan(xr.Dataset(coords=xr.Coordinates(outputs, indexes={})), jobs).gathered(
        local_runner(sampler.query.options.thread_count)
    )
    return {name: result.variables[name] for name in outputs}
