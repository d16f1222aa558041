"""Data and a fit, ready to predict at any targets by the path that suits them."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxkrige._fitting.vecchia import global_trend
from jaxkrige._grid import Grid
from jaxkrige._kriging.cokriging import Cokriging
from jaxkrige._kriging.local import Local
from jaxkrige._kriging.mixture import Mixture, Replicate, Widened
from jaxkrige._kriging.nearest import Nearest
from jaxkrige._kriging.paths import Advance, Cells, Moments, Path, ignore, scatter
from jaxkrige._kriging.search import Neighbors
from jaxkrige._kriging.support import Block, mean_drift
from jaxkrige._kriging.system import Sample
from jaxkrige._kriging.tiles.path import Tiled
from jaxkrige._models.average import thinned, unstack
from jaxkrige._models.base import Model
from jaxkrige._models.parametric import Nugget, with_reach
from jaxkrige._verbs.fitted import Fit
from jaxkrige._verbs.inputs import Data, as_floats
from jaxkrige._verbs.messages import counted, require_memory
from jaxkrige._verbs.results import TrendEstimate
from jaxkrige._verbs.targets import Targets

GLOBAL_UP_TO = 3000  # Sites that `neighbors="auto"` solves as one system.
_MAPPED_DRAWS = 64  # Their Monte Carlo error is an eighth of what the variogram's doubt adds.


@dataclass(frozen=True)
class Settings:
    """The options of `krige` that say how to predict, as opposed to how to fit."""

    neighbors: Any = "auto"
    block: Any = None
    tol: float = 1e-6
    dtype: Any = "float64"

    def check(self, data: Data) -> None:
        """Refuse what cannot work, before any time is spent on a fit."""
        if not (isinstance(self.tol, int | float | np.floating) and 0 <= self.tol < 1):
            raise ValueError(
                f"tol must be from 0, for exact kriging, to below 1, not {self.tol!r}."
            )
        if getattr(self.dtype, "__name__", str(self.dtype)) not in ("float32", "float64", "float"):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        if data.cokriging:
            if self.search():
                raise ValueError("cokriging uses all the data at once. Leave neighbors out.")
            count = int((~np.isnan(data.values)).sum())
            require_memory(40 * count**2, f"Cokriging {count:,} values", "Use fewer of them.")
        if search := self.search():
            search._check(data.frame.dim, data.frame.geographic)
            if search.count < (terms := data.drift.shape[1]):
                raise ValueError(
                    f"The trend has {terms} terms, so it cannot be estimated from "
                    f"{counted(search.count, 'neighbour')}. Use more, or neighbors='auto'."
                )
        if self.neighbors != "auto":
            together = min(search.count, len(data)) if search else len(data)
            require_memory(
                5 * np.dtype(self.dtype).itemsize * together**2,
                f"Kriging from {'all ' * (together == len(data))}{together:,} sites at once",
                "Use neighbors='auto', or a number such as 32.",
            )
        self.support(data)

    def search(self) -> Neighbors | None:
        """The rule for each target's own neighbours, if there is one."""
        if isinstance(self.neighbors, Neighbors):
            return self.neighbors
        if isinstance(self.neighbors, int | np.integer):
            return Neighbors(self.neighbors)  # type: ignore[arg-type]
        if isinstance(self.neighbors, str) and self.neighbors in ("auto", "all"):
            return None
        raise ValueError(
            f"Unknown neighbors {self.neighbors!r}. Use 'auto', 'all', a whole number or a "
            "jaxkrige.Neighbors."
        )

    def support(self, data: Data) -> Block | None:
        if self.block is None:
            return None
        if data.frame.geographic:
            raise ValueError("block does not go with geographic. Project the coordinates first.")
        if data.frame.power is not None:
            raise ValueError(
                "block does not go with transform: a block's mean on the transformed scale does "
                "not give its mean in the original units. Average draws from simulate instead."
            )
        sides = as_floats(self.block, "block sides")
        if sides.ndim > 1 or not (sides >= 0).all():
            raise ValueError(f"block must hold side lengths of zero or more, not {self.block!r}.")
        return Block.with_sides(sides, data.frame.dim)


