"""Data and a fit, ready to predict at any targets by the path that suits them."""

import threading
from dataclasses import dataclass

import jax
import numpy as np

from jaxkrige._data import Data, Neighbors, Options, Sample, Targets
from jaxkrige._fitting.vecchia import global_trend
from jaxkrige._grid import Grid
from jaxkrige._kriging.averaging import Mixture, Replicate, Widened
from jaxkrige._kriging.cokriging import Cokriging
from jaxkrige._kriging.local.blended import Local
from jaxkrige._kriging.local.nearest import Nearest
from jaxkrige._kriging.paths import Advance, Cells, Path, ignore, scatter
from jaxkrige._kriging.support import mean_drift
from jaxkrige._kriging.tiles.path import Tiled
from jaxkrige._models import Model, Nugget, thinned, unstack, with_reach
from jaxkrige._results import Fit, Predictive, TrendEstimate
from jaxkrige._steps.feasibility import support_of

GLOBAL_UP_TO = 3000  # Sites that `neighbors="auto"` solves as one system.
_MAPPED_DRAWS = 64  # Their Monte Carlo error is an eighth of what the variogram's doubt adds.


@dataclass(eq=False)
class Predictor:
    """It pickles as NumPy alone, and factorises on first use in each process."""

    data: Data
    fit: Fit
    options: Options
    replicates: tuple[Replicate, ...] = ()

    def __post_init__(self) -> None:
        self._lock = threading.Lock()
        self._path: Path | None = None
        self._tile_levels: dict = {}
        self.block = support_of(self.data, self.options)
        # With nothing that varies, any model gives the same mean, and the variance is zero.
        self.certain = not (np.any(self.fit.model.sill) or self.data.noise.all())
        self.certain &= not self.data.cokriging

    def __reduce__(self) -> tuple:
        return type(self), (self.data, self.fit, self.options, self.replicates)

    @property
    def path(self) -> Path:
        with self._lock, jax.enable_x64():
            if self._path is None:
                model = Nugget(1.0) if self.certain else self.fit.model
                self._path = self._allowing_for_doubt(model, self.data.sample)
        return self._path

    def _allowing_for_doubt(self, model: Model, sample: Sample) -> Path:
        if self.fit.posterior is not None:
            draws = unstack(thinned(self.fit.posterior.draws, _MAPPED_DRAWS))
            return Mixture(self._choose_path, draws, sample)
        if self.replicates:
            return Widened(self._choose_path, model, self.replicates, sample)
        return self._choose_path(model, sample)

    def _choose_path(self, model: Model, sample: Sample) -> Path:
        model = with_reach(model, self.data.resolution / 2)
        problem, search = (model, sample, self.block, self.options.dtype), self.options.search
        if self.data.cokriging:
            return Cokriging(*problem)
        if search and (search != Neighbors(search.count) or search.count < len(self.data)):
            return Nearest(*problem, search)
        if self.options.neighbors == "auto" and len(self.data) > GLOBAL_UP_TO:
            return Local(*problem, global_trend)
        return Tiled(*problem, tol=self.options.tol, compiled=self._tile_levels)

    def blank(self, shape: tuple[int, ...]) -> Predictive:
        """For targets of that shape, to be filled in."""
        mean = np.empty((*shape, *self.data.values.shape[1:]), self.options.dtype)
        return Predictive(mean, np.empty_like(mean), self.data.frame.transform)

    def predict(self, targets: Targets, advance: Advance = ignore) -> Predictive:
        """For one piece, in the shape of a result."""
        frame, wanted = self.data.frame, targets.wanted().reshape(targets.shape)
        if not wanted.any():
            return self._restored(*scatter(wanted, (np.empty((0, len(frame.offset))), np.empty(0))))
        with jax.enable_x64():
            if isinstance(grid := targets.where, Grid):
                given = targets.covariate_rows(frame.trend.covariates)
                given = None if given is None else given.reshape(*grid.shape, -1)
                cells = Cells(grid, frame.space, frame.trend, given, self.block)
                mean, variance = self.path.on_grid(cells, advance)
                if grid.mask is not None:
                    mean[~wanted], variance[~wanted] = np.nan, np.nan
            else:
                sites, drift = (array[wanted] for array in self.locate(targets))
                mean, variance = scatter(wanted, self.path.at(sites, drift, advance))
        return self._restored(mean, variance)

    def locate(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Flat targets as the paths take them: sites `(m, d)` and drift `(m, p)`."""
        frame = self.data.frame
        sites = frame.space.embed(targets.coords())
        given = targets.covariate_rows(frame.trend.covariates)
        return sites, mean_drift(frame.trend, sites, given, self.block)

    def predict_data(self, held_out: Data) -> Predictive:
        """At other rows of the same data; the variance includes their noise."""
        with jax.enable_x64():
            mean, variance = self.path.at(held_out.points, held_out.drift)
        return self._restored(mean, (variance.T + held_out.noise).T)

    def leave_one_out(self, rows: np.ndarray) -> Predictive:
        with jax.enable_x64():
            return self._restored(*self.path.leave_each_out(rows))

    def trend(self) -> TrendEstimate | None:
        frame = self.data.frame
        with jax.enable_x64():
            estimate = self.path.trend() if frame.trend.powers else None
        if estimate is None:
            return None
        coefficients, covariance = estimate
        to_raw, raw = frame.trend.to_raw(frame.space.origin), frame.raw_coefficients(coefficients)
        errors = np.sqrt(np.einsum("ij,...jk,ik->i...", to_raw, covariance, to_raw))
        if not self.fit.model._bounded:
            errors[0] = np.nan  # With no sill, the level is arbitrary.
        errors = np.broadcast_to(errors.reshape(len(raw), -1) * (not self.certain), raw.shape)
        shape = (len(raw), *self.data.values.shape[1:])
        return TrendEstimate(frame.trend.names(), raw.reshape(shape), errors.reshape(shape))

    def _restored(self, mean: np.ndarray, variance: np.ndarray) -> Predictive:
        """From a path's answer. There is a last axis only if the values had one."""
        mean = mean + self.data.frame.offset.astype(mean.dtype)
        variance = 0 * variance if self.certain else variance
        if self.data.values.ndim == 1:
            mean = mean[..., 0]
        elif variance.ndim < mean.ndim:  # Only cokriging gives each column its own.
            variance = np.broadcast_to(variance[..., None], mean.shape)
        return Predictive(mean, variance, self.data.frame.transform)
