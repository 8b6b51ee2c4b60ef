"""The methods that `GridSpline` and `HermiteSpline` share: values and derivatives on arrays."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gridspline_cli.choices import check_choice
from gridspline_cli.engine import arguments
from gridspline_cli.engine.arrays import Array, Floats, Nu
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Bases, Recipe
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError
from gridspline_cli.keywords import python_wording

ArrayMissing = Literal["narrow", "strict"]


def _option(name: str, values: Sequence[float | None]) -> str:
    """An option as it would be typed: one value for all axes, or one for each."""
    texts = ["None" if value is None else f"{value:.10g}" for value in values]
    return f"{name}={texts[0]}" if len(set(texts)) == 1 else f"{name}=({', '.join(texts)})"


class ArraySpline:
    """The evaluation that both kinds of spline share.

    `field` has the bases' entries along its first axes; any further axes are components.
    """

    #: Whether q is a choice, as it is for a grid spline, and so worth showing.
    _chooses_q = False

    def __init__(
        self, bases: Bases, field: Array, missing: ArrayMissing, threads: int | None
    ) -> None:
        check_choice("missing", missing, ArrayMissing)
        self._bases, self._field, self._missing = bases, field, missing
        self._threads = thread_count(threads)
        self._value = (0,) * len(bases)
        self._blocks: dict[tuple[Nu, ...], BlockAtPoints] = {}
        self._recipe((self._value,))  # refuses, now, a spline past the limits
        self._complex = field.dtype.kind == "c"
        single = field.dtype.kind in "fc" and field.real.itemsize <= 4
        self._real = np.dtype(np.float32 if single else np.float64)

    def __call__(self, points: ArrayLike, nu: int | Sequence[int] | None = None) -> Array:
        """Evaluate the spline, or one of its derivatives, at points.

        Parameters
        ----------
        points : array of shape (..., rank), or tuple of rank arrays
            The arrays of a tuple are broadcast. With one axis, a flat array will do.
        nu : sequence of int, optional
            The order of the derivative along each axis, at most n.

        Returns
        -------
        ndarray
            The points' shape, then the components'.
        """
        return self._at(points, (self._nu(nu),))[0, ...]

    def gradient(self, points: ArrayLike) -> Array:
        """Evaluate all first derivatives, fetching each stencil once.

        Returns
        -------
        ndarray
            The shape of ``self(points)``, then one entry for each axis.
        """
        axes = range(len(self._bases))
        nus = tuple(tuple(int(a == b) for b in axes) for a in axes)
        return np.moveaxis(self._at(points, nus), 0, -1)

    def on_grid(self, targets: Sequence[ArrayLike], nu: int | Sequence[int] | None = None) -> Array:
        """Evaluate the spline, or one of its derivatives, on a rectilinear grid.

        Parameters
        ----------
        targets : sequence of 1-D arrays
            The new nodes of each axis, in any order.
        nu : sequence of int, optional
            The order of the derivative along each axis, at most n.

        Returns
        -------
        ndarray
            The targets' lengths, then the components' shape.
        """
        nodes = arguments.targets_of(targets, len(self._bases))
        self._check(nodes)
        recipe = self._recipe((self._nu(nu),))
        out, _ = on_grid(recipe, self._reals(), dict(enumerate(nodes)), self._real, self._threads)
        return self._typed(out)[0]

    def __repr__(self) -> str:
        bases, components = self._bases, self._field.shape[len(self._bases) :]
        parts = [f"{' x '.join(str(basis.axis.size) for basis in bases)} nodes"]
        if components:
            parts.append(f"{' x '.join(map(str, components))} components")
        parts += [str(self._field.dtype), _option("n", [basis.scheme.n for basis in bases])]
        if self._chooses_q:
            parts.append(_option("q", [basis.scheme.q for basis in bases]))
        if any(basis.periodic for basis in bases):
            parts.append(_option("period", [basis.axis.period for basis in bases]))
        parts += [f"outside={bases[0].axis.outside!r}", f"missing={self._missing!r}"]
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    def __getstate__(self) -> dict[str, Any]:
        # The compiled kernels know the field by its address, which a copy does not share.
        return {**self.__dict__, "_blocks": {}}

    def _at(self, points: ArrayLike, nus: tuple[Nu, ...]) -> Array:
        coordinates, shape = arguments.points_of(points, len(self._bases))
        self._check(coordinates)
        if nus not in self._blocks:
            self._blocks[nus] = BlockAtPoints(self._recipe(nus), self._reals(), self._value)
        block = self._blocks[nus]
        out = np.empty((len(nus), len(coordinates[0]), block.first.slices), self._real)
        block.results(coordinates, self._threads, out=out)
        return self._typed(out.reshape(len(nus), *shape, *block.block.shape[len(self._bases) :]))

    def _check(self, coordinates: Sequence[Floats]) -> None:
        """Refuse a coordinate that is outside its axis, if that is the policy."""
        if self._bases[0].axis.outside == "error":
            with python_wording(["outside"]):
                for basis, x in zip(self._bases, coordinates, strict=True):
                    basis.axis.check(x)

    def _recipe(self, nus: tuple[Nu, ...]) -> Recipe:
        return Recipe(self._bases, nus, self._missing)

    def _nu(self, nu: Any) -> Nu:
        if nu is None:
            return self._value
        orders = (nu,) if np.ndim(nu) == 0 else tuple(nu)
        if len(orders) != len(self._bases) or not all(isinstance(k, Integral) for k in orders):
            raise CallError(f"nu is {nu!r}; it needs {len(self._bases)} whole numbers, one an axis")
        return tuple(map(int, orders))

    def _reals(self) -> Array:
        """The field, with a complex number as two components."""
        return self._field[..., None].view(self._field.real.dtype) if self._complex else self._field

    def _typed(self, out: Array) -> Array:
        """Results, with pairs of components as complex numbers again."""
        return out.view(np.result_type(self._real, np.complex64))[..., 0] if self._complex else out
