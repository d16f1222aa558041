"""`plan_neighbors` and `predict_local`: the core's kriging of each target from its neighbours."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._data import Neighbors, Trend
from jaxkrige._kriging.arguments import (
    PointTargets,
    as_point_targets,
    as_sample,
    require_one_mean,
    to_plan_with,
)
from jaxkrige._kriging.core import Prediction, nan_unless
from jaxkrige._kriging.local.search import Search
from jaxkrige._kriging.local.small_systems import Shared, neighbourhood
from jaxkrige._kriging.support import mean_drift
from jaxkrige._kriging.system import factorize_as_fitted
from jaxkrige._models import Coregionalization, Model
from jaxkrige._numerics import (
    BATCHED_ENTRIES,
    Pytree,
    across_devices,
    broadcasting,
    cast,
    in_threads,
    map_systems,
)
from jaxkrige._records import static

_SEARCHED_AT_ONCE = 2048  # Targets.


class NeighborPlan(Pytree):
    """Each target's neighbours among that many `sites`, from `plan_neighbors`.

    Attributes:
        rows: Of the data, `(m, count)`, with -1 for none.
        minimum: The fewest neighbours to predict from.
    """

    rows: Any
    sites: int = static()
    minimum: int = static()

    def __repr__(self) -> str:
        return f"NeighborPlan(rows of shape {np.shape(self.rows)}, among {self.sites:,} sites)"


def plan_neighbors(
    coords: ArrayLike, targets: ArrayLike, neighbors: int | Neighbors = 32
) -> NeighborPlan:
    """Find each target's neighbours, for `predict_local`. Call it outside `jit`.

    The plan holds only row numbers, so it stays valid as the sites and targets move; plan again
    when others have become nearer.

    Args:
        coords: Data sites, `(n, d)`.
        targets: `(m, d)`.
        neighbors: How many of the nearest sites to use, or a `Neighbors`.
    """
    points = to_plan_with(coords, "coordinates", "plan_neighbors")
    sites = to_plan_with(targets, "targets", "plan_neighbors")
    if sites.shape[1] != points.shape[1]:
        raise ValueError(
            f"The targets have {sites.shape[1]} coordinates, but the data have {points.shape[1]}."
        )
    rule = neighbors if isinstance(neighbors, Neighbors) else Neighbors(neighbors)
    rule._check(points.shape[1], geographic=False)
    search = Search(points, rule)
    parts = np.split(sites, range(_SEARCHED_AT_ONCE, len(sites), _SEARCHED_AT_ONCE))
    rows = in_threads(lambda part: search.rows(part).astype(np.int32), parts)
    return NeighborPlan(np.concatenate(rows), len(points), int(rule.minimum))


@broadcasting
def predict_local(
    model: Model,
    coords: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    near: NeighborPlan,
    *,
    trend: Any = "constant",
    covariates: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    target_covariates: ArrayLike | None = None,
    block: ArrayLike | None = None,
) -> Prediction:
    """The kriging `mean` and `variance` at `targets`, `(m, d)`, each from its own neighbours.

    It is pure, and differentiable in every array and in the model. The trend is estimated among
    the neighbours. A target with too few of them is NaN, and adds nothing to a gradient; one whose
    system is singular is NaN, and so is the gradient. `near` comes from `plan_neighbors`, and the
    other arguments are those of `condition` and `predict`.
    """
    if isinstance(model, Coregionalization):
        raise ValueError("predict_local takes the model of one variable. Cokrige with condition.")
    sample, mean = as_sample(model, coords, values, trend, covariates, noise)
    require_one_mean(mean)
    (count, dim), dtype = sample.points.shape, sample.points.dtype
    points, support = as_point_targets(targets, target_covariates, block, dim, dtype)
    if not isinstance(near, NeighborPlan):
        raise ValueError(f"near must come from plan_neighbors(coords, targets), not be {near!r}.")
    if (near.sites, len(near.rows)) != (count, len(points.sites)):
        raise ValueError(
            f"The neighbours were planned for {near.sites} sites and {len(near.rows)} targets, but "
            f"there are {count} and {len(points.sites)}. Call plan_neighbors with these."
        )
    found = _predict_local(Shared(cast(model, dtype), support, sample), mean, points, near)
    return jax.tree.map(lambda array: array[:, 0], found) if np.ndim(values) == 1 else found


@jax.jit
def _predict_local(
    shared: Shared, trend: Trend, targets: PointTargets, near: NeighborPlan
) -> Prediction:
    return across_devices(_predict_share, (shared, trend), (targets, near))


def _predict_share(
    data: tuple[Shared, Trend], wanted: tuple[PointTargets, NeighborPlan]
) -> Prediction:
    (shared, trend), (targets, near) = data, wanted

    @jax.checkpoint
    def at(target: tuple[Array, Array, Array]) -> Prediction:
        site, drift, rows = target
        own, usable = neighbourhood(shared, 0, rows, near.minimum, factorize_as_fitted)
        mean, variance = own.predict(site[None], drift[None], shared.block)
        found = Prediction(mean[0] + trend.mean, jnp.broadcast_to(variance, mean[0].shape))
        found = nan_unless(own.system.ok | ~usable, found)
        return jax.tree.map(lambda array: jnp.where(usable, array, jnp.nan), found)

    rows = targets.sites, mean_drift(trend, *targets, shared.block), near.rows
    return map_systems(at, rows, max(BATCHED_ENTRIES // near.rows.shape[1] ** 2, 1))
