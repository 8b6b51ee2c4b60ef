"""The options that `interpolate` and `resample` share, checked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from numbers import Number
from typing import Any

from gridspline_cli.choices import BARE, Missing, Outside, Precision, check_choice
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.scheme import Scheme, hermite_scheme, scheme_named, scheme_of

_LEAST_MEMORY = 1000


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `gridspline_cli.interpolate` for the meaning of each."""

    var: str | Sequence[str] | None = None
    spacing: Any = None
    origin: Any = None
    coord: Mapping[str, Any] | None = None
    periodic: Any = None
    fill: float | str | Sequence[float | str] | None = None
    crs: Any = None
    n: int | None = None
    q: int | None = None
    method: str | Mapping[str, str] | None = None
    hermite: bool = False
    outside: Outside = "missing"
    missing: Missing = "narrow"
    clip: Any = None
    derivative: str | Sequence[str | Sequence[str]] | None = None
    gradient: bool = False
    hessian: bool = False
    dtype: Precision | None = None
    threads: int | None = None
    memory: int | str = "1GB"

    def __post_init__(self) -> None:
        check_choice("outside", self.outside, Outside)
        check_choice("missing", self.missing, Missing)
        if self.dtype is not None:
            check_choice("dtype", self.dtype, Precision)
        # Everything that can be judged without the data is judged before any is read.
        _ = self.fills, self.schemes, self.bounds, self.memory_bytes, thread_count(self.threads)

    @cached_property
    def variables(self) -> list[str]:
        """The variables asked for."""
        return list(dict.fromkeys([self.var] if isinstance(self.var, str) else self.var or ()))

    @cached_property
    def fills(self) -> list[float]:
        """The missing values that `fill` names."""
        given = [self.fill] if isinstance(self.fill, str | Number) else self.fill
        try:
            return [float(value) for value in (() if given is None else given)]  # type: ignore[arg-type, union-attr]
        except (TypeError, ValueError):
            raise CallError(f"--fill is {self.fill!r}; it must be a number, such as -999") from None

    @cached_property
    def schemes(self) -> dict[str, Scheme]:
        """The scheme of each axis that has its own, and under `BARE` that of the others."""
        named = {axis: scheme_named(name) for axis, name in per_axis(self.method).items()}
        if self.hermite and (self.q is not None or BARE in named):
            raise CallError("a Hermite spline has only a degree: give --n, not --q or --method")
        if BARE in named and (self.n, self.q) != (None, None):
            raise CallError("--method and --n or --q both choose the scheme; give one of them")
        usual = hermite_scheme(self.n) if self.hermite else scheme_of(self.n, self.q)
        return {BARE: usual, **named}

    @cached_property
    def periods(self) -> dict[str, Any]:
        """By axis: its period, None for the default one, or False if it is not periodic."""
        given = self.periodic
        if isinstance(given, bool):
            given = "all" if given else "none"
        if not isinstance(given, Mapping):
            given = dict.fromkeys([given] if isinstance(given, str) else given or ())
        periods = {axis: None if period is True else period for axis, period in given.items()}
        if "all" in periods and "none" in periods:
            raise CallError("--periodic is both all and none; give one of them")
        if "all" in periods:
            periods[BARE] = periods.pop("all")
        elif periods.pop("none", False) is not False:
            periods[BARE] = False
        return periods

    @cached_property
    def bounds(self) -> Clip:
        """What `clip` asks for."""
        if self.clip is None:
            return None
        if isinstance(self.clip, str) and self.clip.strip().lower() == "cell":
            return "cell"
        try:
            sides = self.clip.split("/") if isinstance(self.clip, str) else self.clip
            low, high = (
                default if side is None or side == "" else float(side)
                for side, default in zip(sides, (-inf, inf), strict=True)
            )
        except (TypeError, ValueError):
            low, high = inf, -inf
        if not low <= high or low == inf or high == -inf or (low, high) == (-inf, inf):
            raise CallError(
                f"--clip is {self.clip!r}; use MIN/MAX with MIN <= MAX, such as 0/1 or 0/, or cell"
            )
        return low, high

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
