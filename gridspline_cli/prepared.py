"""`Interpolator` and `Regridder`: `interpolate` and `resample`, prepared once for many calls."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from contextvars import Context, copy_context
from copy import copy, deepcopy
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli import api
from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.handover import AT_ONCE
from gridspline_cli.errors import CallError, DataError, GridsplineError, counted, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import is_plain_number
from gridspline_cli.fields.axes.typed_values import numbers_on
from gridspline_cli.notes import KEYWORDS, QUIET, WARNED, python_wording
from gridspline_cli.options import Options
from gridspline_cli.planning.prepared_points import PreparedPoints
from gridspline_cli.planning.same_grid import GridLayout, Preparations

_A_DATE = "2000-01-01"
#: Of these, `np.asarray` loses nothing: no mask, units or dimensions.
_PLAIN = frozenset([float, int, np.float64, np.float32, np.datetime64, np.ndarray])


def _arguments(owner: str, function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """All the options of a function: those that were given, and the defaults of the rest."""
    parameters = signature(function).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    if unknown := [name for name in options if name not in defaults]:
        raise TypeError(
            f"{owner} has no option {unknown[0]!r}; it takes those of {function.__name__}"
        )
    # Copied, so that what the caller does to them later changes nothing. A template may be large.
    return defaults | {k: copy(v) if k == "like" else deepcopy(v) for k, v in options.items()}


def _in_context(warned: set[str], function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on the compiled kernels, with no warning that was given before."""

    def call() -> Any:
        AT_ONCE.set(True)
        WARNED.set(warned)
        with python_wording(api.KEYWORDS):
            return function(*arguments)

    return copy_context().run(call)


def _shown(options: Mapping[str, Any]) -> str:
    """The options that were given, for a `repr`; long ones, such as arrays, as dots."""
    texts = {name: repr(value) for name, value in options.items()}
    return "".join(
        f", {name}={text if len(text) < 70 and chr(10) not in text else '...'}"
        for name, text in texts.items()
    )


class _Ready(NamedTuple):
    """What sums a field, and the key of each argument that it uses."""

    points: PreparedPoints
    keys: dict[int, str]
    #: Whether an ambiguous time is taken to be given as dates; None before the first call.
    has_dates: bool | None


