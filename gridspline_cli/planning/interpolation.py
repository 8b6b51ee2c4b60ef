"""A field prepared for evaluation at points, which may come in many batches."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.errors import DataError, OutsidePoint, listing
from gridspline_cli.fields.axes.lookup import as_time_coordinate
from gridspline_cli.fields.cf.attributes import drop_grid_mapping, linked, set_coordinates
from gridspline_cli.fields.cf.models import WRF_DATES
from gridspline_cli.fields.cf.roles import formula_terms_of
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.blocks import Region, in_order
from gridspline_cli.planning.chains import plan_of
from gridspline_cli.planning.derivatives import VALUE
from gridspline_cli.planning.metadata import as_point_file, assembled, coordinate_variable
from gridspline_cli.planning.places import POINT_BYTES, Named, Places
from gridspline_cli.planning.plan import Plan
from gridspline_cli.planning.point_places import PointPlaces
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.stages.at_points import point_bytes
from gridspline_cli.planning.treatments import Treatment, support_treatment
from gridspline_cli.planning.variables import Selection, chosen_at_points, keys_of, outdated_support

#: The first points are enough to show that two columns are swapped.
_SAMPLE = 10_000


def tell_carried(query: Query, carried: Sequence[str], unused_columns: Sequence[str]) -> None:
    """Say which axes are carried, and warn if one of them is half of a horizontal place."""
    if not carried:
        return
    names, sizes = query.grid.names, query.grid.dataset.sizes
    counts = (f"{names.name_of(dim)} ({sizes[dim]:,})" for dim in carried)
    note(f"interpolating along {query.listing}, at every {listing(counts)}")
    given = set(names.horizontal) & set(query.dims)
    if len(given) == 1 and len(names.horizontal) == 2 and unused_columns:
        warn(f"the points have only one horizontal axis; unused: {listing(unused_columns)}")


def suggest_swap(query: Query, numbers: Mapping[str, Array]) -> None:
    """Warn if points are outside, and would not be with two of their coordinates swapped."""
    horizontal = query.true or [dim for dim in query.dims if dim in query.grid.names.horizontal]
    pair = horizontal or list(numbers)
    if len(pair) != 2 or not set(pair) <= set(numbers):
        return
    a, b = (query.coordinates[key] for key in pair)
    if a.time_units or b.time_units or a.labels or b.labels or query.vertical in pair:
        return
    x, y = (numbers[key][:_SAMPLE] for key in pair)
    outside = np.count_nonzero(a.is_outside(x) | b.is_outside(y))
    # A stray point or two is no sign, even if the others fit either way.
    if 10 * outside > len(x) and not (a.is_outside(y) | b.is_outside(x)).any():
        warn(f"the points would all be inside with {a.name} and {b.name} swapped; are they?")


#: The fewest points in a batch, however little memory is allowed.
_LEAST_BATCH = 64
#: A result in a table is held as a number, laid out by rows, and as text.
_RESULT_BYTES = 32


class Interpolation:
    """The variables of a field, ready for points in the coordinates of a query.

    The field's other axes are *carried*: each point gets a result at each of their nodes. So
    are the coordinates for which the query has `nodes`.

    `names` has what the points call each coordinate, and `taken` the names that results must avoid.
    """

    def __init__(self, query: Query, names: Mapping[str, str], taken: Collection[str] = ()) -> None:
        self.query, self.grid, self.dataset = query, query.grid, query.grid.dataset
        self._names, self._taken = names, taken
        self.given = PointPlaces(query)
        self.given.warn_of_doubts()
        selection = Selection(query, chosen_at_points(query))
        self.vectors = selection.vectors
        self.treatments = {name: self._renamed(t) for name, t in selection.treatments.items()}
        #: The type of each result, in the order of a table's columns.
        self.outputs = {
            n: t.source.codec.dtype for t in self.treatments.values() for n in t.outputs
        }
        #: For each variable, what has happened to its results in all batches.
        self.tallies: defaultdict[str, Tally] = defaultdict(Tally)
        own = {dim for t in self.treatments.values() for dim in t.source.dims}
        kept = [dim for dim in self.grid.names.dims if dim in own - query.replaced_dims]
        tell_carried(query, kept, [name for name in taken if name not in names.values()])
        #: The dimension that the results have for each coordinate of the query's `nodes`.
        self._new_dims = {k: k if k in query.dims else query.lookup.name_of(k) for k in query.nodes}
        #: Those that are horizontal. A place is located whole, so each point is repeated for them.
        self._crossed = [k for k in query.nodes if k in (*query.true, *self.grid.names.horizontal)]
        #: The carried dimensions, with their lengths.
        self.carried = self._carried(kept)
        self.point_dim = "point"
        while self.point_dim in {*self.carried, *self.dataset.variables}:
            self.point_dim += "_"
        self._support = self._kept_support()
        self._is_first = True

    def unused(self, name: str) -> str:
        """A name for a result that no column of the points has."""
        while name in self._taken:
            name += "_interp"
        return name

    def batch_size(self, row_bytes: int) -> int:
        """How many points to take at once, from a table whose rows take `row_bytes` each."""
        sources = [(t.source, t.clip, len(t.derivatives)) for t in self.treatments.values()]
        each = max(
            point_bytes(s, s.recipe([VALUE] * count, clip)) if s.coordinates else POINT_BYTES
            for s, clip, count in sources
        )
        each *= prod(len(self.query.nodes[key]) for key in self._crossed)
        return max(self.query.options.memory_bytes // (each + 2 * row_bytes), _LEAST_BATCH)

    def row_regions(self, count: int) -> Iterator[Region]:
        """Regions of (point, carried axes) that fit in memory, in the order of a table's rows."""
        shape = [count, *self.carried.values()]
        if not all(shape):
            return iter([tuple(slice(0, size) for size in shape)])
        most = self.query.options.memory_bytes // (_RESULT_BYTES * len(self.outputs))
        return in_order(shape, max(most, 1))

    def carried_nodes(self, dim: str) -> xr.Variable:
        """What a table shows of a carried axis: its coordinate variable, or else its indices.

        Points that are given by true places get WRF's dates in place of indices.
        """
        variable = self._support.get(self.grid.names.name_of(dim))
        if variable is not None and variable.dims[:1] == (dim,):
            return variable
        if self.query.true and self.grid.names.date_names.get(dim) == WRF_DATES:
            with suppress(DataError):  # static fields have 0000-00-00
                return as_time_coordinate(WRF_DATES, self.dataset.variables[WRF_DATES])
        return xr.Variable(dim, np.arange(self.dataset.sizes[dim]))

    def settle_types(self, batches: Iterator[Mapping[str, Array]]) -> None:
        """Give a fill value to the categories that will need one in any of these batches.

        Every batch then has the same types, wherever it was cut.
        """
        while lacking := [t for t in self.treatments.values() if t.lacks_fill_value]:
            if (numbers := next(batches, None)) is None:
                return
            places = self.places(self.given.converted(numbers), {})
            for t in lacking:
                with suppress(OutsidePoint):  # it is refused with its row when its turn comes
                    if t.levels or places.may_lose(t.source):
                        self.treatments[t.name] = t.with_fill_value()

    def plan(self, numbers: Mapping[str, Array], within: Mapping[str, slice] | None = None) -> Plan:
        """The results at points, given by key as a `CoordinateReader` reads them.

        `within` takes part of the carried axes. The plan has only outputs, and no `dataset`.
        """
        return self._plan(numbers, within or {}, self.treatments)

    def file_plan(self, numbers: Mapping[str, Array]) -> Plan:
        """As `plan`, with a dataset that stands alone: carried levels come with their formula."""
        treatments = self.treatments | self._formula_terms()
        plan = self._plan(numbers, {}, treatments)
        variables = dict(self._support)
        variables |= {self._names[key]: self._coordinate(key, x) for key, x in numbers.items()}
        if system := self.given.system:
            variables[self._mapping_name] = system.mapping()
        for treatment in treatments.values():
            variables |= {name: self._linked(plan.outputs[name]) for name in treatment.outputs}
        coords = [*map(str, self.dataset.coords), *self._names.values()]
        coords += map(self.query.lookup.name_of, self.query.nodes)
        coords += [self._mapping_name] if system else []
        coords = [name for name in coords if name not in self.treatments]
        plan.dataset = assembled(self.dataset, variables, coords)
        as_point_file(plan.dataset, self.point_dim)
        return plan

    def _plan(
        self,
        numbers: Mapping[str, Array],
        within: Mapping[str, slice],
        treatments: dict[str, Treatment],
    ) -> Plan:
        numbers = self.given.converted(numbers)
        if self._is_first:
            self._is_first = False
            suggest_swap(self.query, numbers)
        places = self.places(numbers, within)
        # So that a point that is refused is so before any is computed.
        for dim in (dim for dim in self.query.dims if dim not in places.lines):
            places.positions(dim, places.all_points)
        treatments = {name: t.within(places.within) for name, t in treatments.items()}
        plan = plan_of(places, treatments, self.vectors)
        plan.tallies = self.tallies
        return plan

    def places(self, numbers: Mapping[str, Array], within: Mapping[str, slice]) -> Places:
        """The places of points that are given by key, in the field's own system."""
        query = self.query
        given = {key: Named([self.point_dim], x) for key, x in numbers.items()}
        for key, dim in self._new_dims.items():
            given[key] = Named([dim], query.nodes[key][within.get(dim, slice(None))])
        if level := query.vertical:
            given[level] = Named(given[level].dims, query.vertical_numbers(given[level].array))
        lines = {key: given.pop(key) for key in query.nodes if key not in self._crossed}
        sizes = {given[k].dims[0]: len(given[k].array) for k in (*self._crossed, *numbers)}

        def points(region: Region) -> dict[str, Array]:
            shape = list(sizes.values())
            spread = {key: np.broadcast_to(x.against(sizes), shape) for key, x in given.items()}
            return {key: x[region].reshape(-1) for key, x in spread.items()}

        old = {dim: span for dim, span in within.items() if dim not in self._new_dims.values()}
        return Places(query, lines, sizes, points, old)

    def _carried(self, kept: list[str]) -> dict[str, int]:
        """The `kept` dimensions and the new ones, each of which stands where the old one stood."""
        query, sizes = self.query, dict[str, int]()
        for dim in self.grid.names.dims:
            keys = [dim, *(query.true if dim in query.horizontal_dims else ())]
            keys += [str(query.vertical)] if dim in query.level_dims else []
            sizes |= {dim: self.dataset.sizes[dim]} if dim in kept else {}
            sizes |= {self._new_dims[k]: len(query.nodes[k]) for k in keys if k in query.nodes}
        return sizes

    def _renamed(self, t: Treatment) -> Treatment:
        return replace(t, outputs={self.unused(name): kept for name, kept in t.outputs.items()})

    def _coordinate(self, key: str, numbers: Array) -> xr.Variable:
        """One coordinate of the points or of the query's `nodes`, as the result has it."""
        dim = self._new_dims.get(key, self.point_dim)
        if (system := self.given.system) and key in self.given.names:
            attrs = system.attributes(self.given.names[key])
            variable = xr.Variable(dim, np.asarray(numbers), attrs, {"_FillValue": None})
        elif key in self.query.dims:
            c = self.query.coordinates[key]
            variable = coordinate_variable(self.dataset, c, dim, numbers)
        else:
            attrs = self.query.attributes(key)
            variable = xr.Variable(dim, np.asarray(numbers), attrs, {"_FillValue": None})
        if dim == self.point_dim:
            variable.attrs.pop("axis", None)  # CF keeps that for the nodes of an axis
        return variable

    def _linked(self, output: xr.Variable) -> xr.Variable:
        """An output that names the points' coordinates as its own."""
        if self.point_dim not in output.dims:
            return output
        names = [*linked(output, ["coordinates"]), *self._names.values()]
        set_coordinates(output, dict.fromkeys(names))
        if self._leaves_grid:
            drop_grid_mapping(output)
        if self.given.system:
            output.attrs["grid_mapping"] = self._mapping_name
        return output

    @property
    def _leaves_grid(self) -> bool:
        """Whether the points' coordinates are not those that the field's grid mapping describes."""
        return bool(self.query.true or self.given.system)

    @property
    def _mapping_name(self) -> str:
        """The name of the variable that declares the points' system."""
        name = "crs"
        while name in {*self._taken, *self._support, *self.outputs}:
            name += "_"
        return name

    def _kept_support(self) -> dict[str, xr.Variable]:
        """The variables that describe the data, and are the same at every point."""
        query, variables = self.query, self.dataset.variables
        gone = (set(self.grid.names.roles.data) - {WRF_DATES}) | set(self.treatments)
        gone |= outdated_support(query, leaves_grid=self._leaves_grid)
        kept = {
            name: variables[name]
            for name in self.grid.names.roles.with_support(list(self.treatments))
            if name not in gone and query.replaced_dims.isdisjoint(variables[name].dims)
        }
        spaced = self.grid.spaced([d for d in self.carried if d not in self._new_dims.values()])
        kept |= {dim: xr.Variable(dim, x) for dim, x in spaced.items()}
        new = {
            query.lookup.name_of(key): self._coordinate(key, x) for key, x in query.nodes.items()
        }
        return kept | new

    def _formula_terms(self) -> dict[str, Treatment]:
        """The treatments of the fields, such as surface pressure, that carried levels depend on."""
        query, variables = self.query, self.dataset.variables
        new = set(map(query.lookup.name_of, query.nodes))
        terms = formula_terms_of(self.dataset, [name for name in self._support if name not in new])
        return {
            name: self._renamed(support_treatment(query, name, variables[name]))
            for name in terms
            if name not in self.treatments and keys_of(query, variables[name])
            if set(variables[name].dims) <= {*self.carried, *query.dims, *query.horizontal_dims}
        }
