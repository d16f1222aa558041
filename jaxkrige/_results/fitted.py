"""What `fit` returns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from jaxkrige._data import Data, Options, Transform
from jaxkrige._fitting.bayes.posterior import Posterior
from jaxkrige._fitting.methods import Estimate
from jaxkrige._fitting.starts import family_names
from jaxkrige._messages import counted, with_notes
from jaxkrige._models import (
    Model,
    Nugget,
    Shape,
    as_products,
    at_one_time,
    describe,
    in_words,
    stretch_of,
    varying_slopes,
)
from jaxkrige._records import Record
from jaxkrige._results.scores import Scores
from jaxkrige._variography.empirical import EmpiricalVariogram

_IN_WORDS = {
    "reml": "restricted likelihood",
    "ml": "maximum likelihood",
    "wls": "weighted least squares",
    "gls": "generalised least squares",
    "cloud": "least squares on all pairs",
    "bayes": "Bayesian sampling",
}


class Fit(Record):
    """One valid variogram, with the trend, transform and metric it belongs to. Print it to read it.

    Attributes:
        model: The variogram, of the values on the transformed scale.
        converged: Whether the optimiser, or the sampler, met its convergence test.
        method: How it was fitted; None for a model that was used as given.
        trend: A name, or a known mean.
        covariates: How many the trend has.
        transform: The Box-Cox power, 0 for the logarithm; or None.
        geographic: Whether coordinates are longitude and latitude, and lags chords in km.
        dim: The number of coordinates.
        sites: How many distinct sites it was fitted to.
        objective: The sum of squares, or the negative log likelihood, that the fit minimised.
        scores: Of leave-one-out cross-validation, without refitting.
        variogram: The empirical variogram of the same data, for plots.
        posterior: The draws of a Bayesian fit.
        notes: Plain remarks on the data and the fit.
        mean_noise: The data's average measurement-error variance, which the model leaves out.
        calibrate: Whether maps take the distribution of their errors from held-out data.
        bounds: The least and the most that a value can be, with None for an open end; or None.
    """

    model: Model
    converged: bool
    method: str | None
    trend: str | float
    covariates: int
    transform: float | None
    geographic: bool
    dim: int
    sites: int
    objective: float | None = None
    scores: Scores | None = None
    variogram: EmpiricalVariogram | None = None
    posterior: Posterior | None = None
    notes: tuple[str, ...] = ()
    mean_noise: float = 0.0
    calibrate: bool = False
    bounds: tuple[float | None, ...] | None = None
    _bounds_assumed: bool = False  # From values that are never negative; other data may be.
    _plateau: tuple[float, ...] | None = None  # In format 2, the range and sill that data showed.
    _directional: EmpiricalVariogram | None = None  # Along the longest axis, and across it.
    _options: Options | None = None  # Those that it was made with.
    _footprint: tuple[float, ...] | None = None  # Of its data, by which to tell other units.
    _dated: bool = False  # Whether its times were dates, so that its lags in time are days.
    _span: str | None = None  # Its first and last time, so that misread dates can be seen.
    _non_detects: int = 0  # How many of its values were.
    _pilot: Fit | None = None  # By which they are inferred, if that is on another scale.

    _carried: ClassVar[Any] = (
        None  # It is no field, so that it is never saved, and no change keeps it.
    )

    @classmethod
    def _of(cls, data: Data, method: str | None, found: Estimate, options: Options | None) -> Fit:
        noise = float(data.noise.mean())
        setting = data.kind, len(data.covariates), data.transform.power, data.geographic
        facts: dict[str, Any] = found._asdict() | {"mean_noise": noise, "_options": options}
        facts["_footprint"] = data.footprint if method else None
        facts["_dated"] = data.dated
        facts["_span"] = data.clock.span if data.clock else None
        model, converged = facts.pop("model"), facts.pop("converged")
        return cls(model, converged, method, *setting, data.dim, len(data), **facts)

    @property
    def _transform(self) -> Transform:
        return Transform.of(self.transform)

    @property
    def _timed(self) -> bool:
        return self.model._timed

    @property
    def _is_automatic(self) -> bool:
        """Whether it is the default's mixture of scales, which begins with its nugget."""
        terms = self.model._terms()
        named = self._options and isinstance(self._options.model, str)
        automatic = named and family_names(self._options.model) == ["auto"]  # type: ignore[union-attr]
        return bool(automatic and self.method == "reml" and isinstance(terms[0], Nugget))

    @property
    def _limits(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        return -np.inf if low is None else low, np.inf if high is None else high

    def _carrying(self, calibration: tuple[bytes, Any]) -> Fit:
        """A copy that carries a calibration, with the digest of the data that it came from."""
        copy = replace(self)
        vars(copy)["_carried"] = calibration
        return copy

    @property
    def nugget(self) -> float:
        return self._shape.nugget

    @property
    def sill(self) -> float:
        """The total, nugget included. Like `nugget`, it is one a variable after cokriging."""
        return float(self.model.sill) if self._timed else self._shape.sill

    @property
    def range(self) -> float:
        """The practical range, the longest over all directions; infinite for a model with no sill.

        If every term but the nugget is `Spherical` or `BoundedLinear`, it is where γ meets the
        sill. Otherwise it is where γ first gets 95% of the way from the nugget to the sill.
        """
        return self._plateau[0] if self._plateau else self._shape.range

    def summary(self) -> str:
        how = "given" if self.method is None else f"fitted by {_IN_WORDS[self.method]}"
        rows = (f"  {label:14}{text}" for label, text in self._details().items())
        return with_notes(
            [
                f"Variogram of {counted(self.sites, 'measurement' if self._timed else 'site')}, "
                f"{how}",
                *rows,
            ],
            self.notes,
        )

    __repr__ = summary

    def _details(self) -> dict[str, Any]:
        shape, unit = self._shape, " km" if self.geographic else ""
        trend = self.trend if isinstance(self.trend, str) else f"known mean {self.trend:g}"
        if self.covariates:
            trend += f" plus {counted(self.covariates, 'covariate')}"
        rows: dict[str, Any] = {
            "model": in_words(self.model),
            "nugget": _figures(shape.nugget),
            "noise": self.mean_noise and f"{self.mean_noise:.4g} on average, not in the nugget",
            "sill": self._sill_in_words(),
            "range": 0 < self.range < np.inf and f"{_figures(self.range)}{unit}",
            "anisotropy": self._anisotropy_in_words(),
            "non-detects": self._non_detects and f"{self._non_detects:,}, each below its own limit",
            "times": self._span,
            "over time": self._timed and self._time_in_words(),
            "trend": trend,
            "slopes": "; ".join(
                f"that on {slope._label} varies over time by "
                f"±{slope.time.sill**0.5 / slope.scale:.3g}"
                for slope in varying_slopes(self.model)
            ),
            "transform": self._transform and str(self._transform),
            "posterior": self.posterior and str(self.posterior),
            "errors": self.calibrate and "calibrated on held-out sites, place by place",
            "bounds": self._bounds_in_words(),
            "leave-one-out": self.scores and str(self.scores),
        }
        if self._plateau:
            rows["nugget"] += (
                f", or {shape.nugget / self._plateau[1]:.0%} of the sill: what differs even "
                "between close sites"
            )
            rows["range"] = (
                f"about {_figures(self.range)}{unit}: sites farther apart say little of each other"
            )
        return {label: text for label, text in rows.items() if text}

    def _anisotropy_in_words(self) -> str | None:
        if self.method and self.model._isotropic and self._shape.ratios:
            return "not fitted"
        return self._shape.anisotropy()

    def _time_in_words(self) -> str:
        """The share of each term, by how long it lasts."""
        parts = []
        for term in as_products(self.model) if self.model._bounded else ():
            length = term.time and describe(term.time, 1).range
            text = f"fades in {length:.3g}{' days' * self._dated}" if length else "is new each time"
            text = (
                "lasts" if term.time is None else text if term.space else "is shared by all sites"
            )
            parts.append(f"{term.sill / (self.sill or 1):.0%} {text}")
        return ", ".join(parts)

    def _sill_in_words(self) -> str:
        total, rise = _figures(self.sill), _figures(self.sill - self.nugget)
        if self._plateau:
            beyond = f"; {total} far beyond it" * (self.sill > self._plateau[1])
            return f"about {_figures(self._plateau[1])} in the survey{beyond}"
        if not self.model._bounded:
            return "none: the variogram keeps rising"
        return f"{total} in total, {rise} without the nugget"

    def _bounds_in_words(self) -> str:
        ends = zip(("at least", "at most"), self.bounds or ())
        text = " and ".join(f"{words} {end:g}" for words, end in ends if end is not None)
        reason = "every value is 0 or 1" if self._limits[1] == 1 else "no value is negative"
        return text + f", since {reason}" * self._bounds_assumed

    @cached_property
    def _shape(self) -> Shape:
        return describe(at_one_time(self.model), self.dim)

    @cached_property
    def _stretch(self) -> np.ndarray:
        """What multiplies each axis of the points, for nearness to mean much the same along all."""
        return np.ones(3) if self.geographic else stretch_of(self.model, self.dim)


def _figures(numbers: Any) -> str:
    rounded = (float(f"{number:.4g}") for number in np.atleast_1d(numbers))
    return " / ".join(f"{number:,.10g}" for number in rounded)