class Interpolator:
    """A field as a function of its coordinates, for the inner loop of a solver.

    `interpolate` works out what a field means on every call. An `Interpolator` does that once, so
    that a call on one point takes 0.05 to 0.3 ms, or about 2 ms on model levels, however large the
    grid. It gives `interpolate`'s values, but as plain arrays, and says nothing of points that are
    outside or missing: they get NaN.

    A field that fits in a third of `memory` is read when the object is made. Of a larger one, the
    blocks used last are kept. Do not change the field's values afterwards; make another object.

    It may be called from several threads. A pickle holds the field, and is prepared again when it
    is loaded.

    Parameters
    ----------
    field : Dataset or DataArray
    coordinates : sequence of str
        What each argument of a call is, in the words that name `interpolate`'s points: an axis,
        the true ``lat`` and ``lon`` of any grid, or a level such as ``depth`` or ``pressure``.
    **options
        Those of `interpolate`, such as `var`, `method`, `vector`, `outside` and `missing`.

    Attributes
    ----------
    names : tuple of str
        The results of a call, in order: each variable, and after it any derivatives. The variables
        follow `var` or else the field, but for a `vector`'s x coming before its y.

    Examples
    --------
    >>> x = np.arange(8.0)
    >>> square = Interpolator(xr.DataArray(x**2, {"x": x}, name="f"), ["x"], gradient=True)
    >>> square.names
    ('f', 'df_dx')
    >>> value, slope = square([0.5, 2.5])
    >>> value.round(12), slope.round(12)
    (array([0.25, 6.25]), array([1., 5.]))
    """

    def __init__(
        self, field: xr.Dataset | xr.DataArray, coordinates: Sequence[str], **options: Any
    ) -> None:
        self._arguments = _arguments("Interpolator", api.interpolate, options)
        self._field, self._options = field, {name: self._arguments[name] for name in options}
        if isinstance(coordinates, set | frozenset):
            raise CallError("a set gives the coordinates no order; give a tuple")
        self._words = [coordinates] if isinstance(coordinates, str) else list(map(str, coordinates))
        self._warned: set[str] = set()
        # Made once, so that a call need only enter a copy of it.
        self._context = Context()
        settings = {AT_ONCE: True, QUIET: True, KEYWORDS: api.KEYWORDS, WARNED: self._warned}
        for variable, value in settings.items():
            self._context.run(variable.set, value)  # type: ignore[attr-defined]
        if len(set(self._words)) < len(self._words):
            raise CallError(f"the coordinates are {listing(self._words)}; name each only once")
        self._grid = _in_context(self._warned, api.grid_of, field, self._arguments)
        #: The argument, if any, whose axis is read one way for numbers and another for dates.
        self._time = self._context.run(_ambiguous_time, self._grid, self._words)
        self._ready = _in_context(self._warned, self._prepared, None)
        self.names: tuple[str, ...] = tuple(self._ready.points.outputs)

    def __call__(self, *coordinates: Any) -> Any:
        """Evaluate the field at points.

        Parameters
        ----------
        *coordinates : number, date or array
            One for each of the coordinates that were named, broadcast together. An axis of dates
            takes dates or durations; open the field with ``decode_times=False`` to give numbers.

        Returns
        -------
        ndarray, or a tuple with one for each of `names` if there are several
            Each has the shape of the points, and then the field's other axes in their order.
        """
        try:
            results = self._context.copy().run(self._results, coordinates)
        except GridsplineError:
            with python_wording(api.KEYWORDS):
                raise
        return results[0] if len(results) == 1 else tuple(results)

    def __repr__(self) -> str:
        arguments, results = ", ".join(self._words), listing(self.names)
        return f"<Interpolator: ({arguments}) -> {results}{_shown(self._options)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Interpolator, **self._options), (self._field, self._words)

    def _prepared(self, has_dates: bool | None) -> _Ready:
        samples: dict[str, Any] = dict.fromkeys(self._words)
        if self._time is not None and has_dates is not None:
            samples[self._words[self._time]] = _A_DATE if has_dates else 0
        query, words = api.query_of(self._grid, samples, self._arguments["to"])
        keys = {self._words.index(word): key for key, word in words.items()}
        return _Ready(PreparedPoints(query), keys, has_dates)

    def _results(self, given: tuple[Any, ...]) -> list[Array]:
        if len(given) != len(self._words):
            raise CallError(
                f"the call has {counted(len(given), 'coordinate')}, but needs one for each of "
                f"{listing(self._words)}"
            )
        points, keys, has_dates = self._ready
        if self._time is not None:
            are_dates = not is_plain_number(given[self._time])
            if are_dates is not has_dates:
                points, keys, _ = self._ready = self._prepared(are_dates)
        arrays, shape = _broadcast(self._words, given)
        numbers = {
            key: numbers_on(points.coordinates[key], arrays[k], getattr(given[k], "attrs", None))
            for k, key in keys.items()
        }
        return points(numbers, shape)


def _ambiguous_time(grid: Grid, words: list[str]) -> int | None:
    """Which word names an axis such as WRF's time, which has both indices and dates."""
    for k, word in enumerate(words):
        with suppress(DataError):  # if its dates cannot be read, it has only numbers
            if grid.queried_by({word: _A_DATE}) is not grid:
                return k
    return None


def _broadcast(words: list[str], given: tuple[Any, ...]) -> tuple[list[Array], tuple[int, ...]]:
    """The coordinates as flat arrays of one length, and the shape of the points."""
    if _PLAIN.issuperset(map(type, given)):
        arrays = [np.asarray(x) for x in given]
        if len({x.shape for x in arrays}) == 1:
            return [x.ravel() for x in arrays], arrays[0].shape
    flat, template = api.flat_points(dict(zip(words, given, strict=True)))
    shape = np.broadcast_shapes(*map(np.shape, given)) if template is None else template.shape
    return list(flat.values()), shape


