"""Wide cells: where a spline on an uneven axis magnifies noise, and by how much.

A spline takes its derivatives at a node from the nodes around it. If those lie close together and
the cell is wide, their small differences are carried far: between two summers of daily values,
a quintic multiplies noise by thousands. A cell's *magnification* is the largest sum of the
magnitudes of its weights. It is 1 for a line, and under 2 inside an even axis.
"""

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, Scheme

#: A cell is wide if its magnification passes this. The levels of usual models stay under 5 with the
#: quintic (ERA5's 37: 3.6, HYCOM's 40: 4.2), and so does an even axis that lacks three steps.
MOST_MAGNIFICATION = 10.0
#: The fractions at which the weights are sampled. The sum is 1 at both nodes and has one broad
#: peak: in the middle, or nearer the side that has the close nodes. These find it within 1%.
SAMPLE_FRACTIONS = (0.3, 0.4, 0.5, 0.6, 0.7)


def magnifications(table: Floats) -> Floats:
    """The magnification of each cell of a table of the value (see `tables` for its layout)."""
    coefficients = table[:, :-2]
    powers = np.vander(np.subtract(SAMPLE_FRACTIONS, 0.5), coefficients.shape[1], increasing=True)
    return np.asarray(np.abs(powers @ coefficients).sum(axis=2).max(axis=1))


def stepped_down(scheme: Scheme) -> Scheme:
    """The scheme to try next in a cell that is wide under this one."""
    return CUBIC if scheme.q > CUBIC.q else LINEAR
