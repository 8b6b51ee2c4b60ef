"""The options that `interpolate` and `resample` share, checked before any data is read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from numbers import Real
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from gridspline_cli.choices import (
    BARE,
    CellMethod,
    Missing,
    Outside,
    Precision,
    VectorAxes,
    check_choice,
)
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.scheme import Scheme, chosen_scheme, scheme_named, scheme_of

T = TypeVar("T")
#: One value for all axes, or a mapping from axis names to values, with "*" for the others.
PerAxis: TypeAlias = T | Mapping[str, T] | None
Names: TypeAlias = str | Sequence[str] | None
Periodic: TypeAlias = bool | Names | Mapping[str, float | str | bool | None]
Fill: TypeAlias = float | str | Sequence[float | str] | None
Bounds: TypeAlias = tuple[float | None, float | None] | str | None
#: Several lists of names, each joined by commas or not: ``"x,y"``, or ``["x", ("x", "y")]``.
NameLists: TypeAlias = str | Sequence[str | Sequence[str]] | None

#: A smaller number of bytes was surely meant as megabytes.
_LEAST_MEMORY = 1000


class Method(NamedTuple):
    """What one of the names of --method stands for."""

    scheme: Scheme
    #: If results are means or totals over cells and not samples, which.
    cells: CellMethod | None = None
    #: Whether the scheme is our choice, and so may step down where it would magnify noise.
    is_default: bool = False


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options as they were given, and as properties in the form in which they are used.

    `gridspline_cli.interpolate` has the meaning of each. Axes are still the user's words.
    """

    var: Names = None
    spacing: PerAxis[float | str] = None
    origin: PerAxis[float | str] = None
    coord: Mapping[str, ArrayLike] | None = None
    periodic: Periodic = None
    fill: Fill = None
    crs: Any = None
    points_crs: Any = None
    n: int | None = None
    q: int | None = None
    method: PerAxis[str] = None
    hermite: bool = False
    log: Names = None
    outside: PerAxis[Outside] = "missing"
    missing: Missing = "narrow"
    reach: str | None = None
    clip: Bounds | Mapping[str, Bounds] = None
    cover: bool = False
    min_cover: float | None = None
    vector: NameLists = None
    vector_axes: VectorAxes = "east"
    derivative: NameLists = None
    gradient: bool = False
    hessian: bool = False
    dtype: Precision | None = None
    threads: int | None = None
    memory: int | str = "1GB"

    def __post_init__(self) -> None:
        for policy in self.policies.values():
            check_choice("--outside", policy, Outside)
        check_choice("--missing", self.missing, Missing)
        if self.reach is not None and not self.fills_holes:
            raise CallError("--reach limits --missing nearest; give that too")
        check_choice("--vector-axes", self.vector_axes, VectorAxes)
        if self.vector_axes == "target" and not self.vectors:
            raise CallError("--vector-axes target turns the pairs of --vector U,V; give one")
        if self.dtype is not None:
            check_choice("--dtype", self.dtype, Precision)
        # Each of these refuses a wrong value when it is first used.
        _ = self.fills, self.methods, self.vectors, self.clips, self.memory_bytes
        _ = self.thread_count, self.least_cover

    @cached_property
    def variables(self) -> list[str]:
        """The variables that were asked for, with the components of `vector` if any were."""
        asked = _listed(self.var)
        components = [name for pair in self.vectors for name in pair]
        return list(dict.fromkeys([*asked, *components])) if asked else []

    @cached_property
    def fills(self) -> list[float]:
        """The missing values that `fill` names."""
        try:
            return [float(value) for value in np.ravel(() if self.fill is None else self.fill)]
        except (TypeError, ValueError):
            raise CallError(f"--fill is {self.fill!r}; it must be a number, such as -999") from None

    @cached_property
    def methods(self) -> dict[str, Method]:
        """The method of each axis or variable that has its own, and under `BARE` of the others."""
        given = per_axis(self.method)
        if self.hermite and (self.q is not None or BARE in given):
            raise CallError("a Hermite spline has only a degree: give --n, not --q or --method")
        names = {word: str(name).strip().lower() for word, name in given.items()}
        over_cells = {w: cast(CellMethod, n) for w, n in names.items() if n in get_args(CellMethod)}
        if self.hermite and over_cells:
            raise CallError("a Hermite spline gives no means or totals; leave out --hermite")
        # --n and --q choose the spline under the cells' means, if there is one.
        is_for_cells = bool(set(over_cells.values()) - {"average"})
        is_default = (self.n, self.q) == (None, None) and not self.hermite
        methods = {}
        for word in dict.fromkeys([*given, BARE]):
            if word in over_cells and (is_for_cells or is_default or word != BARE):
                methods[word] = Method(scheme_of(self.n, self.q), over_cells[word], is_default)
            elif word == BARE and not (is_for_cells and BARE in given):
                scheme = chosen_scheme(given.get(BARE), self.n, self.q, self.hermite)
                methods[word] = Method(scheme, None, is_default and BARE not in given)
            else:
                methods[word] = Method(scheme_named(given[word]))
        return methods

    @cached_property
    def least_cover(self) -> float:
        """The valid share below which a new cell is missing."""
        if (self.cover or self.min_cover) and not self.has_cells:
            raise CallError(
                f"{'--cover' if self.cover else '--min-cover'} is for the cells of --method "
                "conservative, average or sum"
            )
        if self.min_cover and self.fills_holes:
            raise CallError(
                "--missing nearest would fill the cells of --min-cover; give one of them"
            )
        if self.min_cover is None:
            return float(self.missing == "strict")
        if not (isinstance(self.min_cover, Real) and 0 <= float(self.min_cover) <= 1):
            raise CallError(f"--min-cover is {self.min_cover!r}; it must be a share from 0 to 1")
        return float(self.min_cover)

    @property
    def has_cells(self) -> bool:
        """Whether any method is one of means or totals."""
        return any(method.cells for method in self.methods.values())

    @property
    def fills_holes(self) -> bool:
        """Whether missing results are filled from the nearest valid nodes."""
        return self.missing == "nearest"

    @property
    def missing_in_sums(self) -> Missing:
        """What a sum does beside a missing node. Filling comes after the sums."""
        return "partial" if self.fills_holes else self.missing

    @cached_property
    def policies(self) -> dict[str, Outside]:
        """The `outside` policy of each axis that has its own, and under `BARE` of the others."""
        return {BARE: "missing", **per_axis(self.outside)}

    @cached_property
    def logarithmic(self) -> list[str]:
        """The axes that `log` names."""
        return _listed(self.log)

    @cached_property
    def periods(self) -> dict[str, Any]:
        """By axis: its period as it was given, None for the default, or False for none."""
        given: Any = self.periodic
        if isinstance(given, bool):
            given = "all" if given else "none"
        if not isinstance(given, Mapping):
            given = dict.fromkeys(_listed(given))
        periods = {axis: None if period is True else period for axis, period in given.items()}
        if "all" in periods and "none" in periods:
            raise CallError("--periodic is both all and none; give one of them")
        if "all" in periods:
            periods[BARE] = periods.pop("all")
        elif periods.pop("none", False) is not False:
            periods[BARE] = False
        return periods

    @cached_property
    def derivatives(self) -> list[list[str]]:
        """For each derivative that names its axes, an axis for each differentiation."""
        lists = _name_lists(self.derivative)
        if not all(lists):
            raise CallError("--derivative needs an axis, such as x, or axes, such as x,y")
        return lists

    @cached_property
    def vectors(self) -> list[tuple[str, str]]:
        """The pairs of components that `vector` names."""
        lists = _name_lists(self.vector)
        if len(lists) == 2 and all(len(names) == 1 for names in lists):  # ("U", "V") is one pair
            lists = [lists[0] + lists[1]]
        every = [name for names in lists for name in names]
        if any(len(names) != 2 for names in lists) or len(set(every)) < len(every):
            raise CallError(
                f"--vector is {' '.join(map(','.join, lists))}; it takes two different variables, "
                "the x component and then the y component, as in --vector U,V"
            )
        return [(x, y) for x, y in lists]

    @cached_property
    def clips(self) -> dict[str, Clip]:
        """What `clip` asks for each variable that it names, and under `BARE` for the others."""
        return {BARE: None} | {word: _clip(value) for word, value in per_axis(self.clip).items()}

    @cached_property
    def thread_count(self) -> int:
        """`threads` or, by default, all usable cores."""
        return thread_count(self.threads)

    @cached_property
    def memory_bytes(self) -> int:
        """`memory` in bytes."""
        match = re.fullmatch(
            r"([0-9]{1,18}(?:\.[0-9]*)?) *(?:([kmgt])(i?))?b?", str(self.memory).lower()
        )
        size = 0.0
        if match:
            size = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
        if size < _LEAST_MEMORY:
            raise CallError(f"--memory is {self.memory!r}; give a size such as 256MB or 2GB")
        return int(size)


def per_axis(value: Any) -> dict[str, Any]:
    """A per-axis option as a mapping, in which a lone value has the key `BARE`."""
    if value is None:
        return {}
    return dict(value) if isinstance(value, Mapping) else {BARE: value}


def _clip(given: Bounds) -> Clip:
    if given is None:
        return None
    if isinstance(given, str) and given.strip().lower() == "cell":
        return "cell"
    try:
        sides = given.split("/") if isinstance(given, str) else given
        low, high = (
            default if side is None or side == "" else float(side)
            for side, default in zip(sides, (-inf, inf), strict=True)
        )
    except (TypeError, ValueError):
        low, high = inf, -inf
    if not low <= high or low == inf or high == -inf or (low, high) == (-inf, inf):
        raise CallError(
            f"--clip is {given!r}; use MIN/MAX with MIN <= MAX, such as 0/1 or 0/, or cell"
        )
    return low, high


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _name_lists(given: NameLists) -> list[list[str]]:
    items = [given] if isinstance(given, str) else given or ()
    lists = [item.split(",") if isinstance(item, str) else item for item in items]
    return [[name.strip() for name in names] for names in lists]
