"""Reading attributes, and above all the links by which CF lets one variable name others.

The links have three forms. Most are plain lists of names. `formula_terms` and `cell_measures` are
``keyword: name`` pairs, whose keywords name no variable. `grid_mapping` is one name or, in its
extended form, ``mapping: coordinate coordinate mapping: ...``.
"""

import re
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr

#: Links to variables that only describe their owner, and so are not data.
LINKS = ("coordinates", "bounds", "climatology", "edges", "grid_mapping")
#: Links to variables that may be data in their own right.
LOOSE_LINKS = ("formula_terms", "cell_measures", "ancillary_variables")
_PAIRED = ("formula_terms", "cell_measures")
#: The key of a variable's encoding that holds the values of ``--fill``.
GIVEN_FILLS = "given_fills"


def attribute(variable: xr.Variable, key: str) -> Any:
    """An attribute, even if xarray moved it to the encoding; None if there is none."""
    return variable.attrs.get(key, variable.encoding.get(key))


def text_attribute(variable: xr.Variable, key: str) -> str:
    """An attribute as text, "" if there is none. A list of strings is joined by spaces."""
    value = attribute(variable, key)
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    return "" if value is None else str(value).strip()


def numbers_in(attributes: Mapping[Any, Any], key: str) -> list[Any]:
    """An attribute's numbers, in their own type. Some files spell them as text, as "-999.f"."""
    value = attributes.get(key, ())
    if isinstance(value, str | bytes):
        text = value if isinstance(value, str) else value.decode("latin-1")
        try:
            return [float(word.rstrip("fF")) for word in text.replace(",", " ").split()]
        except ValueError:
            return []
    return [x for x in np.ravel(value) if isinstance(x, Number | np.bool_)]


def linked(variable: xr.Variable, keys: Iterable[str]) -> list[str]:
    """The names of the variables to which these attributes refer, present or not."""
    names: list[str] = []
    for key in keys:
        if key in _PAIRED:
            names += _pairs(variable, key).values()
        else:
            names += re.findall(r"[^\s:,]+", text_attribute(variable, key))
    return names


def set_coordinates(variable: xr.Variable, names: Iterable[str]) -> None:
    """Make a variable name these as its coordinates. If xarray decoded it, that is its encoding."""
    store = variable.attrs if "coordinates" in variable.attrs else variable.encoding
    store["coordinates"] = " ".join(names)


def with_new_names(variable: xr.Variable, names: Mapping[str, str]) -> xr.Variable:
    """A variable whose dimensions, and the variables that it links to, have these new names."""
    variable = variable.copy(deep=False)
    variable.dims = tuple(names.get(str(dim), dim) for dim in variable.dims)
    if chunks := variable.encoding.get("preferred_chunks"):
        variable.encoding["preferred_chunks"] = {names.get(d, d): n for d, n in chunks.items()}
    for store in (variable.attrs, variable.encoding):
        for key in {*LINKS, *LOOSE_LINKS, "cell_methods"} & set(store):
            # Before a colon stands an axis in cell_methods, and a keyword in a link.
            word = r"[^\s:,]+(?=\s*:)" if key == "cell_methods" else r"[^\s:,]++(?!\s*:)"
            text = text_attribute(variable, key)
            store[key] = re.sub(word, lambda found: names.get(found[0], found[0]), text)
    return variable


def drop_grid_mapping(variable: xr.Variable) -> None:
    """Make a variable name no grid mapping, whether or not xarray decoded it."""
    variable.attrs.pop("grid_mapping", None)
    variable.encoding.pop("grid_mapping", None)


def bounds_of(dataset: xr.Dataset, name: str) -> str | None:
    """The variable that holds a coordinate's cell bounds, if the dataset has it."""
    names = linked(dataset.variables[name], ("bounds", "climatology"))
    return next((bounds for bounds in names if bounds in dataset.variables), None)


def formula_terms(variable: xr.Variable) -> dict[str, str]:
    """The variable of each term of a vertical coordinate's formula, by the term in lower case.

    >>> formula_terms(xr.Variable((), 0, {"formula_terms": "a: hyam b: hybm PS:PS"}))
    {'a': 'hyam', 'b': 'hybm', 'ps': 'PS'}
    """
    return _pairs(variable, "formula_terms")


def cell_measures(variable: xr.Variable) -> dict[str, str]:
    """The variables that hold the "area" and the "volume" of a variable's cells."""
    return _pairs(variable, "cell_measures")


def grid_mappings(variable: xr.Variable) -> dict[str, list[str]]:
    """Each grid mapping of a variable, with the coordinates that it is said to apply to.

    >>> grid_mappings(xr.Variable((), 0, {"grid_mapping": "osgb: x y wgs84: lat lon"}))
    {'osgb': ['x', 'y'], 'wgs84': ['lat', 'lon']}
    >>> grid_mappings(xr.Variable((), 0, {"grid_mapping": "crs"}))
    {'crs': []}
    """
    text = text_attribute(variable, "grid_mapping")
    if ":" not in text:
        return {name: [] for name in text.split()}
    _, *parts = re.split(r"([^\s:,]+)\s*:", text)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return {mapping: names.replace(",", " ").split() for mapping, names in pairs}


def cell_methods(variable: xr.Variable) -> dict[str, str]:
    """How a value stands for its cell along each axis (or "area"). The last method named counts.

    >>> cell_methods(xr.Variable((), 0, {"cell_methods": "lat: lon: mean time: sum (interval: 1)"}))
    {'lat': 'mean', 'lon': 'mean', 'time': 'sum'}
    """
    text = re.sub(r"\(.*?\)", "", text_attribute(variable, "cell_methods"))
    return {
        name: method.lower()
        for names, method in re.findall(r"((?:[^\s:]+\s*:\s*)+)(\w+)", text)
        for name in names.replace(":", " ").split()
    }


def with_cell_methods(text: str, done: Mapping[str, str]) -> str:
    """A `cell_methods` attribute, after these methods have been applied along these axes.

    >>> with_cell_methods("area: mean where sea time: point", {"area": "mean", "time": "mean"})
    'area: mean where sea time: mean'
    """
    for name, method in done.items():
        text = re.sub(rf"(?<![^\s])(?<!: ){re.escape(name)}\s*:\s*point\b(\s*\(.*?\))?", "", text)
        if cell_methods(xr.Variable((), 0, {"cell_methods": text})).get(name) != method:
            text += f" {name}: {method}"
    return " ".join(text.split())


def _pairs(variable: xr.Variable, key: str) -> dict[str, str]:
    pairs = re.findall(r"([^\s:,]+)\s*:\s*([^\s:,]+)", text_attribute(variable, key))
    return {keyword.lower(): name for keyword, name in pairs}
