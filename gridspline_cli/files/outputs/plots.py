"""Pictures for a talk: the polynomials, a field before and after, and error by scheme."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridspline_cli.files.outputs.destination import Destination
from gridspline_cli.polynomials.basis import recentred
from gridspline_cli.polynomials.family import Family
from gridspline_cli.polynomials.printing import latex_symbol

if TYPE_CHECKING:
    from gridspline_cli.fields.cf.time import TimeUnits
    from gridspline_cli.reports.compare import Comparison
    from gridspline_cli.reports.views import View

_STYLE = {
    "font.size": 13,
    "axes.titlesize": 14,
    "savefig.dpi": 130,
    "axes.formatter.useoffset": False,
}
#: More panels, or more rows of a legend, are too small to read on a slide.
_MOST_PANELS = 6
_LEGEND_ROWS = 12


def plot_family(family: Family, destination: Destination) -> None:
    """Draw each weight as a curve across the cell, or finite differences as dots at their nodes."""
    with _figure(destination, 9, 5.2) as figure:
        axes = figure.subplots()
        (_draw_differences if family.kind == "differences" else _draw_polynomials)(axes, family)
        derivative = f", derivative {family.derivative}" if family.derivative else ""
        axes.set_title(family.title + derivative)
        axes.grid(alpha=0.3)
        columns = 1 if family.kind == "differences" else 1 + len(family.members) // _LEGEND_ROWS
        figure.legend(loc="outside right center", ncols=columns, frameon=False)


def _draw_differences(axes: Any, family: Family) -> None:
    for order, members in family.by_order().items():
        nodes, weights = [w.node for w in members], [float(w.coefficients[0]) for w in members]
        axes.plot(nodes, weights, "o--", label=f"derivative {order}")
    g = family.scheme.g
    axes.set(xlabel="node", ylabel="weight, in powers of the step", xticks=range(-g, g + 1))


def _draw_polynomials(axes: Any, family: Family) -> None:
    x, count = np.linspace(0, 1, 201), len(family.members)
    if count <= 10:
        colours = colormaps["tab10"](np.arange(count))
    else:
        colours = colormaps["turbo"](np.linspace(0, 1, count))
    for member, colour in zip(family.members, colours, strict=True):
        coefficients = np.array(recentred(member.coefficients), float)
        y = np.polynomial.polynomial.polyval(x - 0.5, coefficients)
        axes.plot(x, y, color=colour, linewidth=2.2, label=f"${latex_symbol(family, member)}$")
    axes.set(xlabel="x, the fraction of the cell", ylabel="weight", xlim=(0, 1))


def plot_views(before: "View", after: "View", destination: Destination) -> None:
    """A plane or a line of a field, on its old nodes and on its new."""
    is_line = len(before.nodes) == 1
    with _figure(destination, 9 if is_line else 13, 4.8) as figure:
        figure.suptitle(_escaped(before.title))
        (_draw_lines if is_line else _draw_planes)(figure, before, after)


def _draw_lines(figure: Any, before: "View", after: "View") -> None:
    axes = figure.subplots()
    axes.plot(after.nodes[0], after.values, "-", linewidth=2, label=f"after: {after.shape}")
    axes.plot(before.nodes[0], before.values, "o", markersize=4, label=f"before: {before.shape}")
    axes.set(xlabel=_escaped(before.axis_titles[0]), ylabel=_escaped(before.quantity))
    axes.grid(alpha=0.3)
    axes.legend()
    _ticks(axes.xaxis, before.time_units[0])


def _draw_planes(figure: Any, before: "View", after: "View") -> None:
    """Two panels with one colour scale, over the extent of the new nodes."""
    finite = np.concatenate([view.values[np.isfinite(view.values)] for view in (before, after)])
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    low, high = (low, high) if low < high else (low - 1, high + 1)
    style = {"vmin": low, "vmax": high, "shading": "nearest", "rasterized": True}
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, view, when in zip(panels, (before, after), ("Before", "After"), strict=True):
        y, x = view.nodes
        mesh = axes.pcolormesh(x, y, view.values, **style)
        title = f"{when}: {view.shape}"
        axes.set(title=title, xlabel=_escaped(view.axis_titles[1]), facecolor="0.85")
        _ticks(axes.yaxis, view.time_units[0])
        _ticks(axes.xaxis, view.time_units[1])
    y, x = after.nodes
    ylim = (y[-1], y[0]) if before.is_downward else (y[0], y[-1])
    panels[0].set(ylabel=_escaped(before.axis_titles[0]), xlim=(x[0], x[-1]), ylim=ylim)
    figure.colorbar(mesh, ax=panels, label=_escaped(before.quantity), pad=0.02)


def plot_comparisons(comparisons: Sequence["Comparison"], destination: Destination) -> None:
    """The errors of each scheme, a panel for each of the first variables."""
    shown = comparisons[:_MOST_PANELS]
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    with _figure(destination, 1.5 + 5 * columns, 0.5 + 4.5 * rows) as figure:
        figure.suptitle("Error at withheld nodes, so for twice the real spacing")
        for number, comparison in enumerate(shown, 1):
            axes = figure.add_subplot(rows, columns, number)
            schemes, rms, largest = zip(*comparison.scores, strict=True)
            names, best = [f"{s.name}\n{s}" for s in schemes], schemes.index(comparison.recommended)
            axes.plot(names, largest, "s--", label="largest")
            axes.plot(names, rms, "o-", label="RMS")
            axes.plot(best, rms[best], "k*", markersize=17, label="recommended")
            units = f" ({comparison.units})" if comparison.units else ""
            axes.set(
                title=_escaped(comparison.name),
                ylabel=_escaped(f"error{units}"),
                xlabel="scheme (n,q)",
            )
            axes.set_yscale("log" if min(rms) > 0 else "linear")
            axes.tick_params("x", labelsize=11)
            axes.grid(alpha=0.3, which="both", axis="y")
            if number == 1:
                figure.legend(loc="outside lower center", ncols=3, frameon=False)


@contextmanager
def _figure(destination: Destination, width: float, height: float) -> Iterator[Any]:
    """A figure of this size in inches, which is saved when the block ends."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((width, height), layout="constrained")
        yield figure
        with destination.writing() as path:
            figure.savefig(path, format=destination.format[1:])


def _ticks(axis: Any, time_units: "TimeUnits | None") -> None:
    """Give an axis few enough ticks to read, and write times as dates."""
    axis.set_major_locator(MaxNLocator(4 if time_units else 6, steps=[1, 2, 3, 5, 6, 10]))
    if time_units:
        axis.set_major_formatter(
            lambda x, _: time_units.texts(np.array([x]))[0][:16].replace("T", "\n")
        )


def _escaped(text: str) -> str:
    """A file's own words, which must not be read as mathematics."""
    return text.replace("$", r"\$")
