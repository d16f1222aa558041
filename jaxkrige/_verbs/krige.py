"""The `krige` verb."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxkrige._grid import Window
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.paths import Advance, Moments, ignore
from jaxkrige._models.base import Model
from jaxkrige._verbs.bootstrap import check_bootstrap, replicates
from jaxkrige._verbs.fit import resolve
from jaxkrige._verbs.fitted import Fit, prepare_for, starting_point
from jaxkrige._verbs.messages import counted, progress_bar, require_memory, suggestion, warn
from jaxkrige._verbs.methods import Request
from jaxkrige._verbs.predictor import Predictor, Settings
from jaxkrige._verbs.results import Result
from jaxkrige._verbs.targets import Targets, as_targets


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
    neighbors: Any = "auto",
    block: Any = None,
    noise: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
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
        coords: Data sites, `(n, d)` ordered x, y, z; `(n,)` on a transect.
        values: `(n,)`, or `(n, k)` for several fields, which adds a last axis to the results.
        targets: A `Grid`, or points `(m, d)`.
        model: A name, which is fitted first as by `fit`; or a model or fit, used as it stands.
        method, anisotropy, cokriging: How to fit a name; see `fit`.
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a number for a known mean on the
            transformed scale. None means the fit's own, or else constant.
        covariates: External drift at the data, `(n,)` or `(n, c)`.
        target_covariates: The same at the targets, in their shape plus an axis for c.
        neighbors: `"all"`; a number k, for the k nearest with the trend estimated among them; a
            `Neighbors`, which adds a radius, sectors or a search ellipse; or `"auto"`: all up to
            3,000 sites, and beyond that shared neighbourhoods around one trend.
        block: Full side lengths of a box around each target, whose mean is then predicted.
        noise: Measurement-error variance on the transformed scale, one number or `(n,)`. It is
            filtered out, unlike a nugget. A fit that was made with it needs it again here.
        transform: `"log"`, `"box-cox"` to estimate the power, or a Box-Cox power from 0 to 2.
            Results are in the original units.
        geographic: Coordinates are longitude and latitude in degrees; lengths are chords in km.
        tol: On grids, the most that tiling may change the mean, over the square root of the sill,
            and the variance, over the sill. 0 asks for exact kriging.
        dtype: `"float32"` predicts in single precision, for GPUs. Fits are always in float64.
        bootstrap: Widen the variance for the variogram having been estimated, by refitting it to
            this many simulated data sets; 50 is enough.
        seed: For those simulations, and for the sampler of `method="bayes"`.
        return_weights, return_covariance: Fill in the result's `weights` or `covariance`.
        progress: Show a progress bar on a terminal.
    """
    job = plan(
        coords,
        values,
        targets,
        model,
        method=method,
        anisotropy=anisotropy,
        cokriging=cokriging,
        trend=trend,
        covariates=covariates,
        target_covariates=target_covariates,
        neighbors=neighbors,
        block=block,
        noise=noise,
        transform=transform,
        geographic=geographic,
        tol=tol,
        dtype=dtype,
        bootstrap=bootstrap,
        seed=seed,
        progress=progress,
        in_memory=True,
    )
    predictor = job.predictor
    extras = _matrices(job, return_weights, return_covariance)
    mean, variance = job.gather(progress)
    fit, path = predictor.fit, predictor.path.name
    about = (fit, job.targets.where, path, predictor.trend(), job.notes)
    return Result(mean, variance, fit.transform, *about, **extras)


