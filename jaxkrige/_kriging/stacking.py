"""Several variables as one: each is a site of its own, with its number as a last coordinate.

Rows run site by site, and each variable has its own columns of the drift.
"""

from typing import Any

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._models import Coregionalization


def stacked_sites(sites: Any, drift: Any, variables: int) -> tuple[Any, Any]:
    """Stack sites `(m, d)` and drift `(m, p)` into `(m k, d + 1)` and `(m k, p k)`."""
    xp = sites.__array_namespace__()
    numbers = xp.tile(xp.arange(variables, dtype=sites.dtype), len(sites))
    own_terms = xp.kron(drift, xp.eye(variables, dtype=drift.dtype))
    return xp.column_stack([xp.repeat(sites, variables, axis=0), numbers]), own_terms


def sites_of_variable(sites: Any, drift: Any, number: int, variables: int) -> tuple[Any, Any]:
    """The rows of `stacked_sites` that belong to one variable."""
    own = np.eye(variables)[[number]]
    return np.column_stack([sites, np.full(len(sites), number)]), np.kron(drift, own)


def stacked(sample: Sample) -> Sample:
    """The sample with one column of values. Those that were NaN become absent rows."""
    xp, variables = sample.values.__array_namespace__(), sample.values.shape[1]
    points, drift = stacked_sites(sample.points, sample.drift, variables)
    values = sample.values.reshape(-1, 1)
    noise = xp.where(xp.isnan(values[:, 0]), xp.inf, xp.repeat(sample.noise, variables))
    return Sample(points, xp.where(xp.isnan(values), 0, values), drift, noise)


def require_a_column_each(model: Coregionalization, shape: tuple[int, ...]) -> None:
    if shape[1:] != (model._variables,):
        raise ValueError(
            f"The model has {model._variables} variables, but the values have shape {shape}. Give "
            "one column a variable, with NaN where it was not measured."
        )
