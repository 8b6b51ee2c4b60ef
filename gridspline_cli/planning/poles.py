"""A row of nodes at each pole, for a global grid that stores none there.

The last rows are extrapolated to the pole as a polynomial in the squared distance from it, which is
how the part of a smooth field that survives there behaves. Of that row a scalar keeps the mean, so
the pole has one value. An eastward or northward component keeps the first wave in longitude, as
one vector gives when it is seen from each meridian. The cap is then a cell like any other.

`PoleRows` reads a block as if the field held those rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.fields.axes.coordinate import POLE, Coordinate
from gridspline_cli.planning.blocks import Block

#: The waves that are fitted round the last rows. On even longitudes each is found exactly, whatever
#: the others. On uneven ones, the first that is left out leaks by the fourth power of the step.
_WAVES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class PoleRows:
    """How one variable's rows at the poles are made."""

    #: The latitudes as they are stored, and longitudes that go all round.
    lat: Coordinate
    lon: Coordinate
    #: What is read and how it is decoded, as a `Source` has them, but with every longitude.
    inputs: tuple[xr.Variable, ...]
    decode: Callable[[list[Array]], Array]
    #: How many longitudes are stored, and those of them in which blocks are counted, if not all.
    size: int
    lons: slice | None = None
    #: How many rows are extrapolated. One gives their mean, which suits a linear scheme.
    depth: int
    is_component: bool
    #: Whether the pole must lie within the range of the last row.
    is_bounded: bool

    def within(self, spans: Mapping[str, slice]) -> "PoleRows":
        """These rows for a source that is cut down to part of its carried axes."""
        others = {dim: span for dim, span in spans.items() if dim != self.lon.dim}
        inputs = tuple(v.isel(others, missing_dims="ignore") for v in self.inputs)
        return replace(self, inputs=inputs, lons=spans.get(self.lon.dim))

    def block(
        self,
        indices: Mapping[str, range | Indices],
        read: Callable[[Mapping[str, range | Indices]], Block],
    ) -> Block:
        """The block of these stored indices, among which a pole's is one beyond the stored rows.

        `read` gives a block of stored nodes alone.
        """
        dim, dims = self.lat.dim, list(indices)
        rows = indices[dim]
        south, north = int(rows[0] not in self.lat.order), int(rows[-1] not in self.lat.order)
        if not south and not north:
            return read(indices)
        stored = rows[south : len(rows) - north]
        blocks = [read({**indices, dim: stored})] if len(stored) else []
        if south:
            blocks.insert(0, self._pole(indices, rows[0]))
        if north and len(rows) > 1:
            blocks.append(self._pole(indices, rows[-1]))
        return Block.together(blocks, partial(np.concatenate, axis=dims.index(dim)))

    def _pole(self, indices: Mapping[str, range | Indices], row: int) -> Block:
        """The block that has only a pole's row."""
        lat, lon, dims = self.lat, self.lon, list(indices)
        is_south = row == lat.order[0] - lat.direction
        outer = slice(self.depth) if is_south else slice(None, -self.depth - 1, -1)
        squares = (POLE - lat.nodes()[outer] * (-1 if is_south else 1)) ** 2
        weights = np.linalg.inv(np.vander(squares / squares[0], increasing=True))[0]
        fit, waves = self._waves
        make = _PoleRow(
            self.decode,
            (dims.index(lat.dim), dims.index(lon.dim)),
            weights,
            fit,
            waves[self.lons or slice(None)][indices[lon.dim]],
            self.is_bounded,
        )
        return Block.of(
            self.inputs, {**indices, lat.dim: lat.order[outer], lon.dim: lon.order}, make
        )

    @cached_property
    def _waves(self) -> tuple[Floats, Floats]:
        """The waves that a pole keeps.

        That is what gives their amplitudes from a circle of nodes, as `[wave, node]`, and their
        values at the stored longitudes, as `[longitude, wave]`.
        """
        lon, size = self.lon, self.size
        count, order = lon.axis.size, np.asarray(lon.order)
        nodes = lon.nodes() if lon.axis.knots is not None else lon.axis.step * np.arange(count)
        angles = np.radians(nodes)[:, None] * np.arange(1, min(_WAVES, (count - 1) // 2) + 1)
        pairs = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(count, -1)
        waves = np.column_stack([np.ones(count), pairs])
        kept = slice(1, 3) if self.is_component else slice(1)
        # A stored longitude that is no node repeats the one that is a turn away.
        node_of = np.argsort(order)[(np.arange(size) - order.min()) % count]
        return np.linalg.pinv(waves)[kept], waves[node_of, kept]


@dataclass(frozen=True, eq=False)
class _PoleRow:
    """Decodes whole circles of the last rows, from the pole outward, to the row at the pole."""

    decode: Callable[[list[Array]], Array]
    #: The block's axes of latitude and longitude.
    axes: tuple[int, int]
    #: Of each row, in the extrapolation.
    weights: Floats
    #: As `PoleRows._waves`, the second for the longitudes that are wanted.
    fit: Floats
    waves: Floats
    is_bounded: bool

    def __call__(self, raws: list[Array]) -> Array:
        block = self.decode(raws)
        rows = np.moveaxis(block, self.axes, (0, -1))
        rows = np.where(np.isfinite(rows), rows, np.nan)
        extrapolated = np.tensordot(self.weights, rows, 1)
        # Where an inner row has a hole, the last stands alone.
        circle = np.where(np.isnan(extrapolated), rows[0], extrapolated)
        amplitudes = circle @ self.fit.T
        valid = ~np.isnan(circle)
        if (is_broken := valid.any(axis=-1) & ~valid.all(axis=-1)).any():
            amplitudes[is_broken] = self._of_arcs(circle[is_broken], valid[is_broken])
        pole = amplitudes @ self.waves.T
        low, high = (f.reduce(rows[0], -1, keepdims=True) for f in (np.fmin, np.fmax))
        if self.is_bounded:
            pole = np.clip(pole, low, high)
        elif len(self.fit) == 1:  # rain stays positive
            has_negative = np.expand_dims((rows < 0).any(axis=(0, -1)), -1)
            pole = np.where(has_negative, pole, np.maximum(pole, 0))
        dtype = np.promote_types(block.dtype, np.float32)
        return np.moveaxis(pole[None].astype(dtype), (0, -1), self.axes)

    def _of_arcs(self, circles: Floats, valid: Array) -> Floats:
        """The amplitudes from the valid nodes of circles that have holes."""
        if len(self.fit) == 1:
            return np.nanmean(circles, axis=-1, keepdims=True)
        # Least squares. A short arc shows only one component of the vector; the other is left 0.
        waves = np.linalg.pinv(self.fit)
        products = np.einsum("nk,ka,kb->nab", valid, waves, waves)
        sums = np.where(valid, circles, 0) @ waves
        return np.einsum("nab,nb->na", np.linalg.pinv(products, 0.05), sums)  # type: ignore[no-any-return]
