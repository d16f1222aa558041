"""Scattered targets, put in an order whose runs make compact tiles."""

from __future__ import annotations

import math

import numpy as np

from jaxkrige._numerics import in_threads, padded_size

_FEWEST_TARGETS = 256  # In the smallest tile that a plan may use.
_SERIAL_HALVINGS = 2  # After these, each part goes to a thread.


def halvings_of(count: int) -> int:
    """How many times that many targets are halved."""
    return max(int(math.log2(count / _FEWEST_TARGETS)), 0)


def tiled_order(stretched: np.ndarray) -> np.ndarray:
    """An order for targets `(axes, m)`, in which every half, quarter and so on lies close together.

    Each run is halved across its longest side, so all tiles of a level hold as many targets. To
    make that possible, a few targets come twice.
    """
    count = stretched.shape[1]
    depth = halvings_of(count)
    spare = padded_size(math.ceil(count / 2**depth), 8) * 2**depth - count
    order = np.append(np.arange(count), np.linspace(0, count - 1, spare, dtype=int))
    # Single precision is quicker to move, and a target on the wrong side only widens its tile.
    keys = (stretched - stretched[:, :1]).astype(np.float32).take(order, axis=1)
    first = min(depth, _SERIAL_HALVINGS)
    keys, order = _halved(keys, order, first)
    parts = list(zip(np.split(keys, 2**first, axis=1), np.split(order, 2**first)))
    return np.concatenate(in_threads(lambda part: _halved(*part, depth - first)[1], parts))


def places_in(order: np.ndarray) -> np.ndarray:
    """The place of each target in an order."""
    places = np.empty(order.max() + 1, int)
    places[order] = np.arange(len(order))
    return places


def _halved(keys: np.ndarray, order: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray]:
    for runs in 2 ** np.arange(times):
        each, length = keys.reshape(len(keys), runs, -1), len(order) // runs
        longest = each[np.ptp(each, axis=2).argmax(axis=0), np.arange(runs)]
        moves = np.argpartition(longest, length // 2) + length * np.arange(runs)[:, None]
        keys, order = keys.take(moves.ravel(), axis=1), order.take(moves.ravel())
    return keys, order
