"""The `krige` verb."""

from typing import Any

import numpy as np

from jaxkrige._kriging.supports import Locations
from jaxkrige._messages import counted, require_memory
from jaxkrige._models import Model
from jaxkrige._numerics import own_settings
from jaxkrige._results import Calibrated, Fit, Result
from jaxkrige._workflow.compatibility import MATRICES
from jaxkrige._workflow.mapping import MapRequest, fitted_predictor
from jaxkrige._workflow.predictor import MAPPED_DRAWS
from jaxkrige._workflow.request import Request


def krige(
    coords: Any,
    values: Any,
    targets: Any,
    model: str | Model | Fit = "auto",
    *,
    method: str | None = None,
    anisotropy: bool = False,
    cokriging: bool = False,
    trend: str | float | None = None,
    covariates: Any = None,
    target_covariates: Any = None,
    times: Any = None,
    target_times: Any = None,
    neighbors: Any = "auto",
    block: Any = None,
    within: Any = None,
    noise: Any = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    calibrate: bool | None = None,
    bounds: Any = None,
    tol: float = 1e-6,
    dtype: Any = "float64",
    bootstrap: int = 0,
    seed: int = 0,
    return_weights: bool = False,
    return_covariance: bool = False,
    progress: bool = False,
) -> Result:
    """Predict at `targets` by the best linear unbiased predictor, with its error variance.

    Rows with NaN are dropped and values at one site are averaged, each with a warning.

    Args:
        coords: Data sites, `(n, d)` ordered x, y, z; `(n,)` on a transect; or points in a
            GeoDataFrame, whose columns the values, covariates and noise may then name.
        values: `(n,)`, or `(n, k)` for several fields, which adds a last axis to the results.
        targets: A `Grid` or a DataArray; points `(m, d)`; or a GeoDataFrame of points, or of
            polygons for the mean over each. The work is done in a grid's system, or else the
            data's.
        model: A name, which is fitted first as by `fit`; or a model or fit, used as it stands.
        method, anisotropy, cokriging: How to fit a name; see `fit`.
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a number for a known mean on the
            transformed scale. None means the fit's own, or else constant.
        covariates: External drift at the data, `(n,)` or `(n, c)`. Categories and text get a level
            for each class. DataArrays are rasters, and are sampled at the targets too.
        target_covariates: The same at the targets, in their shape plus an axis for c.
        times: For records over time, that of each row: numbers, or dates, whose lags are in days.
        target_times: One for each point or polygon. A grid gains a first axis for them.
        neighbors: `"all"`; a number k, for the k nearest with the trend estimated among them; a
            `Neighbors`, which adds a radius, sectors or a search ellipse; or `"auto"`: all up to
            3,000 sites, and beyond that shared neighbourhoods around one trend.
        block: Full side lengths of a box around each target, whose mean is then predicted.
        within: Predict only inside the sites' `"hull"`, or within this distance of a site.
        noise: Measurement-error variance on the transformed scale, one number or `(n,)`. It is
            filtered out, unlike a nugget. A fit that was made with it needs it again here.
        below_limit: `(n,)`, True where the value is a detection limit. Such a non-detect counts
            as lying below its limit, at a level that its neighbours suggest.
        transform: `"log"`, `"box-cox"` to estimate the power, or a Box-Cox power from 0 to 2.
            Results are in the original units.
        geographic: Coordinates are longitude and latitude in degrees; lengths are chords in km.
        calibrate: Take the size and the shape of the errors from held-out data, so that they vary
            from place to place and can be skewed. None means the fit's own choice; else on for
            `"auto"`, and off for any other model, whose errors are Gaussian.
        bounds: `(low, high)` that no value can pass, with None for an open end. When calibrating,
            values that are never negative have `(0, None)` by default.
        tol: The most that tiling many targets may change the mean, over the square root of the
            sill, and the variance, over the sill. 0 asks for exact kriging.
        dtype: `"float32"` predicts in single precision, for GPUs. Fits are always in float64.
        bootstrap: Widen the variance for the variogram having been estimated, by refitting it to
            this many simulated data sets; 50 is enough.
        seed: For those simulations, and for the sampler of `method="bayes"`.
        return_weights, return_covariance: Fill in the result's `weights` or `covariance`.
        progress: Show a progress bar on a terminal.
    """
    arguments = {name: value for name, value in locals().items() if not name.startswith("return_")}
    matrices_wanted = bool(return_weights or return_covariance)
    purposes = (MATRICES,) * matrices_wanted + ("return_weights",) * bool(return_weights)
    request = Request.of(**arguments, purposes=purposes)
    data, where = request.data, request.targets
    held = 2 + MAPPED_DRAWS * request.is_bayesian
    require_memory(
        held * np.dtype(dtype).itemsize * where.size * len(data.offset),
        f"A result with {counted(where.size, 'target')}",
        "Use larger cells, or stream the map to a file with jaxkrige.krige_to_file.",
    )
    if matrices_wanted:
        needed = 32 * where.size * (len(data.rows) + where.size * return_covariance)
        what = f"The matrices for {counted(where.size, 'target')}"
        require_memory(needed, what, "Ask for fewer targets.")
    job = MapRequest(fitted_predictor(request), where)
    predictive = job.gather()
    matrices = _matrices(job, return_weights, return_covariance) if matrices_wanted else {}
    if return_covariance and isinstance(predictive, Calibrated):
        matrices["covariance"] = predictive.rescale(matrices["covariance"])
    return job.result(predictive, where, **matrices)


def _matrices(job: MapRequest, weights: bool, covariance: bool) -> dict[str, Any]:
    predictor, data, rows = job.predictor, job.predictor.data, job.predictor.data.rows
    exact: Any = predictor.kriger
    targets = job.targets.read(data.covariates)
    sites = Locations.of(targets, data, predictor.block)
    blank = np.where(targets.wanted(), 0, np.nan)[:, None]
    found = {}
    with own_settings():
        if weights:
            # Rows that were averaged share their site's weight, and dropped rows have none.
            shares = np.where(rows < 0, 0, 1 / np.bincount(rows[rows >= 0])[rows])
            found["weights"] = exact.weights(sites.points, sites.drift)[:, rows] * shares + blank
        if covariance:
            joint = exact.covariance(sites.points, sites.drift) + blank + blank.T
            found["covariance"] = joint * (not predictor.certain)
    return found
