"""A field on a new grid: what becomes of each of its variables."""

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.from_variable import coordinate_numbers
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf import variable_roles
from gridspline_cli.fields.cf.attributes import LINKS, bounds_of, linked
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind, holds_dates
from gridspline_cli.fields.cf.longitudes import TURN, nearest_turn
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import in_degrees
from gridspline_cli.fields.execution.plan import Job, Plan
from gridspline_cli.fields.execution.tiling import Budget
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.resampling.cell_edges import midway_edges
from gridspline_cli.fields.resampling.pieces import grid_job
from gridspline_cli.fields.resampling.targets import TargetOptions, targets_of
from gridspline_cli.fields.text.quantities import TICKS
from gridspline_cli.fields.variables import result_metadata
from gridspline_cli.fields.variables.derivatives import named_derivatives
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.fields.variables.treatment import SourceFactory


class Resampling:
    """The `plan` that takes a field to the grid that is wished for."""

    def __init__(self, grid: Grid, wanted: TargetOptions) -> None:
        self.grid, self.dataset = grid, grid.dataset
        also = [dim for orders in named_derivatives(grid.names, grid.options) for dim in orders]
        self.targets = targets_of(grid, wanted, also)
        self.coordinates = {dim: target.coordinate for dim, target in self.targets.items()}
        self.places = {dim: t.coordinate.place(t.nodes) for dim, t in self.targets.items()}
        self.sources = SourceFactory(grid, self.coordinates)
        self.changed = {dim for dim in self.targets if not self._is_kept(dim)}
        self.jobs: list[Job] = []
        #: For each variable that is done with, what stands in its place.
        self.made: dict[str, dict[str, xr.Variable]] = {}
        #: The sources of the data variables, as opposed to the coordinates.
        self.data: dict[str, Source] = {}
        self.plan = self._plan()

    def at_once(self, source: Source, places: dict[str, Floats]) -> xr.Variable:
        """A small source's values at these places, outside the plan."""
        job, outputs = self._job(source, places)
        return Plan(xr.Dataset(outputs), [job]).gathered().variables[job.names[0]]

    def _plan(self) -> Plan:
        dataset, names = self.dataset, self.grid.names
        kept = list(map(str, dataset.variables))
        kept = variable_roles.with_support(dataset, names.asked) if names.asked else kept
        # Areas and volumes belong to the old cells.
        areas = {n for v in dataset.variables.values() for n in linked(v, ["cell_measures"])}
        areas = {n for n in areas & set(kept) if self._changes(n) and n not in names.asked}
        data = {*names.data, *variable_roles.data_names(dataset)} - areas
        self._data([name for name in kept if name in data])
        self._axes()
        rest = [name for name in kept if name not in self.made and self._changes(name)]
        self._places(rest)
        bounds = {bounds_of(dataset, name) for name in kept}
        for name in rest:
            if name not in {*self.made, *bounds, *areas}:
                self._auxiliary(name)
        if dropped := [name for name in rest if name not in self.made]:
            note(f"dropped {listing(dropped)}, which cannot be rebuilt on the new grid")

        variables = {d: xr.Variable(d, x) for d, x in self.grid.spaced(names.dims).items()}
        for name in dict.fromkeys([*(n for n in self.made if n not in kept), *kept]):
            if name in self.made:
                variables |= self.made[name]
            elif name not in dropped:
                variables.setdefault(name, dataset.variables[name])
        result = result_metadata.assembled(dataset, variables, list(map(str, dataset.coords)))
        result.encoding["unlimited_dims"] = self._record_axes(result)
        result_metadata.drop_old_geometry(result, [self.coordinates[dim] for dim in self.changed])
        note(
            ", ".join(
                f"{t.coordinate.name}: {dataset.sizes[dim]:,} -> {len(t.nodes):,} nodes"
                for dim, t in self.targets.items()
            )
        )
        return Plan(result, self.jobs)

    def _record_axes(self, result: xr.Dataset) -> set[str]:
        """The unlimited axes. CDO takes one for time, and needs one in a variable of four axes."""
        names = self.grid.names
        spatial = {d for d in (*self.changed, *names.horizontal) if names.kinds[d] != "time"}
        records = set(map(str, result.encoding["unlimited_dims"])) - spatial
        if not records and names.horizontal and "time" not in names.kinds.values():
            records = {str(s.variable.dims[0]) for s in self.data.values() if s.variable.ndim == 4}
        return records - spatial

    def _is_kept(self, dim: str) -> bool:
        c, nodes = self.coordinates[dim], self.targets[dim].nodes
        if dim not in self.grid.names.coordinate_names or len(nodes) != self.dataset.sizes[dim]:
            return False
        return np.array_equal(
            coordinate_numbers(self.dataset.variables[c.name], c.time_units)[0], nodes
        )

    def _changes(self, name: str) -> bool:
        return not self.changed.isdisjoint(self.dataset.variables[name].dims)

    def _data(self, names: list[str]) -> None:
        variables = {name: self.dataset.variables[name] for name in names}
        fields = [
            name
            for name, variable in variables.items()
            if variable_roles.is_numeric(variable)
            and not set(variable.dims).isdisjoint(self.targets)
            if name not in self.grid.names.coordinate_names.values()
        ]
        if not fields:
            along = listing(c.name for c in self.coordinates.values())
            raise CallError(f"none of {listing(names)} is a field along {along}; see --var")
        self.made |= {name: {} for name in fields}
        self.data = self.sources.of_data(fields)
        for name, source in self.data.items():
            self.made[name] = self._planned(source)

    def _planned(self, source: Source) -> dict[str, xr.Variable]:
        """Add a source's job to the plan, and give its placeholders."""
        job, outputs = self._job(source, self.places)
        self.jobs.append(job)
        return outputs

    def _job(self, source: Source, places: dict[str, Floats]) -> tuple[Job, dict[str, xr.Variable]]:
        options, source = self.grid.options, source.ready_for(places)
        job = grid_job(
            source, places, Budget.within(options.memory_bytes), thread_count(options.threads)
        )
        sizes = {
            d: len(places[str(d)]) if d in places else n for d, n in source.variable.sizes.items()
        }
        return job, source.placeholders(list(sizes), list(sizes.values()))

    def _axes(self) -> None:
        for dim, (c, nodes, edges) in self.targets.items():
            if dim in self.changed:
                variable = result_metadata.coordinate_variable(self.dataset, c, dim, nodes)
                self.made[c.name] = {c.name: variable}
                if edges is None and len(nodes) > 1:
                    edges = midway_edges(
                        np.unwrap(nodes, period=TURN) if c.is_angle else nodes, c.kind
                    )
                if edges is not None and c.name in self.dataset.variables:
                    self._bounds(c.name, c.as_stored(edges))

    def _bounds(self, name: str, edges: Array) -> None:
        """Rebuild a coordinate's bounds, if it has any, from the edges of its new cells."""
        if not (bounds := bounds_of(self.dataset, name)):
            return
        old, (new,) = self.dataset.variables[bounds], self.made[name].values()
        # A climatology's bounds span years, which new nodes cannot tell.
        if old.dims[:1] == new.dims and old.shape[1:] == (2,) and linked(new, ["bounds"]):
            values = np.column_stack([edges[:-1], edges[1:]])
            if (
                coordinate_kind(name, new) in ("lon", "rlon")
                and in_degrees(new)
                and len(values) > 1
            ):
                values = nearest_turn(values, new.values[:, None])
            values = values.astype(np.float32) if new.dtype == np.float32 else values
            attrs = result_metadata.fresh_attributes(old)
            encoding = {k: v for k, v in new.encoding.items() if k not in LINKS}
            self.made[bounds] = {bounds: xr.Variable(old.dims, values, attrs, encoding)}

    def _places(self, names: list[str]) -> None:
        """Pair each auxiliary latitude with the longitude on the same axes."""
        variables = {name: self.dataset.variables[name] for name in names}
        bounds = {bounds_of(self.dataset, name) for name in names}
        lats, lons = (
            [n for n, v in variables.items() if coordinate_kind(n, v) == kind and in_degrees(v)]
            for kind in ("lat", "lon")
        )
        for lat in lats:
            alike = (n for n in lons if variables[n].dims == variables[lat].dims)
            lon = next((n for n in alike if n not in self.made and n not in bounds), None)
            if lon and lat not in bounds:
                outputs = self._planned(self.sources.of_places(lat, lon))
                self.made |= {name: {name: output} for name, output in outputs.items()}

    def _auxiliary(self, name: str) -> None:
        variable = self.dataset.variables[name]
        if variable_roles.is_numeric(variable) and variable.ndim > 1:
            self.made[name] = self._planned(self.sources.of_auxiliary(name, variable))
        elif (
            variable_roles.is_numeric(variable)
            or holds_dates(variable)
            or variable.dtype.kind == "m"
        ):
            self._quantity(name, variable)
        else:
            self._labels(name, variable)

    def _quantity(self, name: str, variable: xr.Variable) -> None:
        """A small coordinate is resampled at once, as its bounds need its values."""
        time_units, numeric = TimeUnits.of(variable) if holds_dates(variable) else None, variable
        if not variable_roles.is_numeric(variable):
            values, units = coordinate_numbers(variable, time_units)
            numeric = xr.Variable(variable.dims, values, variable.attrs)
            numeric.encoding = result_metadata.fresh_encoding(variable)
        new = self.at_once(self.sources.of_auxiliary(name, numeric), self.places)
        numbers = new.values

        def stored(x: Array) -> Array:
            if time_units:
                return time_units.dates(x.ravel(), variable.dtype).reshape(x.shape)
            return (x * TICKS[units]).round().astype("m8[ns]") if variable.dtype.kind == "m" else x

        self.made[name] = {name: xr.Variable(new.dims, stored(numbers), new.attrs, new.encoding)}
        if numbers.ndim == 1 and len(numbers) > 1:
            self._bounds(name, stored(midway_edges(numbers, coordinate_kind(name, variable))))

    def _labels(self, name: str, variable: xr.Variable) -> None:
        """Text takes the nearest node's, and is empty outside."""
        values = variable.values
        for axis, dim in enumerate(map(str, variable.dims)):
            if c := self.coordinates.get(dim):
                cell, fraction = c.axis.locate(self.places[dim], nearest=True)
                values = values.take(np.asarray(c.order)[cell + (fraction == 1)], axis)
                np.moveaxis(values, axis, 0)[np.isnan(fraction)] = ""
        encoding = result_metadata.fresh_encoding(variable)
        self.made[name] = {name: xr.Variable(variable.dims, values, variable.attrs, encoding)}
