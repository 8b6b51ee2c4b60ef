"""Which formula places a dataset's levels, and which variables are its terms.

`level_definitions` finds the formula of each dimension, by CF's `formula_terms` or by the names of
CAM, ECHAM, WRF and ROMS. `term_of` then fetches one term, unread, on that dimension and with the
factor that brings it to the formula's units.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.attributes import bounds_of, formula_terms, linked, text_attribute
from gridspline_cli.fields.cf.models import (
    CDO_HYBRID_DIMS,
    HYBRID_PAIRS,
    LOG_SURFACE_PRESSURE,
    ROMS_LEVELS,
    SURFACE_PRESSURES,
    WRF_LEVELS,
)
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.units import conversion_factor, measure_of, units_of
from gridspline_cli.fields.vertical.formulas import (
    DEFAULTS,
    HYBRID_PRESSURE,
    HYBRID_PRESSURE_AP,
    KINDS,
    TERM_UNITS,
    WRF_MASS,
    WRF_STAGGERED,
)


class LevelDefinition(NamedTuple):
    """What a dataset says of one dimension of model levels. Its terms may be lacking."""

    dim: str
    #: A key of `KINDS`, or the dataset's words for a formula that is not among them.
    kind: str
    #: The name of each term's variable.
    terms: dict[str, str]
    #: The variables, other than terms, that describe the levels.
    coordinate_names: tuple[str, ...] = ()


def level_definitions(dataset: xr.Dataset) -> dict[str, LevelDefinition]:
    """The definition of each dimension of model levels. CF's outranks a model's own names."""
    found: dict[str, LevelDefinition] = {}
    for finder in (_by_formula_terms, _by_hybrid_names, _by_wrf_names, _by_roms_names, _by_name):
        for definition in finder(dataset):
            found.setdefault(definition.dim, definition)
    return found


def _by_formula_terms(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    for name, variable in dataset.variables.items():
        terms = formula_terms(variable)
        if variable.ndim == 1 and terms:
            kind = _kind_of(text_attribute(variable, "standard_name"), terms)
            definition = LevelDefinition(str(variable.dims[0]), kind, terms, (str(name),))
            yield _with_hybrid_form(dataset, definition)


def _kind_of(standard_name: str, terms: dict[str, str]) -> str:
    """The formula of that standard name or, if there is none, the only one that has these terms."""
    if standard_name in (HYBRID_PRESSURE, "hybrid_sigma_pressure"):  # the second is CDO's spelling
        return HYBRID_PRESSURE_AP if "ap" in terms else HYBRID_PRESSURE
    if standard_name:
        return standard_name
    fitting = {
        name
        for name, kind in KINDS.items()
        for formula in kind.formulas.values()
        if set(formula.terms) - set(DEFAULTS) == set(terms) - set(DEFAULTS)
    }
    if len(fitting) == 1:
        return fitting.pop()
    return f"a formula of {', '.join(terms)} with no standard_name"


def _by_hybrid_names(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    for a, b in HYBRID_PAIRS:
        for name in (a, b):
            if name in dataset.variables and dataset.variables[name].ndim == 1:
                dim = str(dataset.variables[name].dims[0])
                terms = {"a": a, "b": b, "ps": "PS", "p0": "P0"}
                if dim not in CDO_HYBRID_DIMS:
                    yield _with_hybrid_form(dataset, LevelDefinition(dim, HYBRID_PRESSURE, terms))


def _with_hybrid_form(dataset: xr.Dataset, definition: LevelDefinition) -> LevelDefinition:
    """A definition of hybrid pressure, in the form and with the surface pressure at hand."""
    if definition.kind not in (HYBRID_PRESSURE, HYBRID_PRESSURE_AP):
        return definition
    terms, kind = dict(definition.terms), definition.kind
    if "ps" in terms and terms["ps"] not in dataset.variables:
        standard = [
            name
            for name, variable in dataset.variables.items()
            if text_attribute(variable, "standard_name") == "surface_air_pressure"
        ]
        others = [name for name in (*SURFACE_PRESSURES, *standard) if name in dataset.variables]
        terms["ps"] = str(others[0]) if others else terms["ps"]
    if terms.get("a") in dataset.variables and _is_pressure(dataset.variables[terms["a"]]):
        terms["ap"], kind = terms.pop("a"), HYBRID_PRESSURE_AP
    return definition._replace(kind=kind, terms=terms)


def _is_pressure(a: xr.Variable) -> bool:
    """Whether hybrid coefficients are pressures, and not fractions of the reference pressure."""
    if measure_of(units_of(a)) == "pressure":
        return True
    return a.ndim == 1 and bool((coordinate_values(a) > 1).any())


def _by_wrf_names(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    for dim, kind in zip(WRF_LEVELS, (WRF_MASS, WRF_STAGGERED), strict=True):
        if dim in dataset.dims:
            terms = [term for formula in KINDS[kind].formulas.values() for term in formula.terms]
            yield LevelDefinition(dim, kind, {term: term.partition("_")[0] for term in terms})


def _by_roms_names(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    for dim, (curve, old_name) in ROMS_LEVELS.items():
        if dim in dataset.dims:
            s = old_name if old_name in dataset.variables else dim
            terms = {"s": s, "c": curve, "eta": "zeta", "depth": "h", "depth_c": "hc"}
            yield LevelDefinition(dim, _roms_kind(dataset, dim), terms)


def _roms_kind(dataset: xr.Dataset, dim: str) -> str:
    transform = dataset.attrs.get("Vtransform")
    if "Vtransform" in dataset.variables:
        transform = coordinate_values(dataset.variables["Vtransform"]).flat[0]
    if str(transform) in ("1", "2", "1.0", "2.0"):
        return f"ocean_s_coordinate_g{str(transform)[0]}"
    if dim in dataset.variables:
        standard_name = text_attribute(dataset.variables[dim], "standard_name")
        if standard_name in KINDS:
            return standard_name
    given = "no Vtransform" if transform is None else f"Vtransform = {transform}"
    return f"ROMS's s-coordinate with {given} (it must be 1 or 2)"


def _by_name(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    """Levels that are called parametric, but whose terms the dataset does not name."""
    for name, variable in dataset.variables.items():
        if variable.ndim == 1:
            words = text_attribute(variable, "standard_name")
            if "hybrid_sigma_pressure" in (words, units_of(variable)):
                words = HYBRID_PRESSURE
            if re.fullmatch(r"(atmosphere|ocean)_\w+_coordinate(_g\d)?", words):
                yield LevelDefinition(str(variable.dims[0]), words, {}, (str(name),))


# --- The variables that only define levels

#: Terms that are fields in their own right, even where a single column makes them 1-D or scalar.
_SURFACES = ("ps", "orog", "eta", "depth", "HGT")


def coefficients_of(dataset: xr.Dataset, definition: LevelDefinition) -> set[str]:
    """The variables that define one dimension's levels, with their bounds."""
    variables, dim = {str(name): v for name, v in dataset.variables.items()}, definition.dim
    named = {dim, *definition.coordinate_names}
    named.update(name for key, name in definition.terms.items() if key not in _SURFACES)
    if "ps" in definition.terms:
        # CDO keeps these on dimensions of their own, whether the formula names them or not.
        pairs = {name for pair in HYBRID_PAIRS for name in pair} & set(variables)
        named.update(n for n in pairs for own in CDO_HYBRID_DIMS if variables[n].dims == (own,))
    names = {name for name in named & set(variables) if variables[name].ndim < 2}
    if dim in WRF_LEVELS and "west_east" in dataset.dims:
        # WRF has a dozen such variables, and repeats them at each time.
        names.update(name for name, v in variables.items() if set(v.dims) - {"Time"} == {dim})
    for bounds in filter(None, [bounds_of(dataset, name) for name in names]):
        terms = set(linked(variables[bounds], ["formula_terms"])) & set(variables)
        names.update([bounds], (name for name in terms if dim in variables[name].dims))
    return names


# --- A formula's terms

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
