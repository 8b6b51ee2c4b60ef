"""Newton's method for the position at which the spline of the coordinates gives a point."""

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.mesh.ladder import Ladder
from gridspline_cli.engine.mesh.space import Probes, cross, dot

#: After a correction this small, in cells, the error is about its square.
CONVERGED = 1e-6
#: From the bilinear start two or three rounds suffice; far beyond the edge it takes more.
MOST_ROUNDS = 12


def newton_positions(ladder: Ladder, step: int, probes: Probes, start: Floats) -> Floats:
    """The positions `[2, point]` on one step of the ladder.

    The spline's offset from the point is brought to zero in the point's own frame, so on the
    sphere it need not have unit length. A position is NaN if it did not converge, or did so
    where the map is flipped, or on the far side of the sphere.
    """
    solved = np.full_like(start, np.nan)
    rows, positions = np.arange(start.shape[1]), start
    for _ in range(MOST_ROUNDS):
        if not rows.size:
            break
        place, along_j, along_i = ladder.evaluate_step(positions, step)
        offset, a, b = map(probes.in_frame, (place - probes.places, along_j, along_i))
        jacobian = cross(a, b)
        correction = np.array([cross(b, offset), cross(offset, a)]) / jacobian
        positions = positions + correction
        size = np.abs(correction).max(axis=0)
        sound = (size <= CONVERGED) & (jacobian * ladder.cells.handedness > 0)
        if ladder.cells.space.on_sphere:
            sound &= dot(place, probes.places) > 0
        solved[:, rows[sound]] = positions[:, sound]
        going = np.flatnonzero((size > CONVERGED) & np.isfinite(size))
        rows, positions, probes = rows[going], positions[:, going], probes.chosen(going)
    return solved
