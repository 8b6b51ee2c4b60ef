"""One input variable, prepared for reading in blocks and for summing: a `Source`.

The functions after it make one for each kind of variable: they choose its axes, its schemes, its
codec (see `codecs.py`), and what must be read beside it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE, Missing
from gridspline_cli.engine.arrays import Indices, Mask, Points
from gridspline_cli.engine.recipe import Clip, Recipe
from gridspline_cli.engine.spline import orders_needed
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.coordinates import coordinate_kind
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.units import in_degrees, units_of
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.geolocation.vectors import turns_round_pole
from gridspline_cli.fields.vertical.levels import VerticalCoordinate, is_computed
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import Block, Budget, block_shape, is_compressed
from gridspline_cli.planning.checks import check_repeats
from gridspline_cli.planning.codecs import Codec, DensityCodec, FormulaCodec, SphereCodec
from gridspline_cli.planning.derivatives import Derivative, derivative_name
from gridspline_cli.planning.poles import PoleRows
from gridspline_cli.planning.query import Query
from gridspline_cli.polynomials.scheme import NEAREST


class CellRule(NamedTuple):
    """How new cells are filled along an axis."""

    #: Whether a spline says how a value is spread within its cell, or it is spread evenly.
    is_smooth: bool
    #: Whether values are amounts per cell, and not means.
    is_sum: bool


@dataclass(frozen=True, eq=False)
class Source:
    """A variable, and all that is needed to read it and to sum it along some of its axes.

    `variable` gives the dimensions, the shape and the chunks. `inputs` are what is read: the
    variable itself and any that must come with it (Hermite derivatives, a land mask, the other half
    of a lat/lon pair), or the terms of a formula. `codec` makes one array of floats from them.
    """

    variable: xr.Variable
    inputs: tuple[xr.Variable, ...]
    codec: Codec
    #: The axes along which it is summed, by their position in the variable. The rest are carried.
    coordinates: dict[int, Coordinate]
    #: The scheme on each of those axes.
    bases: dict[int, Basis] = field(default_factory=dict)
    #: What gives the places along two of them, if points come in true coordinates.
    locator: Locator | None = None
    missing: Missing = "narrow"
    #: Whether its nodes are data, and so are worth searching for signs of trouble.
    is_data: bool = False
    #: The summed dimensions along which results are means or totals over cells.
    cell_rules: dict[str, CellRule] = field(default_factory=dict)
    #: What makes the nodes at the poles, if its latitude has any that are not stored.
    poles: PoleRows | None = None
    #: The source of which it is a part, if it has been cut down along its carried axes.
    uncut: "Source | None" = None
    #: What messages call it.
    name: str = ""

    @classmethod
    def for_reading(cls, variable: xr.Variable, coordinates: Mapping[str, Coordinate]) -> "Source":
        """A variable's source with no schemes, which follows these axes where it has them."""
        packing = Packing.of(variable)
        dims = enumerate(map(str, variable.dims))
        along = {axis: coordinates[dim] for axis, dim in dims if dim in coordinates}
        return cls(variable, (variable,), Codec((packing,), packing.dtype), along)

    @cached_property
    def dims(self) -> list[str]:
        """All its dimensions."""
        return list(map(str, self.variable.dims))

    @property
    def summed_dims(self) -> list[str]:
        """The dimensions along which it is summed."""
        return [self.dims[axis] for axis in self.coordinates]

    @property
    def carried_sizes(self) -> dict[str, int]:
        """The other dimensions, with their lengths."""
        pairs = enumerate(zip(self.dims, self.variable.shape, strict=True))
        return {dim: size for axis, (dim, size) in pairs if axis not in self.coordinates}

    @property
    def components(self) -> int:
        """The real numbers that the engine sums for each value."""
        return self.codec.components

    @property
    def is_lazy(self) -> bool:
        """Whether anything that is read is a Dask array."""
        return any(variable.chunks is not None for variable in self.inputs)

    @property
    def is_costly(self) -> bool:
        """Whether reading a part of a chunk costs as much as all of it."""
        return is_compressed(self.variable) or self.is_lazy

    @cached_property
    def node_bytes(self) -> int:
        """The memory that a node takes in a block."""
        pairs = list(zip(self.codec.packings, self.inputs, strict=True))
        read = sum(p.dtype.itemsize * v.size for p, v in pairs) / max(self.variable.size, 1)
        widest = max(packing.dtype.itemsize for packing, _ in pairs)
        return max(ceil(read), widest) * self.components

    def recipe(self, derivatives: Sequence[Derivative], clip: Clip) -> Recipe:
        """The engine's recipe for these derivatives, which name summed dimensions."""
        dims = self.summed_dims
        nus = tuple(tuple(derivative.count(dim) for dim in dims) for derivative in derivatives)
        stepped = tuple(map(dims.index, self.locator.dims)) if self.locator else ()
        return Recipe(tuple(self.bases.values()), nus, self.missing, clip, stepped)

    def lost(self, points: Points) -> Mask:
        """Which points have no answer, under the policies of its axes."""
        pairs = zip(self.coordinates.values(), points, strict=True)
        return np.any([c.axis.is_lost(x) for c, x in pairs], axis=0)  # type: ignore[no-any-return]

    def block_shape(self, budget: Budget) -> list[int]:
        """The shape of its blocks."""
        return block_shape(self.variable, self.coordinates, self.node_bytes, budget)

    def block(self, nodes: Sequence[slice | Indices]) -> Block:
        """The block of these nodes. Along a summed axis they are counted in ascending order."""
        stored: dict[str, range | Indices] = {}
        for axis, (dim, rows) in enumerate(zip(self.dims, nodes, strict=True)):
            c = self.coordinates.get(axis)
            order = c.order if c else range(self.variable.shape[axis])
            if isinstance(rows, slice):
                stored[dim] = order[rows]
            elif isinstance(order, range):
                stored[dim] = order.start + order.step * rows
            else:
                stored[dim] = order[rows]
        read = partial(Block.of, self.inputs, decode=self.codec.decode)
        block = self.poles.block(stored, read) if self.poles else read(stored)
        return replace(block, nodes=nodes, ascending=tuple(self.coordinates))

    def masked_by(self, mask: xr.Variable) -> "Source":
        """This source with holes on land, where some models store zeros."""
        packings = (*self.codec.packings, Packing.of(mask))
        codec = replace(self.codec, packings=packings, land_masks=self.codec.land_masks + 1)
        return replace(self, inputs=(*self.inputs, mask), codec=codec)

    def divided_by(self, sizes: Sequence[xr.Variable]) -> "Source":
        """This source, as a density: divided by the product of `sizes`."""
        packings = self.codec.packings
        packings = (packings[0], *map(Packing.of, sizes), *packings[1:])  # masks stay last
        codec = DensityCodec(packings, self.codec.dtype, None, self.codec.land_masks)
        return replace(self, inputs=(self.inputs[0], *sizes, *self.inputs[1:]), codec=codec)

    def within(self, spans: Mapping[str, slice]) -> "Source":
        """This source on part of its carried axes."""
        if not spans:
            return self
        variable, *inputs = (
            v.isel(spans, missing_dims="ignore") for v in (self.variable, *self.inputs)
        )
        poles = self.poles and self.poles.within(spans)
        return replace(self, variable=variable, inputs=tuple(inputs), poles=poles, uncut=self)

    def of_nodes(self, coordinates: Mapping[str, Coordinate]) -> "Source":
        """A source only for reading all the stored values, which follows these axes too."""
        whole = self.uncut or self
        if whole.codec.entries:
            codec = replace(whole.codec, packings=whole.codec.packings[:1], entries=None)
            whole = replace(whole, inputs=whole.inputs[:1], codec=codec)
        more = {self.dims.index(dim): c for dim, c in coordinates.items()}
        return replace(whole, coordinates=self.coordinates | more, poles=None)

    def along(self, dims: Collection[str]) -> "Source":
        """This source, summed along only those of its axes; the others are then carried."""
        axes = [axis for axis in self.coordinates if self.dims[axis] in dims]
        is_located = self.locator and self.locator.dims[0] in dims
        return replace(
            self,
            coordinates={axis: self.coordinates[axis] for axis in axes},
            bases={axis: self.bases[axis] for axis in axes},
            locator=self.locator if is_located else None,
            cell_rules={dim: rule for dim, rule in self.cell_rules.items() if dim in dims},
            poles=self.poles if self.poles and self.poles.lat.dim in dims else None,
        )


