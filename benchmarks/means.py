"""Errors of cell means beside ``cdo remapcon``: ``python benchmarks/means.py [FILE...]``.

The fields are true means over their cells, by quadrature. Each FILE is an ocean model's, with
corners: its cells and the mask of its first variable are used. ``--plot FILE`` draws made-up
showers, refined both ways.
"""

import argparse
import subprocess
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from curved import as_dataset, ocean_grid, unit_vectors

from gridspline_cli import resample

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]
FIELDS: dict[str, Field] = {
    "2 + cos²φ cos 2λ": lambda phi, lam: 2 + np.cos(phi) ** 2 * np.cos(2 * lam),
    "2 + sin¹⁶2φ cos 16λ": lambda phi, lam: 2 + np.sin(2 * phi) ** 16 * np.cos(16 * lam),
}
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(5)


def globe(rows: int, field: Field) -> xr.Dataset:
    """A field's means over a regular grid, with its bounds."""
    result, inside = xr.Dataset(), []
    for name, units, edges in (
        ("lat", "degrees_north", np.linspace(-90, 90, rows + 1)),
        ("lon", "degrees_east", np.linspace(0, 360, 2 * rows + 1)),
    ):
        middles = (edges[:-1] + edges[1:]) / 2
        result[name] = name, middles, {"units": units, "bounds": f"{name}_bnds"}
        result[f"{name}_bnds"] = (name, "bnds"), np.column_stack([edges[:-1], edges[1:]])
        inside.append(np.radians(middles[:, None] + POINTS * 90 / rows))
    phi, lam = inside
    weights = WEIGHTS * np.cos(phi)
    weights /= weights.sum(axis=1, keepdims=True)
    means = np.einsum("jaib,ja,b->ji", field(phi[..., None, None], lam), weights, WEIGHTS / 2)
    return result.assign(f=(("lat", "lon"), means))


def ocean(path: str, field: Field) -> xr.Dataset:
    """A field's means over the wet cells of a model's grid."""
    lat, lon, wet = ocean_grid(path)
    with xr.open_dataset(path, decode_times=False) as file:
        maps = (file[name] for name in file.variables if file[name].shape == lat.shape)
        bounds = {v.units: file[v.bounds].values for v in maps if "bounds" in v.attrs}
    corners = [bounds[units].astype(float) for units in ("degrees_north", "degrees_east")]
    a, b, c, d = np.moveaxis(unit_vectors(*corners), 2, 0)
    total, area = np.zeros((2, *lat.shape))
    for j, i in np.ndindex(len(POINTS), len(POINTS)):
        s, t = (POINTS[[j, i]] + 1) / 2
        point = (1 - s) * ((1 - t) * a + t * b) + s * ((1 - t) * d + t * c)
        normal = np.cross((1 - t) * (d - a) + t * (c - b), (1 - s) * (b - a) + s * (c - d))
        size = np.abs((point * normal).sum(axis=-1)) / np.linalg.norm(point, axis=-1) ** 3
        x, y, z = np.moveaxis(point, -1, 0)
        area += WEIGHTS[j] * WEIGHTS[i] * size
        total += (
            WEIGHTS[j] * WEIGHTS[i] * size * field(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x))
        )
    result = as_dataset(("j", "i"), lat, lon, total / np.where(wet & (area > 0), area, np.nan))
    for name, values in zip(("lat", "lon"), corners, strict=True):
        result[name].attrs["bounds"] = f"{name}_bnds"
        result[f"{name}_bnds"] = ("j", "i", "corner"), values
    return result


def by_cdo(field: xr.Dataset, like: xr.Dataset) -> np.ndarray:
    """What ``cdo remapcon`` gives."""
    with TemporaryDirectory() as folder:
        field.to_netcdf(Path(folder, "in.nc"), encoding={"f": {"_FillValue": -9e33}})
        like.to_netcdf(Path(folder, "like.nc"))
        command = ["cdo", "-s", "-w", "-b", "F64", "remapcon,like.nc", "in.nc", "out.nc"]
        subprocess.run(command, cwd=folder, check=True)
        return xr.load_dataset(Path(folder, "out.nc")).f.values


def print_regular() -> None:
    """Relative RMS errors, from 1 degree to 256 x 512."""
    print("| Field | `cdo remapcon` | (3,4) | (5,6) | (5,8) | `average` against CDO |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, function in FIELDS.items():
        field, like = globe(180, function), globe(256, function)
        results = [by_cdo(field, like)] + [
            resample(field, like=like, method="conservative", n=n, q=q).f.values
            for n, q in ((3, 4), (5, 6), (5, 8))
        ]
        truth = like.f.values
        errors = [np.linalg.norm(found - truth) / np.linalg.norm(truth) for found in results]
        errors += [np.abs(resample(field, like=like, method="average").f - results[0]).max()]
        print(f"| {name} | {' | '.join(f'{error:.1e}' for error in errors)} |", flush=True)


def print_oceans(paths: list[str]) -> None:
    """The first field's errors, over the new cells that are wholly wet."""
    print("\n| Grid | To | Median error | CDO | RMS error | CDO | `average` against CDO |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    function = next(iter(FIELDS.values()))
    for path in paths:
        field = ocean(path, function)
        for rows in (180, 360):
            like = globe(rows, function)
            ours, theirs = (
                resample(field, like=like, method="conservative", min_cover=1),
                by_cdo(field, like),
            )
            wet = ours.f.notnull().values
            errors = np.abs([ours.f.values, theirs] - like.f.values)[:, wet]
            apart = np.abs(resample(field, like=like, method="average").f.values - theirs)[wet]
            figures = *np.median(errors, axis=1), *np.sqrt((errors**2).mean(axis=1)), apart.max()
            cells = " | ".join(f"{figure:.1e}" for figure in figures)
            print(f"| `{Path(path).name}` | {180 / rows:g}° | {cells} |", flush=True)


def plot(path: str) -> None:
    """Draw coarse showers, refined eight times by each method."""
    import matplotlib.pyplot as plt

    random = np.random.default_rng(3)
    y, x = np.mgrid[:16, :20]
    showers = zip(*random.uniform([1, 1, 0.7, 3], [15, 19, 1.8, 20], (12, 4)).T, strict=True)
    rain = sum(most * np.exp(-((y - j) ** 2 + (x - i) ** 2) / r**2) for j, i, r, most in showers)
    field = xr.DataArray((rain - 1).clip(0), {"y": y[:, 0], "x": x[0]}, name="rain")
    figure, panels = plt.subplots(1, 3, figsize=(10.5, 3.1), layout="constrained")
    colours = plt.get_cmap("Blues").with_extremes(under="tab:red")
    for panel, method in zip(panels, ("average", "quintic", "conservative"), strict=True):
        fine = resample(field, factor=8, method=method, cells=method == "quintic")
        image = panel.imshow(fine, colours, vmin=-1e-9, vmax=float(field.max()), origin="lower")
        coarse = fine.coarsen(y=8, x=8).mean().values
        off = np.abs(coarse - field.values).max()
        panel.set_title(f"--method {method}\nold cells' means are off by up to {off:.1f}", size=10)
        panel.set(xticks=[], yticks=[])
    figure.colorbar(image, label="rain, mm (red: negative)", extend="min")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()
    if options.plot:
        plot(options.plot)
    else:
        print_regular()
        print_oceans(options.files)
