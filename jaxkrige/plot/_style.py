"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.ticker import LogLocator

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, FAINT = "#222222", "#9AA0A6"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Keep matplotlib from reading a column's name as mathematics."""
    return text.replace("$", r"\$")


def chart(ax: Axes, x_label: str, y_label: str) -> Axes:
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label), axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#ECEEF0")
    return ax


def legend(ax: Axes, place: Any) -> None:
    ax.legend(loc=place, fontsize="small", framealpha=0.85, edgecolor="none")


def colour_bar(ax: Axes, drawn: Any, label: str, extend: str = "neither") -> None:
    """Add a colour bar as tall as the axes, or taller if those are too flat for its ticks."""
    aspect = ax.get_aspect()
    tall = 1.0 if aspect == "auto" else aspect * ax.get_data_ratio()
    width, height = 0.03 * float(np.clip(tall, 1, 20)), max(1.0, 0.2 / tall)
    slot = ax.inset_axes((1 + 0.7 * width, (1 - height) / 2, width, height))
    bar: Any = ax.figure.colorbar(drawn, cax=slot, label=literal(label), extend=extend)
    if isinstance(drawn.norm, LogNorm):
        decades = np.log10(bar.vmax / bar.vmin)
        steps = (1,) if decades > 3 else (1, 2, 5) if decades > 1.3 else (1, 1.5, 2, 3, 5, 7)
        bar.set_ticks(LogLocator(subs=steps))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.minorticks_off()
    elif isinstance(drawn.norm, PowerNorm):
        even = np.asarray(drawn.norm.inverse(np.linspace(0, 1, 8)))
        powers = 10 ** np.floor(np.log10(gaps := np.gradient(even)))
        units = np.where(gaps < 5 * powers, powers, 5 * powers)
        ticks = np.round(even / units) * units
        # The scale clips, which would put outer ticks on its ends.
        bar.set_ticks(ticks[(ticks >= bar.vmin) & (ticks <= bar.vmax)])
        bar.ax.yaxis.set_major_formatter("{x:.10g}")
    else:
        bar.ax.ticklabel_format(useOffset=False)


def require_type(given: Any, kind: Any, wanted: str) -> None:
    if not isinstance(given, kind):
        raise ValueError(f"This plot takes {wanted}, not {type(given).__name__}.")
