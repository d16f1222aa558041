"""`plan_likelihood`, `log_likelihood` and `maximize_likelihood`: the likelihood's public face."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._data import Names
from jaxkrige._fitting.likelihood import (
    Blocks,
    block_log_likelihood,
    detrended,
    maximize_over_blocks,
    require_restricted,
)
from jaxkrige._fitting.parameters import Optimum, held_names
from jaxkrige._fitting.vecchia import GIVEN, vecchia_rows
from jaxkrige._kriging.arguments import as_sample, to_plan_with
from jaxkrige._kriging.system import fit_jitter
from jaxkrige._models import Coregionalization, Model, Nugget, Sum
from jaxkrige._numerics import Pytree, broadcasting, cast
from jaxkrige._records import static


class LikelihoodPlan(Pytree):
    """Vecchia's blocks for that many `sites`, from `plan_likelihood`.

    Attributes:
        rows: Of the data in each block, with -1 for none. The first `given` are not scored.
    """

    rows: Any
    sites: int = static()
    given: int = static()

    def __repr__(self) -> str:
        return f"LikelihoodPlan(rows of shape {np.shape(self.rows)}, among {self.sites:,} sites)"


def plan_likelihood(coords: ArrayLike) -> LikelihoodPlan:
    """Plan Vecchia's approximation to the likelihood at sites `(n, d)`. Call it outside `jit`.

    The sites are ordered from coarse to fine. Each is scored once, in a group of 24, given 56 near
    sites that come earlier. The plan holds only row numbers, so it gives a true density wherever
    the sites move. It is closest to the exact one if distances in `coords` follow the model's.
    """
    points = to_plan_with(coords, "coordinates", "plan_likelihood")
    rows, _ = vecchia_rows(points, np.empty((len(points), 0)), most_blocks=None)
    return LikelihoodPlan(rows.astype(np.int32), len(points), GIVEN)


@broadcasting
def log_likelihood(
    model: Model,
    coords: ArrayLike,
    values: ArrayLike,
    *,
    trend: Any = "constant",
    covariates: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    restricted: bool = True,
    plan: LikelihoodPlan | None = None,
) -> Array:
    """The Gaussian log likelihood of the data; NaN if their covariance K is singular.

    With r the residuals from the generalised least squares trend F, it is
    -½ (n log 2π + log |K| + rᵀK⁻¹r). The restricted form has n - p for n, and adds
    log |FᵀK⁻¹F| - log |FᵀF| inside the bracket. Columns of values are independent replicates.
    The other arguments are those of `condition`.

    Args:
        trend: It may also be a known mean for each site, in the shape of the values.
        plan: From `plan_likelihood`, for Vecchia's approximation, whose cost is linear in n.
    """
    blocks = _blocks(model, coords, values, trend, covariates, noise, restricted, plan)
    return _log_likelihood(cast(model, blocks.sample.points.dtype), blocks, restricted)


@broadcasting
def maximize_likelihood(
    model: Model,
    coords: ArrayLike,
    values: ArrayLike,
    *,
    trend: Any = "constant",
    covariates: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    restricted: bool = True,
    hold: Names = (),
    free: Names = (),
    plan: LikelihoodPlan | None = None,
) -> Optimum:
    """Fit `model`, from its own parameters, by maximising `log_likelihood`.

    The result has `.model`, `.converged` and `.objective`, the negative log likelihood a point.
    It is differentiable in the data and in held parameters by the implicit function theorem,
    which holds where `.converged` is True. A parameter that starts at zero stays there.
    The search adds ε^⅔ of the variance to the diagonal, and a free nugget comes back with that.

    Args:
        hold: Names of parameters to keep fixed, such as `"range"` or `"nugget"`.
        free: Any of `"extent"`, `"nodes"` and `"smoothness"`, which are otherwise held.
    """
    blocks = _blocks(model, coords, values, trend, covariates, noise, restricted, plan)
    start = cast(model, blocks.sample.points.dtype)
    return _maximize(start, blocks, held_names(model, hold, free), restricted)


# The core's callers may be tracing even when its arguments are concrete, so it takes a plain jit.
_log_likelihood = jax.jit(block_log_likelihood, static_argnums=2)


@partial(jax.jit, static_argnums=(2, 3))
def _maximize(start: Model, blocks: Blocks, held: frozenset[str], restricted: bool) -> Optimum:
    found = maximize_over_blocks(start, blocks, held, restricted)
    terms = list(found.model._terms())
    nuggets = [number for number, term in enumerate(terms) if isinstance(term, Nugget)]
    if "nugget" in held or not (nuggets and len(terms) > 1 and found.model._bounded):
        return found
    jitter = fit_jitter(blocks.sample.points.dtype) * found.model.sill
    terms[nuggets[0]] = terms[nuggets[0]]._replace(sill=terms[nuggets[0]].sill + jitter)
    return found._replace(model=Sum(tuple(terms)))


def _blocks(
    model: Model,
    coords: Any,
    values: Any,
    trend: Any,
    covariates: Any,
    noise: Any,
    restricted: bool,
    plan: LikelihoodPlan | None,
) -> Blocks:
    sample = detrended(as_sample(model, coords, values, trend, covariates, noise)[0])
    require_restricted(model, restricted)
    if plan is None:
        return Blocks.whole(sample)
    if not isinstance(plan, LikelihoodPlan):
        raise ValueError(f"plan must come from plan_likelihood(coords), not be {plan!r}.")
    variables = model._variables if isinstance(model, Coregionalization) else 1
    if plan.sites * variables != len(sample.points):
        raise ValueError(
            f"The likelihood was planned for {plan.sites} sites, but there are "
            f"{len(sample.points) // variables}. Call plan_likelihood with these."
        )
    # In cokriging each site has a row for every variable. Those of an absent site stay negative.
    rows = plan.rows[..., None] * variables + jnp.arange(variables, dtype=jnp.int32)
    return Blocks(sample.take(rows.reshape(len(rows), -1)), plan.given * variables)
