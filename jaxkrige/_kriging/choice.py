"""The choice of a kriger, from the data and the options."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from jaxkrige._data import Data, Neighbors, Options, Sample, Schedule
from jaxkrige._kriging.cokriging import Cokriging
from jaxkrige._kriging.gapped import Gapped
from jaxkrige._kriging.kriger import Kriger
from jaxkrige._kriging.local.blended import GlobalTrend, Local
from jaxkrige._kriging.local.class_levels import ClassLevels
from jaxkrige._kriging.local.nearest import Nearest
from jaxkrige._kriging.local.search import Search
from jaxkrige._kriging.spacetime.districts import Districts
from jaxkrige._kriging.spacetime.own_records import OwnRecords
from jaxkrige._kriging.spacetime.search import RecordSearch
from jaxkrige._kriging.spacetime.slopes import Loadings, WithSlopes
from jaxkrige._kriging.spacetime.windows import Windows
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.tiled import Plans, Tiled
from jaxkrige._models import Model, varying_slopes, with_reach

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
        return not (self.searches or self.is_large)

    @property
    def may_tile(self) -> bool:
        return bool(self.options.tol) and self.is_global and not self.data.cokriging

    @property
    def searches(self) -> bool:
        """Whether each target has its own neighbours. A count of all the sites is no search."""
        rule = self.options.search
        return rule is not None and (rule != Neighbors(rule.count) or rule.count < len(self.data))

    def with_trend_fixed(self, kriger: Callable[[], Kriger]) -> "KrigerChoice":
        """The choice for holding data out. Many sites fix the trend, whichever are held out."""
        if not self.is_large:
            return self
        trend: Any = kriger().trend()
        return replace(self, global_trend=lambda *_: trend)

    def _without_gaps(self, model: Model, sample: Sample) -> Kriger:
        problem = model, sample, self.block, self.options.dtype
        if self.data.cokriging:
            return Cokriging(*problem)
        if self.is_global:
            return Tiled(*problem, space=self.data.space, tol=self.options.tol, plans=self.plans)
        if (rule := self.options.search) is None or not self.searches:
            return Local(*problem, self.global_trend)
        build = self._nearest(model, partial(Search, rule=rule))
        return self._with_levels(build, model, sample, self.data.covariates.class_terms)

    def _nearest(self, model: Model, searcher: Callable) -> Callable[[Sample], Kriger]:
        return partial(
            Nearest, model, block=self.block, dtype=self.options.dtype, searcher=searcher
        )

    def _with_levels(self, build: Callable, model: Model, sample: Sample, terms: int) -> Kriger:
        """The kriger that `build` makes, with the last `terms` of its trend estimated globally."""
        if terms <= 0:
            return build(sample)
        return ClassLevels(build, sample, terms, self.global_trend(model, sample))


class RecordChoice(KrigerChoice):
    """The same choice, for a record over time."""

    @property
    def is_global(self) -> bool:
        return False

    @property
    def searches(self) -> bool:
        return self.options.search is not None

    def with_trend_fixed(self, kriger: Callable[[], Kriger]) -> KrigerChoice:
        return self

    def _without_gaps(self, model: Model, sample: Sample) -> Kriger:
        if varying_slopes(model):
            return WithSlopes(self._by_size, Loadings.of(model, self.data), sample)
        return self._by_size(model, sample)

    def _by_size(self, model: Model, sample: Sample) -> Kriger:
        def nearest(rule: Neighbors) -> Callable[[Sample], Kriger]:
            return self._nearest(model, partial(RecordSearch, rule=rule, model=model))

        if rule := self.options.search:
            return self._with_levels(nearest(rule), model, sample, self.data.covariates.class_terms)
        dtype, schedule = self.options.dtype, Schedule.of(sample.points[:, model._loadings :])
        if not self.is_large:
            return Windows(model, sample, dtype, whole=True)
        build: Any = partial(Windows, model, dtype=dtype, whole=False)
        if len(schedule.places) > _NETWORK_UP_TO:
            build = nearest(Neighbors(_RECORD_NEIGHBORS))
        if Districts.suit(schedule):
            reach = self.data.resolution / 2
            build = partial(OwnRecords, model, dtype=dtype, reach=reach, elsewhere=build)
        return self._with_levels(build, model, sample, sample.drift.shape[1] - 1)
