"""Data and a fit, as a kriger and an error model that are ready for any targets."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxkrige._data import Data, Options, Sample, Targets, by_site
from jaxkrige._kriging import choice
from jaxkrige._kriging.areas.polygons import TransformedAreas, areas_in, with_coverage
from jaxkrige._kriging.averaging import BootstrapKriger, PosteriorKriger, Replicate
from jaxkrige._kriging.block_rule import block_sides, rule_for
from jaxkrige._kriging.gapped import column_groups
from jaxkrige._kriging.holdout import GlobalHoldout, Holdout, LocalHoldout
from jaxkrige._kriging.kriger import Advance, Kriger, ignore
from jaxkrige._kriging.supports import Support, pointwise_support
from jaxkrige._models import Model, Nugget, thinned, unstack
from jaxkrige._numerics import own_settings
from jaxkrige._results import Fit, Predictive, TrendEstimate
from jaxkrige._uncertainty.calibration import Calibration
from jaxkrige._uncertainty.error_models import (
    CalibratedErrors,
    ErrorModel,
    ErrorsByColumn,
    Scaling,
)
from jaxkrige._workflow.layouts import layout_of
from jaxkrige._workflow.stand_ins import with_stand_ins

MAPPED_DRAWS = 64  # Their Monte Carlo error is an eighth of what the variogram's doubt adds.


@dataclass(eq=False)
class Predictor:
    """Joins the `kriger` and the `errors` of a fit. It factorises on first use in each process."""

    data: Data
    fit: Fit
    options: Options
    replicates: tuple[Replicate, ...] = ()

    def __post_init__(self) -> None:
        self.data = with_stand_ins(self.data, self.fit)
        self._lock = threading.Lock()
        self._kriger: Kriger | None = None
        self.model = self.data.placed(self.fit.model)
        sides = block_sides(self.options.block, self.data.dim)
        self.block = None if sides is None else rule_for(sides, self.fit.model, self.data.sample)
        self.layout = layout_of(self.data)
        self.choice = self.layout.choice(self.options, self.block)
        # With nothing that varies, any model gives the same mean, and the variance is zero.
        self.certain = not (np.any(self.model.sill) or self.data.noise.all() or self.data.cokriging)

    def __reduce__(self) -> tuple:
        arguments = self.data, self.fit, self.options, self.replicates
        return type(self), arguments, {"errors": self.errors}

    def predict(self, targets: Targets, advance: Advance = ignore) -> tuple[Targets, Predictive]:
        """One piece's distribution, in the shape of a result; and the targets that have one."""
        if targets.shapes is not None:
            return self._over_polygons(targets, advance)
        targets = targets.read(self.data.covariates)
        if not targets.wanted().any():
            return targets, self.blank(targets.shape)
        support = pointwise_support(targets, self.data, self.block)
        return targets, self.distribution(support, advance)

    def distribution(self, support: Support, advance: Advance = ignore) -> Predictive:
        with own_settings():
            moments = self.kriger.predict(support, advance)
        return self.errors.distribution(moments, support)

    def blank(self, shape: tuple[int, ...], averages: bool = False) -> Predictive:
        """A distribution of NaN for targets of that shape, to be filled in."""
        return self.errors_from(None).blank(shape, self.options.dtype, averages)

    def trend(self) -> TrendEstimate | None:
        data = self.data
        with own_settings():
            estimate = self.kriger.trend() if data.trend.powers else None
        if estimate is None:
            return None
        coefficients, covariance = estimate
        to_raw, raw = data.trend.to_raw(data.space.origin), data.raw_coefficients(coefficients)
        errors = np.sqrt(np.einsum("ij,...jk,ik->i...", to_raw, covariance, to_raw))
        if not self.fit.model._bounded:
            errors[0] = np.nan  # With no sill, the level is arbitrary.
        errors = np.broadcast_to(errors.reshape(len(raw), -1) * (not self.certain), raw.shape)
        shape = (len(raw), *self.data.values.shape[1:])
        return TrendEstimate(data.terms, raw.reshape(shape), errors.reshape(shape))

    def _over_polygons(self, targets: Targets, advance: Advance) -> tuple[Targets, Predictive]:
        whole, coverage = self.blank(targets.shape, averages=True), []
        for areas in areas_in(targets, self.data, self.model):
            if self.data.transform:
                areas = TransformedAreas(areas.rows, areas.parts, self.errors)
            whole.put(areas.rows, self.distribution(areas, advance))
            coverage.append(areas.coverage)
        return with_coverage(targets, coverage) if coverage else targets, whole

    # The kriger.

    @property
    def kriger(self) -> Kriger:
        with self._lock, own_settings():
            if self._kriger is None:
                self._kriger = self._with_variogram_uncertainty()
        return self._kriger

    @cached_property
    def draws(self) -> list[Model]:
        """The posterior draws that a Bayesian fit's maps mix."""
        posterior = self.fit.posterior
        return [] if posterior is None else unstack(thinned(posterior.draws, MAPPED_DRAWS))

    def take_over(self, other: Predictor) -> None:
        """Use another predictor's factorised system, if it is the one that this would make."""
        same = other.data is self.data and other.fit.model is self.fit.model and self._is_plain
        if same and self.block is None and self.choice.is_global and not self.data.cokriging:
            self._kriger = other._kriger

    @property
    def _is_plain(self) -> bool:
        """Whether its kriger is that of the fit's one model, in float64."""
        return not (self.draws or self.replicates) and np.dtype(self.options.dtype) == float

    def _with_variogram_uncertainty(self) -> Kriger:
        model, sample = Nugget(1.0) if self.certain else self.model, self.data.sample
        if self.draws:
            return PosteriorKriger(self.choice, self.draws, sample)
        if self.replicates:
            return BootstrapKriger(self.choice, model, self.replicates, sample)
        return self.choice(model, sample)

    # The error model.

    @cached_property
    def errors(self) -> ErrorModel:
        if not (self.calibrating and self.data.has_gaps):
            return self.errors_from(self.calibration)
        parts = tuple((columns, part.errors_from(part.calibration)) for columns, part in self.parts)
        return ErrorsByColumn(**self.errors_from(None).__getstate__(), parts=parts)

    def errors_from(self, calibration: Calibration | None) -> ErrorModel:
        """The fit's error model, with that calibration if it takes one."""
        if not self.calibrating:
            return ErrorModel(self._scaling, len(self.draws))
        blur = 0.0 if self.block is None else self.block.blur(self.fit._stretch)
        about = calibration, float(self.model.sill), blur
        return CalibratedErrors(self._scaling, len(self.draws), *about)

    @property
    def calibrating(self) -> bool:
        return self.fit.calibrate and not self.certain

    @property
    def parts(self) -> list[tuple[np.ndarray, Predictor]]:
        """Groups of columns that have no gaps, each with its predictor."""
        return self._parts if self.data.has_gaps else [(np.arange(len(self._scaling.offset)), self)]

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, Predictor]]:
        groups = column_groups(self.data.values)
        return [(own, Predictor(self.data.part(own), self.fit, self.options)) for own in groups]

    @cached_property
    def _scaling(self) -> Scaling:
        data, sample = self.data, self.data.sample
        sill = np.diagonal(self.model.sill) if self.data.cokriging else self.model.sill
        sill = np.where(np.isfinite(sill) & (sill > 0), sill, np.nanvar(sample.values) or 1.0)
        about = self.fit._limits, sill * (not self.certain), self.data.values.ndim == 1
        return Scaling(data.offset, data.transform, *about)

    # The calibration.

    @cached_property
    def calibration(self) -> Calibration | None:
        """What all the data say of the errors. A fit may carry it from these same data."""
        if not self.calibrating:
            return None
        digest, carried = self.fit._carried or (None, None)
        return carried if digest == self._digest else self.calibration_from(self.holdout)

    def carried_by(self, fit: Fit) -> Fit:
        """A copy of `fit` that carries this calibration, so that a further map starts at once."""
        if not self.calibrating or self.data.has_gaps:
            return fit
        return fit._carrying((self._digest, self.calibration))

    def calibration_from(self, holdout: Holdout) -> Calibration | None:
        with own_settings():
            bounds, stretch = self._scaling.centred_limits, self.fit._stretch
            errors_of = partial(self.layout.held_out_errors, stretch=stretch)
            return Calibration.of(holdout, errors_of, bounds, stretch, self.data.space)

    @cached_property
    def sites(self) -> tuple[Data, np.ndarray]:
        """The data with one row a site, and the row there of each datum."""
        return by_site(self.data)

    @cached_property
    def holdout(self) -> Holdout:
        """The sites, ready to be held out under the fit's one model and in float64.

        The error of a stand-in is not that of a measurement, so non-detects are drawn.
        """
        sites = by_site(self.data.completed)[0] if self.data.non_detects else self.sites[0]
        options = replace(self.options, block=None, dtype="float64")
        plain = Predictor(sites, replace(self.fit, posterior=None), options)
        same = sites is self.data and self._is_plain
        sample, owner = plain.data.sample, self if same else plain

        def builder(whole: Sample) -> Callable[[Sample], Kriger]:
            """Krigers of parts of `whole`. Its own has a trend, and may have work, to share."""
            of_whole = cache(
                lambda: owner.kriger if whole is sample else plain.choice(self.model, whole)
            )
            choose = plain.choice.with_trend_fixed(of_whole)
            return lambda part: of_whole() if part is whole else choose(self.model, part)

        build = builder(sample)
        if self.options.search or not self.choice.is_global or len(self.data) > choice.GLOBAL_UP_TO:
            return LocalHoldout(sample, build, builder)
        exact: Any = build(sample)
        with own_settings():
            return GlobalHoldout(sample, build, *exact.inverse)

    @cached_property
    def _digest(self) -> bytes:
        """A fingerprint of all that the calibration depends on, beside the fit."""
        data = self.data
        digest = hashlib.sha256(
            repr((self.options.search, self.choice.is_large, data.offset)).encode()
        )
        for array in jax.tree.leaves((self.data.sample, data.space)):
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.digest()
