"""Choosing one group of a NetCDF file or a Zarr store, with what it inherits."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.cf.attributes import LINKS, linked
from gridspline_cli.fields.cf.variable_roles import data_names
from gridspline_cli.fields.notes import note


def open_group(
    path: Path,
    group: str | None,
    groups: list[str],
    opened: Callable[[str | None], xr.Dataset],
) -> xr.Dataset:
    """A group with what it inherits. Unasked, it is the root, or the only group that has data."""
    if group is None:
        root = opened(None)
        if data_names(root):
            if groups:
                note(f"the groups {listing(groups)} are left out; --group reads one")
            return root
        if not (filled := [name for name in groups if data_names(opened(name))]):
            return root
        if len(filled) > 1:
            raise CallError(
                f"the data of {path} is in groups; choose with --group from {listing(filled)}"
            )
        note(f"using the group {filled[0]} of {path}")
        group = filled[0]
    parts = [part for part in group.split("/") if part]
    if parts and (name := "/" + "/".join(parts)) not in groups:
        raise CallError(f"{path} has no group {name}; its groups are: {listing(groups)}")
    dataset = opened("/".join(parts) or None)
    for depth in reversed(range(len(parts))):
        dataset = _inheriting(dataset, opened("/".join(parts[:depth]) or None))
    return dataset


def _inheriting(dataset: xr.Dataset, parent: xr.Dataset) -> xr.Dataset:
    """Add a parent's attributes, and its variables that are axes here or are named here."""
    for variable in dataset.variables.values():
        for key in set(LINKS) & set(variable.attrs):  # CF lets them be paths
            variable.attrs[key] = " ".join(
                w.rpartition("/")[2] for w in str(variable.attrs[key]).split()
            )
    while True:
        wanted = {name for v in dataset.variables.values() for name in linked(v, LINKS)}
        found = {
            name: variable
            for name, variable in parent.variables.items()
            if name not in dataset.variables and (name in wanted or name in dataset.dims)
            if all(dataset.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
        }
        if not found:
            return dataset.assign_attrs(parent.attrs | dataset.attrs)
        dataset = dataset.assign(found)
