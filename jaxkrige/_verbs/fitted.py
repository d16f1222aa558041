"""What `fit` returns, and how a fit's own options meet a verb's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxkrige._models.base import Model
from jaxkrige._models.coregionalization import Coregionalization
from jaxkrige._models.describe import Shape, describe
from jaxkrige._variography.empirical import EmpiricalVariogram
from jaxkrige._verbs.inputs import Data, merge_repeats, prepare
from jaxkrige._verbs.messages import counted, warn
from jaxkrige._verbs.posterior import Posterior
from jaxkrige._verbs.scores import Scores

_IN_WORDS = {
    "reml": "restricted likelihood",
    "ml": "maximum likelihood",
    "wls": "weighted least squares",
    "cloud": "least squares on all pairs",
    "bayes": "Bayesian sampling",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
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

    @property
    def nugget(self) -> float:
        return self._shape().nugget

    @property
    def sill(self) -> float:
        """The total, nugget included. Like `nugget`, it is one a variable after cokriging."""
        return self._shape().sill

    @property
    def range(self) -> float:
        """The practical range, the longest over all directions; infinite for a model with no sill.

        If every term but the nugget is `Spherical` or `BoundedLinear`, it is where γ meets the
        sill. Otherwise it is where γ first gets 95% of the way from the nugget to the sill.
        """
        return self._shape().range

    def summary(self) -> str:
        how = "given" if self.method is None else f"fitted by {_IN_WORDS[self.method]}"
        return "\n".join(
            [
                f"Variogram of {counted(self.sites, 'site')}, {how}",
                *(f"  {label:14}{text}" for label, text in self._details().items()),
                *(f"Note: {note}" for note in self.notes),
            ]
        )

    __repr__ = summary

    def _details(self) -> dict[str, Any]:
        shape, unit = self._shape(), " km" if self.geographic else ""
        trend = self.trend if isinstance(self.trend, str) else f"known mean {self.trend:g}"
        if self.covariates:
            trend += f" plus {counted(self.covariates, 'covariate')}"
        bounded = self.model._bounded
        rows = {
            "model": repr(self.model),
            "nugget": _figures(shape.nugget),
            "noise": self.mean_noise and f"{self.mean_noise:.4g} on average, not in the nugget",
            "sill": f"{_figures(shape.sill)} in total, "
            f"{_figures(shape.sill - shape.nugget)} without the nugget"
            if bounded
            else "none: the variogram keeps rising",
            "range": f"{shape.range:.4g}{unit}" if bounded and shape.range else None,
            "anisotropy": shape.anisotropy(),
            "trend": trend,
            "transform": self.transform is not None
            and (f"Box-Cox with power {self.transform:g}" if self.transform else "log"),
            "posterior": self.posterior and str(self.posterior),
            "leave-one-out": self.scores and str(self.scores),
        }
        return {label: text for label, text in rows.items() if text}

    def _shape(self) -> Shape:
        if "_described" not in vars(self):
            vars(self)["_described"] = describe(self.model, 3 if self.geographic else self.dim)
        return vars(self)["_described"]


def _figures(numbers: Any) -> str:
    return " / ".join(f"{number:.4g}" for number in np.atleast_1d(numbers))


def new_fit(data: Data, model: Model, method: str | None, converged: Any, **extras: Any) -> Fit:
    frame = data.frame
    setting = (frame.kind, frame.trend.covariates, frame.power, frame.geographic, frame.dim)
    noise = float(data.noise.mean())
    return Fit(model, bool(converged), method, *setting, len(data), mean_noise=noise, **extras)


def starting_point(model: str | Model | Fit) -> str | Model:
    return model.model if isinstance(model, Fit) else model


def prepare_for(model: Any, coords: Any, values: Any, **options: Any) -> Data:
    """The data as every modelling verb takes them. `options` left as None are a fit's own."""
    if isinstance(model, Fit):
        options |= agreed(model, options)
        if model.mean_noise and options.get("noise") is None:
            raise ValueError(
                "The fit was made with noise, and left it out of the nugget. Give noise again, or "
                "noise=0 if these values are exact."
            )
    if isinstance(starting_point(model), Coregionalization):
        options["cokriging"] = True
    data = merge_repeats(prepare(coords, values, **options))
    if isinstance(model, Fit):
        for name, own, given in (
            ("coordinate", model.dim, data.frame.dim),
            ("covariate", model.covariates, data.frame.trend.covariates),
        ):
            if own != given:
                raise ValueError(
                    f"The fit was made with {counted(own, name)}, but these data have {given}. "
                    "Give the same kind of data, or pass fit.model to use the variogram alone."
                )
    warn(data.notes)
    return data


def agreed(fit: Fit, options: dict[str, Any]) -> dict[str, Any]:
    own = {"trend": fit.trend, "transform": fit.transform, "geographic": fit.geographic}
    for name, value in own.items():
        given = options.get(name)
        if name == "transform" and given == "box-cox" and value is not None:
            continue
        if given is not None and (0.0 if given == "log" else given) != value:
            raise ValueError(
                f"{name}={given!r} conflicts with the fit, which was made with {name}={value!r}. "
                "Leave the option out, fit again with it, or pass fit.model."
            )
    return own
