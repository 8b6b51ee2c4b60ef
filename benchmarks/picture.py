"""The README's picture: ``python benchmarks/picture.py docs/gain.png``. It needs ``cdo``.

The sample globe's temperature goes from 5° to 0.25°, by CDO's two smooth methods and by our
default. It was made from a formula, so each result's error is known.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from timing import GRIDSPLINE, run

SAMPLES = Path(__file__).parents[1] / "sample_data"
sys.path.append(str(SAMPLES))
from make import temperature  # noqa: E402

COMMANDS = {
    "cdo remapbil": "cdo -s remapbil,global_0.25 -selvar,t2m globe.nc out.nc",
    "cdo remapbic": "cdo -s remapbic,global_0.25 -selvar,t2m globe.nc out.nc",
    "gridspline": f"{GRIDSPLINE} resample globe.nc --var t2m --like global_0.25 -o out.nc",
}


def result_of(command: str) -> xr.DataArray:
    """A part of the first map that a command gives."""
    with TemporaryDirectory() as name:
        Path(name, "globe.nc").symlink_to(SAMPLES / "globe.nc")
        run(command, Path(name))
        field = xr.load_dataset(Path(name, "out.nc")).t2m[0]
    return field.sel(lat=slice(-25, 25), lon=slice(0, 110)).astype(float)


def main() -> None:
    """Draw each result's eastward slope, and under it the error of its values."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    rows = figure.subplots(2, len(COMMANDS), subplot_kw={"xticks": [], "yticks": []})
    for above, below, (name, command) in zip(*rows, COMMANDS.items(), strict=True):
        field = result_of(command)
        error = abs(field - temperature(0, field.lat, field.lon))
        slopes = above.imshow(
            field.differentiate("lon"), "RdBu_r", vmin=-0.6, vmax=0.6, origin="lower"
        )
        errors = below.imshow(np.maximum(error, 1e-4), "magma_r", LogNorm(1e-4, 1), origin="lower")
        above.set_title(name, fontweight="bold")
        below.set_xlabel(f"largest error {error.max():.2g} K")
    figure.colorbar(slopes, ax=rows[0], label="Slope (K/°)", shrink=0.9, aspect=10, pad=0.02)
    figure.colorbar(errors, ax=rows[1], label="Error (K)", shrink=0.9, aspect=10, pad=0.02)
    figure.savefig(sys.argv[1], dpi=100)


if __name__ == "__main__":
    main()
