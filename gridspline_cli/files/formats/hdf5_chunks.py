"""Where a NetCDF-4 variable's chunks are: its dataset in HDF5, and the chunks under a region."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from gridspline_cli.fields.execution.tiling import Region


class ChunkPart(NamedTuple):
    """The values that one chunk and one region have in common."""

    #: The index in the variable of the chunk's first value, by which HDF5 knows the chunk.
    corner: tuple[int, ...]
    in_chunk: Region
    in_region: Region


def chunk_parts(region: Region, chunk_shape: Sequence[int]) -> Iterator[ChunkPart]:
    """Cut a region along the faces of the chunks, in the order in which those are stored.

    >>> [(p.corner, p.in_chunk) for p in chunk_parts((slice(3, 6),), [4])]
    [((0,), (slice(3, 4, None),)), ((4,), (slice(0, 2, None),))]
    """
    for cuts in product(*map(_cuts, region, chunk_shape)):
        yield ChunkPart(*zip(*cuts, strict=True))


def _cuts(rows: slice, length: int) -> list[tuple[int, slice, slice]]:
    cuts = []
    for corner in range(rows.start - rows.start % length, rows.stop, length):
        start, stop = max(corner, rows.start), min(corner + length, rows.stop)
        in_chunk = slice(start - corner, stop - corner)
        cuts.append((corner, in_chunk, slice(start - rows.start, stop - rows.start)))
    return cuts


def dataset_path(file: Any, group: str, name: str) -> bytes:
    """The path of a variable in a file that h5py has open, given as its `FileID`.

    A dimension is a dataset too. So a variable that has a dimension's name, but is not its
    coordinate, is stored under a longer one.
    """
    folder = group.rstrip("/")
    longer = f"{folder}/_nc4_non_coord_{name}".encode()
    return longer if file.links.exists(longer) else f"{folder}/{name}".encode()
