"""Calls the routine that takes one axis of a grid to its targets (see `lines`)."""

from collections import Counter
from collections.abc import Sequence
from math import prod

import numpy as np

from gridspline_cli.engine.arrays import Array, aligned
from gridspline_cli.engine.kernels.line_results import COUNTS
from gridspline_cli.engine.kernels.lines import LINES, line_pass
from gridspline_cli.engine.kernels.routines import routine, run
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.transfer import Transfer
from gridspline_cli.engine.variants import PassVariant


class CompiledPass:
    """One variant of the pass, loaded or compiled."""

    def __init__(self, variant: PassVariant) -> None:
        self._address = routine(line_pass, *variant)

    def __call__(
        self,
        inputs: Sequence[tuple[Array, Transfer]],
        axis: int,
        out: Array,
        bounds: tuple[float, float] | None = None,
    ) -> Tally:
        """Fill `out` from the variant's inputs, which differ from it in shape only along `axis`.

        All arrays are C-contiguous. Only a last pass counts anything.
        """
        inner = prod(out.shape[axis + 1 :])
        counts = np.zeros(len(COUNTS), np.int64)
        arguments: list[Array | int] = [prod(out.shape[:axis]), out.shape[axis], inner]
        arguments += [out, np.zeros(max(inner, LINES)), np.array(bounds or (), np.float64), counts]
        for nodes, transfer in inputs:
            scratch = aligned((nodes.shape[axis], LINES)) if inner < LINES else 0
            arguments += [nodes.shape[axis], nodes, transfer.entries, transfer.weights, scratch]
        run(self._address, arguments)
        return Counter(dict(zip(COUNTS, counts.tolist(), strict=True)))
