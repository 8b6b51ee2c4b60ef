"""A field on a new grid: what becomes of each of its variables.

A variable that has none of the changed dimensions is kept as it is stored. Of the others, data are
interpolated, and coordinates are rebuilt. What describes only the old grid is dropped: silently if
the new grid brings its own, and otherwise with a note.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, DataError, counted, listing
from gridspline_cli.fields.axes.from_variable import coordinate_numbers
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.query_warnings import warn_of_sums
from gridspline_cli.fields.cf.attributes import bounds_of, linked
from gridspline_cli.fields.cf.cell_quantities import cell_quantities
from gridspline_cli.fields.cf.variable_roles import (
    data_names,
    formula_terms_of,
    is_numeric,
    with_support,
)
from gridspline_cli.fields.execution.plan import Plan
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.resampling.sampler import GridSampler
from gridspline_cli.fields.resampling.supporting import Supporting, computed
from gridspline_cli.fields.resampling.targets import TargetOptions, targets_of
from gridspline_cli.fields.stages.jobs import jobs_of
from gridspline_cli.fields.variables import result_metadata
from gridspline_cli.fields.variables.grid_attributes import drop_old_geometry
from gridspline_cli.fields.variables.selection import Selection
from gridspline_cli.fields.variables.sources import locator_of


class Resampling:
    """The `plan` that takes a field to the grid that `wanted` asks for."""

    def __init__(self, grid: Grid, wanted: TargetOptions) -> None:
        self.targets = targets = targets_of(grid, wanted)
        self.query, self.grid = targets.query, targets.query.grid
        self.dataset, self.sampler = self.grid.dataset, GridSampler(targets)
        #: The dimensions that the result lacks, since new ones stand in their place.
        self._gone = self.query.replaced_dims - set(targets.axes)
        self._changed = self._gone | {dim for dim in targets.axes if not self._keeps_nodes(dim)}
        names = self._needed_names()
        # Areas, weights and the like belong to the old cells.
        stale = cell_quantities(self.dataset, self._changed) - set(self.grid.names.asked)
        selection = Selection(self.query, data := self._data([n for n in names if n not in stale]))
        #: The treatments of the data variables, and the pairs of them that are vectors.
        self.data, self.vectors = selection.treatments, selection.vectors
        warn_of_sums(self.grid, list(self.data), self._changed & set(targets.axes))
        rest = [name for name in names if name not in data and name not in stale]
        self.plan = self._plan(names, rest, dropped=[name for name in names if name in stale])

    def preview(self, name: str, picks: Mapping[str, slice]) -> xr.Variable:
        """A small part of one data variable's result, by slices of the result's dimensions."""
        sampler = GridSampler(self.targets, picks)
        pairs = [pair for pair in self.vectors if name in pair]
        names = pairs[0] if pairs else [name]
        cut = {n: self.data[n].within(sampler.within).with_fill_value() for n in names}
        return computed(sampler, cut, pairs)[name]

    def _needed_names(self) -> list[str]:
        """The variables to carry over, less those that the new grid or levels replace outright."""
        dataset, query, asked = self.dataset, self.query, self.grid.names.asked
        names = with_support(dataset, asked) if asked else list(map(str, dataset.variables))
        replaced = {self.grid.names.name_of(dim) for dim in self._gone}
        if self.targets.grid:
            replaced |= {*query.lookup.geolocation.stored_names}
            replaced |= {n for v in dataset.variables.values() for n in linked(v, ["grid_mapping"])}
        for dim in query.level_dims:
            coefficients = query.lookup.levels.supporting(dim)
            replaced |= coefficients
            if asked:  # the surfaces came only for the sake of the formula
                replaced |= set(formula_terms_of(dataset, list(coefficients)))
        replaced |= {bounds_of(dataset, n) or n for n in replaced if n in dataset.variables}
        return [name for name in names if name in asked or name not in replaced]

    def _data(self, names: list[str]) -> list[str]:
        """Those of the variables that are data along the axes of the query."""
        lookup, variables = self.grid.names, self.dataset.variables
        data = [name for name in names if name in (lookup.asked or data_names(self.dataset))]
        fields = [
            name
            for name in data
            if is_numeric(variables[name]) and name not in lookup.coordinate_names.values()
            if not self.query.replaced_dims.isdisjoint(variables[name].dims)
        ]
        if not fields:
            raise CallError(
                f"none of {listing(data)} is a field along {self.query.listing}; see --var"
            )
        return fields

    def _plan(self, names: list[str], rest: list[str], dropped: list[str]) -> Plan:
        """The plan for the variables `names`, of which the `rest` are no data."""
        dataset, new = self.dataset, self._new_coordinates()
        supporting = Supporting(self.sampler)
        for dim in (dim for dim in self.targets.axes if dim in self._changed):
            supporting.add_axis(dim)
        changing = [n for n in rest if not self._changed.isdisjoint(dataset.variables[n].dims)]
        supporting.add_auxiliaries(list(filter(self._can_follow, changing)))
        treatments = self.data | supporting.treatments
        jobs, outputs = jobs_of(self.sampler, treatments, self.vectors)
        made = {name: {name: variable} for name, variable in supporting.made.items()}
        for name, own in outputs.items():
            linked_outputs = {n: self._linked(v) for n, v in own.items()}
            made |= (
                {name: linked_outputs}
                if name in self.data
                else {n: {n: v} for n, v in linked_outputs.items()}
            )

        spaced = self.grid.spaced([d for d in self.grid.names.dims if d not in self._gone])
        variables = new | {dim: xr.Variable(dim, nodes) for dim, nodes in spaced.items()}
        for name in dict.fromkeys([*(name for name in made if name not in names), *names]):
            if name in made:
                variables |= made[name]
            elif name in changing or (name in rest and self._clashes(name, new)):
                dropped.append(name)
            elif name in rest:
                variables.setdefault(name, dataset.variables[name])
        if dropped:
            note(f"dropped {listing(dropped)}, which cannot be rebuilt on the new grid")
        self._check_names(variables, new)
        return Plan(self._result(variables, new), jobs)

    def _result(self, variables: dict[str, xr.Variable], new: dict[str, xr.Variable]) -> xr.Dataset:
        targets, dataset = self.targets, self.dataset
        places = targets.grid.links.get("coordinates", "").split() if targets.grid else []
        coords = [name for name in map(str, dataset.coords) if name not in new]
        result = result_metadata.assembled(dataset, variables, [*coords, *places])
        result.encoding["unlimited_dims"] = self._record_dims(result)
        changed = [
            c
            for key, c in self.query.coordinates.items()
            if key in self._changed or key not in targets.axes
        ]
        drop_old_geometry(result, changed, replaced=targets.grid is not None)
        for name in targets.grid.variables if targets.grid else ():  # theirs is the new geometry
            result.variables[name].attrs = dict(new[name].attrs)
        steps = [
            f"{t.coordinate.name}: {dataset.sizes[dim]:,} -> {counted(len(t.nodes), 'node')}"
            for dim, t in targets.axes.items()
        ]
        note(
            ", ".join(
                [*steps, *(f"{d}: {counted(n, 'new node')}" for d, n in targets.new_sizes.items())]
            )
        )
        return result

    def _keeps_nodes(self, dim: str) -> bool:
        c, nodes, _ = self.targets.axes[dim]
        if dim not in self.grid.names.coordinate_names or len(nodes) != self.dataset.sizes[dim]:
            return False
        old = coordinate_numbers(self.dataset.variables[c.name], c.time_units)[0]
        return np.array_equal(old, nodes)

    def _can_follow(self, name: str) -> bool:
        """Whether a variable that is no data can be taken along to the new grid."""
        variable = self.dataset.variables[name]
        gone = self._gone.intersection(variable.dims)
        is_map = len(gone) == 2 and gone.isdisjoint(self.query.level_dims) and is_numeric(variable)
        return not gone or (is_map and self._is_on_a_map(variable))

    def _is_on_a_map(self, variable: xr.Variable) -> bool:
        try:
            return not self.query.true or locator_of(self.query, variable) is not None
        except DataError:
            return False

    def _new_coordinates(self) -> dict[str, xr.Variable]:
        """The variables that the new horizontal grid and the new levels bring."""
        targets = self.targets
        new = dict(targets.grid.variables) if targets.grid else {}
        if key := self.query.vertical:
            name, attrs = self.query.lookup.name_of(key), self.query.attributes(key)
            new[name] = xr.Variable(name, targets.levels, attrs, {"_FillValue": None})
        return new

    def _linked(self, output: xr.Variable) -> xr.Variable:
        """An output that names the coordinates and the mapping of a new horizontal grid."""
        grid = self.targets.grid
        if grid is None or not set(grid.dims) <= set(output.dims):
            return output
        replaced = {*self.query.lookup.geolocation.stored_names, *grid.variables}
        older = [name for name in linked(output, ["coordinates"]) if name not in replaced]
        names = " ".join([*grid.links.get("coordinates", "").split(), *older])
        # xarray keeps the list in the encoding of a variable that it has decoded.
        store = output.attrs if "coordinates" in output.attrs else output.encoding
        store["coordinates"] = names
        output.encoding.pop("grid_mapping", None)
        output.attrs.pop("grid_mapping", None)
        output.attrs |= {key: text for key, text in grid.links.items() if key != "coordinates"}
        return output

    def _clashes(self, name: str, new: Mapping[str, xr.Variable]) -> bool:
        """Whether an old variable has the name, or a dimension's name, of something new."""
        sizes = {dim: size for variable in new.values() for dim, size in variable.sizes.items()}
        own = self.dataset.variables[name].sizes
        return name in new or name in sizes or any(sizes.get(d, n) != n for d, n in own.items())

    def _check_names(
        self, variables: Mapping[str, xr.Variable], new: Mapping[str, xr.Variable]
    ) -> None:
        if taken := [name for name in new if variables[name] is not new[name]]:
            raise CallError(
                f"the new grid has a coordinate {taken[0]}, and so has the field a variable; "
                "leave that out with --var"
            )

    def _record_dims(self, result: xr.Dataset) -> set[str]:
        """The unlimited axes. CDO takes one for time, and needs one in a variable of four axes."""
        names = self.grid.names
        spatial = {d for d in (*self._changed, *names.horizontal) if names.kinds.get(d) != "time"}
        spatial |= set(self.targets.new_sizes)
        records = set(map(str, result.encoding["unlimited_dims"])) - spatial
        if not records and names.horizontal and "time" not in names.kinds.values():
            outputs = (result.variables[name] for name in self.data)
            records = {str(variable.dims[0]) for variable in outputs if variable.ndim == 4}
        return records - spatial
