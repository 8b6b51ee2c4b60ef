"""One variable made ready for the engine: its recipe, its blocks and its outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats, Indices
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.packing import DEFAULT_FILLS
from gridspline_cli.fields.execution.blocks import Block
from gridspline_cli.fields.execution.tiling import Budget, tile_shape
from gridspline_cli.fields.variables.codecs import CategoryCodec, Codec, SphereCodec


@dataclass(frozen=True, eq=False)
class Source:
    """A variable, with any that are read beside it, and what is to come of it."""

    variables: tuple[xr.Variable, ...]
    #: The interpolated axes, by their position in the variable.
    coordinates: dict[int, Coordinate]
    recipe: Recipe
    codec: Codec
    #: The attributes of each output, the value first.
    outputs: dict[str, dict[str, Any]]
    encodings: tuple[dict[str, Any], ...]

    @property
    def variable(self) -> xr.Variable:
        """The variable that gives the shape."""
        return self.variables[0]

    @cached_property
    def node_bytes(self) -> int:
        """The memory that a node takes in a block."""
        return sum(packing.dtype.itemsize for packing in self.codec.packings) * self.components

    @property
    def components(self) -> int:
        """The real numbers that the engine sums for each result."""
        return 5 if isinstance(self.codec, SphereCodec) else 1 + (self.codec.dtype.kind == "c")

    def tile(self, budget: Budget) -> list[int]:
        """The shape of its blocks."""
        return tile_shape(self.variable, list(self.coordinates), self.node_bytes, budget)

    def block(self, window: Sequence[slice | Indices]) -> Block:
        """The block of these nodes, counted along the engine's ascending axes."""
        stored: list[Any] = []
        for axis, (rows, size) in enumerate(zip(window, self.variable.shape, strict=True)):
            order = self.coordinates[axis].order if axis in self.coordinates else range(size)
            if isinstance(rows, slice) or not isinstance(order, range):
                stored.append(order[rows])
            else:
                stored.append(order.start + order.step * rows)
        return Block.of(self.variables, stored, self.codec.decode)

    def placeholders(self, dims: Sequence[Any], shape: Sequence[int]) -> dict[str, xr.Variable]:
        """The outputs, described but holding no memory."""
        blank = np.broadcast_to(np.zeros((), self.codec.dtype), shape)
        pairs = zip(self.outputs.items(), self.encodings, strict=True)
        return {
            name: xr.Variable(dims, blank, attrs, encoding) for (name, attrs), encoding in pairs
        }

    def within(self, cuts: Mapping[str, slice]) -> "Source":
        """This source on part of its carried axes."""
        variables = tuple(v.isel(cuts, missing_dims="ignore") for v in self.variables)
        return replace(self, variables=variables) if cuts else self

    def ready_for(self, places: Mapping[str, Floats]) -> "Source":
        """This source, with room for holes if it needs some at these places."""
        is_labels = isinstance(self.codec, CategoryCodec)
        if is_labels and any(
            c.axis.is_lost(places[c.dim]).any() for c in self.coordinates.values()
        ):
            return self.with_room_for_holes()
        return self

    def with_room_for_holes(self) -> "Source":
        """This source, with a fill value if its results are labels that have none."""
        codec = self.codec
        if not isinstance(codec, CategoryCodec) or codec.fill is not None:
            return self
        dtype = np.dtype(np.int8) if codec.dtype.kind == "b" else codec.dtype
        (attrs,) = self.outputs.values()
        may_be_label = "flag_masks" in attrs or "_Unsigned" in attrs
        if may_be_label or DEFAULT_FILLS[dtype.str[1:]] in np.ravel(attrs.get("flag_values", ())):
            dtype = np.dtype(f"i{min(2 * dtype.itemsize, 8)}")
            attrs = {key: value for key, value in attrs.items() if key != "_Unsigned"}
        fill = dtype.type(
            DEFAULT_FILLS[dtype.str[1:]] if dtype == codec.dtype else np.iinfo(dtype).min
        )
        outputs = {name: {**attrs, "_FillValue": fill} for name in self.outputs}
        return replace(self, codec=replace(codec, dtype=dtype, fill=fill), outputs=outputs)
