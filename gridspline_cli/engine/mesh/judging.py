"""From stored coordinates to judged cells, or to the reason why they make no grid."""

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.mesh.cells import Cells, all_corners, bands
from gridspline_cli.engine.mesh.fills import filled_nodes
from gridspline_cli.engine.mesh.space import Space, possible
from gridspline_cli.engine.mesh.topology import directions_of
from gridspline_cli.errors import DataError

#: If more than this share of the cells is flipped, the grid has no handedness of its own.
_MOST_FLIPPED = 0.25


def judged_cells(first: Array, second: Array, on_sphere: bool, names: str) -> Cells:
    """The cells of stored coordinates `[j, i]`; `names` says what messages call those."""
    remedy = "give the points by the grid's own axes, or take the coordinates from another file"
    if min(first.shape) < 2:
        raise DataError(
            f"{names} have the shape {first.shape}, and a cell needs 2 x 2 nodes; {remedy}"
        )
    placed = possible(first, second, on_sphere)
    if not placed.any():
        raise DataError(f"{names} are missing or impossible at every node; {remedy}")
    space = Space.of(first, second, placed, on_sphere)
    places = np.empty((3, *first.shape))
    for band in bands(*first.shape):
        places[:, band] = space.places(first[band], second[band])
    places[:, ~placed] = np.nan
    placed &= ~filled_nodes(first, second, places, on_sphere)
    places[:, ~placed] = np.nan
    cells = None
    if all_corners(placed).any():
        cells = Cells(places, directions_of(places, space), space)
    if cells is None or not cells.usable.any():
        raise DataError(
            f"{names} enclose no cell: their nodes are equal, in one line, or missing; {remedy}"
        )
    count = cells.flipped_count + int(cells.usable.sum())
    if cells.flipped_count > _MOST_FLIPPED * count:
        raise DataError(
            f"{names} fold over themselves: {cells.flipped_count:,} of {count:,} cells are "
            f"flipped, so a point has no one place; {remedy}"
        )
    return cells
