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
from gridspline_cli.fields.execution.plan import Job, Plan
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.resampling.new_coordinates import NewCoordinates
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
        self._new = NewCoordinates(targets)
        #: The dimensions that the result lacks, since new ones stand in their place.
        self._gone = self.query.replaced_dims - set(targets.axes)
        self._changed = self._gone | {dim for dim in targets.axes if not self._keeps_nodes(dim)}
        names = self._needed_names()
        # Areas, weights and the like belong to the old cells.
        stale = cell_quantities(self.dataset, self._changed) - set(self.grid.names.asked)
        data = self._data(names, stale)
        selection = Selection(self.query, data)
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

    def _data(self, names: list[str], stale: set[str]) -> list[str]:
        """Those of the variables that are data along the axes of the query, and not `stale`."""
        lookup, variables = self.grid.names, self.dataset.variables
        wanted = set(lookup.asked or data_names(self.dataset))
        data = [name for name in names if name in wanted]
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
        if stale.issuperset(fields):
            raise CallError(
                f"{listing(fields)}: such values belong to the old cells, as areas and weights do, "
                "and would be wrong on new ones; --var interpolates them all the same"
            )
        return [name for name in fields if name not in stale]

    def _plan(self, names: list[str], rest: list[str], dropped: list[str]) -> Plan:
        """The plan for the variables `names`, of which the `rest` are no data."""
        dataset, new = self.dataset, self._new
        changing = [n for n in rest if not self._changed.isdisjoint(dataset.variables[n].dims)]
        jobs, made = self._made(list(filter(self._can_follow, changing)))
        spaced = self.grid.spaced([d for d in self.grid.names.dims if d not in self._gone])
        variables = {dim: xr.Variable(dim, nodes) for dim, nodes in spaced.items()}
        for name in dict.fromkeys([*(name for name in made if name not in names), *names]):
            if name in made:
                variables |= made[name]
            elif name in changing or (name in rest and new.clashes(name, dataset.variables[name])):
                dropped.append(name)
            elif name in rest:
                variables.setdefault(name, dataset.variables[name])
        if dropped:
            note(f"dropped {listing(dropped)}, which cannot be rebuilt on the new grid")
        self._tell_sizes()
        return Plan(self._result(new.added_to(variables)), jobs)

    def _made(self, auxiliaries: list[str]) -> tuple[list[Job], dict[str, dict[str, xr.Variable]]]:
        """The jobs, and for each old variable that is made anew, what stands in its place."""
        supporting = Supporting(self.sampler)
        for dim in (dim for dim in self.targets.axes if dim in self._changed):
            supporting.add_axis(dim)
        supporting.add_auxiliaries(auxiliaries)
        jobs, outputs = jobs_of(self.sampler, self.data | supporting.treatments, self.vectors)
        made = {name: {name: variable} for name, variable in supporting.made.items()}
        for name, own in outputs.items():
            for output, variable in own.items():
                # Derivatives follow their variable, while a longitude keeps its own place.
                place = made.setdefault(name if name in self.data else output, {})
                place[output] = self._new.linked(variable)
        return jobs, made

    def _result(self, variables: dict[str, xr.Variable]) -> xr.Dataset:
        targets, new = self.targets, self._new
        coords = [name for name in map(str, self.dataset.coords) if name not in new.variables]
        result = result_metadata.assembled(self.dataset, variables, [*coords, *new.auxiliaries])
        result.encoding["unlimited_dims"] = self._record_dims(result)
        unchanged = set(targets.axes) - self._changed
        changed = [c for key, c in self.query.coordinates.items() if key not in unchanged]
        drop_old_geometry(result, changed, replaced=targets.grid is not None)
        for name, variable in new.variables.items():  # theirs is the new geometry
            result.variables[name].attrs = dict(variable.attrs)
        return result

    def _tell_sizes(self) -> None:
        sizes = [
            f"{t.coordinate.name}: {self.dataset.sizes[dim]:,} -> {counted(len(t.nodes), 'node')}"
            for dim, t in self.targets.axes.items()
        ]
        sizes += [f"{dim}: {counted(n, 'new node')}" for dim, n in self.targets.new_sizes.items()]
        note(", ".join(sizes))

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
