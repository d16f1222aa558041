"""Whether a fit suits the data that it is used on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxkrige._data import Data
from jaxkrige._fitting.table import nothing_varies
from jaxkrige._kriging.spacetime.slopes import Loadings
from jaxkrige._messages import warn
from jaxkrige._models import on_sphere, varying_slopes
from jaxkrige._results import Fit

_UNLIKE = 3.0  # Feet beside metres are just past it; another day or field is seldom.


def checked_reuse(fit: Fit, data: Data) -> Fit:
    """The fit with notes on any doubt, and then without scores, which belong to other data."""
    doubts = *_on_no_variance(fit, data), *(_doubts(fit, data) if fit.method else ())
    if not (notes := [note for note in doubts if note not in fit.notes]):
        return fit
    warn(notes)
    return replace(fit, scores=None, notes=(*fit.notes, *notes))


def for_these_sites(fit: Fit, data: Data) -> Fit:
    """A fit from a small part of the globe loses its anisotropy on a part too large for a plane."""
    if not fit.geographic or fit.model._isotropic or data.plane is not None:
        return fit
    note = "These sites are too far apart for the fit's anisotropy, so its mean range is used."
    warn([note])
    return replace(fit, model=on_sphere(fit.model, None), scores=None, notes=(*fit.notes, note))


def _on_no_variance(fit: Fit, data: Data) -> Iterator[str]:
    flat = not (np.any(fit.model.sill) or data.noise.all() or data.cokriging)
    if flat and len(data) > data.drift.shape[1] and not nothing_varies(data.without_gaps()):
        yield (
            "The model has a sill of zero, as the fit of a constant does, but these values vary. "
            "So the map is only their trend, and its std of zero is wrong. Fit again."
        )


def _doubts(fit: Fit, data: Data) -> Iterator[str]:
    if data.noise.any() and not fit.mean_noise:
        yield (
            "The fit was made without noise, so its nugget already holds any measurement error, "
            "and that is now counted twice. Fit again with noise."
        )
    if fit._non_detects and not data.non_detects and len(data) == fit.sites:
        yield (
            "The fit was made with non-detects, but none is marked now, so any limit counts as a "
            "measured value. Give below_limit again."
        )
    if fit._dated and not data.dated:
        yield "The fit was made with dates, so these times are taken to be in days."
    loadings = Loadings.of(fit.model, data).at(data.drift)
    for slope, own in zip(varying_slopes(fit.model), loadings.T):
        if abs(own.mean()) > _UNLIKE or not 1 / _UNLIKE < own.std() < _UNLIKE:
            yield (
                f"The fit's slope on {slope._label} varies over time, but that covariate is unlike "
                f"the one it was made from, which was {slope.centre:.3g} ± {slope.scale:.3g}. If "
                "it is another, or in other units, the map is wrong: mend it, or fit again."
            )
    if (earlier := _footprint(fit)) is None or len(data) < data.sites_needed:
        return
    now = data.footprint
    # The same values in other units have the same skewness, and then any factor counts.
    same = len(data) == fit.sites and abs(now[2] - earlier[2]) < 1e-9 < abs(now[2])
    with np.errstate(divide="ignore", invalid="ignore"):
        extent, spread = np.divide(now[:2], earlier[:2])
        spacing = extent * (fit.sites / len(data)) ** (1 / fit.dim)
        changes = abs(np.log([[extent, spacing], [spread, spread]])).min(axis=1)
    for name, ratio, change in zip(("coordinates", "values"), (extent, spread), changes):
        if np.inf > change > np.log(1.01 if same else _UNLIKE):
            yield (
                f"These {name} spread {ratio:.3g} times as widely as those that the fit was made "
                "from. If they are in other units, the map's variance or its shape is wrong: "
                "convert them, or fit again."
            )


def _footprint(fit: Fit) -> tuple[float, ...] | None:
    """A fit from release 0.1 has none, but its default variogram tells nearly as much."""
    bins = fit.variogram
    if fit._footprint or bins is None or bins.gamma.ndim > 1:
        return fit._footprint
    extent = np.nan if fit.method == "wls" else 3 * bins.edges.max()
    return extent, float(np.sqrt(np.median(bins.gamma))), np.nan
