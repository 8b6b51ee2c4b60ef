"""Dividing an array into regions that follow its chunks and fit in memory, and reading them.

A *span* is consecutive indices along one axis, and a *region* has a span along each. A `Block` is
the part of a field that is read at once. Reading is cheapest in whole chunks and in long spans of
the last axis, so a block's shape starts from a chunk and grows from the last axis back.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.engine.threads import ranges
from gridspline_cli.engine.transfer import taken
from gridspline_cli.errors import DataError

Region = tuple[slice, ...]
RegionByDim = dict[str, slice]

#: Larger blocks are no faster, and smaller ones let reading, computing and writing overlap.
_PREFERRED_BYTES = 16 << 20
#: HDF5 keeps some kilobytes for every chunk that one read touches, so this is the most.
MOST_CHUNKS = 4096
#: Along an interpolated axis, thinner blocks would share most stencils with their neighbours.
LEAST_NODES = 16
#: The keys of a variable's encoding that say that it is compressed.
COMPRESSIONS = ("zlib", "szip", "zstd", "bzip2", "blosc", "compressors")


class Budget(NamedTuple):
    """The shares of --memory, in bytes.

    Three blocks may be held at once: one being computed, and the next as it is stored and as it is
    decoded. So may three results: one being written, and the next before and after it is encoded.
    That is 3/7 + 3/8 of the memory, and the rest is for weights and coordinates.
    """

    #: The most that a block of input may take.
    block: int
    #: What a block or a result should take, where nothing is gained by more.
    preferred: int
    #: The most that the results of a piece may take.
    results: int

    @classmethod
    def within(cls, memory: int) -> "Budget":
        """The shares of `memory`."""
        return cls(memory // 7, min(memory // 8, _PREFERRED_BYTES), memory // 8)


def chunk_shape(variable: xr.Variable) -> list[int]:
    """The shape in which a variable is stored; ones, if any part can be read alone."""
    preferred = variable.encoding.get("preferred_chunks") or {}
    chunks = [int(np.max(preferred.get(dim, 1))) for dim in variable.dims]
    return [max(min(chunk, size), 1) for chunk, size in zip(chunks, variable.shape, strict=True)]


def is_compressed(variable: xr.Variable) -> bool:
    """Whether any part of a chunk costs as much to read as all of it."""
    return any(map(variable.encoding.get, COMPRESSIONS))


def grown(shape: Sequence[int], unit: Sequence[int], most: int) -> list[int]:
    """The largest part of `shape` that has at most `most` nodes, and is a multiple of `unit`.

    The last axis is filled first. A `unit` that is itself too large is halved until it fits.

    >>> grown([10, 20, 30], [1, 1, 1], 100)
    [1, 3, 30]
    """
    part = _shrunk([max(min(u, size), 1) for u, size in zip(unit, shape, strict=True)], most)
    for axis in reversed(range(len(part))):
        _grow(part, axis, shape[axis], most)
    return part


def block_shape(
    variable: xr.Variable, interpolated: Collection[int], node_bytes: int, budget: Budget
) -> list[int]:
    """The shape of the blocks in which to read a variable that is `interpolated` along some axes.

    A cut across an interpolated axis costs, since the stencils beside it need both blocks. A cut
    across another axis is free. So the interpolated axes may take all of a block's memory, and the
    others then grow only as far as the preferred size.
    """
    shape, chunks = variable.shape, chunk_shape(variable)
    most, preferred = (max(size // node_bytes, 1) for size in (budget.block, budget.preferred))
    if prod(chunks) > 1:
        # Whole chunks; a compressed one even if it is too large, or it would be inflated again.
        most = min(most, MOST_CHUNKS * prod(chunks))
        part = chunks if is_compressed(variable) else _shrunk(chunks, most)
        # Doubling each axis in turn keeps the block square, with the fewest chunks on its faces.
        for _ in range(max(shape).bit_length()):
            for axis in sorted(interpolated, reverse=True):
                _grow(part, axis, shape[axis], min(most, 2 * prod(part)))
    else:
        least = [min(size, LEAST_NODES) if a in interpolated else 1 for a, size in enumerate(shape)]
        part = _shrunk(least, most, evenly=True)
    for axis in reversed(range(len(part))):
        _grow(part, axis, shape[axis], most if axis in interpolated else min(most, preferred))
    return part


def block_edges(
    variable: xr.Variable, axis: int, extent: int, order: range | Indices | None = None
) -> Indices:
    """Where blocks begin and end along one axis: on Dask's chunks, or else `extent` nodes apart.

    If an `order` of the stored nodes is given, the edges are counted along it.
    """
    size = variable.shape[axis]
    order = range(size) if order is None else order
    chunks = variable.chunks[axis] if variable.chunks else None
    edges = np.cumsum(chunks[:-1], dtype=int) if chunks else np.arange(extent, size, extent)
    if isinstance(order, range):
        edges = order.start + 1 - edges if order.step < 0 else edges - order.start
    return np.unique(np.clip([0, *edges, len(order)], 0, len(order)))


def between(edges: Indices) -> list[slice]:
    """The slices from each edge to the next."""
    return [slice(a, b) for a, b in pairwise(edges.tolist())]


def split(rows: slice, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `rows`."""
    return [moved(part, rows.start) for part in ranges(rows.stop - rows.start, size)]


