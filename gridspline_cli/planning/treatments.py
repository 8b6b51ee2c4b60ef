"""What is to be done with one variable.

A `Treatment` says how one variable is read and summed, and which outputs come of it. Data get the
request's scheme, derivatives and clipping; categories take the nearest node; coordinates and
formula terms get the scheme alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.recipe import Clip
from gridspline_cli.errors import CallError
from gridspline_cli.fields.cf.attributes import with_cell_methods
from gridspline_cli.fields.cf.packing import (
    DEFAULT_FILLS,
    STORAGE,
    enum_members,
    is_category,
)
from gridspline_cli.notes import note, warn
from gridspline_cli.planning import sources
from gridspline_cli.planning.blocks import in_order, stored_values
from gridspline_cli.planning.codecs import CategoryCodec, SphereCodec
from gridspline_cli.planning.derivatives import (
    VALUE,
    Derivative,
    derivative_attributes,
    derivative_name,
    derivatives_along,
)
from gridspline_cli.planning.metadata import fresh_attributes, fresh_encoding
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.sources import Source
from gridspline_cli.polynomials.scheme import NEAREST

#: The most bytes that are read to learn whether a code is free to be the fill value.
_MOST_SEARCHED = 1 << 28


@dataclass(frozen=True, eq=False)
class Treatment:
    """What is to be done with one variable: how it is read and summed, and what comes of it.

    It holds no points and no values, so one treatment serves every batch and every target grid.
    """

    name: str
    source: Source
    #: Each output, with its attributes and encoding but no values yet. There is one for each of
    #: `derivatives`, except that a latitude and a longitude come from one value.
    outputs: dict[str, tuple[dict[str, Any], dict[str, Any]]]
    derivatives: tuple[Derivative, ...] = (VALUE,)
    clip: Clip = None
    is_category: bool = False
    #: The source of its vertical coordinate and the dimension of its levels, if it leaves them.
    levels: tuple[Source, str] | None = None
    #: Whether the user is told what happened to its results.
    is_reported: bool = False
    #: Whether the last of its outputs is the cover of the new cells.
    has_cover: bool = False
    #: Whether it is a vector's component along the field's own grid, which is to be turned.
    is_along_grid: bool = False

    def within(self, region: Mapping[str, slice]) -> "Treatment":
        """This treatment on a region of the carried axes."""
        levels = self.levels and (self.levels[0].within(region), self.levels[1])
        return replace(self, source=self.source.within(region), levels=levels)

    @property
    def lacks_fill_value(self) -> bool:
        """Whether the results are integers, with no number to mark a missing one."""
        return isinstance(self.source.codec, CategoryCodec) and self.source.codec.fill is None

    def with_fill_value(self) -> "Treatment":
        """This treatment, able to give missing results.

        The fill value is NetCDF's default. If that may be a real code, the type is widened.
        """
        codec = self.source.codec
        if not isinstance(codec, CategoryCodec) or codec.fill is not None:
            return self
        dtype = np.dtype(np.int8) if codec.dtype.kind == "b" else codec.dtype
        ((name, (attrs, encoding)),) = self.outputs.items()
        is_unsure = "flag_masks" in attrs or "_Unsigned" in attrs
        if dtype == np.uint8 and "flag_values" not in attrs:  # masks and images use 255
            is_unsure = is_unsure or _may_hold(self.source.variable, DEFAULT_FILLS["u1"])
        if is_unsure or DEFAULT_FILLS[dtype.str[1:]] in np.ravel(attrs.get("flag_values", ())):
            dtype = np.dtype(f"i{min(2 * dtype.itemsize, 8)}")
            attrs = {key: value for key, value in attrs.items() if key != "_Unsigned"}
        fill = dtype.type(
            DEFAULT_FILLS[dtype.str[1:]] if dtype == codec.dtype else np.iinfo(dtype).min
        )
        source = replace(self.source, codec=replace(codec, dtype=dtype, fill=fill))
        outputs = {name: ({**attrs, "_FillValue": fill}, encoding)}
        return replace(self, source=source, outputs=outputs)


def _may_hold(variable: xr.Variable, code: float) -> bool:
    """Whether a variable holds a number; assumed, if it is costly to know."""
    if variable.chunks or variable.size > _MOST_SEARCHED:
        return True
    parts = in_order(variable.shape, _MOST_SEARCHED // 16)
    return any((stored_values(variable[region]) == code).any() for region in parts)


def data_treatment(query: Query, name: str, keys: list[str]) -> Treatment:
    """The treatment of a data variable that has these coordinates, with its derivatives."""
    variable = query.grid.dataset.variables[name]
    method = query.own_methods.get(name)
    if method.scheme == NEAREST if method else is_category(variable):
        return replace(_category_treatment(query, name, variable), is_reported=True)
    clip, query = query.clip_of(name), query.of(name)
    source = sources.data_source(query, name)
    wanted = derivatives_along(keys, query)
    attrs, encoding = fresh_attributes(variable), fresh_encoding(variable)
    if source.codec.dtype.kind == "f":
        encoding["_FillValue"] = np.nan
    outputs = {name: (attrs, encoding)}
    along = [query.coordinates[key] for key in keys]
    for derivative in wanted[1:]:
        nu = tuple(map(derivative.count, keys))
        output = derivative_name(name, [c.name for c in along], nu)
        outputs[output] = derivative_attributes(name, attrs, along, nu), encoding
    treatment = Treatment(name, source, outputs, tuple(wanted), clip, is_reported=True)
    return _over_cells(query, treatment, keys)


def _over_cells(query: Query, t: Treatment, keys: list[str]) -> Treatment:
    """A treatment with the `cell_methods` and the cover of its new cells, if it can have those."""
    rules, name_of = t.source.cell_rules, query.lookup.name_of
    if query.vertical in keys and query.cell_method(level := str(query.vertical)):
        raise CallError(
            f"{name_of(level)} is computed, and has no cells to conserve; add --method "
            f"{name_of(level)}=quintic, which samples along it"
        )
    if not rules:
        return t
    if len(t.derivatives) > 1:
        raise CallError(f"means and totals have no derivatives; --method {t.name}=quintic has them")
    if t.source.components > 1:
        raise CallError(f"{t.name} is complex; conserve its real and imaginary parts as variables")
    if logarithmic := [name_of(dim) for dim in rules if query.is_logarithmic(dim)]:
        raise CallError(f"--log {logarithmic[0]} would not keep the totals along it; leave it out")
    has_sum = any(rule.is_sum for rule in rules.values())
    if has_sum and query.options.fills_holes:
        raise CallError(
            f"{t.name} holds amounts per cell, and --missing nearest would add to their total; "
            "leave out one or the other"
        )
    if has_sum and isinstance(t.clip, tuple) and not all(x == 0 or np.isinf(x) for x in t.clip):
        raise CallError(
            f"{t.name} holds amounts per cell, which change with the cell's size, so --clip can "
            f"bound it only by 0; give --clip {t.name}=0/"
        )
    horizontal = [d for d in rules if d in (*query.grid.names.horizontal, *query.horizontal_dims)]
    is_area = len(horizontal) == 2 and len({rules[d].is_sum for d in horizontal}) == 1
    methods = {dim: "sum" if rule.is_sum else "mean" for dim, rule in rules.items()}
    done = {
        "area" if is_area and dim in horizontal else dim: method
        for dim, method in methods.items()
        if method != query.grid.names.cell_method(t.name, dim)
    }
    attrs, encoding = t.outputs[t.name]
    text = with_cell_methods(str(attrs.get("cell_methods", "")), done)
    outputs = {t.name: (attrs | {"cell_methods": text}, encoding)}
    cover, meaning = f"{t.name}_cover", f"share of the cell in which {t.name} has a value"
    earlier = query.grid.dataset.variables.get(cover)
    if earlier is not None and earlier.attrs.get("long_name") == meaning:
        warn(
            f"the cells of {t.name} are not weighed by {cover}, so the total of the field that it "
            "was made from is lost; start from that field, or multiply the two first"
        )
    if not query.options.cover:
        return replace(t, outputs=outputs)
    if query.vertical in keys:
        note(f"--cover gives none for the variables that go to new {name_of(str(query.vertical))}s")
        return replace(t, outputs=outputs)
    about: dict[str, Any] = {
        key: attrs[key] for key in ("coordinates", "grid_mapping") if key in attrs
    }
    about |= {"long_name": meaning, "units": "1"}
    return replace(t, outputs=outputs | {cover: (about, encoding)}, has_cover=True)


def support_treatment(query: Query, name: str, variable: xr.Variable) -> Treatment:
    """The treatment of a coordinate or a formula's term, to which no clip or derivative applies."""
    if is_category(variable):
        return _category_treatment(query, name, variable)
    outputs = {name: (fresh_attributes(variable), fresh_encoding(variable))}
    return Treatment(name, sources.supporting_source(query, name, variable), outputs)


