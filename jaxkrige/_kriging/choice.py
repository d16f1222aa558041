"""The choice of a kriger, from the data and the options."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jaxkrige._data import Data, Neighbors, Options, Sample
from jaxkrige._kriging.cokriging import Cokriging
from jaxkrige._kriging.gapped import Gapped
from jaxkrige._kriging.kriger import Kriger
from jaxkrige._kriging.local.blended import GlobalTrend, Local
from jaxkrige._kriging.local.class_levels import ClassLevels
from jaxkrige._kriging.local.nearest import Nearest
from jaxkrige._kriging.spacetime.windows import Windows
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.tiled import Plans, Tiled
from jaxkrige._models import Model, with_reach
from jaxkrige._numerics import distinct_rows

GLOBAL_UP_TO = 3000  # Sites that `neighbors="auto"` solves as one system.
_NETWORK_UP_TO, _RECORD_NEIGHBORS = 400, 96  # Stations that share windows; rows a target beyond.


@dataclass(frozen=True)
class KrigerChoice:
    """Builds the kriger that suits `data`, for any model and any sample of them.

    Attributes:
        global_trend: Estimates a trend from more data than one system holds.
    """

    data: Data
    options: Options
    block: Block | None
    global_trend: Callable[[Model, Sample], GlobalTrend]
    plans: Plans = field(default_factory=Plans)

    def __call__(self, model: Model, sample: Sample) -> Kriger:
        build = partial(self._without_gaps, with_reach(model, self.data.resolution / 2))
        return Gapped(build, sample, self.is_global) if self.data.has_gaps else build(sample)

    @property
    def is_large(self) -> bool:
        return self.options.neighbors == "auto" and len(self.data) > GLOBAL_UP_TO

    @property
    def is_global(self) -> bool:
        """Whether one system in space holds all the data."""
        return not (self.searches or self.is_large or self.data.clock)

    @property
    def may_tile(self) -> bool:
        return bool(self.options.tol) and self.is_global and not self.data.cokriging

    @property
    def searches(self) -> bool:
        """Whether each target has its own neighbours. A count of all the sites is no search."""
        rule = self.options.search
        if rule is None or self.data.clock:
            return rule is not None
        return rule != Neighbors(rule.count) or rule.count < len(self.data)

    def _without_gaps(self, model: Model, sample: Sample) -> Kriger:
        problem = model, sample, self.block, self.options.dtype
        if self.data.cokriging:
            return Cokriging(*problem)
        if self.is_global:
            return Tiled(*problem, space=self.data.space, tol=self.options.tol, plans=self.plans)
        if not (self.searches or self.data.clock):
            return Local(*problem, self.global_trend)
        build, shared_terms = self._among_neighbours(model, sample)
        if shared_terms > 0:
            return ClassLevels(build, sample, shared_terms, self.global_trend(model, sample))
        return build(sample)

    def _among_neighbours(self, model: Model, sample: Sample) -> tuple[Any, int]:
        """What builds a kriger that estimates the trend locally, and the terms that it cannot."""
        nearest = partial(Nearest, model, block=self.block, dtype=self.options.dtype)
        if self.searches:
            return partial(nearest, rule=self.options.search), self.data.covariates.class_terms
        shared_terms = (sample.drift.shape[1] - 1) * self.is_large
        if self.is_large and len(distinct_rows(sample.points[:, :-1])[0]) > _NETWORK_UP_TO:
            return partial(nearest, rule=Neighbors(_RECORD_NEIGHBORS)), shared_terms
        windows = partial(Windows, model, dtype=self.options.dtype, whole=not self.is_large)
        return windows, shared_terms
