"""Local high-order splines for gridded fields.

The method is that of C. C. Lalescu, "Two hierarchies of spline interpolations",
arXiv:0905.3564. The names in ``__all__`` are the whole public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridspline_cli.api import interpolate, resample
    from gridspline_cli.engine.spline import GridSpline, HermiteSpline
    from gridspline_cli.prepared import Interpolator, Regridder

__version__ = "0.3.0"
__all__ = ["GridSpline", "HermiteSpline", "Interpolator", "Regridder", "interpolate", "resample"]

# Imported on first use, so that `--help` and `coeffs` start without NumPy.
_HOMES = {
    "GridSpline": "engine.spline",
    "HermiteSpline": "engine.spline",
    "Interpolator": "prepared",
    "Regridder": "prepared",
    "interpolate": "api",
    "resample": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
