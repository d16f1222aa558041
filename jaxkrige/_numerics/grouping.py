"""Rows that are alike."""

import numpy as np


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows and the inverse, as from `np.unique`, but many times quicker."""
    order = np.lexsort(points.T[::-1])
    fresh = np.diff(points[order], axis=0, prepend=np.nan).any(axis=1)
    numbers = np.empty(len(points), int)
    numbers[order] = np.cumsum(fresh) - 1
    return points[order[fresh]], numbers


def groups_of(numbers: np.ndarray) -> list[np.ndarray]:
    """The rows of each distinct number, in its order."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []
