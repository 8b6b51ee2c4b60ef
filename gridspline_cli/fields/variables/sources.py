"""Making the source of a variable: its axes, schemes and codec, and what is read beside it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.hermite import orders_needed
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf.attributes import formula_terms
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.units import in_degrees
from gridspline_cli.fields.cf.variable_roles import land_mask_of
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.queries.query import Query
from gridspline_cli.fields.variables.checks import check_repeats
from gridspline_cli.fields.variables.codecs import Codec, FormulaCodec, SphereCodec
from gridspline_cli.fields.variables.derivatives import derivative_name
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.fields.vertical.levels import VerticalCoordinate
from gridspline_cli.polynomials.scheme import NEAREST


def data_source(query: Query, name: str) -> Source:
    """The source of a data variable, under all the options."""
    variable, options = query.grid.dataset.variables[name], query.options
    source = _source(query, name, variable)
    inputs, entries = source.inputs, None
    if options.hermite:
        orders = {axis: basis.scheme.m + 1 for axis, basis in source.bases.items()}
        bases = {
            axis: query.basis(source.coordinates[axis], source.bases[axis].scheme, count)
            for axis, count in orders.items()
        }
        source, entries = replace(source, bases=bases), orders if max(orders.values()) > 1 else None
        inputs = _hermite_inputs(query, name, source, list(orders.values()))
    packings = tuple(map(Packing.of, inputs))
    dtype = np.dtype(options.dtype or packings[0].dtype)
    if any(packing.dtype.kind == "c" for packing in packings):
        if options.bounds is not None:
            raise CallError(f"{name} is complex, so it cannot be clipped; leave out --clip")
        dtype = np.promote_types(dtype, np.complex64)
    codec = Codec(packings, dtype, entries)
    source = replace(source, inputs=inputs, codec=codec, missing=options.missing, is_data=True)
    return source if entries or dtype.kind == "c" else _with_land_mask(query, name, source)


def supporting_source(query: Query, name: str, variable: xr.Variable) -> Source:
    """The source of a coordinate or of a formula's term. A longitude is summed as an angle."""
    source = _source(query, name, variable)
    if coordinate_kind(name, variable) == "lon" and in_degrees(variable):
        return replace(source, codec=SphereCodec(source.codec.packings, source.codec.dtype))
    # ROMS' sea surface is a term, and has land as data do. Coordinates hold on land too.
    is_term = any(name in formula_terms(v).values() for v in query.grid.dataset.variables.values())
    return _with_land_mask(query, name, source) if is_term else source


def nearest_source(query: Query, name: str, variable: xr.Variable) -> Source:
    """The source of flags or categories, which take the nearest node."""
    source = _source(query, name, variable)
    bases = {axis: query.basis(c, NEAREST) for axis, c in source.coordinates.items()}
    return replace(source, bases=bases)


def levels_source(
    query: Query, levels: VerticalCoordinate, name: str, dtype: np.dtype[Any]
) -> Source:
    """The source of a vertical coordinate that the variable `name` lies on, formed in `dtype`."""
    largest = max(levels.terms, key=lambda term: term.size)
    variable = largest
    if largest.dims != levels.dims:  # no term has the whole shape, so a blank stands for it
        shape = [query.grid.dataset.sizes[dim] for dim in levels.dims]
        blank = np.broadcast_to(np.zeros(()), shape)
        variable = xr.Variable(levels.dims, blank, largest.attrs, largest.encoding)
    packings = tuple(map(Packing.of, levels.terms))
    codec = FormulaCodec(packings, dtype, formula=levels.formula, origin=levels.origin)
    source = _source(query, levels.name, variable)
    source = replace(source, inputs=levels.terms, codec=codec, missing=query.options.missing)
    # Masked alike, a variable and its coordinate step down together beside the coast.
    return _with_land_mask(query, name, source)


def _source(query: Query, name: str, variable: xr.Variable) -> Source:
    """A variable's source, with the query's axes and schemes and an ordinary codec."""
    if len(set(variable.dims)) < variable.ndim:
        raise DataError(f"{name} has one axis twice; leave it out with --var")
    coordinates = {dim: query.summed(dim) for dim in query.dims if dim in variable.dims}
    for dim in coordinates:
        check_repeats(name, variable, query.coordinates[dim])
    if locator := locator_of(query, variable):
        coordinates |= {dim: query.summed(dim, locator) for dim in locator.dims}
    source = Source.for_reading(variable, coordinates)
    bases = {
        axis: query.basis(c, query.scheme(source.dims[axis]))
        for axis, c in source.coordinates.items()
    }
    return replace(source, bases=bases, locator=locator)


def locator_of(query: Query, variable: xr.Variable) -> Locator | None:
    """What places true coordinates on a variable's grid, if the query has any."""
    if not query.true:
        return None
    return query.lookup.geolocation.locator(list(map(str, variable.dims)), variable)


def _with_land_mask(query: Query, name: str, source: Source) -> Source:
    """The source, with holes where the land mask of the variable `name` has land."""
    dataset = query.grid.dataset
    mask = dataset.variables.get(land_mask_of(dataset, name))
    if mask is None or not set(mask.dims) <= set(source.dims):
        return source
    return source.masked_by(mask)


def _hermite_inputs(
    query: Query, name: str, source: Source, entries: list[int]
) -> tuple[xr.Variable, ...]:
    """The variable and its derivatives, in the order in which the engine interleaves them."""
    variables, axes = query.grid.dataset.variables, [c.name for c in source.coordinates.values()]
    names = [derivative_name(name, axes, nu) for nu in orders_needed(entries)]
    if lacking := [n for n in names if n not in variables]:
        raise DataError(
            f"a Hermite spline of {name} with n = {query.options.schemes[BARE].n} needs variables "
            f"that the field lacks: {listing(lacking, 64)}. Add them, or lower --n"
        )
    for other in names:
        if set(variables[other].dims) != set(source.dims):
            raise DataError(f"{other} must have the axes of {name}: {listing(source.dims)}")
    return tuple(variables[n] for n in names)