@dataclass(eq=False)
class Predictor:
    """It pickles as NumPy alone, and factorises on first use in each process."""

    data: Data
    fit: Fit
    settings: Settings = field(default_factory=Settings)
    replicates: tuple[Replicate, ...] = ()

    def __post_init__(self) -> None:
        self._lock = threading.Lock()
        self._path: Path | None = None
        self._tile_levels: dict = {}
        self.block = self.settings.support(self.data)
        # With nothing that varies, any model gives the same mean, and the variance is zero.
        self.certain = not (np.any(self.fit.model.sill) or self.data.noise.all())
        self.certain &= not self.data.cokriging

    def __reduce__(self) -> tuple:
        return type(self), (self.data, self.fit, self.settings, self.replicates)

    @property
    def path(self) -> Path:
        with self._lock, jax.enable_x64():
            if self._path is None:
                model = Nugget(1.0) if self.certain else self.fit.model
                self._path = self._allowing_for_doubt(model, self.data.sample)
        return self._path

    def _allowing_for_doubt(self, model: Model, sample: Sample) -> Path:
        if self.fit.posterior is not None:
            draws = unstack(thinned(self.fit.posterior.draws, _MAPPED_DRAWS))
            return Mixture(self._choose_path, draws, sample)
        if self.replicates:
            return Widened(self._choose_path, model, self.replicates, sample)
        return self._choose_path(model, sample)

    def _choose_path(self, model: Model, sample: Sample) -> Path:
        model = with_reach(model, self.data.resolution / 2)
        problem, search = (model, sample, self.block, self.settings.dtype), self.settings.search()
        if self.data.cokriging:
            return Cokriging(*problem)
        if search and (search != Neighbors(search.count) or search.count < len(self.data)):
            return Nearest(*problem, search)
        if self.settings.neighbors == "auto" and len(self.data) > GLOBAL_UP_TO:
            return Local(*problem, global_trend)
        return Tiled(*problem, tol=self.settings.tol, compiled=self._tile_levels)

    def predict(self, targets: Targets, advance: Advance = ignore) -> Moments:
        """On the transformed scale, for one piece: mean `(..., k)` and variance `(...)`."""
        wanted = targets.wanted().reshape(targets.shape)
        if not wanted.any():
            nothing = np.empty((0, len(self.data.frame.offset))), np.empty(0)
            return scatter(wanted, nothing)
        frame = self.data.frame
        with jax.enable_x64():
            if isinstance(grid := targets.where, Grid):
                given = targets.covariate_rows(frame.trend.covariates)
                given = None if given is None else given.reshape(*grid.shape, -1)
                cells = Cells(grid, frame.space, frame.trend, given, self.block)
                mean, variance = self.path.on_grid(cells, advance)
                if grid.mask is not None:
                    mean[~wanted], variance[~wanted] = np.nan, np.nan
            else:
                sites, drift = self.locate(targets)
                mean, variance = scatter(
                    wanted, self.path.at(sites[wanted], drift[wanted], advance)
                )
        return self._restored(mean, variance)

    def locate(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Flat targets as the paths take them: sites `(m, d)` and drift `(m, p)`."""
        frame = self.data.frame
        sites = frame.embed(targets.coords())
        given = targets.covariate_rows(frame.trend.covariates)
        return sites, mean_drift(frame.trend, sites, given, self.block)

    def predict_data(self, held_out: Data) -> Moments:
        """At other rows of the same data; the variance includes their noise."""
        with jax.enable_x64():
            mean, variance = self._restored(*self.path.at(held_out.points, held_out.drift))
        return mean, (variance.T + held_out.noise).T

    def leave_one_out(self, rows: np.ndarray | None = None) -> Moments:
        """At every row of the data, or at `rows`."""
        with jax.enable_x64():
            found = self.path.leave_one_out() if rows is None else self.path.leave_each_out(rows)
        return self._restored(*found)

    def trend(self) -> TrendEstimate | None:
        frame = self.data.frame
        with jax.enable_x64():
            estimate = self.path.trend() if frame.trend.powers else None
        if estimate is None:
            return None
        coefficients, covariance = estimate
        to_raw = frame.trend.to_raw(frame.origin)
        raw = to_raw @ coefficients
        raw[0] += frame.offset
        variances = np.einsum("ij,...jk,ik->i...", to_raw, np.nan_to_num(covariance), to_raw)
        errors = np.where(np.isnan(np.diagonal(covariance.T).T), np.nan, np.sqrt(variances))
        errors = np.broadcast_to(errors.reshape(len(raw), -1) * (not self.certain), raw.shape)
        shape = (len(raw), *self.data.values.shape[1:])
        return TrendEstimate(frame.trend.names(), raw.reshape(shape), errors.reshape(shape))

    def shaped(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """Both in the shape of a result: with a last axis only if the values had one."""
        if self.data.values.ndim == 1:
            return mean[..., 0], variance
        if variance.ndim == mean.ndim:  # Cokriging gives each variable its own.
            return mean, variance
        return mean, np.repeat(variance[..., None], mean.shape[-1], axis=-1)

    def _restored(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        mean = mean + self.data.frame.offset.astype(mean.dtype)
        return mean, 0 * variance if self.certain else variance
