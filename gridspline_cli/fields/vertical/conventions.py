"""How datasets say which formula places their levels: by CF, or in the ways of some models."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from gridspline_cli.fields.cf.attributes import formula_terms, text_attribute
from gridspline_cli.fields.cf.cell_quantities import HYBRID_PAIRS
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.units import measure_of, units_of
from gridspline_cli.fields.vertical.formulas import (
    DEFAULTS,
    HYBRID_PRESSURE,
    HYBRID_PRESSURE_AP,
    KINDS,
    WRF_MASS,
    WRF_STAGGERED,
)

WRF_DIMS = {"bottom_top": WRF_MASS, "bottom_top_stag": WRF_STAGGERED}
#: For each of ROMS's level dimensions: the stretching curve, and the old name of its coordinate.
ROMS_DIMS = {"s_rho": ("Cs_r", "sc_r"), "s_w": ("Cs_w", "sc_w")}
#: The logarithm of the surface pressure in Pa, which ECMWF stores in its place.
LOG_SURFACE_PRESSURE = "lnsp"
_SURFACE_PRESSURES = ("PS", "ps", "aps", "sp", LOG_SURFACE_PRESSURE)


class LevelDefinition(NamedTuple):
    """What a dataset says of one dimension of model levels. Its terms may be lacking."""

    dim: str
    #: A key of `KINDS`, or the dataset's words for a formula that is not among them.
    kind: str
    #: The name of each term's variable.
    terms: dict[str, str]
    #: The variables, other than terms, that describe the levels.
    holders: tuple[str, ...] = ()


def level_definitions(dataset: xr.Dataset) -> dict[str, LevelDefinition]:
    """The definition of each dimension of model levels. CF's outranks a model's own names."""
    found: dict[str, LevelDefinition] = {}
    for finder in (
        _by_formula_terms,
        _by_hybrid_names,
        _by_wrf_names,
        _by_roms_names,
        _by_name_only,
    ):
        for definition in finder(dataset):
            found.setdefault(definition.dim, definition)
    return found


def _by_formula_terms(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    for name, variable in dataset.variables.items():
        terms = formula_terms(variable)
        if variable.ndim == 1 and terms:
            kind = _kind_of(text_attribute(variable, "standard_name"), terms)
            yield _settled(
                dataset, LevelDefinition(str(variable.dims[0]), kind, terms, (str(name),))
            )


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
    return (
        fitting.pop()
        if len(fitting) == 1
        else f"a formula of {', '.join(terms)} with no standard_name"
    )


def _by_hybrid_names(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    for a, b in HYBRID_PAIRS:
        for name in (a, b):
            if name in dataset.variables and dataset.variables[name].ndim == 1:
                dim = str(dataset.variables[name].dims[0])
                terms = {"a": a, "b": b, "ps": "PS", "p0": "P0"}
                if dim not in ("nhym", "nhyi"):  # CDO's, on which no data lie
                    yield _settled(dataset, LevelDefinition(dim, HYBRID_PRESSURE, terms))


def _settled(dataset: xr.Dataset, definition: LevelDefinition) -> LevelDefinition:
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
        others = [name for name in (*_SURFACE_PRESSURES, *standard) if name in dataset.variables]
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
    for dim, kind in WRF_DIMS.items():
        if dim in dataset.dims:
            terms = [term for formula in KINDS[kind].formulas.values() for term in formula.terms]
            yield LevelDefinition(dim, kind, {term: term.partition("_")[0] for term in terms})


def _by_roms_names(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    for dim, (curve, old_name) in ROMS_DIMS.items():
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


def _by_name_only(dataset: xr.Dataset) -> Iterator[LevelDefinition]:
    """Levels that are called parametric, but whose terms the dataset does not name."""
    for name, variable in dataset.variables.items():
        if variable.ndim == 1:
            words = text_attribute(variable, "standard_name")
            if "hybrid_sigma_pressure" in (words, units_of(variable)):
                words = HYBRID_PRESSURE
            if re.fullmatch(r"(atmosphere|ocean)_\w+_coordinate(_g\d)?", words):
                yield LevelDefinition(str(variable.dims[0]), words, {}, (str(name),))
