"""How each variable of a request is to be interpolated: as data, as labels or as a coordinate."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Nu
from gridspline_cli.engine.hermite import orders_needed
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind
from gridspline_cli.fields.cf.packing import STORAGE, Packing, enum_labels, is_category
from gridspline_cli.fields.cf.units import in_degrees
from gridspline_cli.fields.notes import note, warn
from gridspline_cli.fields.variables import derivatives
from gridspline_cli.fields.variables.checks import check_repeats, warn_of
from gridspline_cli.fields.variables.codecs import CategoryCodec, Codec, SphereCodec
from gridspline_cli.fields.variables.result_metadata import fresh_attributes, fresh_encoding
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.polynomials.scheme import LINEAR, NEAREST, Scheme


class SourceFactory:
    """Makes the sources of one request."""

    def __init__(self, grid: Grid, coordinates: Mapping[str, Coordinate]) -> None:
        self.grid, self.coordinates, self.options = grid, coordinates, grid.options
        self.dataset = grid.dataset
        self.schemes: dict[str, Scheme] = grid.names.resolved("--method", self.options.schemes)
        if unused := [dim for dim in self.schemes if dim not in (BARE, *coordinates)]:
            note(f"--method has no effect on {listing(unused)}, which is not interpolated")
        self.named = derivatives.named_derivatives(grid.names, self.options)
        if idle := {dim for orders in self.named for dim in orders} - set(coordinates):
            raise CallError(
                f"a derivative along {listing(idle)} needs that axis to be interpolated; "
                "give the points a coordinate for it"
            )
        self._bases: dict[tuple[str, Scheme, int], Basis] = {}

    def of_data(self, names: list[str]) -> dict[str, Source]:
        """The sources of data variables. One that holds another's derivative may give way to it."""
        if self.options.hermite and not self.grid.names.asked:
            pattern = "|".join(rf"d[0-9]*{re.escape(name)}_d.+" for name in names)
            names = [name for name in names if not re.fullmatch(pattern, name)]
        sources = {name: self._data(name) for name in names}
        derived = {output for source in sources.values() for output in list(source.outputs)[1:]}
        if replaced := [name for name in names if name in derived]:
            note(f"skipped {listing(replaced)}: the new derivatives take their names")
        sources = {name: source for name, source in sources.items() if name not in derived}
        jumping = {
            f"{c.name} above order {basis.scheme.m}"
            for source in sources.values()
            for nu in source.recipe.nus
            for c, basis, k in zip(
                source.coordinates.values(), source.recipe.bases, nu, strict=True
            )
            if k > basis.scheme.m
        }
        if jumping:
            warn(f"derivatives along {listing(sorted(jumping))} jump between cells")
        return sources

    def of_auxiliary(self, name: str, variable: xr.Variable) -> Source:
        """The source of a coordinate, to which no clip or derivative applies."""
        coordinates = self._coordinates(name, variable)
        if is_category(variable):
            return self._category(name, variable, coordinates)
        packing = Packing.of(variable)
        bases = tuple(self._basis(c, self._scheme(c)) for c in coordinates.values())
        is_angle = coordinate_kind(name, variable) == "lon" and in_degrees(variable)
        recipe = Recipe(bases, ((0,) * len(bases),))
        codec = (SphereCodec if is_angle else Codec)((packing,), packing.dtype)
        outputs = {name: fresh_attributes(variable)}
        return Source((variable,), coordinates, recipe, codec, outputs, (fresh_encoding(variable),))

    def of_places(self, lat: str, lon: str) -> Source:
        """The one source of an auxiliary latitude and longitude."""
        first, second = (self.of_auxiliary(n, self.dataset.variables[n]) for n in (lat, lon))
        return replace(
            first,
            variables=first.variables + second.variables,
            codec=SphereCodec(first.codec.packings + second.codec.packings, first.codec.dtype),
            outputs=first.outputs | second.outputs,
            encodings=first.encodings + second.encodings,
        )

    def _data(self, name: str) -> Source:
        variable, options = self.dataset.variables[name], self.options
        coordinates = self._coordinates(name, variable)
        if is_category(variable):
            note(f"{name} holds flags or categories: it takes the nearest node")
            return self._category(name, variable, coordinates)
        warn_of(name, variable, options.memory_bytes)
        along = list(coordinates.values())
        schemes, labels = [self._scheme(c) for c in along], [c.name for c in along]
        entries = [scheme.m + 1 if options.hermite else 1 for scheme in schemes]
        bases = tuple(map(self._basis, along, schemes, entries))
        nus = derivatives.orders_of([c.dim for c in along], self.named, options)
        recipe = Recipe(bases, tuple(nus), options.missing, options.bounds)
        variables = self._with_derivatives(name, labels, orders_needed(entries))
        packings = tuple(map(Packing.of, variables))
        dtype = np.dtype(options.dtype or packings[0].dtype)
        if any(packing.dtype.kind == "c" for packing in packings):
            if recipe.clip is not None:
                raise CallError(f"{name} is complex, so it cannot be clipped; leave out --clip")
            dtype = np.promote_types(dtype, np.complex64)
        by_axis = dict(zip(coordinates, entries, strict=True)) if max(entries) > 1 else None
        attrs = fresh_attributes(variable)
        outputs = {name: attrs} | {
            derivatives.derivative_name(name, labels, nu): derivatives.derivative_attributes(
                name, attrs, along, nu
            )
            for nu in nus[1:]
        }
        encoding = fresh_encoding(variable) | ({"_FillValue": np.nan} if dtype.kind == "f" else {})
        codec = Codec(packings, dtype, by_axis)
        return Source(variables, coordinates, recipe, codec, outputs, (encoding,) * len(nus))

    def _category(
        self, name: str, variable: xr.Variable, coordinates: dict[int, Coordinate]
    ) -> Source:
        packing, attrs = Packing.of(variable), fresh_attributes(variable)
        encoding, dtype = fresh_encoding(variable), variable.dtype.newbyteorder("=")
        if labels := enum_labels(variable):
            numbers = np.array(list(labels.values()), dtype)
            attrs = {"flag_values": numbers, "flag_meanings": " ".join(labels)} | attrs
        codec = Codec((packing,), packing.dtype)
        if dtype.kind != "f" and (packing.scale, packing.offset) in ((None, None), (1, 0)):
            attrs |= {key: variable.attrs[key] for key in STORAGE if key in variable.attrs}
            marked = "_FillValue" in attrs or "missing_value" in attrs
            fill = (
                np.array(packing.fills[0]).astype(dtype)[()] if marked and packing.fills else None
            )
            codec = CategoryCodec((packing,), dtype, fill=fill)
        elif variable.encoding.get("_FillValue") is not None:  # labels that xarray made floats
            keys = {"dtype", *STORAGE} & set(variable.encoding)
            encoding |= {key: variable.encoding[key] for key in keys}
        bases = tuple(self._basis(c, NEAREST) for c in coordinates.values())
        recipe = Recipe(bases, ((0,) * len(bases),))
        source = Source((variable,), coordinates, recipe, codec, {name: attrs}, (encoding,))
        return source.with_room_for_holes() if packing.has_range else source

    def _coordinates(self, name: str, variable: xr.Variable) -> dict[int, Coordinate]:
        if len(set(variable.dims)) < variable.ndim:
            raise DataError(f"{name} has one axis twice; leave it out with --var")
        dims = enumerate(map(str, variable.dims))
        found = {axis: self.coordinates[dim] for axis, dim in dims if dim in self.coordinates}
        for c in found.values():
            check_repeats(name, variable, c)
        return found

    def _scheme(self, c: Coordinate) -> Scheme:
        scheme = self.schemes.get(c.dim, self.schemes[BARE])
        if self.options.hermite and c.dim in self.schemes and scheme not in (NEAREST, LINEAR):
            raise CallError(f"beside --hermite, the method of {c.name} must be nearest or linear")
        return scheme

    def _basis(self, c: Coordinate, scheme: Scheme, entries: int = 1) -> Basis:
        """Variables share their bases, and so their tables."""
        return self._bases.setdefault((c.dim, scheme, entries), Basis(c.axis, scheme, entries))

    def _with_derivatives(
        self, name: str, axes: list[str], nus: list[Nu]
    ) -> tuple[xr.Variable, ...]:
        names = [derivatives.derivative_name(name, axes, nu) for nu in nus]
        if lacking := [n for n in names if n not in self.dataset.variables]:
            raise DataError(
                f"a Hermite spline of {name} with n = {self.schemes[BARE].n} needs variables "
                f"that the field lacks: {listing(lacking, 64)}. Add them, or lower --n"
            )
        variables = [self.dataset.variables[n] for n in names]
        for other, variable in zip(names, variables, strict=True):
            if set(variable.dims) != set(variables[0].dims):
                raise DataError(
                    f"{other} must have the axes of {name}: {listing(variables[0].dims)}"
                )
        dims = variables[0].dims
        return tuple(v if v.dims == dims else v.transpose(*dims) for v in variables)
