"""A recipe's results on a rectilinear target grid.

The tensor sum separates: a *pass* takes one axis to its targets, and the next pass works on its
output. A result then costs about q products, where a point costs q for each combination of axes.
The results are cut into *slabs*, contiguous parts that are small enough for the arrays between the
passes to stay in the processor's cache. Threads share the slabs; `slab` computes one.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from threading import Lock
from typing import Any

from numpy.typing import DTypeLike

from gridspline_cli.engine.arrays import Array, Floats, Indices, aligned
from gridspline_cli.engine.passes import Passes
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe, Tally, value_counts
from gridspline_cli.engine.slab import Slab
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.transfer import TargetStencils, Transfer
from gridspline_cli.engine.weights import Basis

#: Numbers in a slab, be they its results or the nodes that it reads: 8 MB in float64. Larger slabs
#: leave the last-level cache, and smaller ones spend more of their time in Python.
_SLAB = 1 << 20
#: Runs of slabs for each thread. Two let a thread that is ahead take over some of another's work.
_RUNS_A_THREAD = 2


class GridSums:
    """A recipe's results on one target grid, from any number of blocks of the same window.

    `targets` maps each interpolated axis of a block to its new nodes, in the order of the recipe's
    bases. If blocks have only some entries along those axes, `held` lists them for each. A block's
    other axes (times or levels) may have any length, and are kept in place.

    The weights are computed once and kept. Several threads may call one object at once.
    """

    def __init__(
        self, recipe: Recipe, targets: dict[int, Floats], held: Sequence[Indices] | None = None
    ) -> None:
        self.recipe, self.targets, self.held = recipe, targets, held
        self._held = {} if held is None else dict(zip(targets, held, strict=True))
        self._stencils: dict[Any, TargetStencils] = {}
        self._transfers: dict[Any, Transfer] = {}
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return GridSums, (self.recipe, self.targets, self.held)

    def __call__(self, block: Array, dtype: DTypeLike, threads: int) -> tuple[Array, Tally]:
        """Results as `[nu, ..]`, and a tally that includes how many are "missing" or "negative"."""
        recipe, targets = self.recipe, self.targets
        shape = [len(targets[a]) if a in targets else size for a, size in enumerate(block.shape)]
        out = aligned((len(recipe.nus), *shape), dtype)
        if not out.size:
            return out, Counter()
        if block.shape == (recipe.bases[0].length,):  # a lone line has no weights to share
            results, tally = BlockAtPoints(recipe, block, (0,)).results((targets[0],), threads)
            out[...] = results[..., 0]
            return out, tally + value_counts(out[0])

        def fill(run: list[tuple[slice, ...]]) -> Tally:
            slabs = (Slab(recipe, block, targets, cut, self._transfer, passes) for cut in run)
            return sum((slab.fill(out[(slice(None), *slab.cut)]) for slab in slabs), Counter())

        passes = Passes(out, max(basis.width for basis in recipe.bases))
        cuts = list(self._slabs(block.shape, shape))
        # Neighbouring slabs stay on one thread; two threads would both clear the pages they share.
        runs = [cuts[run] for run in ranges(len(cuts), -(-len(cuts) // (_RUNS_A_THREAD * threads)))]
        return out, sum(in_threads(fill, runs, threads), Counter())

    def _slabs(self, source: Sequence[int], shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
        """Cut results of this shape along their leading axes, as far as needed to fit `_SLAB`."""
        costs, least = list(shape), [1] * len(shape)
        for axis, basis in zip(self.targets, self.recipe.bases, strict=True):
            costs[axis] = max(shape[axis], min(source[axis], shape[axis] * basis.width))
            least[axis] = basis.width  # thinner slabs would mostly read each other's nodes
        cuts = []
        for axis, size in enumerate(shape):
            fitting = _SLAB * size // prod(costs[axis:])
            if fitting or axis in self.targets:
                cuts.append(ranges(size, max(fitting, least[axis])))
                break
            cuts.append(ranges(size, 1))
        return product(*cuts, *([slice(0, size)] for size in shape[len(cuts) :]))

    def _transfer(self, axis: int, basis: Basis, order: int, within: bool, run: slice) -> Transfer:
        """The transfer to a run of one axis' targets; the other arguments are `Basis.stencil`'s."""
        x, held, key = self.targets[axis], self._held.get(axis), (axis, basis, order, within)
        if len(x) * basis.width > _SLAB and run != slice(0, len(x)):  # too many weights to keep
            stencils = TargetStencils(*basis.stencil(x[run], order, within), held)
            return Transfer(stencils, slice(None))
        with self._lock:
            if key not in self._stencils:
                self._stencils[key] = TargetStencils(*basis.stencil(x, order, within), held)
            if (key, run.start, run.stop) not in self._transfers:
                self._transfers[key, run.start, run.stop] = Transfer(self._stencils[key], run)
            return self._transfers[key, run.start, run.stop]


def on_grid(
    recipe: Recipe,
    block: Array,
    targets: dict[int, Floats],
    dtype: DTypeLike,
    threads: int,
    held: Sequence[Indices] | None = None,
) -> tuple[Array, Tally]:
    """`GridSums` for a single block. The tally says only what was narrowed, partial or clipped."""
    out, tally = GridSums(recipe, targets, held)(block, dtype, threads)
    del tally["missing"], tally["negative"]
    return out, tally
