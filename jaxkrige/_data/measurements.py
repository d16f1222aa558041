"""The one place where measurements are checked, cleaned and centred."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from jaxkrige._data.angles import wrapped_angles
from jaxkrige._data.axes import AxisNames
from jaxkrige._data.clock import Clock, one_time_a_row
from jaxkrige._data.coercion import as_coords, as_floats, require_quantities
from jaxkrige._data.covariates import Covariates
from jaxkrige._data.non_detects import Inferred, NonDetects, as_non_detects
from jaxkrige._data.options import Options
from jaxkrige._data.outliers import WildValue, wild_values
from jaxkrige._data.plausibility import coded_gaps, unsuited_transform
from jaxkrige._data.preprocessing import Preprocessing
from jaxkrige._data.raw_input import RawInput
from jaxkrige._data.sample import Sample
from jaxkrige._data.space import Space, earth_centred, tangent_axes
from jaxkrige._data.transforms import as_transform
from jaxkrige._data.trend import Trend
from jaxkrige._messages import counted

SAME_SITE = 1e-10  # Sites closer than this fraction of the data's extent are one site.
SPARE_SITES = 3  # That a fit needs, beyond those that the trend uses up.


class Data(Preprocessing):
    """Checked measurements in float64.

    Attributes:
        points: `(n, d)`, centred; Earth-centred km for geographic data. Any time comes last.
        values: `(n,)` or `(n, k)`, transformed and centred. A column may have NaN gaps.
        drift: `(n, p)` trend columns.
        noise: `(n,)` measurement-error variances.
        rows: For each row that the user gave, its row here, or -1 if it was dropped.
        notes: What was dropped or merged.
        cokriging: Whether the columns are different variables, each with its own variogram.
        non_detects: If there are any. Their `values` are first guesses until a model has
            `Inferred` them, and then stand-ins with their own `noise`.
    """

    points: np.ndarray
    values: np.ndarray
    drift: np.ndarray
    noise: np.ndarray
    rows: np.ndarray
    notes: tuple[str, ...]
    cokriging: bool = False
    non_detects: NonDetects | None = None

    @property
    def sample(self) -> Sample:
        return Sample(self.points, self.values.reshape(len(self), -1), self.drift, self.noise)

    @property
    def places(self) -> np.ndarray:
        """The points without their times."""
        return self.points[:, : len(self.space.origin)]

    @property
    def latent(self) -> np.ndarray:
        """The values on the transformed scale, `(n, k)`, without their centring."""
        return self.sample.values + self.offset

    @property
    def observed(self) -> np.ndarray:
        """The values in their original units and shape, to rounding; of a non-detect, its limit."""
        values = self.transform.backward(self.latent).reshape(self.values.shape)
        unseen = self.non_detects
        return values if unseen is None else np.where(unseen.below, unseen.limits, values)

    @property
    def below_limit(self) -> np.ndarray:
        return self.non_detects.below if self.non_detects else np.zeros(len(self), bool)

    @property
    def completed(self) -> Data:
        """The data with one draw of any inferred non-detects, as if they had been measured."""
        if not isinstance(inferred := self.non_detects, Inferred):
            return self
        return replace(self, values=inferred.drawn, noise=inferred.noise, non_detects=None)

    @property
    def resolution(self) -> float:
        """Sites closer than this are one site."""
        rounding = 16 * np.finfo(float).eps * np.abs(self.space.origin).max()
        return float(max(SAME_SITE * np.ptp(self.places, axis=0).max(), rounding))

    @property
    def sites_needed(self) -> int:
        """The fewest sites that a fit can use."""
        return SPARE_SITES + max(self.drift.shape[1], 1)

    @property
    def footprint(self) -> tuple[float, ...]:
        """The sites' diameter, and the first column's spread and skewness about its trend."""
        known = ~np.isnan(values := self.sample.values[:, 0])
        drift, left = self.drift[known], values[known]
        left = left - drift @ np.linalg.lstsq(drift, left)[0]
        spread = float(np.sqrt(np.mean(left**2)))
        diameter = float(np.linalg.norm(np.ptp(self.places, axis=0)))
        return diameter, spread, float(np.mean((left / (spread or 1)) ** 3))

    @property
    def has_gaps(self) -> bool:
        """Whether columns that share a variogram were measured at different sites."""
        return not self.cokriging and bool(np.isnan(self.values).any())

    @property
    def flattened(self) -> Data:
        """Geographic data on their tangent plane, in km east and north. Other data are unchanged.

        The drift is kept as it is, so the result serves for fitting and not for predicting.
        """
        if self.plane is None or self.clock:
            return self
        points = self.points @ self.plane[:2].T
        return replace(self, points=points, space=Space(np.zeros(2)), plane=None)

    @cached_property
    def wild(self) -> tuple[WildValue, ...]:
        """The values that are far out of line with their neighbours. Records are not examined."""
        if self.clock:
            return ()
        # A value's own error, or a step between classes, can explain it.
        values, drift = self.sample.values, self.drift
        if self.covariates and not np.isnan(values).any():
            values = values - drift @ np.linalg.lstsq(drift, values)[0]
        explained = self.sample.values - values
        return tuple(
            found._replace(usual=found.usual + explained[found.row, found.column])
            for found in wild_values(self.points, values)
            if (values[found.row, found.column] - found.usual) ** 2 > 25 * self.noise[found.row]
            and not self.below_limit[found.row]
        )

    def without_wild_values(self) -> Data:
        """The data that show the variogram, which one wild value would hide."""
        rest = np.delete(np.arange(len(self)), [found.row for found in self.wild])
        return self.subset(rest) if self.wild and self.sample.can_spare_all_but(rest) else self

    def part(self, columns: Any) -> Data:
        """The data of those columns, at the rows that have them all."""
        values = self.values[:, columns]
        chosen = replace(self, values=values, offset=self.offset[columns])
        return chosen.subset(~np.isnan(values).any(axis=1))

    def without_gaps(self) -> Data:
        """A large `part`. Columns are added by the fewest rows lost, and the most values win."""
        if not self.has_gaps:
            return self
        measured, rows, sizes = ~np.isnan(self.values), np.ones(len(self), bool), []
        order: list[int] = []
        for count in range(1, measured.shape[1] + 1):
            left = measured[rows].sum(axis=0)
            left[order] = -1
            order.append(int(left.argmax()))
            rows &= measured[:, order[-1]]
            sizes.append((rows.sum() >= measured.sum(axis=0).max() / 2) * count * rows.sum())
        return self.part(sorted(order[: np.argmax(sizes) + 1]))

    def __len__(self) -> int:
        return len(self.points)

    def subset(self, keep: np.ndarray) -> Data:
        """The rows that `keep` selects, prepared as these were."""
        arrays = {
            name: getattr(self, name)[keep] for name in ("points", "values", "drift", "noise")
        }
        arrays["non_detects"] = self.non_detects and self.non_detects.take(keep)
        return replace(self, **arrays, rows=np.arange(len(arrays["points"])), notes=())


def prepare(given: RawInput, options: Options, gaps: bool = True) -> Data:
    """Check and centre the data. With `gaps`, a row may lack some of several values."""
    geographic, cokriging = given.is_geographic(options.geographic), options.cokriging
    coords, values, covariates, noise = given.coords, given.values, given.covariates, given.noise
    axes = AxisNames.of(coords)
    sites = as_coords(axes.arranged(coords), "coords", geographic)
    require_quantities(values)
    measured = as_floats(values, "values")
    _require_one_value_a_site(np.shape(coords), sites, measured)
    if cokriging:
        _require_variables(measured, options.transform)
    n = len(sites)
    described = Covariates() if covariates is None else Covariates.of(covariates, n)
    coded = np.empty((n, 0)) if covariates is None else described.coded(covariates, (n,))
    variances, unseen = _variances(noise, n), as_non_detects(given.below_limit, measured)

    read = None if given.times is None else one_time_a_row(given.times, sites.shape)
    times = None if read is None else read.values
    absent = np.isnan(measured.reshape(n, -1))
    keep = ~(absent.all(axis=1) if gaps or cokriging else absent.any(axis=1))
    keep &= ~np.isnan(np.column_stack([sites, variances, coded])).any(axis=1)
    keep &= True if times is None else ~np.isnan(times)
    if not keep.any():
        raise ValueError(f"All {counted(n, 'row')} have a missing (NaN) entry. Check the columns.")
    dropped, measured = n - int(keep.sum()), measured[keep]
    described, coded = described.at_sites(coded[keep])
    transform, kind = as_transform(options.transform, measured), _trend_kind(options.trend)
    if unseen := unseen and unseen.take(keep):
        if options.transform == "box-cox":
            transform = as_transform(unseen.likeliest_power(measured), measured)
        measured = unseen.first_guesses(measured)
    latent = transform.forward(measured)
    offset = _column_means(latent) if isinstance(kind, str) else np.full(absent.shape[1], kind)
    spatial = np.column_stack(earth_centred(*sites[keep].T)) if geographic else sites[keep]
    notes = (
        *given.notes,
        *(read.notes if read else ()),
        *([f"Dropped {counted(dropped, 'row')} with missing entries."] if dropped else []),
        *axes.remarks(geographic or options.geographic),
        *coded_gaps(measured[~unseen.below] if unseen else measured, "values"),
        *coded_gaps(coded, "covariates"),
        *unsuited_transform(transform, measured[~unseen.below] if unseen else measured),
        *wrapped_angles(spatial, measured, None if times is None else times[keep]),
    )

    origin = (spatial.min(axis=0) + spatial.max(axis=0)) / 2
    points, extras = spatial - origin, described.terms(coded)
    mean = Trend.build(kind, points, extras, sphere=geographic)
    clock = None if read is None else Clock.of(read.values[keep], read.zone, read.form)
    labels = axes, described, given.crs, given.sources, clock
    binary = bool(
        ((measured == 0) | (measured == 1) | np.isnan(measured)).all()
        and np.nanmin(measured) < np.nanmax(measured)
    )
    plane = tangent_axes(spatial) if geographic else None
    how = Space(origin, geographic), transform, offset, kind, mean, *labels, plane, binary
    drift, rows = mean.columns(points, extras), np.where(keep, np.cumsum(keep) - 1, -1)
    centred = (latent.reshape(len(points), -1) - offset).reshape(latent.shape)
    if clock is not None and times is not None:
        points = np.column_stack([points, clock.numbers(times[keep])])
    data = Data(*how, points, centred, drift, variances[keep], rows, notes, cokriging, unseen)
    require_estimable_trend(data)
    return data


def require_estimable_trend(data: Data) -> None:
    n, terms = data.drift.shape
    for number, measured in enumerate(~np.isnan(data.values.T) if data.values.ndim > 1 else ()):
        if not measured.any():
            raise ValueError(f"Column {number} of the values has no measurement to predict from.")
        if terms > 1 and not measured.all():
            require_estimable_trend(data.part([number]))
    if terms < 2:
        return
    new_part = np.zeros(terms)
    new_part[:n] = np.abs(np.diagonal(np.linalg.qr(data.drift, mode="r")))
    if (lost := new_part <= 1e-9 * np.sqrt(n)).any():
        name = data.terms[int(np.argmax(lost))]
        raise ValueError(
            f"The trend term '{name}' cannot be estimated: over these {counted(n, 'site')} it is "
            "constant or follows from the terms before it, as when sites lie on one line. Use a "
            "simpler trend, fewer covariates or more widely spread sites."
        )


def _require_one_value_a_site(shape: tuple, sites: np.ndarray, values: np.ndarray) -> None:
    if not sites.size or not values.size:
        raise ValueError("There are no data. Give at least one site and its value.")
    if values.ndim in (1, 2) and len(values) == len(sites):
        return
    remedy = "Give values of shape (n,), or (n, k) for several columns."
    if values.ndim in (1, 2) and sites.shape[1] == len(values):
        remedy = "The coordinates look transposed: pass coords.T."
    raise ValueError(
        f"The coords have shape {shape} and the values {values.shape}, but each site needs one "
        f"row of both. {remedy}"
    )


def _require_variables(values: np.ndarray, transform: Any) -> None:
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(
            f"cokriging needs two or more variables, but the values have shape {values.shape}. "
            "Give one column a variable, with NaN where it was not measured."
        )
    if transform == "box-cox":
        raise ValueError(
            "cokriging does not go with transform='box-cox', as each variable would need its own "
            "power. Use 'log' or a number, or transform the columns yourself."
        )


def _variances(noise: Any, n: int) -> np.ndarray:
    array = as_floats(0 if noise is None else noise, "noise variances")
    if array.shape not in ((), (n,)):
        raise ValueError(
            f"The noise has shape {array.shape}. Give one variance, or one for each of the "
            f"{counted(n, 'site')}."
        )
    if (array < 0).any():
        raise ValueError(
            "The noise is a variance, so it cannot be negative. Square an error's size."
        )
    return np.broadcast_to(array, (n,))


def _trend_kind(trend: Any) -> str | float:
    if trend is None or isinstance(trend, str):
        return "constant" if trend is None else trend
    if isinstance(trend, bool) or not isinstance(trend, Real) or not np.isfinite(float(trend)):
        raise ValueError(
            f"Unknown trend {trend!r}. Use 'constant', 'linear', 'quadratic', or a finite number "
            "for a known mean."
        )
    return float(trend)


def _column_means(values: np.ndarray) -> np.ndarray:
    columns = values.reshape(len(values), -1)
    if (empty := np.isnan(columns).all(axis=0)).any():
        raise ValueError(f"Column {np.argmax(empty)} of the values is all NaN. Leave it out.")
    return np.nanmean(columns, axis=0)
