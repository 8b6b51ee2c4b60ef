"""Between a variable's stored numbers and the real numbers that the engine sums."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.hermite import interleaved
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.packing import Packing


@dataclass(frozen=True)
class Codec:
    """Ordinary values. A complex one becomes two components, along a last axis of the block."""

    packings: tuple[Packing, ...]
    #: The results' type.
    dtype: np.dtype[Any]
    #: For a Hermite spline, the orders that a node holds along each axis of the block.
    entries: dict[int, int] | None = None

    @property
    def real(self) -> np.dtype[Any]:
        """The type in which the engine is to give results."""
        return np.finfo(self.dtype).dtype

    def decode(self, raws: list[Array]) -> Array:
        """The block, from the same window of each variable."""
        arrays = [packing.unpacked(raw) for packing, raw in zip(self.packings, raws, strict=True)]
        block = interleaved(arrays, self.entries) if self.entries else arrays[0]
        return block[..., None].view(block.real.dtype) if block.dtype.kind == "c" else block

    def encode(self, results: Array) -> list[Array]:
        """Each output, from the engine's `results[nu, ..]`."""
        if self.dtype.kind == "c":
            return list(np.ascontiguousarray(results, self.real).view(self.dtype)[..., 0])
        return list(results.astype(self.dtype, copy=False))

    def tally(self, results: Array) -> Tally:
        """How many values there are, and how many of them are missing or negative."""
        values = results[0, ..., 0] if self.dtype.kind == "c" else results[0]
        tally = Counter(results=values.size)
        if not values.min(initial=0) >= 0:  # one pass shows that most fields have neither
            tally["missing"] = int(np.count_nonzero(np.isnan(values)))
            tally["negative"] = int(np.count_nonzero(values < 0))
        return tally


@dataclass(frozen=True)
class CategoryCodec(Codec):
    """Labels, which keep their type; `fill` marks the missing ones."""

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
        holes = np.isnan(results[0])
        labels = np.where(holes, 0, results[0]).astype(self.packings[0].stored).astype(self.dtype)
        if self.fill is not None:
            labels[holes] = self.fill
        return [labels]


@dataclass(frozen=True)
class SphereCodec(Codec):
    """A longitude, after any latitude, summed as a unit vector: seams and poles do no harm."""

    @property
    def real(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def decode(self, raws: list[Array]) -> Array:
        *lats, lon = (p.unpacked(x).astype(float) for p, x in zip(self.packings, raws, strict=True))
        lat = lats[0] if lats else np.zeros_like(lon)
        phi, lam = np.radians(lat), np.radians(lon)
        vector = [np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)]
        # The plain angles come along: they tell the convention, and are exact on the nodes.
        return np.stack([*vector, lat, lon], axis=-1)

    def encode(self, results: Array) -> list[Array]:
        x, y, z, *plains = np.moveaxis(results[0], -1, 0)
        lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
        lat = np.where(np.isnan(lat), plains[0], lat)  # a latitude does without its longitude
        lon = nearest_turn(np.degrees(np.arctan2(y, x)), plains[1])
        return [
            np.where(np.abs(angle - plain) < 1e-11, plain, angle).astype(self.dtype)
            for angle, plain in zip((lat, lon), plains, strict=True)
        ][-len(self.packings) :]

    def tally(self, results: Array) -> Tally:
        return Counter()
