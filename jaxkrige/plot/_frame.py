"""A map's proportions, and ticks that fit along its sides."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

_THINNEST = 25  # Length over width. A thinner map, such as a section, is stretched to be seen.
_NARROW = 3.5  # Height over width. Under a narrower map, labels fit only on end.
_MOST_TICKS = 8
_LETTER = 0.65  # The width of a digit, over the font's size.


class RoomyTicks(MaxNLocator):
    """As many round ticks as have room for their labels, at the size that the axis is drawn."""

    def __init__(self) -> None:
        super().__init__(steps=[1, 2, 5, 10], min_n_ticks=1)

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        across = axis.axis_name == "x"
        length = axis.axes.bbox.size[0 if across else 1] * 72 / axis.figure.dpi
        label = axis.get_major_ticks(1)[0].label1
        for count in range(_MOST_TICKS, 0, -1):
            self.set_params(nbins=count)
            ticks = np.asarray(self.tick_values(low, high))
            ticks = ticks[(low <= ticks) & (ticks <= high)]
            letters = max((len(f"{tick:.12g}") for tick in ticks), default=0)
            room = label.get_size() * (
                _LETTER * letters + 1.2 if across and not label.get_rotation() else 2
            )
            if (np.diff(ticks) * length >= room * (high - low)).all():
                return ticks
        return ticks[:1]


def frame_map(ax: Axes, geographic: bool) -> None:
    """Give the axes the ground's proportions, names and ticks."""
    latitude = min(abs(sum(ax.get_ylim())) / 2, 80) if geographic else 0
    aspect = 1 / np.cos(np.radians(latitude))
    ax.set(xlabel="Longitude" if geographic else "x", ylabel="Latitude" if geographic else "y")
    tall = aspect * ax.get_data_ratio()
    if (thinness := max(tall, 1 / tall)) > _THINNEST:
        stretch = float(f"{thinness / 5:.1g}")
        aspect *= 1 / stretch if tall > 1 else stretch
        footnote(ax, f"{'x' if tall > 1 else 'y'} is stretched {stretch:,.0f} times")
    ax.set_aspect(aspect)
    if tall > _NARROW:
        ax.tick_params("x", labelrotation=90)
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(RoomyTicks())


def footnote(ax: Axes, text: str) -> None:
    """Add a line of small print under the map, where it hides nothing."""
    lines = sum(written.get_gid() == "footnote" for written in ax.texts)
    note = ax.annotate(text, (0.5, 0), (0, -3 - 10 * lines), ax.xaxis.label, "offset points")
    note.set(ha="center", va="top", size="x-small", color="#4A4F55", gid="footnote")
