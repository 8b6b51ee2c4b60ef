"""Which variables only define a dimension of model levels."""

import xarray as xr

from gridspline_cli.fields.cf.attributes import bounds_of, linked
from gridspline_cli.fields.cf.cell_quantities import HYBRID_PAIRS
from gridspline_cli.fields.vertical.conventions import WRF_DIMS, LevelDefinition

#: Terms that are fields in their own right, even where a single column makes them 1-D or scalar.
_SURFACES = ("ps", "orog", "eta", "depth", "HGT")


def supporting_names(
    dataset: xr.Dataset, definitions: dict[str, LevelDefinition], dim: str
) -> set[str]:
    """The coefficients of all the dataset's levels, but for those that data off `dim` rely on."""
    if dim not in definitions:
        return set()
    by_dim = {other: _coefficients(dataset, definitions[other]) for other in definitions}
    names = set().union(*by_dim.values())
    in_use = {d for name, v in dataset.variables.items() if name not in names for d in v.dims}
    return names.difference(*(by_dim[other] for other in by_dim if other in in_use - {dim}))


def _coefficients(dataset: xr.Dataset, definition: LevelDefinition) -> set[str]:
    """The variables that define one dimension's levels, with their bounds."""
    variables, dim = {str(name): v for name, v in dataset.variables.items()}, definition.dim
    named = {dim, *definition.holders}
    named.update(name for key, name in definition.terms.items() if key not in _SURFACES)
    if "ps" in definition.terms:
        # CDO keeps these on dimensions of their own, whether the formula names them or not.
        pairs = {name for pair in HYBRID_PAIRS for name in pair} & set(variables)
        named.update(name for name in pairs if variables[name].dims in [("nhym",), ("nhyi",)])
    names = {name for name in named & set(variables) if variables[name].ndim < 2}
    if dim in WRF_DIMS and "west_east" in dataset.dims:
        # WRF has a dozen such variables, and repeats them at each time.
        names.update(name for name, v in variables.items() if set(v.dims) - {"Time"} == {dim})
    for bounds in filter(None, [bounds_of(dataset, name) for name in names]):
        terms = set(linked(variables[bounds], ["formula_terms"])) & set(variables)
        names.update([bounds], (name for name in terms if dim in variables[name].dims))
    return names
