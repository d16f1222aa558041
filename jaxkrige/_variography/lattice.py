"""Sites on a regular lattice, which may have gaps and repeats."""

from typing import NamedTuple

import numpy as np

# Coordinates read from text are rounded, so a site may miss its node by this share of a step.
_DRIFT = 1e-6


class Lattice(NamedTuple):
    nodes: np.ndarray  # (n, d) whole steps from the lowest corner
    steps: np.ndarray  # (d,)

    @property
    def shape(self) -> np.ndarray:
        return self.nodes.max(axis=0) + 1

    def span(self, reach: float) -> np.ndarray:
        """The most steps along each axis between two sites at most `reach` apart."""
        return np.minimum(reach / self.steps + _DRIFT, self.shape - 1).astype(int)

    def offsets(self, reach: float) -> np.ndarray:
        """Steps `(m, d)` within `span(reach)`: zero first, then one of each opposite pair."""
        span = self.span(reach)
        box = np.indices(tuple(2 * span + 1)).reshape(len(span), -1).T
        return box[len(box) // 2 :] - span


def find_lattice(points: np.ndarray) -> Lattice | None:
    """The axis-aligned lattice that holds all of `points`, `(n, d)`, if there is one."""
    nodes, steps = np.zeros(points.shape, dtype=int), np.full(points.shape[1], np.nan)
    for axis, along in enumerate((points - points.min(axis=0)).T):
        levels, level_of = np.unique(along, return_inverse=True)
        if len(levels) == 1:
            continue
        gaps = np.diff(levels, prepend=0.0)
        counted = np.cumsum(np.rint(gaps / gaps[gaps > 1e-9 * levels[-1]].min()))
        steps[axis] = levels[-1] / counted[-1]
        if np.abs(levels / steps[axis] - counted).max() > _DRIFT:
            return None
        nodes[:, axis] = counted[level_of]
    if np.isnan(steps).all():
        return None
    return Lattice(nodes, np.where(np.isnan(steps), np.nanmax(steps), steps))


def lattice_sums(
    lattice: Lattice, columns: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pair counts `(m,)` and sums of squared differences `(c, m)` at `lattice.offsets(reach)`.

    With N, S and Q the number, sum and sum of squares of the values at each node, the counts are
    the correlation N ⋆ N and the sums are Q ⋆ N + N ⋆ Q - 2 S ⋆ S. `columns` is `(c, n)`.
    """
    shape = tuple(lattice.shape)
    from scipy import fft  # Slow to import, and scattered data never need it.

    padded = [fft.next_fast_len(int(side), real=True) for side in shape + lattice.span(reach)]
    node = np.ravel_multi_index(tuple(lattice.nodes.T), shape)
    wanted = tuple(lattice.offsets(reach).T)

    def spectrum(weights: np.ndarray | None) -> np.ndarray:
        return fft.rfftn(np.bincount(node, weights, np.prod(shape)).reshape(shape), padded)

    number = spectrum(None)
    counts = np.rint(fft.irfftn(np.abs(number) ** 2, padded)[wanted])
    sums = np.empty((len(columns), len(counts)))
    for total, column in zip(sums, columns):
        centred = column - np.median(column)  # The formula cancels a common level inexactly.
        power = (spectrum(centred**2) * number.conj()).real - np.abs(spectrum(centred)) ** 2
        total[:] = np.maximum(2 * fft.irfftn(power, padded)[wanted], 0) * (counts > 0)
    # Offset zero pairs each site with itself, and counts repeated sites in both orders.
    counts[0] = (counts[0] - len(node)) / 2
    sums[:, 0] *= 0.5 * (counts[0] > 0)
    return counts, sums