def lat_lon_treatment(query: Query, lat: str, lon: str) -> Treatment:
    """The one treatment of an auxiliary latitude and longitude, which are summed on the sphere."""
    first, second = (
        support_treatment(query, n, query.grid.dataset.variables[n]) for n in (lat, lon)
    )
    packings = first.source.codec.packings + second.source.codec.packings
    source = replace(
        first.source,
        inputs=first.source.inputs + second.source.inputs,
        codec=SphereCodec(packings, first.source.codec.dtype),
    )
    return replace(first, source=source, outputs=first.outputs | second.outputs)


def _category_treatment(query: Query, name: str, variable: xr.Variable) -> Treatment:
    source = sources.nearest_source(query, name, variable)
    (packing,), dtype = source.codec.packings, variable.dtype.newbyteorder("=")
    attrs, encoding = fresh_attributes(variable), fresh_encoding(variable)
    if members := enum_members(variable):
        numbers = np.array(list(members.values()), dtype)
        attrs = {"flag_values": numbers, "flag_meanings": " ".join(members)} | attrs
    if dtype.kind in "biu" and (packing.scale, packing.offset) in ((None, None), (1, 0)):
        attrs |= {key: variable.attrs[key] for key in STORAGE if key in variable.attrs}
        is_marked = ("_FillValue" in attrs or "missing_value" in attrs) and packing.fills
        fill = np.array(packing.fills[0]).astype(dtype)[()] if is_marked else None
        source = replace(source, codec=CategoryCodec((packing,), dtype, fill=fill))
    elif variable.encoding.get("_FillValue") is not None:  # integers that xarray made floats
        keys = {"dtype", *STORAGE} & set(variable.encoding)
        encoding |= {key: variable.encoding[key] for key in keys}
    treatment = Treatment(name, source, {name: (attrs, encoding)}, is_category=True)
    return treatment.with_fill_value() if packing.may_have_holes else treatment
