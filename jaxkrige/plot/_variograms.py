"""Empirical and fitted variograms."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy import special

from jaxkrige._models import (
    Coregionalization,
    Model,
    at_one_time,
    describe,
    evaluate,
    half_sphere,
    require_time_if,
)
from jaxkrige._results import Fit
from jaxkrige._variography.empirical import EmpiricalVariogram
from jaxkrige.plot import _style
from jaxkrige.plot._style import COLOURS, INK

_MOST_COUNTS = 20  # More labels than this would overlap.


def variogram(
    source: Fit | EmpiricalVariogram | Model,
    model: Fit | Model | None = None,
    *,
    ax: Axes | None = None,
    max_lag: float | None = None,
    level: float = 0.95,
    columns: tuple[int, int] = (0, 0),
) -> Axes:
    """Semivariance against distance: bins as dots, with areas by pair count, and a model's curve.

    Directional bins get a colour and a curve each, and a plainly anisotropic fit brings its own.
    Against other bins the model is averaged over directions, as they are. A fit has a band for how
    far bins stray by chance. Bins are lowered by any noise that a fit left out. Records have a
    colour for each lag in time, and the dots at no distance are each station with itself.

    Args:
        source: A fit, which is drawn with its own bins; an empirical variogram; or a model.
        model: A fit or a model to draw over an empirical variogram.
        max_lag: Where the curves end; by default, just past the last bin.
        level: The probability of that band, or of the credible band of a Bayesian fit.
        columns: Of several variables, the pair to draw; two different ones give a cross-variogram.
    """
    bins, fit, curve = _parts(source, model, columns)
    if bins is not None and bins.cells is not None:
        raise ValueError("These bins are a map. Draw them with variogram_surface.")
    if bins is not None and bins.time_lags is not None:
        return _by_time_lag(_style.axes_or_new(ax), bins, fit, curve, max_lag)
    curve = curve and at_one_time(curve)
    dim = _dimension(bins, fit, curve)
    reach = _reach(max_lag, bins, curve, dim)
    ax = _style.axes_or_new(ax)
    doubts: list[Callable] = []  # Drawn last, so that they do not set the scale.
    groups = [] if bins is None else list(_directions(bins))
    if bins is not None:
        for (label, rows), colour in zip(groups, cycle(COLOURS) if len(groups) > 1 else [INK]):
            _dots(ax, bins, rows, label, colour)
    if curve is not None:
        distances = np.linspace(1e-6, 1, 400) * reach
        rays = _rays(curve, bins, groups, dim)
        for (name, fan), colour in zip(rays, cycle(COLOURS)):
            lags, last = distances[:, None, None] * fan, fan is rays[-1][1]
            gamma = _gamma(curve, lags, columns).mean(axis=1)
            known = distances <= (fit.range if fit is not None and fit._plateau else np.inf)
            ax.plot(distances[known], gamma[known], color=colour, linewidth=1.8, label=name)
            if not known.all():
                label = "beyond the range: little known" * last
                ax.plot(distances[~known], gamma[~known], "--", color=colour, lw=1, label=label)
            style: dict[str, Any] = {"color": colour, "alpha": 0.13, "lw": 0}
            if fit is not None and fit.posterior is not None:
                band = (end.mean(axis=1) for end in fit.posterior.band(lags, level))
                ax.fill_between(distances, *band, label=f"{100 * level:g}% band" * last, **style)
            elif fit is not None and bins is not None and columns[0] == columns[1]:
                doubt = np.exp(special.ndtri((1 + level) / 2) * _chance(fit, distances))
                label = "where data may fall by chance" * last
                doubts.append(
                    partial(
                        ax.fill_between,
                        distances,
                        gamma / doubt,
                        gamma * doubt,
                        label=label,
                        **style,
                    )
                )
    low, high = min(ax.dataLim.y0, 0), max(ax.dataLim.y1, 0)
    ax.set(xlim=(0, reach), ylim=(1.1 * low, 1.1 * high or 0.1 * -low or 1))
    for draw in doubts:
        draw()
    flat = bins is not None and bins.gamma[0] > 0.5 * ax.get_ylim()[1]
    _style.legend(ax, "lower right" if flat else "upper left" if doubts else "best")
    return _style.chart(ax, "Distance" + _unit(fit), _quantity(fit))


def variogram_surface(
    source: Fit | EmpiricalVariogram | Model,
    *,
    ax: Axes | None = None,
    max_lag: float | None = None,
) -> Axes:
    """Semivariance over 2-D lag vectors, which shows anisotropy. A 3-D model is cut horizontally.

    Args:
        source: A fit, a model, or the result of `empirical_variogram(..., map=True)`.
        max_lag: For a fit or a model, the half-width of the picture.
    """
    bins, fit, curve = _parts(source, None, (0, 0))
    if curve is not None and curve._timed:
        bins, curve = None, at_one_time(curve)
    dim = _dimension(bins, fit, curve)
    if dim == 1:
        raise ValueError("A transect has one direction, so no surface. Use plot.variogram.")
    if curve is None:
        assert bins is not None
        image, ax = bins.to_image(), _style.axes_or_new(ax)
        # The outer cells have few pairs, and one wild cell would take the whole colour scale.
        top, extend = np.nanquantile(image, 0.98), "max"
        drawn: Any = ax.pcolormesh(*bins.edges, image, cmap="viridis", vmin=0, vmax=top)
    else:
        steps = np.linspace(-1, 1, 128) * _reach(max_lag, bins, curve, dim)
        x, y = np.meshgrid(steps, steps)
        image = _gamma(curve, np.stack([x, y, 0 * x][:dim], axis=-1), (0, 0))
        ax, extend = _style.axes_or_new(ax), "neither"
        drawn = ax.contourf(x, y, image, levels=12, cmap="viridis")
    ax.set(xlabel="Lag along x" + _unit(fit), ylabel="Lag along y" + _unit(fit), aspect="equal")
    ax.locator_params(nbins=5)
    _style.colour_bar(ax, drawn, _quantity(fit), extend)
    return ax


def _by_time_lag(
    ax: Axes, bins: Any, fit: Fit | None, model: Model | None, max_lag: float | None
) -> Axes:
    lags, reach = np.unique(bins.time_lags), _reach(max_lag, bins, None, 0)
    if model is not None:
        require_time_if(True, model)
    vectors = np.outer(np.linspace(1e-6, 1, 200) * reach, np.eye(bins.vectors.shape[1])[0])
    for lag, colour in zip(lags, colormaps["viridis"](np.linspace(0, 0.9, len(lags)))):
        rows = bins.time_lags == lag
        ax.plot(
            bins.lags[rows],
            bins.gamma[rows],
            "o" if model else "o-",
            color=colour,
            ms=4,
            lw=0.8,
            clip_on=False,
            label=f"{lag:.3g}",
        )
        if model is not None:
            vectors[:, -1] = lag
            ax.plot(vectors[:, 0], evaluate(model, vectors), color=colour, linewidth=1.4)
    ax.set(xlim=(0, reach), ylim=(0, None))
    title = "Lag in days" if fit is not None and fit._dated else "Lag in time"
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return _style.chart(ax, "Distance" + _unit(fit), _quantity(fit))


def _rays(model: Model, bins: Any, groups: list, dim: int) -> list[tuple[Any, np.ndarray]]:
    """Each curve's label, and the unit vectors that it averages over, as its bins do."""
    if bins is None or (bins.azimuths is None and model._isotropic):
        return [(name, ray[None]) for name, ray in _principal_axes(model, dim)]
    if bins.azimuths is None:
        return [("model, over all directions", half_sphere(dim)[:: 4 if dim == 2 else 1])]
    longest = (bins.vectors[rows[-1:]] for _, rows in groups)
    return [(None, vector / np.linalg.norm(vector)) for vector in longest]