# --- Making the source of a variable: its axes, schemes and codec, and what is read beside it.


def data_source(query: Query, name: str) -> Source:
    """The source of a data variable, under all the options."""
    variable, options = query.grid.dataset.variables[name], query.options
    if is_computed(variable):
        if options.hermite:
            raise CallError(f"{name} is computed, so it has no derivatives for --hermite")
        levels = query.lookup.levels.coordinate(name, variable)
        assert levels
        note(f"{name} is {levels.origin}, in {units_of(variable)}")
        return levels_source(query, levels, name, np.dtype(options.dtype or variable.dtype))
    source = _source(query, name, variable)
    inputs, entries = source.inputs, None
    if options.hermite:
        orders = {axis: basis.scheme.m + 1 for axis, basis in source.bases.items()}
        bases = {
            axis: query.basis(source.coordinates[axis], source.bases[axis].scheme, count)
            for axis, count in orders.items()
        }
        source, entries = replace(source, bases=bases), orders if max(orders.values()) > 1 else None
        inputs = _hermite_inputs(query, name, source, list(orders.values()))
    packings = tuple(map(Packing.of, inputs))
    dtype = np.dtype(options.dtype or packings[0].dtype)
    if any(packing.dtype.kind == "c" for packing in packings):
        if query.clip_of(name) is not None:
            raise CallError(f"{name} is complex, so it cannot be clipped; leave out --clip")
        dtype = np.promote_types(dtype, np.complex64)
    codec = Codec(packings, dtype, entries)
    source = replace(
        source, inputs=inputs, codec=codec, missing=options.missing_in_sums, is_data=True
    )
    source = _with_cell_rules(query, source, query.grid.names.summed_dims(name))
    if entries:
        return source
    source = source if dtype.kind == "c" else _with_land_mask(query, name, source)
    return _with_poles(query, source, name)


