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

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.fields.axes.coordinate import POLE, Coordinate
from gridspline_cli.notes import warn
from gridspline_cli.planning.blocks import Block

#: The waves that are fitted round the last rows. On even longitudes each is found exactly, whatever
#: the others. On uneven ones, the first that is left out leaks by the fourth power of the step.
_WAVES = 3
#: The share of a row's mean square that is most of it.
_DOMINANT_SHARE = 0.9
#: An arc of less than about 40 degrees shows only one of a vector's two components.
_SHORT_ARC = 0.04


@dataclass(frozen=True, eq=False, kw_only=True)
class PoleRows:
    """How one variable's rows at the poles are made."""

    name: str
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
        count = max(self.depth, 2)  # it takes two rows to see how a wave fades
        outer = slice(count) if is_south else slice(None, -count - 1, -1)
        squares = (POLE - lat.nodes()[outer] * (-1 if is_south else 1)) ** 2
        fit, waves = self._waves
        make = _PoleRow(
            name=self.name,
            decode=self.decode,
            axes=(dims.index(lat.dim), dims.index(lon.dim)),
            squares=squares / squares[0],
            depth=self.depth,
            fit=fit,
            waves=waves[self.lons or slice(None)][indices[lon.dim]],
            is_component=self.is_component,
            is_bounded=self.is_bounded,
        )
        circles = {**indices, lat.dim: lat.order[outer], lon.dim: lon.order}
        return Block.of(self.inputs, circles, make)

    @cached_property
    def _waves(self) -> tuple[Floats, Floats]:
        """The mean, and the cosine and the sine of the first wave in longitude.

        That is what gives their amplitudes from a circle of nodes, as `[wave, node]`, and their
        values at the stored longitudes, as `[longitude, wave]`.
        """
        lon = self.lon
        count, order = lon.axis.size, np.asarray(lon.order)
        nodes = lon.nodes() if lon.axis.knots is not None else lon.axis.step * np.arange(count)
        angles = np.radians(nodes)[:, None] * np.arange(1, min(_WAVES, (count - 1) // 2) + 1)
        pairs = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(count, -1)
        waves = np.column_stack([np.ones(count), pairs])
        # A stored longitude that is no node repeats the one that is a turn away.
        node_of = np.argsort(order)[(np.arange(self.size) - order.min()) % count]
        return np.linalg.pinv(waves)[:3], waves[node_of, :3]


@dataclass(frozen=True, eq=False, kw_only=True)
class _PoleRow:
    """Decodes whole circles of the last rows, from the pole outward, to the row at the pole."""

    name: str
    decode: Callable[[list[Array]], Array]
    #: The block's axes of latitude and longitude.
    axes: tuple[int, int]
    #: Each row's squared distance from the pole, over that of the last.
    squares: Floats
    depth: int
    #: As `PoleRows._waves`, the second for the longitudes that are wanted.
    fit: Floats
    waves: Floats
    is_component: bool
    is_bounded: bool

    def __call__(self, raws: list[Array]) -> Array:
        block = self.decode(raws)
        rows = np.moveaxis(block, self.axes, (0, -1))
        rows = np.where(np.isfinite(rows), rows, np.float64(np.nan))
        weights = np.linalg.inv(np.vander(self.squares[: self.depth], increasing=True))[0]
        extrapolated = np.tensordot(weights, rows[: self.depth], 1)
        # Where an inner row has a hole, the last stands alone.
        amplitudes = self._amplitudes(np.where(np.isnan(extrapolated), rows[0], extrapolated))
        pole = amplitudes[..., :1] * self.waves[:, 0]
        has_negative = np.expand_dims((rows < 0).any(axis=(0, -1)), -1)
        pole = np.where(has_negative, pole, np.maximum(pole, 0))  # rain stays positive
        if self.is_component:
            # Whatever its name, what keeps one value up to the pole is no vector's component.
            is_scalar = self._reach_the_pole(rows, slice(1))[..., None]
            pole = np.where(is_scalar, pole, amplitudes[..., 1:] @ self.waves[:, 1:].T)
        elif self._reach_the_pole(rows, slice(1, 3)).all():
            warn(
                f"{self.name} varies round a pole as an eastward or northward component does, but "
                "nothing says that it is one, so the pole gets one value; --vector U,V says so"
            )
        if self.is_bounded:
            pole = np.clip(
                pole, *(f.reduce(rows[0], -1, keepdims=True) for f in (np.fmin, np.fmax))
            )
        dtype = np.promote_types(block.dtype, np.float32)
        return np.moveaxis(pole[None].astype(dtype), (0, -1), self.axes)

    def _amplitudes(self, circles: Floats) -> Floats:
        """The mean and the first wave of circles, as `[.., wave]`, from their valid nodes."""
        amplitudes, valid = circles @ self.fit.T, ~np.isnan(circles)
        if (is_broken := valid.any(axis=-1) & ~valid.all(axis=-1)).any():
            arcs, valid, waves = circles[is_broken], valid[is_broken], np.linalg.pinv(self.fit[1:])
            products = np.einsum("nk,ka,kb->nab", valid, waves, waves)
            sums = np.where(valid, arcs, 0) @ waves
            first = np.einsum("nab,nb->na", np.linalg.pinv(products), sums)  # by least squares
            least, most = np.linalg.eigvalsh(products).T
            first[least < _SHORT_ARC * most] = np.nan
            amplitudes[is_broken] = np.column_stack([np.nanmean(arcs, axis=-1), first])
        return amplitudes

    def _reach_the_pole(self, rows: Floats, waves: slice) -> Mask:
        """Whether some waves are most of the last row, and do not fade toward the pole.

        Those that a smooth field loses there fall at least as fast as the distance from it.
        """
        powers = ((rows[:2] @ self.fit[waves].T) ** 2).mean(axis=-1)
        is_most = powers[0] > _DOMINANT_SHARE * (rows[0] ** 2).mean(axis=-1)
        return np.asarray(is_most & (powers[0] > powers[1] * (1 + 1 / self.squares[1]) / 2))
