"""The `krige` verb."""

from typing import Any

import numpy as np

from jaxkrige._data import Given, Options, as_targets
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.records.windows import Windows
from jaxkrige._messages import counted, require_memory
from jaxkrige._models import Model
from jaxkrige._numerics import own_settings
from jaxkrige._results import Calibrated, Fit, Result
from jaxkrige._steps.feasibility import check_prediction
from jaxkrige._steps.job import Job, fitted_predictor
from jaxkrige._steps.measuring import measure
from jaxkrige._steps.predictor import MAPPED_DRAWS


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
    options = Options(
        model,
        trend=trend,
        transform=transform,
        geographic=geographic,
        cokriging=cokriging,
        method=method,
        anisotropy=anisotropy,
        seed=seed,
        calibrate=calibrate,
        bounds=bounds,
        neighbors=neighbors,
        block=block,
        within=within,
        tol=tol,
        dtype=dtype,
        bootstrap=bootstrap,
        progress=progress,
    )
    given = Given.of(coords, values, covariates, noise, times, targets=targets)
    data = measure(given, options, not (return_weights or return_covariance))
    where = as_targets(targets, data, target_covariates, within, target_times)
    check_prediction(data, options, where)
    bayesian = method == "bayes" or getattr(model, "posterior", None)
    require_memory(
        (2 + MAPPED_DRAWS * bool(bayesian))
        * np.dtype(dtype).itemsize
        * where.size
        * len(data.frame.offset),
        f"A result with {counted(where.size, 'target')}",
        "Use larger cells, or stream the map to a file with jaxkrige.krige_to_file.",
    )
    predictor = fitted_predictor(data, options, where.size)
    job = Job(predictor, where)
    matrices = _matrices(job, return_weights, return_covariance)
    predictive = job.gather()
    if return_covariance and isinstance(predictive, Calibrated):
        matrices["covariance"] = predictive.rescale(matrices["covariance"])
    about: Any = predictor.fit, where.where, predictor.path.name, predictor.trend(), job.notes
    return Result(predictive, *about, **(matrices | Result._placed(data, where)))


def _matrices(job: Job, weights: bool, covariance: bool) -> dict[str, Any]:
    if not (weights or covariance):
        return {}
    predictor, size = job.predictor, job.targets.size
    path, rows = predictor.path, predictor.data.rows
    if predictor.data.cokriging or job.targets.shapes is not None:
        raise ValueError(
            "return_weights and return_covariance do not go with cokriging or polygons."
        )
    if isinstance(path, Windows) and path.whole:
        path = path.only
    if not isinstance(path, Exact):
        raise ValueError(
            "return_weights and return_covariance need one global system. Use neighbors='all', "
            "leave out bootstrap, and for a Bayesian fit pass fit.model."
        )
    needed = 32 * size * (len(rows) + size * covariance)
    require_memory(needed, f"The matrices for {counted(size, 'target')}", "Ask for fewer targets.")
    targets = job.targets.read(predictor.data.frame.covariates)
    sites, drift = predictor.locate(targets)
    blank = np.where(targets.wanted(), 0, np.nan)[:, None]
    found = {}
    with own_settings():
        if weights:
            # Rows that were averaged share their site's weight, and dropped rows have none.
            shares = np.where(rows < 0, 0, 1 / np.bincount(rows[rows >= 0])[rows])
            found["weights"] = path.weights(sites, drift)[:, rows] * shares + blank
        if covariance:
            joint = path.covariance(sites, drift) + blank + blank.T
            found["covariance"] = joint * (not predictor.certain)
    return found
