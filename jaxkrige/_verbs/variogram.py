"""The verbs that describe spatial dependence before any model is fitted."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxkrige._data import Data, Options, RawInput, as_floats, merge_repeats, prepare
from jaxkrige._input.alignment import on_axes
from jaxkrige._input.grid import Grid
from jaxkrige._messages import warn
from jaxkrige._variography.binning import choose_bins, longest_lag
from jaxkrige._variography.cloud import VariogramCloud, pair_cloud
from jaxkrige._variography.empirical import EmpiricalVariogram
from jaxkrige._variography.estimate import EMPTY_BINS, estimate_variogram
from jaxkrige._variography.residuals import least_squares_residuals, median_polish_residuals
from jaxkrige._variography.time_lags import variogram_over_time


def empirical_variogram(
    coords: ArrayLike | Grid,
    values: ArrayLike,
    *,
    edges: ArrayLike | None = None,
    bins: int | str | None = None,
    max_lag: float | None = None,
    estimator: str = "matheron",
    azimuths: ArrayLike | None = None,
    tolerance: float | None = None,
    dips: ArrayLike | None = None,
    dip_tolerance: float | None = None,
    map: bool = False,
    times: Any = None,
    time_edges: ArrayLike | None = None,
    trend: str | float | None = None,
    covariates: ArrayLike | None = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    max_pairs: float | None = None,
    seed: int = 0,
) -> EmpiricalVariogram:
    """Estimate the semivariogram from the differences Δ of the N pairs in each bin of lags.

    Args:
        coords: Sites `(n, d)` in 1 to 3 dimensions, or a `Grid`.
        values: `(n,)`, or the grid's shape, with NaN for gaps. A further last axis of `k`
            variables adds their cross-variograms, each from the sites that have both variables.
        edges: Limits of the distance classes. A pair on a limit goes to the shorter class.
        bins: Number of equal classes up to `max_lag`, 15 by default. On a lattice, "exact" gives
            each distinct lag a bin of its own.
        max_lag: By default a third of the diagonal of the sites' bounding box.
        estimator: "matheron" is Σ Δ² / 2N, and goes through FFTs on a lattice.
            "cressie-hawkins", (Σ √|Δ| / N)⁴ / (0.914 + 0.988 / N), resists outliers.
            "genton", Qn(Δ)² / 2 with Rousseeuw and Croux's scale Qn, resists them most; it
            ignores the mean of Δ along the bin's direction (x if it has none), and runs high in
            bins of few pairs.
        azimuths: Directions in degrees clockwise from north, each with its own distance classes.
        tolerance: Degrees to either side of an azimuth: by default 90 over their number, or 22.5
            for a single one. With `bins="exact"` the default is 0.
        dips: In 3-D, degrees up from the horizontal, each combined with every azimuth. Azimuths
            without dips are horizontal.
        dip_tolerance: As `tolerance`, for `dips`.
        map: Bin 2-D lags in cells, `bins` deep around zero along x and y. See `.to_image()`.
        times: As in `krige`. Each class of the lag in time then has its own classes of distance.
        time_edges: The longest lag of each such class. By default: none, then one to six steps.
        trend: Use the least-squares residuals of a "linear" or "quadratic" trend, or on a lattice
            those of "median-polish".
        covariates: Further terms of the trend, `(n,)` or `(n, p)`, or in the grid's shape.
        below_limit: As in `krige`. Each non-detect is drawn once, under the default fit.
        transform: As in `krige`; semivariances are those of the transformed values.
        geographic: Sites are longitude and latitude in degrees, and lags are chords in km.
        max_pairs: Sites that form more pairs are subsampled, with a note. The default is 5e8, or
            4e6 for Genton's estimator; `inf` uses all. FFTs always use all.
        seed: Chooses the subsample.
    """
    options = Options(trend=trend, transform=transform, geographic=geographic)
    data, residuals = _residuals(coords, values, covariates, below_limit, options, times)
    plain = estimator == "matheron" and azimuths is None and dips is None and bins != "exact"
    if times is not None and (map or not plain or residuals.ndim > 1):
        raise ValueError(
            "With times, the variogram is Matheron's, of one variable, over all directions. Leave "
            "out the estimator, directions, map and exact bins."
        )
    if times is None and time_edges is not None:
        raise ValueError("time_edges needs times. Give them, or leave it out.")
    if data.geographic and (map or azimuths is not None or dips is not None):
        raise ValueError(
            "Directions and maps need planar coordinates. Project the longitudes and latitudes "
            "first, for example to UTM."
        )
    layout = choose_bins(
        data.places,
        edges=edges,
        bins=bins,
        max_lag=max_lag,
        azimuths=azimuths,
        tolerance=tolerance,
        dips=dips,
        dip_tolerance=dip_tolerance,
        map=map,
        geographic=data.geographic,
    )
    if times is None:
        found = estimate_variogram(
            data.points, residuals, layout, estimator, max_pairs=max_pairs, seed=seed
        )
    else:
        found = variogram_over_time(
            data.points, residuals, layout.edges, time_edges, max_pairs, seed
        )
    notes = (*data.notes, *found.notes)
    # Lattices and maps leave bins empty as a matter of course: warn only of the caller's own.
    warn([note for note in notes if edges is not None or not note.startswith(EMPTY_BINS)])
    return replace(found, notes=notes)


def variogram_cloud(
    coords: ArrayLike | Grid,
    values: ArrayLike,
    *,
    max_lag: float | None = None,
    trend: str | float | None = None,
    covariates: ArrayLike | None = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    max_pairs: float | None = None,
    seed: int = 0,
) -> VariogramCloud:
    """Δ² / 2 and √|Δ| for the difference Δ of each pair of sites up to `max_lag` apart.

    The options are those of `empirical_variogram`, for one variable. `max_pairs` is 2e6 by default.
    """
    options = Options(trend=trend, transform=transform, geographic=geographic)
    data, residuals = _residuals(coords, values, covariates, below_limit, options)
    if residuals.ndim != 1:
        raise ValueError("A cloud shows one variable: pass a single column, values[:, 0].")
    reach = longest_lag(data.points, max_lag, data.geographic)
    cloud = pair_cloud(data.points, residuals, reach, max_pairs=max_pairs, seed=seed)
    notes = (*data.notes, *cloud.notes)
    warn(notes)
    return replace(cloud, pairs=np.flatnonzero(data.rows >= 0)[cloud.pairs], notes=notes)


def _residuals(
    coords: Any, values: Any, covariates: Any, below_limit: Any, options: Options, times: Any = None
) -> tuple[Data, Any]:
    polish = isinstance(options.trend, str) and options.trend == "median-polish"
    if polish and not (covariates is None and times is None):
        raise ValueError(
            'Median polish takes no covariates or times: drop them, or use trend="linear".'
        )
    if isinstance(coords, Grid):
        values = _cell_rows(coords, values, "values")
        covariates = None if covariates is None else _cell_rows(coords, covariates, "covariates")
        below_limit = None if below_limit is None else _cell_rows(coords, below_limit, "flags")
    sites = coords.points() if isinstance(coords, Grid) else coords
    options = replace(options, trend=None) if polish else options
    data = prepare(RawInput.of(sites, values, covariates, None, times, below_limit), options)
    if data.non_detects:
        data = _drawn(data)
    if isinstance(coords, Grid):  # Gaps in a grid are no fault of the input.
        data = replace(data, notes=tuple(n for n in data.notes if not n.startswith("Dropped")))
    if polish:
        return data, median_polish_residuals(data.points, data.values)
    return data, least_squares_residuals(data.values, data.drift)


def _drawn(data: Data) -> Data:
    """Repeats at a site stay apart in a variogram, and so each takes its site's draw."""
    from jaxkrige._workflow.modelling import as_if_measured  # Only then is a fit needed.

    merged = merge_repeats(replace(data, rows=np.arange(len(data)), notes=()))
    drawn = as_if_measured(replace(merged, notes=data.notes))
    below = data.below_limit & merged.below_limit[merged.rows]
    values = np.where(below, drawn.values[merged.rows], data.values)
    return replace(data, values=values, non_detects=None, notes=drawn.notes)


def _cell_rows(grid: Grid, image: ArrayLike, name: str) -> np.ndarray:
    """One row for each of `grid.points()`, NaN where the array or the grid is masked."""
    cells, dim = as_floats(on_axes(image, grid.axes, name), name).copy(), len(grid.shape)
    if cells.shape[:dim] != grid.shape or cells.ndim > dim + 1:
        remedy = f"Pass {name}.T." if cells.shape == grid.shape[::-1] else "The x axis comes last."
        raise ValueError(f"{name} has shape {cells.shape}, but the grid has {grid.shape}. {remedy}")
    if grid.mask is not None:
        cells[~grid.mask] = np.nan
    return cells.reshape(grid.size, *cells.shape[dim:])
