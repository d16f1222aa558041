"""The `next_sites` and `rank_sites` verbs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jaxkrige._models import Model
from jaxkrige._results import Fit
from jaxkrige._workflow.siting import Siting, checked_choice

if TYPE_CHECKING:
    import pandas as pd


def next_sites(
    coords: Any,
    values: Any,
    targets: Any,
    model: str | Model | Fit = "auto",
    *,
    count: int = 5,
    above: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Where to measure next: in turn, the targets that most lower the map's mean variance.

    With C the covariance of the kriging errors, a site c takes C(t, c)² / C(c, c) from the variance
    at t. Under calibration or a transform, the map's own variance is taken to fall in proportion.

    Args:
        coords, values, model: As for `krige`, with one value a site.
        targets: A `Grid`, a DataArray or points. The sites are chosen among those that are not
            masked, and means are over them, with cells weighted by their size.
        count: How many sites.
        above: A limit. The sites then lower the doubt about which side of it the targets lie.
        **options: Those of `krige`. A new measurement has the data's median `noise`.

    Returns:
        A row for each site in order: `x`, `y` and any `z`; the mean `variance` that is left after
        it; given a limit, the `doubt` left, which is the share of the targets that are expected on
        the wrong side of it; and its `gain`, which is the fall in the doubt, or else the variance.
    """
    limit = checked_choice(count, above)
    siting = Siting.of(coords, values, targets, model, **options)
    return siting.next_sites(count, limit).reset_index(drop=True)


def rank_sites(
    coords: Any, values: Any, targets: Any, model: str | Model | Fit = "auto", **options: Any
) -> pd.DataFrame:
    """The present sites, from the one that the map would miss least to the one it would miss most.

    Each is left out alone, so of two close sites either may be spared, but perhaps not both. The
    arguments are those of `next_sites`.

    Returns:
        A row for each site, indexed by its first row in the data: `x`, `y` and any `z`; the mean
        `variance` over the targets without it; and the `loss`, which is the rise in that variance.
    """
    return Siting.of(coords, values, targets, model, **options).ranked_sites()
