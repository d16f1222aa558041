"""The two ways in which data are laid out: a survey, and a record of stations over time.

Each answers for the steps that differ between them, so that no step need ask which it has.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Data, GridTargets, Options, Schedule, Spacing, Targets
from jaxkrige._fitting.record_blocks import record_trend
from jaxkrige._fitting.starts import Scales
from jaxkrige._fitting.vecchia import global_trend
from jaxkrige._input.grid import Grid
from jaxkrige._kriging.choice import KrigerChoice, RecordChoice
from jaxkrige._kriging.holdout import Holdout
from jaxkrige._kriging.spacetime.districts import sampled_rows
from jaxkrige._kriging.spacetime.slopes import Loadings
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.supports import Locations
from jaxkrige._models import PLACE, TIME, Model, varying_slopes, without_nugget
from jaxkrige._numerics import distinct_rows
from jaxkrige._records import Record
from jaxkrige._results import Fit
from jaxkrige._simulation.circulant import NoEmbedding
from jaxkrige._simulation.fields import FACTORISED_UP_TO, BlockMeans, Field, Gridded, Scattered
from jaxkrige._simulation.products import Products, with_slopes
from jaxkrige._uncertainty.calibration import Calibration
from jaxkrige._uncertainty.errors import FEWEST_ERRORS, NearAndFar, record_errors, survey_errors
from jaxkrige._variography.default import record_variogram, variogram_along, variogram_of

_MOST_SCORED = 4000
_PAIRS_FOR_A_PLOT = 4e6
_PLAINLY_DIRECTIONAL = 0.8  # The shortest range over the longest.
_FLATTERING = 1.3  # Errors in the gaps, over those at the sites.
_NODES_IN_A_BLOCK = {1: 8, 2: 4, 3: 3}  # Along each axis, by the number of axes.
_WIDE_GAP = 4  # Spacings; where no errors were found in the gaps, wider ones are remarked on.


def layout_of(data: Data) -> "Survey":
    return StationRecord(data) if data.clock else Survey(data)


class Survey(Record):
    """Sites that were measured once."""

    data: Data

    def choice(self, options: Options, block: Block | None = None) -> KrigerChoice:
        return KrigerChoice(self.data, options, block, global_trend)

    def scored_rows(self) -> np.ndarray:
        """The rows that a fit is scored on: all of them, or of large data a sample."""
        if len(self.data) <= _MOST_SCORED or self.data.cokriging:
            return np.arange(len(self.data))
        return np.random.default_rng(0).choice(len(self.data), _MOST_SCORED, replace=False)

    def held_out_errors(self, holdout: Holdout, stretch: np.ndarray) -> NearAndFar:
        """The errors that a calibration learns from."""
        return survey_errors(holdout, stretch, self.data.space)

    def by_nearness(self) -> np.ndarray:
        """The points, scaled so that the nearest to each are those most like it."""
        return self.data.points

    def with_variograms(self, fit: Fit) -> Fit:
        """The fit with the empirical variogram, and with one along its axes if they differ."""
        fit = replace(fit, variogram=variogram_of(self.data, max_pairs=_PAIRS_FOR_A_PLOT))
        if fit.dim != 2 or min(fit._shape.ratios, default=1) >= _PLAINLY_DIRECTIONAL:
            return fit
        along = variogram_along(self.data.flattened, fit._shape.major, _PAIRS_FOR_A_PLOT)
        return replace(fit, _directional=along)

    def remarks_on_range(self, fit: Fit) -> Iterator[str]:
        if np.inf > fit.range > Scales.of(self.data.sample).diameter:
            yield (
                "The range is beyond the extent of the data, so it and the sill are poorly known. "
                "The map between the sites is little affected."
            )

    def optimism(self, calibration: Calibration | None, errors: np.ndarray) -> Iterator[str]:
        """A remark, if leave-one-out `errors` are much smaller than most of a map's will be."""
        flatter = (
            "The sites lie along lines or in clusters, so leave-one-out scores flatter the map"
        )
        if calibration is not None and calibration.gap_rmse is not None:
            if (ratio := calibration.gap_rmse / np.sqrt(np.nanmean(errors**2))) > _FLATTERING:
                yield (
                    f"{flatter}: errors in the gaps are about {ratio:.1f} times as large. The "
                    "intervals allow for that."
                )
        elif calibration is None and len(self.data) >= FEWEST_ERRORS:
            spacing = Spacing.of(self.data.points, self.data.space)
            if spacing.gap > _WIDE_GAP * spacing.site:
                yield f"{flatter}. Cross-validate with whole lines or spatial folds held out."

    def field(self, model: Model, where: Targets, sites: np.ndarray) -> tuple[Field, Any]:
        """A field to draw at targets and `sites`, and which of the flattened targets it draws."""
        even, wanted = where.even_axes(), where.wanted()
        obstacle = "they are not an evenly spaced grid"
        large = wanted.sum() + len(sites) > FACTORISED_UP_TO and where.size > 1
        if self.data.geographic:
            obstacle = "longitude and latitude are not evenly spaced on the Earth"
        elif even and large:
            axes = [axis - origin for axis, origin in zip(even, self.data.space.origin)]
            try:
                return Gridded(model, axes, sites), slice(None)
            except NoEmbedding as reason:
                obstacle = str(reason)
        return Scattered(
            model, self.data.space.embed(where.coords()[wanted]), sites, obstacle
        ), wanted

    def field_of_blocks(self, model: Model, where: Targets, sites: Any) -> tuple[Field, Any]:
        """The field of the means over the cells of an even grid, from draws on a finer one."""
        count = _NODES_IN_A_BLOCK[self.data.dim]
        offsets = (np.arange(count) + 0.5) / count - 0.5
        axes = (axis[:, None] + (axis[1] - axis[0]) * offsets for axis in where.axes.values())
        finer = GridTargets(Grid(*map(np.ravel, axes)))
        nodes = self.field(without_nugget(model), finer, sites)[0]
        return BlockMeans(nodes, where.shape, count, float(model._nugget), sites), slice(None)


