"""Maps of a result. Colours come from the sampled area, and what lies beyond it is veiled."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxkrige._data import AxisNames, RawInput, as_coords, as_floats, as_non_detects
from jaxkrige._input.crs import reprojected
from jaxkrige._results import Result
from jaxkrige._results.contours import as_levels, require_cells, round_levels
from jaxkrige.plot import _style
from jaxkrige.plot._drawing import (
    draw_map,
    draw_non_detects,
    draw_outline,
    draw_transect,
    marker_area,
)
from jaxkrige.plot._style import INK


def mean(
    result: Result,
    coords: Any = None,
    values: Any = None,
    *,
    ax: Axes | None = None,
    label: str = "Mean",
    layer: int | None = None,
    column: int = 0,
    veil: bool = True,
    contours: Any = None,
    below_limit: Any = None,
) -> Axes:
    """The kriged mean; on a transect, a curve with its 95% interval.

    Colours span what is not veiled, stop at the range of `values`, and are on a log or root scale
    if the values are skewed. Points that form a grid are drawn as its cells.

    Args:
        coords, values: The data, drawn as dots on the same colour scale. Beyond 5,000 sites they
            are left out.
        label: Of the colour bar.
        layer: Which z of a 3-D grid to draw, with the sites nearest to it; or which of the
            times. By default the middle.
        column: Which of several columns of values.
        veil: Whether to draw pale what lies beyond the sites, and so is extrapolated.
        contours: The step between labelled contours; or a list of levels; or True for round ones.
        below_limit: As for `krige`. Non-detects are drawn as triangles, with no colour.
    """
    picture = _Picture(result, coords, values, ax, label, layer, column, veil, below_limit)
    result = picture.result
    levels = picture.levels(contours)
    if result.fit.dim > 1:
        return picture.values(result.mean, levels)
    return picture.transect(result.mean, result.interval())


def std(
    result: Result,
    coords: Any = None,
    *,
    ax: Axes | None = None,
    label: str = "Standard deviation",
    layer: int | None = None,
    column: int = 0,
    veil: bool = True,
) -> Axes:
    """The standard deviation of the map's error, with the data sites. See `mean`."""
    picture = _Picture(result, coords, None, ax, label, layer, column, veil)
    result = picture.result
    if result.fit.dim == 1:
        picture.transect(result.std).set_ylim(bottom=0)
        return picture.ax
    # Cells that fall on a site have no error, and would flatten the contrast of the rest.
    sampled = picture.sampled(result.std)
    sampled = sampled[sampled > 0] if sampled.any() else sampled
    limits = np.quantile(sampled, 0.005), sampled.max()
    return picture.draw(result.std, limits, median=np.median(sampled), colours="magma")


def quantile(
    result: Result,
    probability: float,
    coords: Any = None,
    values: Any = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    layer: int | None = None,
    column: int = 0,
    veil: bool = True,
    below_limit: Any = None,
) -> Axes:
    """The value that the truth is below with this `probability`, in the colours of `mean`."""
    label = label or f"{100 * probability:g}% quantile"
    picture = _Picture(result, coords, values, ax, label, layer, column, veil, below_limit)
    band = picture.result.quantile(probability)
    return picture.values(band) if result.fit.dim > 1 else picture.transect(band)


def exceedance(
    result: Result,
    threshold: float,
    coords: Any = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    layer: int | None = None,
    column: int = 0,
    veil: bool = True,
) -> Axes:
    """The probability that the truth is above `threshold`, from 0 to 1. See `mean`.

    For a polygon it is the chance that its mean is, not that some part of it is.
    """
    _style.require_type(result, Result, "the result of krige")
    label = label or result._targets.chance_of(f"{threshold:g}").capitalize()
    picture = _Picture(result, coords, None, ax, label, layer, column, veil)
    band = picture.result.exceedance(threshold)
    if result.fit.dim == 1:
        return picture.transect(band)
    return picture.draw(band, (0, 1), colours="RdYlBu_r", log=False)


