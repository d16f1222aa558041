"""The command line's pictures. They bypass pyplot, so they need no display."""

from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxkrige import plot
from jaxkrige._cli.options import Look
from jaxkrige._data import targets_at
from jaxkrige._extras import require
from jaxkrige._files.atomic import atomic
from jaxkrige._files.tables.points import Points
from jaxkrige._input.dates import as_times
from jaxkrige._input.globe import gathered, near_span
from jaxkrige._results import Result, Validation
from jaxkrige.plot._drawing import draw_outline
from jaxkrige.plot._maps import draw_map, draw_transect
from jaxkrige.plot._style import COLOURS, INK, chart, literal

DPI = 130
_PRINT_DPI = 300  # Of a map's cells.
MOST_DRAWS = 4
_MOST_NUMBERED = 99  # Of the next sites.


def canvas(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    layout = ConstrainedLayoutEngine(wspace=0.06, hspace=0.04, compress=True)
    figure = Figure((width, height), layout=layout)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Figure, path: Path) -> None:
    """Write a PNG; or a PDF or an SVG, whose lines and text stay sharp and can be edited."""
    kind = path.suffix.lower()[1:]
    dpi = DPI if kind == "png" else _PRINT_DPI
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}), atomic(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=dpi, bbox_inches="tight", pad_inches=0.15)


def maps(
    result: Result,
    points: Points,
    look: Look,
    outline: Any = None,
    quantiles: Any = (),
    exceed: Any = (),
    across: int = 3,
) -> Figure:
    targets, timed = result._targets, result.times is not None
    name, whole = points.value_name or "value", result._shapes is not None
    subject = f"the polygon's mean {name}" if whole else name
    if timed and targets.dims == ("point",) and len(np.unique(targets.coords(), axis=0)) == 1:
        figure, (ax,) = canvas(10, 4)
        measured = () if whole else (points.coords, points.values, points.times)
        below = None if whole else points.below_limit
        plot.record(result, *measured, ax=ax, label=name, below_limit=below)
        return _titled(figure, look.title)
    count = 2 + np.size(quantiles) + np.size(exceed)
    figure, axes = map_canvas(
        _spanned(result), count, points.geographic, bool(look.contours), across
    )
    now: Any = slice(None)
    if timed:
        now = as_times(points.times, "times")[0] == result._at_one_time(None)[1]
    sites, values, panels = points.coords[now], np.asarray(points.values)[now], iter(axes)
    below = None if points.below_limit is None else points.below_limit[now]

    def panel(title: str, label: str = name) -> dict[str, Any]:
        ax = next(panels)
        ax.set_title(title)
        return {"ax": ax, "label": label, "veil": look.veil}

    title = f"Kriged mean of {name} in each polygon" if whole else f"Kriged {name}"
    title += f", with contours every {look.contours:g}" if look.contours else ""
    plot.mean(result, sites, values, below_limit=below, contours=look.contours, **panel(title))
    plot.std(result, sites, **panel("Standard deviation of its error"))
    for share in np.ravel(quantiles):
        truth = "The polygon's mean" if whole else "The truth"
        title = f"{truth} is below this with a chance of {100 * share:g}%"
        plot.quantile(result, share, sites, values, below_limit=below, **panel(title))
    for limit in np.ravel(exceed):
        title = f"Chance that {subject} exceeds {limit:g}"
        plot.exceedance(result, limit, sites, **panel(title, "Probability"))
    for ax in axes if outline is not None else ():
        draw_outline(ax, outline, points.geographic)
    return _titled(name_axes(figure, points), look.title)


def _titled(figure: Figure, title: str | None) -> Figure:
    """Give the figure its title, and wrap those of its panels to their widths."""
    for ax in figure.axes:
        inches = ax.get_position().width * figure.get_figwidth()
        ax.set_title(literal(fill(ax.get_title(), int(10 * inches + 16))))
    if title:
        lines = fill(title, int(8 * figure.get_figwidth()))
        figure.suptitle(literal(lines), size="x-large", weight="bold")
    return figure


def draws(fields: np.ndarray, targets: Any, points: Points, log: bool) -> Figure:
    shown, name = fields[:MOST_DRAWS], points.value_name or "value"
    figure, axes = map_canvas(targets, len(shown), points.geographic)
    scale: dict[str, Any] = {"limits": np.nanquantile(shown, [0.001, 0.999]), "log": log}
    for number, (ax, field) in enumerate(zip(axes, shown), 1):
        if points.coords.shape[1] == 1:
            draw_transect(ax, targets, field, name)
        else:
            draw_map(ax, targets, field, points.geographic, name, points.coords, **scale)
        ax.set_title(f"Draw {number} of {len(fields)}")
    return name_axes(figure, points)