def regions(shape: Sequence[int], part: Sequence[int]) -> Iterator[Region]:
    """The regions of the shape `part` that cover `shape`, in the order in which it is stored."""
    return product(*map(ranges, shape, part))


def in_order(shape: Sequence[int], most: int) -> Iterator[Region]:
    """Regions of at most `most` nodes that follow each other in the order of storage."""
    return regions(shape, grown(shape, [1] * len(shape), most))


def shape_of(region: Collection[slice]) -> list[int]:
    """The lengths of slices that have a start and a stop."""
    return [rows.stop - rows.start for rows in region]


def moved(rows: slice, by: int) -> slice:
    """A slice, further along its axis."""
    return slice(rows.start + by, rows.stop + by)


def _grow(part: list[int], axis: int, size: int, most: int) -> None:
    """Lengthen a shape along one axis: to its whole `size` if that fits, else by a whole factor."""
    others = prod(part) // part[axis]
    fits = others * size <= most
    part[axis] = max(size, 1) if fits else part[axis] * max(most // prod(part), 1)


def _shrunk(part: list[int], most: int, evenly: bool = False) -> list[int]:
    """A shape, halved until it fits: along its first axis or, `evenly`, along its longest."""
    part = list(part)
    while prod(part) > max(most, 1):
        axis = part.index(max(part) if evenly else next(size for size in part if size > 1))
        part[axis] = (part[axis] + 1) // 2
    return part


#: Each span of indices is a read of its own. With more of them, one read across all is cheaper.
_MOST_SPANS = 8


class _Spans(NamedTuple):
    """How a block's nodes are read along one dimension."""

    #: Ascending spans of stored indices. A block across a periodic seam has two.
    slices: list[slice]
    #: What to pick from the spans, once they are joined, to get the block's order.
    pick: slice | Indices


@dataclass(frozen=True, eq=False)
class Block:
    """The same part of some variables, which `decode` turns into one array for the engine.

    A block holds only lazy slices, so it can be sent to a cluster's worker and be read there.
    """

    #: For each variable, what is read along each dimension.
    spans: list[dict[str, _Spans]]
    #: For each variable, a slice for every combination of the spans along its dimensions.
    slices: list[list[xr.Variable]]
    decode: Callable[[list[Array]], Array]
    #: If a `Source` made it: its nodes along each axis, and the axes on which those are counted in
    #: ascending order and not as they are stored.
    nodes: Sequence[slice | Indices] = ()
    ascending: Collection[int] = ()

    @classmethod
    def of(
        cls,
        variables: Sequence[xr.Variable],
        indices: Mapping[str, range | Indices],
        decode: Callable[[list[Array]], Array],
    ) -> "Block":
        """The block of the nodes with these stored `indices`, in that order, along each dimension.

        `decode` gets each variable with all those dimensions, of length 1 where it lacks one.
        """
        spans = {dim: _spans(along) for dim, along in indices.items()}
        slices = [
            [variable[part] for part in product(*(spans[str(dim)].slices for dim in variable.dims))]
            for variable in variables
        ]
        return cls([spans] * len(slices), slices, decode)

    @classmethod
    def together(cls, blocks: Sequence["Block"], join: Callable[[list[Array]], Array]) -> "Block":
        """The block that `join` makes from the nodes of several."""
        spans = [own for block in blocks for own in block.spans]
        slices = [own for block in blocks for own in block.slices]
        decoders = [(len(block.slices), block.decode) for block in blocks]
        return cls(spans, slices, partial(_decoded_together, decoders, join))

    @property
    def stored_bytes(self) -> int:
        """The memory that `stored` takes."""
        return sum(part.nbytes for parts in self.slices for part in parts)

    @property
    def is_compressed(self) -> bool:
        """Whether reading it is mostly work for the processor."""
        return any(is_compressed(parts[0]) for parts in self.slices)

    def read(self) -> Array:
        """The decoded nodes."""
        return self.decode(self.stored())

    def stored(self) -> list[Array]:
        """The nodes of each variable, as they are stored. Only this step touches a file."""
        return list(map(_joined, self.spans, self.slices))


def _joined(by_dim: dict[str, _Spans], parts: list[xr.Variable]) -> Array:
    dims, arrays = parts[0].dims, list(map(stored_values, parts))
    spans = [by_dim[str(dim)] for dim in dims]
    for axis in reversed(range(len(spans))):
        if (count := len(spans[axis].slices)) > 1:
            arrays = [np.concatenate(arrays[rows], axis) for rows in ranges(len(arrays), count)]
    array = taken(arrays[0], [along.pick for along in spans]) if spans else arrays[0]
    return laid_out(array, dims, list(by_dim))


def _decoded_together(
    decoders: list[tuple[int, Callable[[list[Array]], Array]]],
    join: Callable[[list[Array]], Array],
    raws: list[Array],
) -> Array:
    return join(each_to_its_own(decoders, raws))


def each_to_its_own(functions: list[tuple[int, Callable[..., Any]]], items: list[Any]) -> list[Any]:
    """Apply each function to the next items, as many as stands beside it.

    >>> each_to_its_own([(2, sum), (1, len)], [5, 6, 7])
    [11, 1]
    """
    remaining = iter(items)
    return [function(list(islice(remaining, count))) for count, function in functions]


def laid_out(array: Array, dims: Sequence[Hashable], wanted: Sequence[Hashable]) -> Array:
    """A view of an array with these `dims`, which broadcasts against one with those `wanted`.

    >>> laid_out(np.ones((2, 3)), ["x", "y"], ["y", "z", "x"]).shape
    (3, 1, 2)
    """
    ordered = array.transpose([dims.index(dim) for dim in wanted if dim in dims])
    index: tuple[Any, ...] = (*(slice(None) if dim in dims else None for dim in wanted), ...)
    return ordered[index]


def stored_values(variable: xr.Variable) -> Array:
    """Read a variable; a file that cannot be decoded is the data's fault."""
    try:
        return variable.values
    except (RuntimeError, OSError) as error:
        source = variable.encoding.get("source", "the field")
        raise DataError(f"{source} cannot be read ({error}); it may be damaged") from error


def _spans(indices: range | Indices) -> _Spans:
    if isinstance(indices, range):
        ascending = indices[:: indices.step]
        return _Spans([slice(ascending.start, ascending.stop)], slice(None, None, indices.step))
    ordered = np.sort(indices)
    breaks = np.flatnonzero(np.diff(ordered) > 1) + 1
    groups = np.split(ordered, breaks) if len(breaks) < _MOST_SPANS else [ordered]
    slices = [slice(int(group[0]), int(group[-1]) + 1) for group in groups]
    read = np.concatenate([np.arange(span.start, span.stop) for span in slices])
    for step in (1, -1):
        if np.array_equal(read[::step], indices):
            return _Spans(slices, slice(None, None, step))
    return _Spans(slices, np.searchsorted(read, indices))
