"""A table of totals as people read it, on the console and in the report."""

import numpy as np
import pandas as pd

from jaxkrige._cli.sources import Source
from jaxkrige._input.dates import is_dated, time_labels

_HECTARE = 1e4
_FACTORS = (1, ""), (1e6, "10⁶ "), (1e9, "10⁹ "), (1e12, "10¹² ")


def units_of(source: Source) -> dict[str, str]:
    size = (source.unit or "unit") + ("", "²", "³")[source.points.coords.shape[1] - 1]
    value = source.points.value_name or "value"
    return {"size": size, "total": f"{value} × {size}", "average": value}


def for_people(found: pd.DataFrame, units: dict[str, str]) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table in hectares or millions, where those read better, and each quantity's heading."""
    found, headings = found.copy(), {}
    nouns = {"size": {"²": "area", "³": "volume"}.get(units["size"][-1], "length")}
    for quantity, unit in units.items():
        own = found.quantity == quantity, ["mean", "low", "high"]
        if units["size"] == "m²" and quantity != "average":
            found.loc[own], unit = found.loc[own] / _HECTARE, unit.removesuffix("m²") + "ha"
        largest = found.loc[own]["mean"].abs().max()
        factor, word = max(pair for pair in _FACTORS if pair[0] == 1 or largest >= 10 * pair[0])
        found.loc[own] /= factor
        headings[quantity] = f"{nouns.get(quantity, quantity)} ({word}{unit})"
    return found, headings


def as_rows(
    found: pd.DataFrame, headings: dict[str, str]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Each row's time, zone and limit, and under each heading a figure with its interval."""
    keys = [
        name for name in ("time", "zone", "above") if name in found and found[name].notna().any()
    ]
    labels = found[keys][found.quantity == "size"].reset_index(drop=True)
    if "above" in keys:
        labels["above"] = labels.above.map("{:g}".format)
    if "time" in keys and is_dated(times := labels.time.to_numpy()):
        labels["time"] = time_labels(times)
    groups = found.groupby("quantity", sort=False)
    return labels, {
        headings[quantity]: [*map(_interval, own["mean"], own.low, own.high)]
        for quantity, own in groups
    }


def _interval(mean: float, low: float, high: float) -> str:
    """The figures, to about a hundredth of the interval's width."""
    if np.isnan(mean):
        return "-"
    if not 1e-9 * abs(mean) < high - low < np.inf:
        return f"{float(f'{mean:.4g}'):,.12g}"
    places = 1 - int(np.floor(np.log10(high - low)))
    texts = (f"{round(end, places):,.{max(places, 0)}f}" for end in (mean, low, high))
    return "{} ({} to {})".format(*texts)