def totals(table: Any, headings: dict[str, str], points: Points, title: str | None) -> Figure:
    """The size, the total and the average side by side, with their intervals."""
    name = points.value_name or "value"
    figure, axes = canvas(12.5, min(3.6 + 0.15 * table.zone.nunique(), 6), 1, len(headings))
    for ax, (quantity, heading) in zip(axes, headings.items()):
        plot.totals(table, quantity, ax=ax, label=heading[0].upper() + heading[1:])
        if ax.get_xlabel() == "Limit":
            ax.set_xlabel(literal(f"Limit of {name}"))
        if ax is not axes[0] and ax.get_legend():
            ax.get_legend().remove()
    part = f"where {name} is above each limit" if table.above.notna().any() else f"of {name}"
    return _titled(figure, title or f"Totals {part}, with 95% intervals")


def next_sites(
    result: Result, sites: Any, limit: float | None, points: Points, outline: Any, title: str | None
) -> Figure:
    """The new sites on the map that they were chosen for, and what is left after each."""
    name = points.value_name or "value"
    figure, (ax, curve) = map_canvas(result.targets, 2, points.geographic)
    if limit is None:
        plot.std(result, points.coords, ax=ax, label=name, veil=False)
        ax.set_title("Next sites, on the present standard deviation")
    else:
        plot.exceedance(result, limit, points.coords, ax=ax, label="Probability", veil=False)
        ax.set_title(f"Next sites, on the present chance that {name} exceeds {limit:g}")
    if outline is not None:
        draw_outline(ax, outline, points.geographic)
    x = near_span(sites.x.to_numpy(), *ax.get_xlim()) if points.geographic else sites.x
    y = sites.get("y", 0 * x)
    ax.scatter(x, y, 150, "white", edgecolors=INK, zorder=4, clip_on=False)
    for order, *place in zip(sites.order[:_MOST_NUMBERED], x, y):
        ax.text(*place, order, color=INK, size=8, ha="center", va="center_baseline", zorder=5)
    name_axes(figure, points)
    left = sites.variance if limit is None else 100 * sites.doubt
    now = left[0] + sites.gain[0] * (1 if limit is None else 100)
    curve.plot(np.r_[now, left], ".-", color=COLOURS[0])
    curve.locator_params("x", integer=True)
    beside = curve.get_subplotspec().colspan.start > 0
    curve.set(title="What is left after each", box_aspect=0.7 if beside else None)
    chart(curve, "New sites", "Mean variance" if limit is None else "Share on the wrong side (%)")
    return _titled(figure, title)


def checks(validation: Validation) -> Figure:
    figure, (left, right) = canvas(10, 4.6, 1, 2)
    plot.predictions(validation, ax=left).set_title("Held-out predictions")
    plot.calibration(validation, ax=right).set_title("Calibration of the intervals")
    return figure


def _spanned(result: Result) -> Any:
    shapes = result._shapes
    return result.targets if shapes is None else require("shapely", "geo").get_coordinates(shapes)


def map_canvas(
    targets: Any, count: int, geographic: bool, detailed: bool = False, across: int = 3
) -> tuple[Figure, Any]:
    """Panels in the proportions of the targets: stacked if those are wide, or need room."""
    axes = list(targets_at(targets).axes.values())
    axes[0] = gathered(axes[0]) if geographic else axes[0]
    width, *rest = (np.nanmax(axis) - np.nanmin(axis) for axis in axes)
    width *= np.cos(np.radians(np.nanmean(axes[1]))) if geographic else 1
    ratio = float(np.clip(rest[0] / width, 0.2, 3)) if rest and width else 0.3
    stacked = ratio < (0.9 if detailed and count == 2 else 0.5)
    columns = 1 if stacked or count == 1 else across if count in (3, 5, 6, 9) else 2
    side, rows = min(8.5 if stacked else 4.4, 5.6 / ratio), -(-count // columns)
    figure, panels = canvas(columns * (side + 2.2), rows * (side * ratio + 0.9), rows, columns)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def name_axes(figure: Figure, points: Points) -> Figure:
    """Label the coordinates with their unit if the table gives one, or else with its names."""
    for ax in () if points.geographic else figure.axes:
        for axis, name in zip("xy", points.coord_names):
            if points.unit is not None:
                ax.set(**{f"{axis}label": f"{axis} ({points.unit})"})
            elif not (name.isdecimal() or points.moved):
                ax.set(**{f"{axis}label": literal(name)})
    return figure