def _chance(fit: Fit, distances: np.ndarray) -> np.ndarray:
    """The relative error of an empirical γ, √(2 / N), for a rough count N of independent pairs.

    Pairs are alike over their own length, up to the range, so few long ones fit in the survey.
    """
    extent = 3 * (distances[-1] if fit.variogram is None else fit.variogram.lags.max())
    patches = (extent / np.minimum(distances, fit._shape.range or distances[0])) ** min(fit.dim, 2)
    return np.sqrt(2 / patches + 2 / fit.sites)


def _parts(
    source: Any, model: Any, columns: tuple[int, int]
) -> tuple[EmpiricalVariogram | None, Fit | None, Model | None]:
    _style.require_type(source, Fit | EmpiricalVariogram | Model, "a fit, a variogram or a model")
    _style.require_type(model, Fit | Model | None, "a fit or a model as its second argument")
    bins = source if isinstance(source, EmpiricalVariogram) else getattr(source, "variogram", None)
    if model is None and bins is not source:
        bins = getattr(source, "_directional", None) or bins
        model = source
    fit = model if isinstance(model, Fit) else None
    curve = model if fit is None else fit.model
    counts = [] if curve is None else [len(np.atleast_1d(curve.sill))]
    counts += [] if bins is None else [len(np.atleast_1d(bins.gamma[0]))]
    if np.shape(columns) != (2,) or not set(columns) <= set(range(min(counts))):
        raise ValueError(f"columns must be two numbers from 0 to {min(counts) - 1}, not {columns}.")
    bins = bins and _of_pair(bins, columns)
    if bins and fit and columns[0] == columns[1]:
        bins = replace(bins, gamma=bins.gamma - fit.mean_noise)
    return bins, fit, curve


