"""A field on a new grid: what becomes of each of its variables.

A variable that has none of the changed dimensions is kept as it is stored. Of the others, data are
interpolated, and coordinates are rebuilt. What describes only the old grid is dropped: silently if
the new grid brings its own, and otherwise with a note.
"""

from collections import deque
from collections.abc import Collection, Mapping
from itertools import count

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, counted, listing
from gridspline_cli.fields.axes.cells import between_edges, midway_edges
from gridspline_cli.fields.axes.coordinate import coordinate_numbers
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.attributes import (
    LINKS,
    bounds_of,
    drop_grid_mapping,
    linked,
    set_coordinates,
)
from gridspline_cli.fields.cf.coordinates import TURN, coordinate_kind, holds_dates
from gridspline_cli.fields.cf.roles import (
    formula_terms_of,
    is_numeric,
)
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import TICKS, in_degrees
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.chains import plan_of
from gridspline_cli.planning.checks import warn_of_sums
from gridspline_cli.planning.metadata import (
    assembled,
    coordinate_variable,
    drop_old_geometry,
    fresh_attributes,
    fresh_encoding,
    vertex_dim,
    with_axes_named,
)
from gridspline_cli.planning.places import Places
from gridspline_cli.planning.plan import Plan
from gridspline_cli.planning.runner import local_runner
from gridspline_cli.planning.sources import locator_of
from gridspline_cli.planning.targets import TargetOptions, Targets, targets_of
from gridspline_cli.planning.treatments import (
    Treatment,
    lat_lon_treatment,
    support_treatment,
)
from gridspline_cli.planning.variables import Selection, chosen_on_grid, outdated_support


