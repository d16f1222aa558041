"""Priors scaled to the data, as the distribution of a unitless vector x that gives the model.

Under the prior x is standard normal, which is the shape that samplers cross fastest. Heights and
the nugget's standard deviation are the exponential quantiles at those normal scores. Every other
parameter is a Gaussian step from a central value, so most are log-normal. With s² the values'
variance, these have no option:

    a power's γ(diameter)   as a sill: log-normal, median s², log deviation 1.5
    m spectral weights      log-normal, median s² / 4m, log deviation 2.5
    a power's exponent      the logit of half of it is Gaussian, mean 0, deviation 1.25
    anisotropy              the exponential of a traceless symmetric matrix, entries' deviation 0.5
    smoothness, if freed    log-normal, median 1, log deviation 0.75
    extent or nodes, freed  log-normal about the given values, log deviation 0.5
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._fitting.parameters import move, parameter_names, with_free_metric
from jaxkrige._fitting.starts import Scales
from jaxkrige._models import (
    FreeMetric,
    Model,
    MovingAverage,
    Nugget,
    Power,
    is_built_in,
    with_angles,
)
from jaxkrige._numerics import Pytree
from jaxkrige._records import static

# Standard deviations of the Gaussian steps; angles are in radians.
_SPREADS = {"smoothness": 0.75, "exponent": 1.25, "matrix": 0.5, "extent": 0.5, "nodes": 0.5}
_SPREADS |= {"ratio": 1.0, "ratio2": 1.0, "weights": 2.5, "azimuth": 3.0, "dip": 3.0, "roll": 3.0}
_SPREAD = 1.5
_NUGGET_SHARE = 0.3  # The prior mean of the nugget's standard deviation, over the values'.
_RANGE_SHARE = 0.5  # The prior median of a range, over the data's diameter.


class Prior(Pytree):
    """The `centre` is the model that steps start from, and `length` is the data's diameter.

    Attributes:
        names: Of the parameter that each component of x belongs to.
        source: For each free number of the model, its component of x. Tied heights share one.
        mirror: The permutation of x that turns every moving average end for end, and so changes
            neither the prior nor the variogram.
    """

    centre: Model
    length: Any
    held: frozenset[str] = static()
    names: tuple[str, ...] = static()
    source: tuple[int, ...] = static()
    mirror: tuple[int, ...] = static()

    @classmethod
    def scaled(
        cls,
        family: Model,
        held: frozenset[str],
        scales: Scales,
        height_mean: float | None = None,
        nugget_sd_mean: float | None = None,
    ) -> Prior:
        """The prior for the parameters of `family` that are not held; their own values do not
        matter.
        """
        parts = max(sum(not isinstance(term, Nugget) for term in family._terms()), 1)
        variance = scales.variance / parts
        centres = {
            "nugget": (nugget_sd_mean or _NUGGET_SHARE * math.sqrt(scales.variance)) ** 2,
            "sill": variance,
            "range": _RANGE_SHARE * scales.diameter,
            "scale": variance,
            **dict.fromkeys(("smoothness", "exponent", "ratio", "ratio2"), 1.0),
        }

        def centred(model: Model) -> Model:
            own: dict[str, Any] = {}
            if isinstance(model, MovingAverage):
                own["heights"] = height_mean or math.sqrt(variance / model.extent.prod())
            elif isinstance(model, FreeMetric):
                own["matrix"] = np.eye(len(model.matrix))
            elif "weights" in vars(model):
                own["weights"] = variance / vars(model)["weights"].size / 4
            changes: dict[str, Any] = {}
            for field, value in vars(model).items():
                name = "nugget" if isinstance(model, Nugget) else field
                if (
                    value is not None
                    and name not in held
                    and name in centres | own
                    and (is_built_in(model) or name in ("sill", "range"))
                ):
                    changes[field] = np.broadcast_to((centres | own)[name], np.shape(value))
            if isinstance(model, MovingAverage):
                changes["ties"] = None
            return model._map(centred)._replace(**changes)

        family = with_free_metric(family, held)
        centre = jax.tree.map(lambda leaf: np.array(leaf, float), centred(family))
        return cls(centre, np.float64(scales.diameter), held, *_layout(family, held))

    @property
    def size(self) -> int:
        return len(self.names)

    def model(self, x: Array) -> Model:
        """The model at x, in the form that is quickest to evaluate; `drawn` is the users' form."""
        # Heights move by adding multiples of their mean, and the nugget is a square.
        exponential, names = -jax.scipy.special.log_ndtr(-x), np.array(self.names)
        steps = np.array([_SPREADS.get(name, _SPREAD) for name in self.names]) * x
        steps = jnp.where(names == "nugget", 2 * jnp.log(exponential), steps)
        steps = jnp.where(names == "heights", exponential - 1, steps)
        return self._in_units(move(self.centre, self.held, steps[np.array(self.source)]))

    def drawn(self, x: Array) -> Model:
        return with_angles(self.model(x))

    def log_density(self, x: Array) -> Array:
        return -(x * x + math.log(2 * math.pi)).sum() / 2

    def _in_units(self, model: Model) -> Model:
        """A power's scale has units that depend on its exponent, so γ(length) stands in for it."""
        if isinstance(model, Power) and "scale" not in self.held:
            return model._stretched(self.length)
        return model._map(self._in_units)


def _layout(family: Model, held: frozenset[str]) -> tuple[tuple, tuple, tuple]:
    """A prior's `names`, `source` and `mirror`."""
    ties = (model.ties for model in family._walk() if isinstance(model, MovingAverage))
    names: list[str] = []
    source: list[int] = []
    mirror: list[int] = []
    for name, leaf in zip(parameter_names(family), jax.tree.leaves(family)):
        if name in held:
            continue
        tied = next(ties) if name == "heights" else None
        groups = np.arange(np.size(leaf)) if tied is None else np.array(tied)
        own = len(names) + np.arange(groups.max() + 1)
        source += own[groups].tolist()
        mirror += (own[::-1] if name == "heights" and tied is None else own).tolist()
        names += [name] * len(own)
    return tuple(names), tuple(source), tuple(mirror)
