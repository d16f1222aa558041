"""`plan_bins` and `semivariance`: the empirical variogram as a pure function of the values."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._kriging.arguments import to_plan_with
from jaxkrige._numerics import Pytree, broadcasting, floating, map_in_batches
from jaxkrige._records import static
from jaxkrige._variography.binning import choose_bins
from jaxkrige._variography.bins import Bins, unit_vectors
from jaxkrige._variography.pairs import PairBlock, scan_pairs, subsample

_MOST_PAIRS = 1e8  # They take 0.8 GB.
_RUN = 256  # Pairs that are summed before their bin is, so that float32 keeps its digits.
_RUNS_AT_ONCE = 4096


class BinPlan(Pytree):
    """The pairs of that many `sites` in each of b bins, from `plan_bins`. No bin is empty.

    Attributes:
        lags: The mean distance of each bin's pairs, `(b,)`.
        vectors: Those lags along each bin's direction, `(b, d)`, or along x if it has none.
        counts: Pairs in each bin, `(b,)`.
        pairs: Their rows, `(runs, 2, 256)`. A bin's last run is filled up with a site and itself.
        owners: The bin of each run.
    """

    lags: Any
    vectors: Any
    counts: Any
    pairs: Any
    owners: Any
    sites: int = static()

    @classmethod
    def of(cls, points: np.ndarray, bins: Bins) -> "BinPlan":
        def located(blocks: Iterator[PairBlock]) -> list[tuple]:
            found = []
            for rows, columns, distance in blocks:
                for index in bins.locate(points[rows], points[columns], distance):
                    heads, tails = inside = np.nonzero(index < bins.size)
                    pairs = np.array([rows[heads], columns[tails]], np.int32)
                    lengths = np.bincount(index[inside], distance[inside], bins.size)
                    found.append((pairs, index[inside].astype(np.int32), lengths))
            return found

        parts = (part for group in scan_pairs(points, bins.reach, located) for part in group)
        pairs, numbers, lengths = zip(*parts)
        index = np.concatenate(numbers)
        counts = np.bincount(index, minlength=bins.size)
        if not (kept := counts > 0).any():
            raise ValueError(
                f"Too few pairs: all {bins.size} bins, which reach to a lag of {bins.reach:.4g}, "
                "are empty. Widen the edges or the directions, or add data."
            )
        ordered = np.hstack(pairs)[:, np.argsort(index, kind="stable")]
        runs = [_in_runs(own) for own in np.hsplit(ordered, np.cumsum(counts[kept])[:-1])]
        lags = np.sum(lengths, axis=0)[kept] / counts[kept]
        directions = unit_vectors(bins, points.shape[1])[kept]
        vectors = np.pad(lags[:, None] * directions, ((0, 0), (0, max(points.shape[1] - 3, 0))))
        owners = np.repeat(np.arange(len(runs), dtype=np.int32), list(map(len, runs)))
        return cls(lags, vectors, counts[kept], np.concatenate(runs), owners, len(points))

    def __repr__(self) -> str:
        return f"BinPlan({np.shape(self.lags)[-1]} bins, among {self.sites:,} sites)"


def plan_bins(
    coords: ArrayLike,
    edges: ArrayLike | None = None,
    *,
    azimuths: ArrayLike | None = None,
    tolerance: float | None = None,
    dips: ArrayLike | None = None,
    dip_tolerance: float | None = None,
) -> BinPlan:
    """Sort the pairs of sites `(n, d)` into bins, for `semivariance`. Call it outside `jit`.

    The plan has `.lags`, `.vectors` and `.counts`, which `fit_least_squares` and `fit_spectral`
    take. Empty bins are left out. It stores every pair, in 8 bytes. The options and their defaults
    are those of `empirical_variogram`.
    """
    points = to_plan_with(coords, "coordinates", "plan_bins")
    if points.shape[1] > 3 and not (azimuths is None and dips is None):
        raise ValueError("Directions are for up to 3 dimensions. Leave out azimuths and dips.")
    bins = choose_bins(
        points,
        edges=edges,
        azimuths=azimuths,
        tolerance=tolerance,
        dips=dips,
        dip_tolerance=dip_tolerance,
    )
    if (few := len(subsample(points, bins.reach, _MOST_PAIRS, 0)[0])) < len(points):
        raise ValueError(
            f"The {len(points):,} sites form over {_MOST_PAIRS:.0e} pairs within {bins.reach:.4g}, "
            f"too many to store. Shorten the edges, or use about {few:,} random sites."
        )
    return BinPlan.of(points, bins)


@broadcasting
def semivariance(values: ArrayLike, bins: BinPlan) -> Array:
    """Matheron's estimate Σ (zᵢ - zⱼ)² / 2N in each bin of a plan, `(b,)`, from values `(n,)`.

    For values `(n, k)` it is `(b, k, k)`, with the cross-variograms off the diagonal. It is pure
    and differentiable. No trend is removed, and a NaN spoils the bins that it is in.
    """
    measured = floating(values)
    if not isinstance(bins, BinPlan):
        raise ValueError(f"bins must come from plan_bins(coords, edges), not be {bins!r}.")
    if measured.ndim not in (1, 2) or len(measured) != bins.sites:
        raise ValueError(
            f"The bins were planned for {bins.sites} sites, but the values have shape "
            f"{measured.shape}. Give (n,) or (n, k), and use jax.vmap for several fields."
        )
    gamma = _semivariance(measured.reshape(bins.sites, -1), bins)
    return gamma[:, 0, 0] if measured.ndim == 1 else gamma


@jax.jit
def _semivariance(values: Array, bins: BinPlan) -> Array:
    @jax.checkpoint
    def of_run(pairs: Array) -> Array:
        differences = values[pairs[0]] - values[pairs[1]]
        return (differences[:, :, None] * differences[:, None]).sum(axis=0)

    sums = map_in_batches(of_run, bins.pairs, _RUNS_AT_ONCE)
    totals = jax.ops.segment_sum(sums, bins.owners, len(bins.counts), indices_are_sorted=True)
    return totals / (2 * jnp.asarray(bins.counts, values.dtype)[:, None, None])


def _in_runs(pairs: np.ndarray) -> np.ndarray:
    """Arrange one bin's pairs, `(2, count)`, as `(runs, 2, _RUN)`."""
    spare = (0, 0), (0, -pairs.shape[1] % _RUN)
    return np.pad(pairs, spare, constant_values=pairs[0, 0]).reshape(2, -1, _RUN).swapaxes(0, 1)