class Regridder:
    """The way from one grid to another, for any number of fields that lie on the first.

    Most of the time of `resample` on a curvilinear or projected grid goes on locating the new
    nodes, or on cutting the old cells by the new ones. A `Regridder` does that once. It keeps
    nothing of the values or the mask, so each call gives what `resample` would.

    It may be called from several threads. A pickle holds the two grids and not what was prepared,
    which the first call after loading finds again.

    Parameters
    ----------
    field : Dataset or DataArray
        Any field on the old grid. Its values are not used.
    **options
        Those of `resample`, such as `like`, `method` and `missing`. A later field may lack the
        variables that `method`, `clip` and `vector` name.

    Examples
    --------
    >>> x = np.arange(4.0)
    >>> refine = Regridder(xr.DataArray(0 * x, {"x": x}), factor=2)
    >>> refine
    <Regridder: (x: 4) -> (x: 7), factor=2>
    >>> refine(xr.DataArray(x**2, {"x": x})).values.round(12)
    array([0.  , 0.25, 1.  , 2.25, 4.  , 6.25, 9.  ])
    """

    def __init__(self, field: xr.Dataset | xr.DataArray, **options: Any) -> None:
        self._arguments = _arguments("Regridder", api.resample, options)
        self._warned: set[str] = set()
        self._text = _in_context(self._warned, self._prepare, field) + _shown(options)

    def __call__(self, field: api.Field) -> api.Field:
        """Resample a field on the old grid, whatever its variables, times and mask.

        The result has the type of the field, and is lazy if that holds Dask arrays. A warning is
        given only by the first call that calls for it.

        Raises
        ------
        ValueError
            If the field lies on another grid. The message says what differs.
        """
        return _in_context(self._warned, self._resampled, field)  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"<Regridder: {self._text}>"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds one slice of the template, and so needs neither its data nor its file."""
        like = self._arguments["like"]
        if isinstance(like, xr.Dataset | xr.DataArray):
            names = Grid(api.as_dataset(like), Options()).names
            if self._layout.horizontal and names.horizontal:
                like = like.isel({d: slice(1) for d in names.dims if d not in names.horizontal})
            like = like.compute()
        return self.__dict__ | {"_arguments": self._arguments | {"like": like}}

    def _prepare(self, field: Any) -> str:
        """Find all that depends only on the grids. Gives their sizes, in words."""
        grid = api.grid_of(field, self._arguments)
        variables = list(map(str, grid.dataset.variables))
        self._preparations = Preparations(grid.options.memory_bytes, variables)
        grid.preparation = self._preparations.add(layout := GridLayout(grid))
        job = api.resampling_of(grid, self._arguments)
        job.prepare()
        names, old = job.grid.names, job.dataset.sizes
        changed = [dim for dim in names.dims if dim in job.query.replaced_dims]
        #: The grid that each field must have: the axes that are resampled, but for time.
        self._axes = [dim for dim in changed if not names.is_dated(dim)]
        self._layout = layout.including(grid, self._axes)
        if self._layout is not layout:
            self._layout.detach()
        new = {dim: len(t.nodes) for dim, t in job.targets.axes.items()} | job.targets.new_sizes
        sides = ({dim: old[dim] for dim in changed}, new)
        return " -> ".join(f"({listing(f'{d}: {n}' for d, n in s.items())})" for s in sides)

    def _resampled(self, field: Any) -> Any:
        grid = api.grid_of(field, self._without_absent_vectors(api.as_dataset(field)))
        layout = GridLayout(grid)
        preparation, whole = self._preparations.find(layout), layout.including(grid, self._axes)
        is_known = preparation and whole is layout  # an identical grid was accepted before
        if not is_known and (difference := self._layout.difference(whole)):
            raise DataError(f"the field is not on the Regridder's grid: {difference}")
        grid.preparation = preparation or self._preparations.add(layout)
        return api.resampled(api.resampling_of(grid, self._arguments), field)

    def _without_absent_vectors(self, dataset: xr.Dataset) -> dict[str, Any]:
        """The options, less the pairs of `vector` of which a field has neither component."""
        present = {str(name).casefold() for name in dataset.variables}
        pairs = Options(vector=self._arguments["vector"]).vectors
        pairs = [pair for pair in pairs if not present.isdisjoint(map(str.casefold, pair))]
        return self._arguments | {"vector": pairs} | ({} if pairs else {"vector_axes": "east"})
