"""The command line's pictures. They bypass pyplot, so they need no display."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxkrige import plot
from jaxkrige._data import targets_at
from jaxkrige._extras import require
from jaxkrige._files.atomic import atomic
from jaxkrige._files.tables.points import Points
from jaxkrige._input.dates import as_times
from jaxkrige._results import Result, Validation
from jaxkrige.plot._drawing import draw_outline
from jaxkrige.plot._maps import draw_map, draw_transect
from jaxkrige.plot._style import literal

DPI = 130
MOST_DRAWS = 4


def canvas(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout=ConstrainedLayoutEngine(wspace=0.06, hspace=0.04))
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save_png(figure: Figure, path: Path) -> list[Path]:
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=DPI, bbox_inches="tight", pad_inches=0.15)
    return [path]


def maps(
    result: Result, points: Points, outline: Any = None, quantiles: Any = (), exceed: Any = ()
) -> Figure:
    targets, timed = result._targets, result.times is not None
    if timed and targets.dims == ("point",) and len(np.unique(targets.coords(), axis=0)) == 1:
        figure, (ax,) = canvas(10, 4)
        measured = (points.coords, points.values, points.times) if result._shapes is None else ()
        plot.record(result, *measured, ax=ax, label=points.value_name or "value")
        return figure
    figure, axes = map_canvas(_spanned(result), 2 + np.size(quantiles) + np.size(exceed))
    name, data, panels = points.value_name or "value", (points.coords, points.values), iter(axes)
    if timed:
        now = as_times(points.times, "times")[0] == result._at_one_time(None)[1]
        points = replace(points, coords=points.coords[now], values=np.asarray(points.values)[now])
        data = points.coords, points.values
    plot.mean(result, *data, ax=next(panels), label=name).set_title(literal(f"Kriged {name}"))
    plot.std(result, points.coords, ax=next(panels), label=name).set_title(
        "Standard deviation of its error"
    )
    for share in np.ravel(quantiles):
        ax = plot.quantile(result, share, *data, ax=next(panels), label=name)
        ax.set_title(f"The truth is below this with a chance of {100 * share:g}%")
    for limit in np.ravel(exceed):
        ax = plot.exceedance(result, limit, points.coords, ax=next(panels), label="Probability")
        ax.set_title(literal(f"Chance that {name} exceeds {limit:g}"))
    for ax in axes if outline is not None else ():
        draw_outline(ax, outline)
    return name_axes(figure, points)


def draws(fields: np.ndarray, targets: Any, points: Points, log: bool) -> Figure:
    shown, name = fields[:MOST_DRAWS], points.value_name or "value"
    figure, axes = map_canvas(targets, len(shown))
    scale: dict[str, Any] = {"limits": np.nanquantile(shown, [0.001, 0.999]), "log": log}
    for number, (ax, field) in enumerate(zip(axes, shown), 1):
        if points.coords.shape[1] == 1:
            draw_transect(ax, targets, field, name)
        else:
            draw_map(ax, targets, field, points.geographic, name, points.coords, **scale)
        ax.set_title(f"Draw {number} of {len(fields)}")
    return name_axes(figure, points)


def checks(validation: Validation) -> Figure:
    figure, (left, right) = canvas(10, 4.6, 1, 2)
    plot.predictions(validation, ax=left).set_title("Held-out predictions")
    plot.calibration(validation, ax=right).set_title("Calibration of the intervals")
    return figure


def _spanned(result: Result) -> Any:
    shapes = result._shapes
    return result.targets if shapes is None else require("shapely", "geo").get_coordinates(shapes)


def map_canvas(targets: Any, count: int) -> tuple[Figure, Any]:
    """Panels in the proportions of the targets: stacked if those are wide."""
    axes = targets_at(targets).axes.values()
    width, *rest = (np.nanmax(axis) - np.nanmin(axis) for axis in axes)
    ratio = float(np.clip(rest[0] / width, 0.2, 3)) if rest and width else 0.3
    columns = 1 if ratio < 0.5 or count == 1 else 3 if count in (3, 5, 6, 9) else 2
    side, rows = (8.5 if ratio < 0.5 else min(4.4, 5.6 / ratio)), -(-count // columns)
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
