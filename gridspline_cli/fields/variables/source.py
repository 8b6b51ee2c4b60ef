"""One input variable, prepared for reading in blocks and for summing."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil

import xarray as xr

from gridspline_cli.choices import Missing
from gridspline_cli.engine.arrays import Indices
from gridspline_cli.engine.recipe import Clip, Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.execution.blocks import Block
from gridspline_cli.fields.execution.tiling import Budget, block_shape
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.variables.codecs import Codec
from gridspline_cli.fields.variables.derivatives import Derivative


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

    def block_shape(self, budget: Budget) -> list[int]:
        """The shape of its blocks."""
        return block_shape(self.variable, self.coordinates, self.node_bytes, budget)

    def block(self, window: Sequence[slice | Indices]) -> Block:
        """The block of these nodes. Along a summed axis they are counted in ascending order."""
        stored: dict[str, range | Indices] = {}
        for axis, (dim, rows) in enumerate(zip(self.dims, window, strict=True)):
            c = self.coordinates.get(axis)
            order = c.order if c else range(self.variable.shape[axis])
            if isinstance(rows, slice):
                stored[dim] = order[rows]
            elif isinstance(order, range):
                stored[dim] = order.start + order.step * rows
            else:
                stored[dim] = order[rows]
        return Block.of(self.inputs, stored, self.codec.decode)

    def masked_by(self, mask: xr.Variable) -> "Source":
        """This source with holes on land, where some models store zeros."""
        packings = (*self.codec.packings, Packing.of(mask))
        codec = replace(self.codec, packings=packings, has_land_mask=True)
        return replace(self, inputs=(*self.inputs, mask), codec=codec)

    def within(self, cuts: Mapping[str, slice]) -> "Source":
        """This source on part of its carried axes."""
        if not cuts:
            return self
        variable, *inputs = (
            v.isel(cuts, missing_dims="ignore") for v in (self.variable, *self.inputs)
        )
        return replace(self, variable=variable, inputs=tuple(inputs))

    def along(self, dims: Collection[str]) -> "Source":
        """This source, summed along only those of its axes; the others are then carried."""
        axes = [axis for axis in self.coordinates if self.dims[axis] in dims]
        is_located = self.locator and self.locator.dims[0] in dims
        return replace(
            self,
            coordinates={axis: self.coordinates[axis] for axis in axes},
            bases={axis: self.bases[axis] for axis in axes},
            locator=self.locator if is_located else None,
        )
