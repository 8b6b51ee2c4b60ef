"""The stage of a variable that is not interpolated along any of its own axes."""

from collections import Counter
from functools import partial

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.execution.tiling import Budget, between, block_edges, is_compressed
from gridspline_cli.fields.stages.stage import Box, Cuts, Stage, Values, Work, only
from gridspline_cli.fields.variables.derivatives import VALUE
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.fields.variables.tallies import node_tally


class StoredNodes(Stage):
    """A source's decoded nodes, for a later stage to work on."""

    def __init__(self, source: Source, budget: Budget) -> None:
        self.source, self.budget, self.sizes = source, budget, source.carried_sizes
        # The blocks are the results, so they may take the share of both. That is only worth it if
        # smaller boxes would inflate a chunk several times.
        is_costly = is_compressed(source.variable) or source.is_lazy
        self.room = budget.block + budget.results if is_costly else 2 * budget.preferred

    def cuts(self) -> Cuts:
        variable, shape = self.source.variable, self.source.block_shape(self.budget)
        return {
            dim: between(block_edges(variable, axis, shape[axis]))
            for axis, dim in enumerate(self.sizes)
        }

    def work(self, box: Box) -> Work:
        block = self.source.block([box[dim] for dim in self.sizes])
        return Work([(block, partial(_as_values, self.source.is_data))], only)


def _as_values(is_data: bool, nodes: Array) -> Values:
    return Values({VALUE: nodes}, node_tally(nodes) if is_data else Counter())
