"""A formula's terms: found in the dataset, put on the levels' dimension, and given their units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.units import conversion_factor, units_of
from gridspline_cli.fields.vertical.conventions import LOG_SURFACE_PRESSURE, LevelDefinition
from gridspline_cli.fields.vertical.formulas import DEFAULTS, TERM_UNITS

#: Terms that have one number for each level.
_COEFFICIENTS = ("a", "ap", "b", "b1", "b2", "c", "s", "sigma", "lev")
#: Which of WRF's staggered levels lie below each mass level, and which above.
_SIDES = {"below": slice(None, -1), "above": slice(1, None)}


class Term(NamedTuple):
    """One input of a formula, unread."""

    #: What to call it in the formula's text.
    name: str
    variable: xr.Variable
    #: What brings its values to the formula's units.
    factor: float = 1.0
    is_logarithm: bool = False


@dataclass(frozen=True)
class ConvertedFormula:
    """A function of blocks of terms as they are stored. It holds no data, and can be pickled."""

    function: Callable[..., Array]
    factors: tuple[float, ...]
    is_logarithm: tuple[bool, ...]

    @classmethod
    def of(cls, function: Callable[..., Array], terms: list[Term]) -> "ConvertedFormula":
        """`function`, which takes these terms in its own units."""
        return cls(function, tuple(t.factor for t in terms), tuple(t.is_logarithm for t in terms))

    def __call__(self, blocks: list[Array]) -> Array:
        converted = []
        # Land may have no depth, and an undeclared fill value may overflow: both give no level.
        with np.errstate(all="ignore"):
            for block, factor, is_log in zip(blocks, self.factors, self.is_logarithm, strict=True):
                values = np.exp(block) if is_log else block
                converted.append(values if factor == 1 else values * factor)
            return self.function(*converted)


def term_of(dataset: xr.Dataset, definition: LevelDefinition, key: str) -> Term:
    """The term `key` of the definition's formula, or an error that says what is lacking."""
    name = definition.terms.get(key)
    if name is None or name not in dataset.variables:
        # A reference pressure that is named and absent is common; a model's top cannot be guessed.
        if key == "p0" or (key in DEFAULTS and name is None):
            return Term(f"{DEFAULTS[key]:g}", xr.Variable((), np.float32(DEFAULTS[key])))
        remedy = (
            f"the variable {name}, which is lacking. Give the file that holds it as another FIELD"
            if name
            else f"the term {key}, which no formula_terms attribute names. Add it to that attribute"
        )
        raise DataError(f"{definition.dim} follows {definition.kind}, which needs {remedy}")
    variable = dataset.variables[name].to_base_variable()
    if side := _SIDES.get(key.partition("_")[2]):
        variable = _between_staggered(dataset, definition.dim, name, side)
    elif key in _COEFFICIENTS and variable.ndim == 1 and variable.dims != (definition.dim,):
        variable = _by_level_number(dataset, definition.dim, name)
    if name == LOG_SURFACE_PRESSURE:
        # It is stored on a dimension of its own, as if it were the first model level.
        lone = [dim for dim in variable.dims[-3:-2] if _is_lone_level(dataset, dim)]
        return Term(f"exp({name})", variable.isel(dict.fromkeys(lone, 0)), is_logarithm=True)
    is_hybrid_height = key == "a" and "orog" in definition.terms
    return in_units(name, variable, "m" if is_hybrid_height else TERM_UNITS.get(key))


def in_units(name: str, variable: xr.Variable, wanted: str | None) -> Term:
    """A term that is to be in the `wanted` units. One without units is taken to be in them."""
    units = units_of(variable)
    if wanted is None or units in ("", "1"):
        return Term(name, variable)
    factor = conversion_factor(units, wanted)
    if factor is None:
        raise DataError(
            f"{name} has the units {units!r}, which cannot be converted to {wanted} to place the "
            "levels. Correct its units attribute"
        )
    return Term(name, variable, factor)


def _is_lone_level(dataset: xr.Dataset, dim: Any) -> bool:
    attrs = dataset.variables[dim].attrs if dim in dataset.variables else {}
    return dataset.sizes[dim] == 1 and ("formula_terms" in attrs or str(dim).startswith("lev"))


def _between_staggered(dataset: xr.Dataset, dim: str, name: str, side: slice) -> xr.Variable:
    """A variable of WRF's staggered levels, at those on one side of each mass level."""
    variable, staggered = dataset.variables[name], f"{dim}_stag"
    if variable.sizes.get(staggered) != dataset.sizes[dim] + 1:
        raise DataError(
            f"{name} must have one more level than the {dataset.sizes[dim]} of {dim}, along "
            f"{staggered}, to give their heights. Select the levels of both together"
        )
    return _renamed(variable.isel({staggered: side}), staggered, dim)


def _by_level_number(dataset: xr.Dataset, dim: str, name: str) -> xr.Variable:
    """CDO keeps all levels' coefficients on their own dimension, and numbers levels from 1."""
    variable = dataset.variables[name].to_base_variable()
    numbers = coordinate_values(dataset.variables[dim]) if dim in dataset.variables else np.zeros(1)
    if not np.isin(numbers, np.arange(1, variable.size + 1)).all():
        raise DataError(
            f"{name} lies along {variable.dims[0]} and not {dim}, so {dim} must hold level numbers "
            f"from 1 to {variable.size}; it starts with {numbers[0]:g}"
        )
    return _renamed(variable[numbers.astype(np.int64) - 1], str(variable.dims[0]), dim)


def _renamed(variable: xr.Variable, old: str, new: str) -> xr.Variable:
    """The variable with another name for one dimension, still unread."""
    renamed = variable.copy(deep=False)
    renamed.dims = tuple(new if dim == old else dim for dim in variable.dims)
    return renamed
