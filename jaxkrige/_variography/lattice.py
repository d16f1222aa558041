"""Sums over all the pairs of a lattice's sites, by Fourier transforms."""

import numpy as np

from jaxkrige._data import Lattice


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
