"""CF's ragged arrays, in which the observations of all stations lie along one dimension."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Indices
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.packing import coordinate_values


@dataclass(frozen=True)
class RaggedLink:
    """Ties each element of `sample_dim` to its station, trajectory or profile on `instance_dim`.

    In the contiguous form (CF 9.3.3) the variable `name` counts the samples of each instance, and
    `ends` has the running total. In the indexed form (9.3.4) it gives each sample's instance.
    """

    where: str
    name: str
    variable: xr.Variable
    sample_dim: str
    instance_dim: str
    instance_count: int
    ends: Indices | None

    def instances(self, samples: Indices) -> Indices:
        """The instance of each sample. On both sides, -1 stands for none."""
        found, is_given = np.full(len(samples), -1), samples >= 0
        if not (given := samples[is_given]).size:
            return found
        if self.ends is not None:
            indices = np.searchsorted(self.ends, given, side="right")
            found[is_given] = np.where(indices < len(self.ends), indices, -1)  # room not yet used
            return found
        stored = coordinate_values(self.variable[given.min() : given.max() + 1])
        stored = stored[given - given.min()]
        if (wrong := (stored < 0) | (stored >= self.instance_count) | (stored % 1 > 0)).any():
            raise DataError(
                f"{self.where}: {self.name} holds {stored[wrong][0]:g}, but as an index of "
                f"{self.instance_dim} it must be from 0 to {self.instance_count - 1}"
            )
        found[is_given] = np.nan_to_num(stored, nan=-1)
        return found


def ragged_links(where: str, dataset: xr.Dataset) -> list[RaggedLink]:
    """The links of a dataset. Profiles at stations have two, one after the other."""
    links = []
    for name, variable in dataset.variables.items():
        samples = text_attribute(variable, "sample_dimension")
        if not (other := samples or text_attribute(variable, "instance_dimension")):
            continue
        is_index_like = variable.ndim == 1 and variable.dtype.kind in "iuf"
        if not is_index_like or other not in set(dataset.dims) - set(variable.dims):
            raise DataError(
                f"{where}: {name} marks a ragged array along {other}, but is not a list of numbers "
                "that ties that dimension to another"
            )
        own, ends = str(variable.dims[0]), None
        if samples:
            counts = np.nan_to_num(coordinate_values(variable)).astype(np.int64)
            if (counts < 0).any() or counts.sum() > dataset.sizes[samples]:
                raise DataError(
                    f"{where}: the counts in {name} must not be negative, nor add up to more than "
                    f"the {dataset.sizes[samples]} elements of {samples}"
                )
            ends = counts.cumsum()
        sample_dim, instance_dim = (other, own) if samples else (own, other)
        count = dataset.sizes[instance_dim]
        links.append(RaggedLink(where, str(name), variable, sample_dim, instance_dim, count, ends))
    return links


def links_from(dim: str, links: list[RaggedLink]) -> dict[str, list[RaggedLink]]:
    """Each dimension that the samples along `dim` belong to, and the links that lead there."""
    paths: dict[str, list[RaggedLink]] = {dim: []}
    for _ in links:
        for link in links:
            if link.sample_dim in paths:
                paths.setdefault(link.instance_dim, [*paths[link.sample_dim], link])
    return {other: path for other, path in paths.items() if path}
