"""The numbers that customarily stand for no number."""

import numpy as np

_CODES: tuple[float, ...] = (-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -999.999)
_CODES += (-999.9999, -9999, -9999.9, -9999.99, -32768, -99999, -999999)
_HIGH_CODES = (9999, 99999, 999999)
_FLAGS = (-1.0, -2.0, -9.0)
_MOST_LIMITS = 6


def missing_codes(values: np.ndarray) -> tuple[list[float], list[float]]:
    """Customary codes for a missing value: those that cannot be data, and those that might be.

    A code cannot be data if it is the only negative value, or lies further from the other values
    than they spread.
    """
    coded = (values >= 9999) | (values <= -99)
    if coded.any():
        # Eastings are all that large, so only codes within the column's span are looked for.
        low, high = np.nanmin(values), np.nanmax(values)
        coded = np.isin(values, [code for code in _CODES + _HIGH_CODES if low <= code <= high])
        if max(-low, high) >= 1e21:
            coded |= np.abs(values) >= 1e21
    if not coded.any():
        return [], _flags(values)
    rest = values[~coded & np.isfinite(values)]
    if not len(rest) or np.abs(rest).max() > 1e15:  # The data themselves may be that large.
        return [code for code in (1e31, -1e31, 1e21, -1e21, *_CODES) if code in values], []
    low, high = rest.min(), rest.max()
    certain, doubtful = [], []
    for code in np.unique(values[coded]).tolist():
        apart = max(low - code, code - high) > high - low
        if abs(code) >= 1e21 or (code < 0 and (low >= 0 or (apart and code < -100))):
            certain.append(code)
        elif code < low or (apart and code > high) or (values == code).mean() > 0.02:
            doubtful.append(code)
    return certain, doubtful + _flags(rest)


def repeated_negatives(values: np.ndarray) -> list[float]:
    """A few negative values that repeat among amounts, as where -0.5 is written for <0.5."""
    codes, counts = np.unique(values[values < 0], return_counts=True)
    if not 0 < len(codes) <= min(_MOST_LIMITS, counts.sum() / 3) or codes[0] <= max(_CODES):
        return []
    # Rounded values that run on through zero are no commoner just below it.
    gradual = len(np.unique(values[values > 0])) < 3 or counts.max() <= 2 * np.sum(values == 0)
    return [] if gradual else codes[np.argsort(-counts, kind="stable")].tolist()


def _flags(values: np.ndarray) -> list[float]:
    """Small negative whole numbers that repeat, among many different values that are
    not negative.
    """
    negative = values[values < 0]
    if len(negative) < 3 or not np.isin(negative, _FLAGS).all():
        return []
    rest = np.unique(values[values >= 0])
    # Counts or rounded temperatures run on through zero, and are not flags.
    gradual = len(rest) < 3 or (
        np.isin([0, 1], rest).all() and len(negative) < len(values) / 2 and not (rest % 1).any()
    )
    return [] if gradual else np.unique(negative).tolist()