class _Picture:
    """What the bands of one result share."""

    def __init__(
        self,
        result: Result,
        coords: Any,
        values: Any,
        ax: Any,
        label: Any,
        layer: Any,
        column: int,
        veil: bool,
        below_limit: Any = None,
    ) -> None:
        _style.require_type(result, Result, "the result of krige")
        if result.times is not None:
            (result, _, time), layer = result._at_one_time(layer), None
            label = f"{label}, {time}"
        self.result, self.label, self.layer, self.column = result, label, layer, column
        self.ax, self.measured, self.below = _style.axes_or_new(ax), None, None
        self.veil = result._extrapolated if veil else np.zeros(result._targets.shape, bool)
        given = RawInput.of(coords, values, below_limit=below_limit)
        coords, values = given.coords, given.values
        if given.crs:
            coords = reprojected(coords, given.crs, result._crs)
        coords = AxisNames.of(coords).arranged(coords)
        self.sites = None if coords is None else as_coords(coords, "coords", None)
        if self.sites is not None and values is not None:
            self.measured = as_floats(values, "values").reshape(len(self.sites), -1)[:, column]
            unseen = as_non_detects(given.below_limit, self.measured)
            self.below = np.zeros(len(self.sites), bool) if unseen is None else unseen.below

    def own(self, band: np.ndarray) -> np.ndarray:
        return self.result._of_column(band, self.column)

    def levels(self, contours: Any) -> np.ndarray | None:
        if contours is None or contours is False:
            return None
        require_cells(self.result._targets)
        if contours is True:
            return round_levels(self.sampled(self.result.mean))
        if np.ndim(contours) == 0:
            return round_levels(self.own(self.result.mean), contours)
        return as_levels(contours)

    def sampled(self, band: np.ndarray) -> np.ndarray:
        """The band's values where it is not veiled, or else everywhere."""
        own = self.own(band)
        if not (known := np.isfinite(own)).any():
            raise ValueError("There is nothing to draw: every target is masked or NaN.")
        inside = known & ~self.veil
        return own[inside if inside.any() else known]

    def values(self, band: np.ndarray, levels: np.ndarray | None = None) -> Axes:
        sampled = self.sampled(self.result.mean)
        limits = sampled.min(), sampled.max()
        if self.measured is not None:
            within = (
                max(limits[0], np.nanmin(self.measured)),
                min(limits[1], np.nanmax(self.measured)),
            )
            limits = within if within[0] < within[1] else limits
        return self.draw(band, limits, median=np.median(sampled), levels=levels)

    def draw(self, band: np.ndarray, limits: Any, **style: Any) -> Axes:
        result = self.result
        style.setdefault("log", result.fit._transform.logarithmic)
        style |= {"veil": self.veil, "shapes": result._shapes, "below": self.below}
        place = result.targets, self.own(band), result.fit.geographic
        draw_map(
            self.ax,
            *place,
            self.label,
            self.sites,
            self.measured,
            layer=self.layer,
            limits=limits,
            **style,
        )
        if (outline := getattr(result.targets, "_outline", None)) is not None:
            draw_outline(self.ax, outline, result.fit.geographic)
        return self.ax

    def transect(self, band: np.ndarray, interval: Any = ()) -> Axes:
        ends = [self.own(end) for end in interval]
        ax = draw_transect(self.ax, self.result.targets, self.own(band), self.label, ends)
        if self.sites is not None and self.measured is not None and self.below is not None:
            area, x, found = marker_area(len(self.sites)), self.sites[:, 0], ~self.below
            ax.scatter(x[found], self.measured[found], area, INK, lw=0, zorder=3, label="data")
            draw_non_detects(ax, x[self.below], self.measured[self.below], area)
        elif self.sites is not None and not ends:
            ax.plot(self.sites[:, 0], np.zeros(len(self.sites)), "|", color=INK)
        if ends:
            _style.legend(ax, "best")
        return ax