class StationRecord(Survey):
    """Stations that were measured over time."""

    def choice(self, options: Options, block: Block | None = None) -> KrigerChoice:
        return RecordChoice(self.data, options, block, record_trend)

    def scored_rows(self) -> np.ndarray:
        count = min(_MOST_SCORED, max(len(self.data) // 5, 100))
        return sampled_rows(Schedule.of(self.data.points), 8, count)

    def held_out_errors(self, holdout: Holdout, stretch: np.ndarray) -> NearAndFar:
        return record_errors(holdout)

    def by_nearness(self) -> np.ndarray:
        points = self.data.points.copy()  # Neighbours at the same time come first.
        points[:, TIME] *= np.ptp(self.data.places) / (Schedule.of(points).interval or 1)
        return points

    def with_variograms(self, fit: Fit) -> Fit:
        loadings = Loadings.of(fit.model, self.data).at(self.data.drift)
        return replace(fit, variogram=record_variogram(self.data, loadings, _PAIRS_FOR_A_PLOT))

    def remarks_on_range(self, fit: Fit) -> Iterator[str]:
        return iter(())  # A network is seldom wider than its weather.

    def optimism(self, calibration: Calibration | None, errors: np.ndarray) -> Iterator[str]:
        if Schedule.of(self.data.points).repeats:
            rmse = calibration and not self.data.transform and calibration.gap_rmse
            size = f", where errors are about {rmse:.3g}" if rmse else ""
            yield (
                "Leave-one-out scores are those of one missing entry in a station's record. For a "
                f"map{size}, cross-validate with folds='station'."
            )

    def field(self, model: Model, where: Targets, sites: np.ndarray) -> tuple[Field, Any]:
        field, drawn = self._steady_field(model, where, sites)
        if varying_slopes(model):
            targets = Locations.of(where, self.data, None)
            field = with_slopes(
                field, model, self.data, targets.points[drawn], targets.drift[drawn]
            )
        return field, drawn

    def _steady_field(self, model: Model, where: Targets, sites: np.ndarray) -> tuple[Field, Any]:
        data, wanted = self.data, where.wanted()
        if wanted.sum() + len(sites) <= FACTORISED_UP_TO:
            return Scattered(model, where.points(data)[wanted], sites, ""), wanted
        assert data.clock is not None
        stations, numbers = distinct_rows(sites[:, PLACE])
        places, drawn = where.in_space()
        field = Products(
            model,
            lambda part: Survey(data).field(part, places, stations)[0],
            data.clock.numbers(where.times[drawn]),
            "time" in where.dims,
            (numbers, sites[:, TIME]),
            (places.size, len(stations)),
        )
        return field, drawn
