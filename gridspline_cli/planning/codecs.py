"""Codecs: between a variable's stored numbers and the real numbers that the engine sums.

A codec *decodes* the raw arrays of a block into one array of floats, with NaN for missing values,
and *encodes* the engine's results into the arrays of the output. Where a value is more than one
real number, as a complex one is, these *components* lie along an extra last axis in between.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.mesh.topology import places_of
from gridspline_cli.engine.recipe import Tally, value_counts
from gridspline_cli.engine.spline import interleaved
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coordinates import nearest_turn
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.planning.tallies import warn_of_sentinel


@dataclass(frozen=True)
class Codec:
    """The codec of ordinary real or complex values."""

    #: How each raw array is unpacked.
    packings: tuple[Packing, ...]
    #: The results' type.
    dtype: np.dtype[Any]
    #: For a Hermite spline, the orders that a node holds along each axis of the block.
    entries: dict[int, int] | None = None
    #: How many of the last raw arrays are land masks, whose zeros mark missing nodes.
    land_masks: int = 0

    @property
    def real(self) -> np.dtype[Any]:
        """The type in which the engine is to give results."""
        return np.finfo(self.dtype).dtype

    @property
    def components(self) -> int:
        """The real numbers that the engine sums for each value."""
        return 2 if self.dtype.kind == "c" else 1

    def decode(self, raws: list[Array]) -> Array:
        """The block, from the same region of each variable that is read."""
        arrays = [packing.unpacked(raw) for packing, raw in zip(self.packings, raws, strict=True)]
        # Packed masks are 0 and 1 only to rounding, and some are themselves missing on land.
        waters = [arrays.pop() >= 0.5 for _ in range(self.land_masks)]
        block = self._combined(arrays)
        return np.where(reduce(np.logical_and, waters), block, np.nan) if waters else block

    def encode(self, results: Array) -> list[Array]:
        """The outputs that come from the engine's results for the value, or for one derivative."""
        if self.dtype.kind == "c":
            return [np.ascontiguousarray(results, self.real).view(self.dtype)[..., 0]]
        return [results.astype(self.dtype, copy=False)]

    def tally(self, results: Array) -> Tally:
        """How many values there are, and how many of them are missing or negative."""
        values = results[..., 0] if self.components > 1 else results
        return Tally(results=values.size) + value_counts(values)

    def _combined(self, arrays: list[Array]) -> Array:
        block = interleaved(arrays, self.entries) if self.entries else arrays[0]
        return block[..., None].view(block.real.dtype) if block.dtype.kind == "c" else block


@dataclass(frozen=True)
class FormulaCodec(Codec):
    """The codec of a vertical coordinate, which `formula` forms from a block of each term."""

    formula: Callable[[list[Array]], Array] = field(kw_only=True)
    #: The formula in words.
    origin: str = field(kw_only=True)

    def _combined(self, arrays: list[Array]) -> Array:
        # Short lists of coefficients may hold any number, but a field's sentinel stands out.
        for array in (a for a in arrays if sum(size > 1 for size in a.shape) > 1):
            warn_of_sentinel(array, self.origin)
        return self.formula([array.astype(self.dtype, copy=False) for array in arrays])


@dataclass(frozen=True)
class DensityCodec(Codec):
    """The codec of amounts per cell, which it divides by the arrays that are read with them."""

    def _combined(self, arrays: list[Array]) -> Array:
        with np.errstate(all="ignore"):
            return reduce(np.divide, arrays)


@dataclass(frozen=True)
class CategoryCodec(Codec):
    """The codec of integer categories, which keep their type. `fill` marks missing ones."""

    fill: Any = None

    @property
    def real(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def decode(self, raws: list[Array]) -> Array:
        block = super().decode(raws)
        if raws[0].dtype.kind in "iu" and (np.abs(block) >= 2**53).any():
            raise DataError("a flag is 2^53 or more and would lose bits; leave it out with --var")
        return block

    def encode(self, results: Array) -> list[Array]:
        holes = np.isnan(results)
        codes = np.where(holes, 0, results).astype(self.packings[0].stored).astype(self.dtype)
        if self.fill is not None:
            codes[holes] = self.fill
        return [codes]


@dataclass(frozen=True)
class SphereCodec(Codec):
    """The codec of a longitude, or of a latitude and a longitude.

    They are summed as a unit vector, to which the date line and the poles do no harm.
    """

    @property
    def real(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    @property
    def components(self) -> int:
        return 5

    def encode(self, results: Array) -> list[Array]:
        x, y, z, *plains = np.moveaxis(results, -1, 0)
        lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
        lat = np.where(np.isnan(lat), plains[0], lat)  # a latitude does without its longitude
        lon = nearest_turn(np.degrees(np.arctan2(y, x)), plains[1])
        return [
            np.where(np.abs(angle - plain) < 1e-11, plain, angle).astype(self.dtype)
            for angle, plain in zip((lat, lon), plains, strict=True)
        ][-len(self.packings) :]

    def _combined(self, arrays: list[Array]) -> Array:
        *lats, lon = (array.astype(float) for array in arrays)
        lat = lats[0] if lats else np.zeros_like(lon)
        vector = places_of(lat, lon, on_sphere=True)
        # The plain angles come along: they tell the convention, and are exact on the nodes.
        return np.stack([*vector, lat, lon], axis=-1)