def supporting_source(query: Query, name: str, variable: xr.Variable) -> Source:
    """The source of a coordinate or of a formula's term. A longitude is summed as an angle."""
    source = _source(query, name, variable)
    if coordinate_kind(name, variable) == "lon" and in_degrees(variable):
        return replace(source, codec=SphereCodec(source.codec.packings, source.codec.dtype))
    # ROMS' sea surface is a term, and has land as data do. Coordinates hold on land too.
    is_term = name in query.grid.names.roles.terms
    return _with_poles(query, _with_land_mask(query, name, source), name) if is_term else source


def nearest_source(query: Query, name: str, variable: xr.Variable) -> Source:
    """The source of flags or categories, which take the nearest node."""
    source = _source(query, name, variable)
    bases = {axis: query.basis(c, NEAREST) for axis, c in source.coordinates.items()}
    return replace(source, bases=bases)


def levels_source(
    query: Query, levels: VerticalCoordinate, name: str, dtype: np.dtype[Any]
) -> Source:
    """The source of a vertical coordinate that the variable `name` lies on, formed in `dtype`."""
    largest = max(levels.terms, key=lambda term: term.size)
    variable = largest
    if largest.dims != levels.dims:  # no term has the whole shape, so a blank stands for it
        shape = [query.grid.dataset.sizes[dim] for dim in levels.dims]
        blank = np.broadcast_to(np.zeros(()), shape)
        variable = xr.Variable(levels.dims, blank, largest.attrs, largest.encoding)
    packings = tuple(map(Packing.of, levels.terms))
    codec = FormulaCodec(packings, dtype, formula=levels.formula, origin=levels.origin)
    source = _source(query, levels.name, variable)
    source = replace(
        source, inputs=levels.terms, codec=codec, missing=query.options.missing_in_sums
    )
    source = _with_cell_rules(query, source, None)
    # Masked alike, a variable and its coordinate step down together beside the coast.
    return _with_poles(query, _with_land_mask(query, name, source), None)