def _of_pair(bins: EmpiricalVariogram, columns: tuple[int, int]) -> EmpiricalVariogram:
    if bins.variable_lags is None:
        return bins
    rows = bins.counts[:, *columns] > 0
    pair = {"gamma": bins.gamma, "counts": bins.counts, "lags": bins.variable_lags}
    layout = {name: getattr(bins, name) for name in ("vectors", "azimuths", "dips", "cells")}
    kept: dict[str, Any] = {name: array[rows, *columns] for name, array in pair.items()}
    kept |= {name: array[rows] for name, array in layout.items() if array is not None}
    return replace(bins, variable_lags=None, **kept)


def _gamma(model: Model, lags: np.ndarray, columns: tuple[int, int]) -> np.ndarray:
    if not isinstance(model, Coregionalization):
        return evaluate(model, lags)
    return (
        np.stack([evaluate(part, lags) for part in model.structures], -1) @ model.sills[:, *columns]
    )


def _dimension(bins: EmpiricalVariogram | None, fit: Fit | None, model: Model | None) -> int:
    if fit is not None and (bins is None or fit.geographic):
        return fit.dim
    if bins is not None and (model is None or bins.azimuths is not None):
        return bins.vectors.shape[1]
    assert model is not None
    for dim in (2, 3) if bins is None else (bins.vectors.shape[1], 2):
        try:
            model._check_dimension(dim)
        except ValueError:
            continue
        return dim
    return 1


def _reach(max_lag: float | None, bins: EmpiricalVariogram | None, model: Any, dim: int) -> float:
    if max_lag is None:
        max_lag = 1.3 * describe(model, dim).range if bins is None else 1.06 * bins.lags.max()
    if not 0 < max_lag < np.inf:
        raise ValueError("Give a positive max_lag: the longest distance to draw.")
    return max_lag


def _directions(bins: EmpiricalVariogram) -> Iterator[tuple[str, np.ndarray]]:
    """A label and the rows of each direction."""
    angles = {"azimuth": bins.azimuths, "dip": bins.dips}
    labels = [
        ", ".join(f"{name} {a[row]:g}°" for name, a in angles.items() if a is not None)
        for row in range(len(bins.lags))
    ]
    for label in dict.fromkeys(labels):
        yield label, np.flatnonzero(np.array(labels) == label)


def _dots(ax: Axes, bins: EmpiricalVariogram, rows: np.ndarray, label: str, colour: str) -> None:
    lags, gamma, counts = bins.lags[rows], bins.gamma[rows], bins.counts[rows]
    numbered = len(bins.lags) <= _MOST_COUNTS and len(rows) == len(bins.lags)
    label = label or ("data, with pair counts" if numbered else "data, sized by pair count")
    sizes = 10 + 45 * counts / bins.counts.max()
    ax.scatter(lags, gamma, sizes, colour, edgecolors="white", lw=0.5, zorder=3, label=label)
    if len(rows) < len(bins.lags):
        ax.plot(lags, gamma, color=colour, linewidth=0.7, linestyle=":")
    style: dict[str, Any] = {"ha": "center", "size": "xx-small", "color": "#5F6368"}
    style["path_effects"] = [withStroke(linewidth=2, foreground="white")]
    for lag, height, count in zip(lags, gamma, counts) if numbered else ():
        ax.annotate(_short(count), (lag, height), (0, 6), textcoords="offset points", **style)


def _short(count: int) -> str:
    scale, suffix = (1e6, "M") if count >= 999_500 else (1e3, "k") if count >= 1000 else (1, "")
    return f"{count / scale:.{2 if count < 99.5 * scale else 3}g}{suffix}"


def _principal_axes(model: Model, dim: int) -> list[tuple[Any, np.ndarray]]:
    shape = describe(model, dim)
    if shape.anisotropy() in (None, "none"):
        return [("model", shape.major)]
    across = np.array([-shape.major[1], shape.major[0], 0][:dim])
    across = across / np.linalg.norm(across) if across.any() else np.eye(dim)[0]
    rays = []
    for ray in (shape.major, across, *([np.cross(shape.major, across)] if dim == 3 else [])):
        ray = ray * (-1 if ray[0] < 0 else 1)
        label = f"model, azimuth {np.degrees(np.arctan2(ray[0], ray[1])):.0f}°"
        if dim == 3:
            label += f", dip {np.degrees(np.arcsin(np.clip(ray[2], -1, 1))):.0f}°"
        rays.append((label, ray))
    return rays


def _unit(fit: Fit | None) -> str:
    return " (km)" if fit is not None and fit.geographic else ""


def _quantity(fit: Fit | None) -> str:
    if fit is None or not fit._transform:
        return "Semivariance"
    return f"Semivariance of {'log' if fit._transform.logarithmic else 'transformed'} values"