@dataclass(eq=False)
class Job:
    """A checked and fitted request, to be predicted piece by piece."""

    predictor: Predictor
    targets: Targets
    unpredicted: int = 0

    def piece(self, window: Window, advance: Advance = ignore) -> Moments:
        """The mean and variance on the transformed scale, in the shape of `result.mean[window]`."""
        return self.predictor.shaped(*self.predictor.predict(self.targets[window], advance))

    def pieces(self, progress: bool = False) -> Iterator[tuple[Window, Moments]]:
        """Every piece in row-major order. Afterwards `notes` is complete, and warned of."""
        self.unpredicted = 0
        with progress_bar("Kriging", self.targets.size, progress) as advance:
            for window in self.targets.windows():
                wanted = self.targets[window].wanted()
                mean, variance = self.piece(window, advance)
                failed = np.isnan(mean + variance).reshape(len(wanted), -1).any(axis=1)
                self.unpredicted += int((failed & wanted).sum())
                advance(len(wanted) - wanted.sum())
                yield window, (mean, variance)
        warn(self._new_notes())

    def gather(self, progress: bool = False) -> Moments:
        """All the pieces, joined."""
        shape = (*self.targets.shape, *self.predictor.data.values.shape[1:])
        mean = np.empty(shape, self.predictor.settings.dtype)
        variance = np.empty_like(mean)
        for window, piece in self.pieces(progress):
            mean[window], variance[window] = piece
        return mean, variance

    @property
    def notes(self) -> tuple[str, ...]:
        earlier = (*self.predictor.data.notes, *self.predictor.fit.notes)
        return tuple(dict.fromkeys((*earlier, *self._new_notes())))

    def _new_notes(self) -> tuple[str, ...]:
        lacking = (
            f"The result is NaN at {counted(self.unpredicted, 'target')} with too few neighbours "
            "to predict from or to estimate the trend. Widen the search, or simplify the trend."
        )
        return (*self.predictor.path.notes, *([lacking] if self.unpredicted else []))


def plan(
    coords: Any,
    values: Any,
    targets: Any,
    model: str | Model | Fit = "auto",
    *,
    method: str | None = None,
    anisotropy: bool = False,
    target_covariates: Any = None,
    neighbors: Any = "auto",
    block: Any = None,
    tol: float = 1e-6,
    dtype: Any = "float64",
    bootstrap: int = 0,
    seed: int = 0,
    progress: bool = False,
    in_memory: bool = False,
    **about_data: Any,
) -> Job:
    """Check everything, then fit. The arguments are those of `krige`."""
    data = prepare_for(model, coords, values, **about_data)
    where = as_targets(targets, data.frame, target_covariates)
    settings = Settings(neighbors, block, tol, dtype)
    settings.check(data)
    check_bootstrap(bootstrap, data, model, method)
    if in_memory:
        require_memory(
            2 * np.dtype(dtype).itemsize * where.size * len(data.frame.offset),
            f"A result with {counted(where.size, 'target')}",
            "Use larger cells, or stream the map to a file with jaxkrige.krige_to_file.",
        )
    fit = resolve(data, model, method=method, anisotropy=anisotropy, seed=seed, progress=progress)
    request = Request(starting_point(model), method, anisotropy, progress=progress)
    refits = replicates(data, fit, request, bootstrap, seed)
    return Job(Predictor(data, fit, settings, refits), where)


def check_piecewise_options(options: dict[str, Any]) -> None:
    """For the functions that pass `krige`'s options to `plan`, and never hold a whole result."""
    parameters = inspect.signature(krige).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            raise ValueError(
                f"There is no option {name!r}.{suggestion(name, known)} "
                "The options are those of jaxkrige.krige."
            )
        if name.startswith("return_"):
            raise ValueError(f"{name} needs the whole result in memory. Use jaxkrige.krige.")


def _matrices(job: Job, weights: bool, covariance: bool) -> dict[str, Any]:
    if not (weights or covariance):
        return {}
    predictor, size = job.predictor, job.targets.size
    path, rows = predictor.path, predictor.data.rows
    if predictor.data.cokriging:
        raise ValueError("return_weights and return_covariance do not go with cokriging.")
    if not isinstance(path, Exact):
        raise ValueError(
            "return_weights and return_covariance need one global system. Use neighbors='all', "
            "leave out bootstrap, and for a Bayesian fit pass fit.model."
        )
    needed = 32 * size * (len(rows) + size * covariance)
    require_memory(needed, f"The matrices for {counted(size, 'target')}", "Ask for fewer targets.")
    sites, drift = predictor.locate(job.targets)
    blank = np.where(job.targets.wanted(), 0, np.nan)[:, None]
    found = {}
    with jax.enable_x64():
        if weights:
            # Rows that were averaged share their site's weight, and dropped rows have none.
            shares = np.where(rows < 0, 0, 1 / np.bincount(rows[rows >= 0])[rows])
            found["weights"] = path.weights(sites, drift)[:, rows] * shares + blank
        if covariance:
            joint = path.covariance(sites, drift) + blank + blank.T
            found["covariance"] = joint * (not predictor.certain)
    return found
