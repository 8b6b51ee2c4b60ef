"""A field prepared for evaluation at points, which may come in many batches."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.attributes import linked
from gridspline_cli.fields.cf.variable_roles import data_names, is_numeric, with_support
from gridspline_cli.fields.execution.plan import Plan
from gridspline_cli.fields.execution.tiling import Budget
from gridspline_cli.fields.interpolation.pieces import partial_sum_bytes, point_job
from gridspline_cli.fields.notes import note, warn
from gridspline_cli.fields.variables import result_metadata
from gridspline_cli.fields.variables.treatment import SourceFactory

#: A point's coordinates, in all their copies, and its place in the order of the blocks.
_PLACE_BYTES = 100


class Interpolation:
    """The variables of a field, ready for points along some axes. The others are carried.

    `labels` has what the points call each of those axes; `taken` names that results must avoid.
    """

    def __init__(
        self,
        grid: Grid,
        coordinates: Mapping[str, Coordinate],
        labels: Mapping[str, str],
        taken: Collection[str] = (),
    ) -> None:
        self.grid, self.dataset, self._labels, self._taken = grid, grid.dataset, labels, taken
        dims = list(labels)
        self.coordinates = coordinates
        self.sources = {
            name: replace(source, outputs={self.unused(n): a for n, a in source.outputs.items()})
            for name, source in SourceFactory(grid, self.coordinates)
            .of_data(self._variables())
            .items()
        }
        self.outputs = {name: s.codec.dtype for s in self.sources.values() for name in s.outputs}
        #: For each variable, what has happened to its results in all batches.
        self.tallies: defaultdict[str, Tally] = defaultdict(Counter)
        own = {dim for source in self.sources.values() for dim in source.variable.dims}
        self.carried = [dim for dim in grid.names.dims if dim in own and dim not in dims]
        if self.carried:
            sizes = (f"{grid.names.name_of(d)} ({self.dataset.sizes[d]:,})" for d in self.carried)
            along = listing(c.name for c in self.coordinates.values())
            note(f"interpolating along {along}, at every {listing(sizes)}")
            if 0 < len(set(grid.names.horizontal) & set(dims)) < len(grid.names.horizontal) == 2:
                unused = [name for name in taken if name not in labels.values()]
                if unused:
                    warn(f"the points have only one horizontal axis; unused: {listing(unused)}")
        self.point_dim = "point"
        while self.point_dim in {*self.carried, *self.dataset.variables}:
            self.point_dim += "_"
        data = set(data_names(self.dataset))
        self._support = {
            name: self.dataset.variables[name]
            for name in with_support(self.dataset, list(self.sources))
            if name not in self.sources and name not in data
            if set(self.dataset.variables[name].dims).isdisjoint(dims)
        }
        self._support |= {d: xr.Variable(d, x) for d, x in grid.spaced(self.carried).items()}

    @property
    def point_bytes(self) -> int:
        """About the memory that a point takes while it is worked on."""
        # Its sums are held by each block that it touches, in their total, and as results.
        return _PLACE_BYTES + 4 * max(map(partial_sum_bytes, self.sources.values()))

    def unused(self, name: str) -> str:
        """A name for a result that no column of the points has."""
        while name in self._taken:
            name += "_interp"
        return name

    def plan(
        self,
        numbers: Mapping[str, Array],
        within: Mapping[str, slice] | None = None,
        is_part: bool = False,
    ) -> Plan:
        """The results at points, given by axis as `Coordinate.read` gives them.

        `within` takes part of the carried axes. If this `is_part` of a larger result, its types
        do not depend on the points.
        """
        options, within = self.grid.options, within or {}
        places = {dim: self.coordinates[dim].place(x) for dim, x in numbers.items()}
        count = len(next(iter(places.values())))
        variables = {n: v.isel(within, missing_dims="ignore") for n, v in self._support.items()}
        labels = list(self._labels.values())
        for dim, c in self.coordinates.items():
            variable = result_metadata.coordinate_variable(
                self.dataset, c, self.point_dim, numbers[dim]
            )
            variable.attrs.pop("axis", None)  # CF keeps that for the nodes of an axis
            variables[self._labels[dim]] = variable
        jobs = []
        for source in self.sources.values():
            source = source.within(within)
            source = source.with_room_for_holes() if is_part else source.ready_for(places)
            sizes = {d: n for d, n in source.variable.sizes.items() if d not in self.coordinates}
            outputs = source.placeholders([*sizes, self.point_dim], [*sizes.values(), count])
            for output in outputs.values():
                store = output.attrs if "coordinates" in output.attrs else output.encoding
                names = [*linked(output, ["coordinates"]), *labels]
                store["coordinates"] = " ".join(dict.fromkeys(names))
            variables |= outputs
            budget = Budget.within(options.memory_bytes)
            jobs.append(point_job(source, places, budget, thread_count(options.threads)))
        coords = [*map(str, self.dataset.coords), *labels]
        coords = [name for name in coords if name not in self.sources]
        return Plan(result_metadata.assembled(self.dataset, variables, coords), jobs, self.tallies)

    def _variables(self) -> list[str]:
        """Those asked for or, by default, all that have every axis of the points."""
        names, dims = self.grid.names, set(self.coordinates)
        variables = {name: self.dataset.variables[name] for name in names.data}
        along = listing(c.name for c in self.coordinates.values())
        if names.asked:
            for name, variable in variables.items():
                if dims.isdisjoint(variable.dims) or name in names.coordinate_names.values():
                    raise CallError(f"{name} is not a field along {along}; leave it out of --var")
            return names.asked
        usable = [n for n, v in variables.items() if is_numeric(v) and dims <= set(v.dims)]
        if not usable:
            raise CallError(
                f"no variable has all of the axes {along}; "
                f"choose with --var from {listing(variables)}"
            )
        skipped: dict[str, list[str]] = {}
        for name in [name for name in variables if name not in usable]:
            lacking = [c.name for d, c in self.coordinates.items() if d not in variables[name].dims]
            reason = f"no axis {' or '.join(lacking)}" if lacking else "not numbers"
            skipped.setdefault(reason, []).append(name)
        for reason, group in skipped.items():
            note(f"skipped {listing(group, 40)}: {reason}")
        return usable
