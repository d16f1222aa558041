"""Data and a fit, ready to predict at any targets by the path that suits them."""

import hashlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxkrige._calibration.law import ErrorLaw
from jaxkrige._data import Data, Neighbors, Options, Sample, Targets, by_site
from jaxkrige._fitting.vecchia import global_trend
from jaxkrige._grid import Grid
from jaxkrige._kriging.averaging import Mixture, Replicate, Widened
from jaxkrige._kriging.block_rule import rule_for
from jaxkrige._kriging.cokriging import Cokriging
from jaxkrige._kriging.holdout import GlobalHoldout, Holdout
from jaxkrige._kriging.local.blended import Local
from jaxkrige._kriging.local.class_levels import ClassLevels
from jaxkrige._kriging.local.nearest import Nearest
from jaxkrige._kriging.paths import Advance, Cells, Path, ignore, scatter
from jaxkrige._kriging.records.windows import Windows
from jaxkrige._kriging.support import mean_drift
from jaxkrige._kriging.tiles.path import Plans, Tiled
from jaxkrige._models import Model, Nugget, thinned, unstack, with_reach
from jaxkrige._numerics import distinct_rows, own_settings
from jaxkrige._records import Record
from jaxkrige._results import (
    KNOTS,
    Calibrated,
    Fit,
    Mixed,
    Predictive,
    Tails,
    TrendEstimate,
    pooled,
)
from jaxkrige._steps.feasibility import block_sides

GLOBAL_UP_TO = 3000  # Sites that `neighbors="auto"` solves as one system.
_NETWORK_UP_TO, _RECORD_NEIGHBORS = 400, 96  # Stations that share windows; rows a target beyond.
MAPPED_DRAWS = 64  # Their Monte Carlo error is an eighth of what the variogram's doubt adds.


class Factors(Record):
    """The `scale` of errors over kriging's, `(m, k)`, given in place of the targets' positions."""

    scale: np.ndarray