class NewCoordinates:
    """The `variables` that describe the targets, other than the field's own axes."""

    def __init__(self, targets: Targets) -> None:
        query, grid = targets.query, targets.grid
        self._grid, self._old_places = grid, query.lookup.geolocation.stored_names
        self.variables = dict(grid.variables) if grid else {}
        if query.grid.preparation.is_lasting:  # a caller may edit one result's in place
            self.variables = {name: v.copy(deep=True) for name, v in self.variables.items()}
        #: Those of them that each result on the new grid names as its coordinates.
        self.auxiliaries = grid.links.get("coordinates", "").split() if grid else []
        if key := query.vertical:
            name, attrs = query.lookup.name_of(key), query.attributes(key)
            self.variables[name] = xr.Variable(name, targets.levels, attrs, {"_FillValue": None})

    def linked(self, output: xr.Variable) -> xr.Variable:
        """An output, made to name the coordinates and the mapping of a new horizontal grid."""
        grid = self._grid
        if grid is None or not set(grid.dims) <= set(output.dims):
            return output
        replaced = {*self._old_places, *self.variables}
        older = [name for name in linked(output, ["coordinates"]) if name not in replaced]
        set_coordinates(output, [*self.auxiliaries, *older])
        drop_grid_mapping(output)
        output.attrs |= {key: text for key, text in grid.links.items() if key != "coordinates"}
        return output

    def clashes(self, name: str, variable: xr.Variable) -> bool:
        """Whether an old variable has the name of something new, or a new dimension's name."""
        sizes = {dim: size for new in self.variables.values() for dim, size in new.sizes.items()}
        has_other_size = any(sizes.get(dim, size) != size for dim, size in variable.sizes.items())
        return name in self.variables or name in sizes or has_other_size

    def added_to(self, variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
        """The new coordinates, and then these results."""
        if taken := [name for name, variable in variables.items() if self.clashes(name, variable)]:
            raise CallError(
                f"{taken[0]} or one of its axes has the name of a coordinate of the new grid; "
                "leave it out with --var"
            )
        return self.variables | variables


class Supporting:
    """Rebuilds coordinates and their bounds. Small ones are `made` at once; fields are planned."""

    def __init__(self, targets: Targets, places: Places) -> None:
        self.targets, self.places, self.query = targets, places, places.query
        self.dataset = places.query.grid.dataset
        #: The new variables, by the names that they share with the old ones.
        self.made: dict[str, xr.Variable] = {}
        self.treatments: dict[str, Treatment] = {}

    def add_axis(self, dim: str) -> None:
        """Rebuild the coordinate variable of a resampled axis, and its bounds."""
        c, nodes, bounds, old_cells = self.targets.axes[dim]
        self.made[c.name] = coordinate_variable(self.dataset, c, dim, nodes)
        if bounds is None and len(nodes) > 1:
            edges = midway_edges(np.unwrap(nodes, period=TURN) if c.is_angle else nodes, c.kind)
            bounds = between_edges(edges)
        if bounds is not None:
            stored = c.as_stored(bounds.ravel()).reshape(bounds.shape)
            self._add_bounds(c.name, stored, are_needed=old_cells is not None)

    def add_auxiliaries(self, names: list[str]) -> None:
        """Resample auxiliary coordinates and formula terms, but not their bounds."""
        bounds = {bounds_of(self.dataset, str(name)) for name in self.dataset.variables}
        names = [name for name in names if name not in self.made and name not in bounds]
        paired = self._add_lat_lon_pairs(names)
        for name in (name for name in names if name not in paired):
            variable = self.dataset.variables[name]
            if is_numeric(variable) and variable.ndim > 1:
                self.treatments[name] = support_treatment(self.query, name, variable)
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
                self.treatments[lat] = lat_lon_treatment(self.query, lat, lon)
                paired |= {lat, lon}
        return paired

    def _add_quantity(self, name: str, variable: xr.Variable) -> None:
        """Resample numbers, dates or durations at once, as their bounds need the values."""
        time_units = TimeUnits.of(variable) if holds_dates(variable) else None
        numeric = variable
        if not is_numeric(variable):
            values, units = coordinate_numbers(variable, time_units)
            numeric = xr.Variable(variable.dims, values, variable.attrs)
            numeric.encoding = fresh_encoding(variable)
        new = computed(self.places, {name: support_treatment(self.query, name, numeric)})[name]

        def stored(x: Array) -> Array:
            if time_units:
                return time_units.dates(x.ravel(), variable.dtype).reshape(x.shape)
            return (x * TICKS[units]).round().astype("m8[ns]") if variable.dtype.kind == "m" else x

        self.made[name] = xr.Variable(new.dims, stored(new.values), new.attrs, new.encoding)
        # Bounds that lie midway could contradict the axis' own, by which totals are kept.
        if new.ndim == 1 and len(new) > 1 and not self.query.has_cells(str(new.dims[0])):
            edges = midway_edges(new.values, coordinate_kind(name, variable))
            self._add_bounds(name, stored(between_edges(edges)))

    def _add_text(self, name: str, variable: xr.Variable) -> None:
        """Text takes the nearest node's, and is empty outside."""
        values, positions = variable.values, self.places.on_axes
        for axis, dim in enumerate(map(str, variable.dims)):
            if dim in positions:
                c = self.query.summed(dim)
                cell, fraction = c.axis.locate(positions[dim], nearest=True)
                values = values.take(np.asarray(c.order)[cell + (fraction == 1)], axis)
                np.moveaxis(values, axis, 0)[np.isnan(fraction)] = ""
        encoding = fresh_encoding(variable)
        self.made[name] = xr.Variable(variable.dims, values, variable.attrs, encoding)

    def _moved_periods(self, name: str, bounds: xr.Variable) -> Array | None:
        """The new bounds of running totals, whose periods overlap; None for other cells."""
        old, new = self.dataset.variables[name], self.made[name]
        if not all(map(is_numeric, (old, new, bounds))) or old.size < 2:
            return None
        order = np.argsort(old.values)
        lows, highs = np.sort(bounds.values[order]).T
        if not (lows[1:] == lows[:-1]).any() or not (lows[1:] < highs[:-1]).any():
            return None
        return np.column_stack([np.interp(new.values, old.values[order], x) for x in (lows, highs)])

    def _add_bounds(self, name: str, values: Array, are_needed: bool = False) -> None:
        """Give a coordinate the bounds of its new cells, if it had any or if they `are_needed`."""
        new = self.made[name]
        # A climatology's bounds span years, which new nodes cannot tell.
        bounds = next(iter(linked(new, ["bounds"])), "")
        old = self.dataset.variables.get(bounds)
        if old is None or old.dims[:1] != new.dims or old.shape[1:] != (2,):
            if not are_needed:
                return
            for links in (new.attrs, new.encoding):
                links.pop("bounds", None)
                links.pop("climatology", None)
            new.attrs["bounds"] = bounds = bounds or f"{name}_bnds"
            old = xr.Variable((*new.dims, vertex_dim(self.dataset, 2)), values)
        elif not are_needed and (periods := self._moved_periods(name, old)) is not None:
            values = periods
        if coordinate_kind(name, new) in ("lon", "rlon") and in_degrees(new) and len(values) > 1:
            values = values + TURN * np.round((new.values - values.mean(axis=1)) / TURN)[:, None]
        if new.dtype == np.float32 and not are_needed:  # totals are kept by the exact ones
            values = values.astype(np.float32)
        encoding = {key: value for key, value in new.encoding.items() if key not in LINKS}
        attrs = fresh_attributes(old)
        if "units" in attrs and "units" in new.attrs:  # the old bounds' own may have been others
            attrs["units"] = new.attrs["units"]
        self.made[bounds] = xr.Variable(old.dims, values, attrs, encoding)


def computed(
    places: Places, treatments: dict[str, Treatment], vectors: Collection[tuple[str, str]] = ()
) -> dict[str, xr.Variable]:
    """The outputs of some treatments whose results are small, computed at once."""
    plan = plan_of(places, treatments, vectors)
    arrays = plan.arrays(local_runner(places.query.options.thread_count))
    return {name: plan.outputs[name].copy(data=array) for name, array in arrays.items()}


class Resampling:
    """The `plan` that takes a field to the grid that `wanted` asks for.

    Making it checks the request and tells the user of anything doubtful, but reads no data.
    """

    def __init__(self, grid: Grid, wanted: TargetOptions) -> None:
        self.targets = targets = targets_of(grid, wanted)
        self.query, self.grid = targets.query, targets.query.grid
        self.dataset, self.places = self.grid.dataset, targets.places({})
        self._new = NewCoordinates(targets)
        self.is_reprojection = wanted.to_crs is not None
        #: The dimensions that the result lacks, since new ones stand in their place.
        self._gone = self.query.replaced_dims - set(targets.axes)
        self._changed = self._gone | {dim for dim in targets.axes if not self._keeps_nodes(dim)}
        names = self._needed_names()
        # Areas, weights and the like belong to the old cells.
        stale = self.grid.names.roles.cell_quantities(self._changed) - set(self.grid.names.asked)
        data = chosen_on_grid(self.query, names, stale)
        selection = Selection(self.query, data, targets.takes_vectors)
        #: The treatments of the data variables, and the pairs of them that are vectors.
        self.data, self.vectors = selection.treatments, selection.vectors
        self._warn_of_sampling()
        rest = [name for name in names if name not in data and name not in stale]
        if dropped := [name for name in names if name in stale]:
            warn(f"dropped {listing(dropped)}, which would be wrong for the new cells")
        self.plan = self._plan(names, rest)
        if wanted.like_names:
            self.plan.dataset = with_axes_named(self.plan.dataset, targets.like_names)

    def prepare(self) -> None:
        """Find now all that a lasting `Preparation` is to keep: describe one slice's pieces."""
        first = {dim: slice(0, 1) for dim in set(self.grid.names.dims) - self.query.replaced_dims}
        treatments = {name: t.within(first) for name, t in self.data.items()}
        for pieces in plan_of(self.places, treatments, self.vectors).pieces.values():
            deque(pieces(), maxlen=0)

    def preview(self, name: str, picks: Mapping[str, slice]) -> xr.Variable:
        """A small part of one data variable's result, by slices of the result's dimensions."""
        places = self.targets.places(picks)
        pairs = [pair for pair in self.vectors if name in pair]
        names = pairs[0] if pairs else [name]
        parts = {n: self.data[n].within(places.within).with_fill_value() for n in names}
        return computed(places, parts, pairs)[name]

    def _warn_of_sampling(self) -> None:
        """Warn where samples are no fair account of the old cells."""
        sampled = {
            name: self._changed.intersection(t.source.summed_dims) - set(t.source.cell_rules)
            for name, t in self.data.items()
        }
        warn_of_sums(self.grid, sampled)
        dims = {dim for name in sampled if not self.data[name].is_category for dim in sampled[name]}
        for name, ratio in self.targets.coarsening(dims).items():
            if ratio > 2.001:
                axis = (
                    ""
                    if name == "the grid"
                    or self.grid.names.find(name) in self.grid.names.horizontal
                    else f"{name}="
                )
                warn(
                    f"{name} is coarsened {ratio:.3g} times by sampling, which aliases small "
                    f"scales; --method {axis}conservative or {axis}average takes means instead"
                )

    def _needed_names(self) -> list[str]:
        """The variables to carry over, less those that the new grid or levels replace outright."""
        dataset, query, asked = self.dataset, self.query, self.grid.names.asked
        roles = self.grid.names.roles
        names = roles.with_support(asked) if asked else list(map(str, dataset.variables))
        replaced = outdated_support(query, leaves_grid=self.targets.has_new_system)
        if asked:  # the surfaces came only for the sake of the formula
            replaced |= set(formula_terms_of(dataset, outdated_support(query, leaves_grid=False)))
        replaced |= {self.grid.names.name_of(dim) for dim in self._gone}
        if self.targets.grid:
            replaced |= {*query.lookup.geolocation.stored_names}
        replaced |= {bounds_of(dataset, n) or n for n in replaced if n in dataset.variables}
        return [name for name in names if name in asked or name not in replaced]

    def _plan(self, names: list[str], rest: list[str]) -> Plan:
        """The plan for the variables `names`, of which the `rest` are no data."""
        dataset, new = self.dataset, self._new
        changing = [n for n in rest if not self._changed.isdisjoint(dataset.variables[n].dims)]
        plan, made = self._made(list(filter(self._can_follow, changing)))
        spaced = self.grid.spaced([d for d in self.grid.names.dims if d not in self._gone])
        variables = {dim: xr.Variable(dim, nodes) for dim, nodes in spaced.items()}
        dropped = []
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
        plan.dataset = self._result(new.added_to(variables))
        return plan

    def _made(self, auxiliaries: list[str]) -> tuple[Plan, dict[str, dict[str, xr.Variable]]]:
        """The plan, and for each old variable that is made anew, what stands in its place."""
        supporting = Supporting(self.targets, self.places)
        for dim in (dim for dim in self.targets.axes if dim in self._changed):
            supporting.add_axis(dim)
        supporting.add_auxiliaries(auxiliaries)
        treatments = self.data | supporting.treatments
        plan = plan_of(self.places, treatments, self.vectors)
        made = {name: {name: variable} for name, variable in supporting.made.items()}
        for name, treatment in treatments.items():
            for output in treatment.outputs:
                # Derivatives follow their variable, while a longitude keeps its own place.
                place = made.setdefault(name if name in self.data else output, {})
                place[output] = self._new.linked(plan.outputs[output])
        return plan, made

    def _result(self, variables: dict[str, xr.Variable]) -> xr.Dataset:
        targets, new = self.targets, self._new
        coords = [name for name in map(str, self.dataset.coords) if name not in new.variables]
        result = assembled(self.dataset, variables, [*coords, *new.auxiliaries])
        result.encoding["unlimited_dims"] = self._record_dims(result)
        unchanged = set(targets.axes) - self._changed
        changed = [c for key, c in self.query.coordinates.items() if key not in unchanged]
        drop_old_geometry(result, changed, replaced=targets.grid is not None)
        for name, variable in new.variables.items():  # theirs is the new geometry
            result.variables[name].attrs = dict(variable.attrs)
        return result if targets.mapping is None else self._with_mapping(result, targets.mapping)

    def _with_mapping(self, result: xr.Dataset, mapping: xr.Variable) -> xr.Dataset:
        """The result, whose maps name this mapping. As a coordinate, it fits in a DataArray."""
        grid, names = self.targets.grid, self.grid.names
        found = self.query.lookup.geolocation.georeferences()
        dims = set(grid.dims) if grid else {*names.horizontal, *(d for g in found for d in g.dims)}
        name = next(n for n in ("crs" + "_" * k for k in count()) if n not in result.variables)
        for variable in result.data_vars.variables.values():
            if len(dims.intersection(variable.dims)) > 1:
                drop_grid_mapping(variable)
                variable.attrs["grid_mapping"] = name
        return result.assign_coords({name: mapping.copy(deep=True)})

    def _tell_sizes(self) -> None:
        sizes = [
            f"{t.coordinate.name}: {self.dataset.sizes[dim]:,} -> {counted(len(t.nodes), 'node')}"
            for dim, t in self.targets.axes.items()
        ]
        sizes += [f"{dim}: {counted(n, 'new node')}" for dim, n in self.targets.new_sizes.items()]
        note(", ".join(sizes))

    def _keeps_nodes(self, dim: str) -> bool:
        c, nodes, _, old_cells = self.targets.axes[dim]
        if old_cells:
            return False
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
