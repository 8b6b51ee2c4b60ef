"""An axis in the logarithm of its coordinate, for --log."""

from dataclasses import replace

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.axis import Axis, rounding_of
from gridspline_cli.errors import CallError
from gridspline_cli.fields.axes.coordinate import Coordinate


def log_coordinate(c: Coordinate) -> Coordinate:
    """The coordinate whose nodes are the logarithms of this one's."""
    nodes = c.nodes()
    if c.axis.period or c.labels is not None or nodes[0] <= 0:
        raise CallError(
            f"--log needs an axis of positive numbers with no period, but {c.name} runs from "
            f"{' to '.join(c.texts(c.ends))}"
        )
    logarithms = np.log(nodes)
    # A node's relative rounding is the absolute rounding of its logarithm.
    stored = nodes.astype(c.dtype) if c.dtype.kind == "f" else nodes
    rounding = rounding_of(stored) / nodes + rounding_of(logarithms)
    low, high = c.axis.domain
    axis = Axis.through(c.name, logarithms, rounding=rounding).bounded(
        c.axis.outside, np.log(low) if low > 0 else np.inf, np.log(high)
    )
    return replace(c, axis=axis, stored_nodes=logarithms)


def log_places(places: Floats) -> Floats:
    """The logarithms. A place that is not positive lies infinitely far below the nodes."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(places, 0))
