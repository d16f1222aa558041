"""Totals with their intervals: against the limit, through time, or zone by zone."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jaxkrige.plot import _style
from jaxkrige.plot._style import COLOURS

_LABELS = {"size": "Size", "total": "Total", "average": "Average"}
_COLUMNS = {"zone", "above", "quantity", "mean", "low", "high"}
_LIMITS_ON_A_CURVE, _MOST_ZONES, _LONGEST_NAME = 3, 25, 24


def totals(
    table: Any, quantity: str = "size", *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """One quantity of a table from `jaxkrige.totals`, with its 95% intervals.

    With three limits or more it is drawn against the limit: `"size"` and `"average"` are then the
    two grade-tonnage curves. A record is drawn against time, and anything else zone by zone. Of
    many zones, those with the largest size above the lowest limit are drawn.
    """
    if not set(getattr(table, "columns", ())) >= _COLUMNS:
        raise ValueError(f"This plot takes the table from totals, not {type(table).__name__}.")
    if quantity not in _LABELS:
        raise ValueError(f"quantity must be 'size', 'total' or 'average', not {quantity!r}.")
    ax, label = _style.axes_or_new(ax), label or _LABELS[quantity]
    timed = "time" in table and table.time.nunique() > 1
    curved = timed or table.above.nunique() >= _LIMITS_ON_A_CURVE
    series = table.above.nunique(dropna=False) if timed else 1
    sizes = table[table.quantity == "size"].groupby("zone", sort=False)["mean"].max()
    most = max(len(COLOURS) // series, 1) if curved else _MOST_ZONES
    shown = sizes.index[sizes.index.isin(sizes.nlargest(most).index)]
    rows = table[(table.quantity == quantity) & table.zone.isin(shown)]
    if curved:
        _curves(ax, rows, "time" if timed else "above")
        _style.chart(ax, "" if timed else "Limit", label)
    else:
        _by_zone(ax, rows, shown)
        _style.chart(ax, label, "")
    if len(shown) < len(sizes):
        ax.set_title(f"The {len(shown)} largest of {len(sizes):,} zones", size="small", loc="right")
    if ax.get_legend_handles_labels()[0]:
        # Among the zones' dots, the legend's would pass for data.
        _style.legend(ax, "best" if curved else (0, 1))
    return ax


def _curves(ax: Axes, rows: Any, along: str) -> None:
    keys = ["zone"] if along == "above" else ["zone", "above"]
    for number, (key, own) in enumerate(rows.groupby(keys, sort=False, dropna=False)):
        names = [_name(key[0])] * (rows.zone.nunique() > 1) + [*map(_limit, key[1:])]
        colour, name = COLOURS[number % len(COLOURS)], ", ".join(filter(None, names))
        ax.fill_between(own[along], own.low, own.high, color=colour, alpha=0.2, lw=0)
        ax.plot(own[along], own["mean"], ".-" if len(own) < 30 else "-", color=colour, label=name)
    if rows[along].dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))


def _by_zone(ax: Axes, rows: Any, zones: Any) -> None:
    limits = rows.groupby("above", dropna=False)
    for number, (limit, own) in enumerate(limits):
        places = zones.get_indexer(own.zone) + 0.25 * (number - (limits.ngroups - 1) / 2)
        ax.hlines(places, own.low, own.high, COLOURS[number], lw=2, alpha=0.5)
        ax.plot(own["mean"], places, "o", color=COLOURS[number], ms=5, label=_limit(limit))
    ax.set_yticks(range(len(zones)), map(_name, zones))
    ax.set_ylim(len(zones) - 0.5, -0.5)


def _name(zone: Any) -> str:
    return _style.literal(str(zone)[:_LONGEST_NAME])


def _limit(limit: float) -> str:
    return "" if np.isnan(limit) else f"above {limit:g}"
