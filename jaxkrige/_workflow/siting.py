"""A map's uncertainty, and how it would change with more sites or with fewer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from scipy import special
from scipy.spatial import KDTree

from jaxkrige._data import Sample, Targets, as_coords, as_floats
from jaxkrige._input.alignment import is_pandas
from jaxkrige._input.cells import cell_sizes
from jaxkrige._input.grid import Grid
from jaxkrige._kriging import choice, design
from jaxkrige._kriging.supports import Locations, pointwise_support
from jaxkrige._kriging.tiles.tiled import Plans
from jaxkrige._messages import counted, require_memory
from jaxkrige._models import with_reach
from jaxkrige._numerics import own_settings, require_whole
from jaxkrige._workflow.compatibility import DESIGN
from jaxkrige._workflow.mapping import MapRequest, fitted_predictor
from jaxkrige._workflow.request import Request, options_of_krige

if TYPE_CHECKING:
    import pandas as pd

MOST_NODES = 4096  # Targets whose errors are held jointly. More are thinned.
_MOST_SITES = 1000
_NODES_A_SITE, _SPARE_GAPS = 16, 8
_NEGLIGIBLE = 0.002  # Of the whole loss. No node is spent on the targets that hold so little.
_ON_A_SITE = 1e-5  # Of the largest variance. Tiles leave less than this at a site.
_NO_DOUBT = 1e-9
_COLUMNS_AT_ONCE = 16


def checked_choice(count: int, above: Any) -> float | None:
    """Check the number of sites and the limit before any work is done, and give the limit."""
    require_whole("count", count, 1)
    if count > _MOST_SITES:
        raise ValueError(f"At most {_MOST_SITES:,} sites are chosen at once, not {count:,}.")
    if above is None:
        return None
    if (limit := as_floats(above, "limits")).size != 1 or np.isnan(limit).any():
        raise ValueError(f"Sites are chosen for one limit, so above is one number, not {above!r}.")
    return limit.item()


class Siting:
    """The targets that have a prediction, flattened, each with its weight in the map's means.

    Attributes:
        whole: The distribution at all the targets, which the `job` gave.
        rows: Their places among all the targets.
        latent: Kriging's own variance at each.
        free: Those that are not on a site.
        scale: The map's variance over that. It is taken to stay as it is when sites come or go.
    """

    def __init__(self, request: Request) -> None:
        what = f"Choosing among {counted(request.targets.size, 'target')}"
        require_memory(400 * request.targets.size, what, "Use larger cells.")
        self.request, self.predictor = request, fitted_predictor(request)
        self.data = self.predictor.data
        if self.predictor.certain:
            raise ValueError("The values do not vary, so no site tells more than another.")
        self.model = with_reach(self.predictor.model, self.data.resolution / 2)
        self.stretch = self.predictor.fit._stretch
        self.targets: Targets = request.targets.read(self.data.covariates)
        self.job = MapRequest(self.predictor, self.targets)
        self.whole = self.job.gather()
        whole = self.whole.map(np.ravel)
        self.rows = np.flatnonzero(np.isfinite(whole.variance))
        if not len(self.rows):
            raise ValueError("No target has a prediction. Check the targets and their mask.")
        self.map = whole.map(lambda array: array[self.rows])
        self.latent = self.map.latent_variance.astype(float)
        floor = _ON_A_SITE * max(self.latent.max(), _ON_A_SITE * self.data.values.var())
        self.free = np.flatnonzero(self.latent > floor)
        # On a site both variances are zero, so the targets beside it give their ratio.
        ratios = whole.variance[self.rows[self.free]] / self.latent[self.free]
        every = np.arange(len(self.rows))
        self.scale = np.interp(every, self.free, ratios) if len(ratios) else np.ones(len(every))
        self.weights = self._sizes() / self._sizes().sum()
        places = Locations.of(self.targets, self.data, None)
        self.points, self.drift = places.points[self.rows], places.drift[self.rows]

    @classmethod
    def of(cls, coords: Any, values: Any, targets: Any, model: Any, **options: Any) -> Siting:
        given = options_of_krige(options) | {"targets": targets}
        return cls(Request.of(coords, values, model, **given, purposes=(DESIGN,)))

    def next_sites(self, count: int, limit: float | None) -> pd.DataFrame:
        """The table of `jaxkrige.next_sites`, indexed by the flattened targets."""
        import pandas as pd

        if count > len(self.free):
            raise ValueError(
                f"The count is {count:,}, but only {counted(len(self.free), 'target')} can be "
                "chosen: the rest are masked or measured. Ask for fewer, or give more targets."
            )
        losses = {"variance": _Loss(self.scale * self.latent, np.multiply)}
        if limit is not None:
            losses["doubt"] = _Loss(self._scores(limit), _chance_of_wrong_side)
        *_, (name, loss) = losses.items()
        with own_settings():
            chosen, root = self._choose(loss, count)
            shares = self._shares_left(chosen, root)
            means = [[self.weights @ own.at(...)(s) for own in losses.values()] for s in shares]
        columns = dict(zip("xyz", self.targets.coords()[self.rows[chosen]].T))
        left = dict(zip(losses, np.transpose(means)))
        columns |= {key: own[1:] for key, own in left.items()}
        return pd.DataFrame(columns | {"gain": -np.diff(left[name])}, self.rows[chosen])

    def ranked_sites(self) -> pd.DataFrame:
        import pandas as pd

        most = max(MOST_NODES, _NODES_A_SITE * len(self.data))
        rows, groups = design.representatives(self.points * self.stretch, most)
        weights = np.bincount(groups, self.weights * self.scale)
        nodes = self._sample(rows)._replace(values=weights[:, None])
        with own_settings():
            added = design.variance_without_each(self.model, self.data.sample, nodes, self.stretch)
        given, now = self.request.raw, self.weights @ (self.scale * self.latent)
        first = np.unique(self.data.rows, return_index=True)[1][-len(self.data) :]
        sites = as_coords(self.data.axes.arranged(given.coords), "coords", None)[first]
        index = pd.Index(
            given.values.index[first] if is_pandas(given.values) else first, name="row"
        )
        columns = dict(zip("xyz", sites.T)) | {"variance": now + added, "loss": added}
        return pd.DataFrame(columns, index).sort_values("loss", kind="stable")

    def _choose(self, loss: _Loss, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The best targets in turn, and the Cholesky factor of their errors' covariance."""
        sample, held = self.data.sample, (self.weights * loss.at(...)(1.0))[self.free]
        rows, order = self.free, np.argsort(held)
        if len(rows) > MOST_NODES:
            spared = np.searchsorted(held[order].cumsum(), _NEGLIGIBLE * held.sum())
            rows = rows[np.sort(order[min(spared, len(rows) - MOST_NODES) :])]
        if len(self.data) > choice.GLOBAL_UP_TO:
            sample, rows = self._around_the_gaps(loss, rows, count)
        if len(rows) <= MOST_NODES or _NODES_A_SITE * 2 * len(sample.points) <= MOST_NODES:
            return self._best_among(sample, loss, count, [rows])
        # So few nodes to a site only find the gaps. Half are then spent close around the best.
        rough = self._best_among(sample, loss, min(count + _SPARE_GAPS, len(rows)), [rows])[0]
        gaps = KDTree(self.points[rough] * self.stretch)
        order = np.argsort(gaps.query(self.points[rows] * self.stretch)[0])
        parts = np.split(rows[order], [max(len(rows) // 8, MOST_NODES // 2)])
        return self._best_among(sample, loss, count, parts)

    def _best_among(
        self, sample: Sample, loss: _Loss, count: int, parts: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_choose` from the first of some parts of the targets, which share the nodes equally."""
        thinned = [self._thinned(rows, MOST_NODES // len(parts), count) for rows in parts]
        nodes, weights = map(np.concatenate, zip(*thinned))
        drift = self.drift[nodes, : sample.drift.shape[1]]
        chosen, root = design.best_in_turn(
            design.error_covariance(self.model, sample, self.points[nodes], drift),
            lambda left: weights * loss.at(nodes)(left),
            count,
            len(thinned[0][0]),
            self._noise,
            float(self.model._nugget) * (len(nodes) < sum(map(len, parts))),
        )
        return nodes[chosen], root

    def _thinned(self, rows: np.ndarray, most: int, least: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of those targets, each with the weight of all that it stands for."""
        kept, groups = design.representatives(self.points[rows] * self.stretch, most)
        if len(kept) < min(least, len(rows)):  # The targets are a few tight clusters.
            kept = np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)
            groups = np.searchsorted(kept, np.arange(len(rows)))
        return rows[kept], np.bincount(groups, self.weights[rows])

    def _around_the_gaps(self, loss: _Loss, rows: np.ndarray, count: int) -> tuple[Sample, Any]:
        """As many of the data as one system holds, and those of the targets that they surround."""
        sites, places = self.data.points * self.stretch, self.points[rows] * self.stretch
        kept, groups = design.representatives(places, _NODES_A_SITE * len(sites))
        gaps = places[kept], loss.at(rows[kept])(1.0), self.predictor.fit.range
        near, inside = design.promising(sites, *gaps, choice.GLOBAL_UP_TO)
        rows = rows[inside[groups]] if inside[groups].sum() >= count else rows
        return design.with_level_only(self.data.sample.take(near)), rows

    def _shares_left(self, chosen: np.ndarray, root: np.ndarray) -> Iterator[Any]:
        """The share of each target's variance that is left: now, and after each new site.

        Kriging a column of `root` at the new sites, and zeros at the old, gives the part of every
        target's error that the next site explains. So one map serves many sites.
        """
        both = jax.tree.map(lambda *a: np.concatenate(a), self.data.sample, self._sample(chosen))
        build, left = replace(self.predictor.choice, plans=Plans()), self.latent.copy()
        yield 1.0
        for columns in np.array_split(root, -(-len(root) // _COLUMNS_AT_ONCE), axis=1):
            values = np.pad(columns, ((len(self.data), 0), (0, 0)))
            kriger = build(self.predictor.model, both._replace(values=values))
            loadings = np.zeros((*self.targets.shape, columns.shape[1]))
            for window in self.targets.windows(build.may_tile):
                if (piece := self.targets[window]).wanted().any():
                    loadings[window] = kriger.predict(pointwise_support(piece, self.data, None))[0]
            for loading in loadings.reshape(-1, columns.shape[1]).T:
                left = np.maximum(left - np.nan_to_num(loading[self.rows]) ** 2, 0)
                yield left / np.maximum(self.latent, 1e-300)

    def _scores(self, limit: float) -> np.ndarray:
        """How many deviations each target is from the limit, as if its errors were Gaussian."""
        chance = self.map.exceedance(limit).astype(float)
        if np.minimum(chance, 1 - chance).max() < _NO_DOUBT:
            side = "above" if chance.mean() > 0.5 else "below"
            raise ValueError(
                f"The map is sure which side of {limit:g} every target is on: most or all are "
                f"{side} it. Check the limit's unit, or leave it out to lower the variance."
            )
        return np.minimum(abs(special.ndtri(chance)), 40)

    def _sizes(self) -> np.ndarray:
        grid = self.targets.where
        if not isinstance(grid, Grid) or min(grid.shape) < 2:
            return np.ones(len(self.rows))
        return cell_sizes(grid, self.data.crs, self.data.geographic).ravel()[self.rows]

    def _sample(self, rows: np.ndarray) -> Sample:
        """The targets in `rows`, as a sample of new measurements."""
        noise = np.full(len(rows), self._noise)
        return Sample(self.points[rows], np.zeros((len(rows), 1)), self.drift[rows], noise)

    @property
    def _noise(self) -> float:
        return float(np.median(self.request.data.noise))


class _Loss(NamedTuple):
    """Each target's loss: a `function` of its own `term`, and of the share of variance left."""

    terms: np.ndarray
    function: Callable[[np.ndarray, Any], np.ndarray]

    def at(self, rows: Any) -> Callable[[Any], np.ndarray]:
        return partial(self.function, self.terms[rows])


def _chance_of_wrong_side(scores: np.ndarray, left: Any) -> np.ndarray:
    """The chance that the map will be on the wrong side of a limit, before the new values are seen.

    It is 2 T(z, √(left / (1 - left))), with Owen's T. While all is left, that is Φ(-z).
    """
    return 2 * special.owens_t(scores, np.sqrt(left / np.maximum(1 - left, 1e-300)))