def _source(query: Query, name: str, variable: xr.Variable) -> Source:
    """A variable's source, with the query's axes and schemes and an ordinary codec."""
    if len(set(variable.dims)) < variable.ndim:
        raise DataError(f"{name} has one axis twice; leave it out with --var")
    coordinates = {dim: query.summed(dim) for dim in query.dims if dim in variable.dims}
    for dim in coordinates:
        check_repeats(name, variable, query.coordinates[dim])
    if locator := locator_of(query, variable):
        coordinates |= {dim: query.summed(dim, locator) for dim in locator.dims}
    source = Source.for_reading(variable, coordinates)
    bases = {
        axis: query.basis(c, query.scheme(source.dims[axis]))
        for axis, c in source.coordinates.items()
    }
    return replace(source, bases=bases, locator=locator, name=name)


def locator_of(query: Query, variable: xr.Variable) -> Locator | None:
    """What places true coordinates on a variable's grid, if the query has any."""
    if not query.true:
        return None
    return query.lookup.geolocation.locator(list(map(str, variable.dims)), variable)


def _with_cell_rules(query: Query, source: Source, sums: Collection[str] | None) -> Source:
    """The source, with its rules. It declares `sums` along some axes; None if it is no amount."""
    methods = {dim: query.cell_method(dim) for dim in source.summed_dims}
    rules = {
        dim: CellRule(method != "average", sums is not None and (method == "sum" or dim in sums))
        for dim, method in methods.items()
        if method
    }
    return replace(source, cell_rules=rules)


def _with_land_mask(query: Query, name: str, source: Source) -> Source:
    """The source, with holes where the land mask of the variable `name` has land."""
    for mask_name in query.grid.names.roles.land_masks(name):
        mask = query.grid.dataset.variables[mask_name]
        if set(mask.dims) <= set(source.dims):
            source = source.masked_by(mask)
    return source


def _with_poles(query: Query, source: Source, name: str | None) -> Source:
    """The source of the variable `name`, or of a formula, with any poles that it lacks as nodes."""
    by_dim = dict(zip(source.summed_dims, source.coordinates.values(), strict=True))
    lat = next((c for c in by_dim.values() if c.with_poles is not c), None)
    if lat is None:
        return source
    axis, kinds = source.dims.index(lat.dim), query.grid.names.kinds
    carried = (query.grid.coordinate(d) for d in source.dims if kinds.get(d) in ("lon", "rlon"))
    lon = next((c for c in chain(by_dim.values(), carried) if c.is_angle and c.axis.period), None)
    scheme = source.bases[axis].scheme
    if lon is None or lon.axis.size < 3 or scheme == NEAREST:
        return source
    if lat.dim in source.cell_rules or lon.dim in source.cell_rules:
        return source
    is_named = any(name in query.grid.names.roles.asked(list(p)) for p in query.options.vectors)
    is_component = name is not None and (is_named or turns_round_pole(name, query.grid.dataset))
    if is_component is None:
        note(f"{name} may or may not be a vector's component, so a pole is left with many values")
        return source
    poles = PoleRows(
        name=name or "the vertical coordinate",
        lat=lat,
        lon=lon,
        inputs=source.inputs,
        decode=source.codec.decode,
        size=source.variable.sizes[lon.dim],
        depth=min(scheme.q, lat.axis.size) // 2,
        is_component=is_component,
        is_bounded=name is not None and query.clip_of(name) == "cell",
    )
    coordinates = source.coordinates | {axis: lat.with_poles}
    bases = source.bases | {axis: query.basis(lat.with_poles, scheme)}
    return replace(source, coordinates=coordinates, bases=bases, poles=poles)


def _hermite_inputs(
    query: Query, name: str, source: Source, entries: list[int]
) -> tuple[xr.Variable, ...]:
    """The variable and its derivatives, in the order in which the engine interleaves them."""
    variables, axes = query.grid.dataset.variables, [c.name for c in source.coordinates.values()]
    names = [derivative_name(name, axes, nu) for nu in orders_needed(entries)]
    if lacking := [n for n in names if n not in variables]:
        degree = query.options.methods[BARE].scheme.n
        raise DataError(
            f"a Hermite spline of {name} with n = {degree} needs variables "
            f"that the field lacks: {listing(lacking, 64)}. Add them, or lower --n"
        )
    for other in names:
        if set(variables[other].dims) != set(source.dims):
            raise DataError(f"{other} must have the axes of {name}: {listing(source.dims)}")
    return tuple(variables[n] for n in names)