class Averaged(Factors):
    """The factors of targets that are areas."""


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
        self._plans = Plans()
        self.model = self.data.frame.placed(self.fit.model)
        sides = block_sides(self.data, self.options)
        self.block = None if sides is None else rule_for(sides, self.fit.model, self.data.sample)
        # With nothing that varies, any model gives the same mean, and the variance is zero.
        self.certain = not (np.any(self.fit.model.sill) or self.data.noise.all())
        self.certain &= not self.data.cokriging

    def __reduce__(self) -> tuple:
        return type(self), (self.data, self.fit, self.options, self.replicates), {"law": self.law}

    @property
    def path(self) -> Path:
        with self._lock, own_settings():
            if self._path is None:
                model = Nugget(1.0) if self.certain else self.model
                self._path = self._allowing_for_doubt(model)
        return self._path

    @property
    def parts(self) -> list[tuple[np.ndarray, "Predictor"]]:
        """Groups of columns that have no gaps, each with its predictor."""
        return [(np.arange(len(self.data.frame.offset)), self)]

    @cached_property
    def draws(self) -> list[Model]:
        """Those of a Bayesian fit that its maps mix."""
        posterior = self.fit.posterior
        return [] if posterior is None else unstack(thinned(posterior.draws, MAPPED_DRAWS))

    def take_over(self, other: "Predictor") -> None:
        """Use another predictor's factorised system, if it is the one that this would make."""
        same = other.data is self.data and other.fit.model is self.fit.model and self._is_plain
        if same and self.block is None and isinstance(other._path, Tiled):
            self._path = other._path

    @property
    def _is_plain(self) -> bool:
        """Whether its path is that of the fit's one model, in float64."""
        return not (self.draws or self.replicates) and np.dtype(self.options.dtype) == float

    def _allowing_for_doubt(self, model: Model) -> Path:
        if self.draws:
            return Mixture(self._path_for, self.draws, self.data.sample)
        if self.replicates:
            return Widened(self._path_for, model, self.replicates, self.data.sample)
        return self._path_for(model, self.data.sample)

    def _path_for(self, model: Model, sample: Sample) -> Path:
        return self._choose_path(model, sample)

    def _choose_path(self, model: Model, sample: Sample, trend: Callable = global_trend) -> Path:
        model = with_reach(model, self.data.resolution / 2)
        problem, search = (model, sample, self.block, self.options.dtype), self.options.search
        if self.data.cokriging:
            return Cokriging(*problem)
        if self.data.frame.clock and not search:
            return self._over_time(model, sample)
        if search and self._searches:
            nearest = partial(
                Nearest, model, block=self.block, dtype=self.options.dtype, rule=search
            )
            if classes := self.data.frame.covariates.class_terms:
                return ClassLevels(nearest, sample, classes, global_trend(model, sample))
            return nearest(sample)
        if self._is_large:
            return Local(*problem, trend)
        return Tiled(*problem, space=self.data.frame.space, tol=self.options.tol, plans=self._plans)

    def _over_time(self, model: Model, sample: Sample) -> Path:
        build: Any = partial(Windows, model, dtype=self.options.dtype, whole=not self._is_large)
        if self._is_large and len(distinct_rows(sample.points[:, :-1])[0]) > _NETWORK_UP_TO:
            build = partial(
                Nearest,
                model,
                block=None,
                dtype=self.options.dtype,
                rule=Neighbors(_RECORD_NEIGHBORS),
            )
        if self._is_large and (terms := sample.drift.shape[1] - 1) > 0:
            return ClassLevels(build, sample, terms, global_trend(model, sample))
        return build(sample)

    @property
    def _searches(self) -> bool:
        rule = self.options.search
        if self.data.frame.clock:
            return bool(rule)
        return bool(rule and (rule != Neighbors(rule.count) or rule.count < len(self.data)))

    @property
    def _is_large(self) -> bool:
        return self.options.neighbors == "auto" and len(self.data) > GLOBAL_UP_TO

    @property
    def may_tile(self) -> bool:
        """Whether its path is one global system that tiles many targets."""
        local = self._searches or self._is_large or self.data.frame.clock
        return bool(self.options.tol) and not (local or self.data.cokriging)

    @property
    def calibrating(self) -> bool:
        return self.fit.calibrate and not self.certain

    @cached_property
    def sites(self) -> tuple[Data, np.ndarray]:
        return by_site(self.data)

    @cached_property
    def holdout(self) -> Holdout:
        """Of the sites, under the fit's one model and in float64."""
        options = replace(self.options, block=None, dtype="float64")
        plain = Predictor(self.sites[0], replace(self.fit, posterior=None), options)
        sample, build = plain.data.sample, partial(plain._choose_path, self.model)
        if self._is_large and not self.data.frame.clock:
            # So many sites fix the trend, whichever of them are held out.
            trend = plain.path.trend()
            return Holdout(sample, partial(build, trend=lambda *_: trend))
        if self.options.search or len(self.data) > GLOBAL_UP_TO or self.data.frame.clock:
            return Holdout(sample, build)
        same = self.sites[0] is self.data and self._is_plain
        with own_settings():
            return GlobalHoldout(sample, build, *(self if same else plain).path.inverse)  # type: ignore[attr-defined]

    @cached_property
    def law(self) -> ErrorLaw | None:
        """Of all the data. The fit keeps the last one, so that a further map starts at once."""
        if not self.calibrating:
            return None
        digest = hashlib.sha256(
            repr((self.options.search, self._is_large, self.data.frame.offset)).encode()
        )
        for array in jax.tree.leaves((self.data.sample, self.data.frame.space)):
            digest.update(np.ascontiguousarray(array).tobytes())
        known = self.fit._laws.copy()
        if digest.digest() not in known:
            known = {digest.digest(): self.law_of(self.holdout)}
            self.fit._laws.clear()
            self.fit._laws.update(known)
        return known[digest.digest()]

    def prepare(self) -> tuple[Path, Any]:
        """Do now what threads would otherwise each begin, and what needs threads itself."""
        self.path.prepare()
        return self.path, self.law

    def law_of(self, holdout: Holdout) -> ErrorLaw | None:
        frame = self.data.frame
        bounds = frame.transform.forward(np.array(self.fit._limits))[:, None] - frame.offset
        with own_settings():
            return ErrorLaw.of(holdout, bounds, self._stretch, frame.space)

    @cached_property
    def _stretch(self) -> np.ndarray:
        return self.fit._stretch

    def _tails(self, law: ErrorLaw) -> list:
        frame = self.data.frame
        spans = np.ptp(frame.transform.backward(law.extremes + frame.offset), axis=0)
        # With a constant trend, kriging's variance is never more than twice the sill.
        deviation = np.sqrt(2 * self.model.sill) if self.model._bounded else law.usual
        each = zip(spans.tolist(), law.clearances.tolist())
        return [Tails(span, float(deviation) or np.inf, clearance) for span, clearance in each]

    def blank(self, shape: tuple[int, ...]) -> Predictive:
        """For targets of that shape, to be filled in."""
        none = self.distribution(*self._no_moments(), None, None)
        return none.map(lambda array: np.empty((*shape, *array.shape[1:]), array.dtype))

    def _no_moments(self) -> tuple[np.ndarray, np.ndarray]:
        draws = [len(self.draws)] if self.draws else []
        nothing = np.empty((0, *draws, len(self.data.frame.offset)), self.options.dtype)
        return nothing, nothing

    def predict(self, targets: Targets, advance: Advance = ignore) -> Predictive:
        """For one piece, in the shape of a result."""
        frame, wanted = self.data.frame, targets.wanted().reshape(targets.shape)
        if not wanted.any():
            mean, variance = scatter(wanted, self._no_moments())
            return self.distribution(mean, variance, None, None)
        with own_settings():
            if isinstance(where := targets.where, Grid) and targets.times is None:
                given = targets.covariate_rows(frame.covariates)
                given = None if given is None else given.reshape(*where.shape, -1)
                cells = Cells(where, frame.space, frame.trend, given, self.block)
                mean, variance = self.path.on_grid(cells, advance)
                if where.mask is not None:
                    mean[~wanted], variance[~wanted] = np.nan, np.nan
            else:
                (sites, drift), flat = self.locate(targets), wanted.ravel()
                rows = slice(None) if flat.all() else flat
                mean, variance = scatter(wanted, self.path.at(sites[rows], drift[rows], advance))
                where = where if isinstance(where, Grid) else sites
        return self.distribution(mean, variance, self.law, where)

    def locate(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Flat targets as the paths take them: sites `(m, d)` and drift `(m, p)`."""
        frame = self.data.frame
        sites, given = targets.points(frame), targets.covariate_rows(frame.covariates)
        return sites, mean_drift(
            frame.trend, sites[:, : len(frame.space.origin)], given, self.block
        )

    def predict_data(self, held_out: Data) -> Predictive:
        """At other rows of the same data; the variance includes their noise."""
        with own_settings():
            mean, variance = self.path.at(held_out.points, held_out.drift)
        return self.distribution(mean, (variance.T + held_out.noise).T, self.law, held_out.points)

    def trend(self) -> TrendEstimate | None:
        frame = self.data.frame
        with own_settings():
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
        return TrendEstimate(frame.terms, raw.reshape(shape), errors.reshape(shape))

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, law: ErrorLaw | None, where: Any
    ) -> Predictive:
        """From a path's answer on a grid or at sites. It has a last axis only if the values had."""
        if variance.ndim < mean.ndim:  # Only cokriging gives each column its own.
            variance = variance[..., None]
        variance = (variance * (not self.certain)).repeat(mean.shape[-1] // variance.shape[-1], -1)
        if self.draws and self.calibrating:
            mean, variance = pooled(mean, variance)
        frame = self.data.frame
        latent = mean + frame.offset.astype(mean.dtype), variance, frame.transform
        found = Predictive(*latent)
        if self.draws and not self.calibrating:
            found = Mixed.of(*latent, self.fit._limits)
        elif self.calibrating or self.fit.bounds:
            spread, smoothed = np.sqrt(variance), np.zeros(1, np.float32)
            shapes: list = [KNOTS] * mean.shape[-1]
            tails: list = [None] * len(shapes)
            if law is not None:
                blur = 0.0 if self.block is None else self.block.blur(self._stretch)
                if blur or isinstance(where, Averaged):
                    # Skewness falls with the deviation, as it does for a mean of many errors.
                    smoothed = np.nan_to_num(1 - np.minimum(spread / law.usual, 1))
                given = isinstance(where, Factors)
                factor = (
                    where.scale
                    if given
                    else law.factor(mean, None if blur else variance, where, blur)
                )
                spread = law.spread(variance, factor, float(self.model.sill) or np.inf)
                shapes, tails = list(law.shapes), self._tails(law)
                if not frame.transform:
                    _hold_spread(spread, variance, law.shapes, tails)
            kinds = np.arange(len(shapes), dtype=np.int32)
            each = spread, np.broadcast_to(kinds, mean.shape), np.broadcast_to(smoothed, mean.shape)
            found = Calibrated(*latent, *each, shapes, self.fit._limits, tails)
        return found.map(lambda array: array[..., 0]) if self.data.values.ndim == 1 else found


def _hold_spread(spread: np.ndarray, variance: np.ndarray, shapes: np.ndarray, tails: list) -> None:
    """Keep the mean size of an error under half the data's range, as any guess's would be."""
    sizes = abs(shapes) @ special.softmax(-(KNOTS**2) / 2)
    for column, (size, own) in enumerate(zip(sizes, tails)):
        most = own.reach(variance[..., column]) / (2 * size)
        np.minimum(spread[..., column], most, out=spread[..., column], casting="same_kind")
