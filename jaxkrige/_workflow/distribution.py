"""Which distribution a fit gives its errors: calibrated or Gaussian, and within what bounds."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.starts import family_names
from jaxkrige._messages import counted, warn
from jaxkrige._results import Fit
from jaxkrige._uncertainty.errors import FEWEST_ERRORS


def with_distribution(fit: Fit, data: Data, options: Options) -> Fit:
    """`fit` with the options `calibrate` and `bounds` settled."""
    given, notes = options.model if isinstance(options.model, Fit) else None, []
    calibrate, bounds = options.calibrate, checked_bounds(options.bounds)
    if calibrate is None:
        automatic = isinstance(options.model, str) and family_names(options.model) == ["auto"]
        calibrate = given.calibrate if given else automatic
    if bounds is None and given and not given._bounds_assumed:
        bounds = given.bounds
    if calibrate and data.cokriging:
        calibrate, notes = False, ["Cokriging is not calibrated, so its errors are Gaussian."]
    elif calibrate and fit.posterior and options.calibrate is None and not given:
        calibrate, notes = False, ["Intervals are those of the posterior, and are not calibrated."]
    elif calibrate and len(data) < FEWEST_ERRORS:
        notes = [f"Calibration needs {FEWEST_ERRORS} sites, so the errors are Gaussian."]
    if options.calibrate:
        warn(notes)
    assumed = bool(calibrate and bounds is None and not _outside(data, 0, None).any())
    chosen: dict[str, Any] = {"calibrate": bool(calibrate), "_bounds_assumed": assumed}
    chosen["bounds"] = (0.0, 1.0 if data.binary else None) if assumed else bounds
    if not notes and all(getattr(fit, name) == value for name, value in chosen.items()):
        return fit
    notes = [note for note in notes if note not in fit.notes]
    return replace(fit, **chosen, scores=None, notes=(*fit.notes, *notes))


def check_distribution(data: Data, options: Options) -> None:
    if not isinstance(options.calibrate, bool | np.bool_ | None):
        raise ValueError(f"calibrate must be True, False or None, not {options.calibrate!r}.")
    fit, bounds = options.model, checked_bounds(options.bounds)
    if bounds is None and isinstance(fit, Fit) and not fit._bounds_assumed:
        bounds = fit.bounds
    # A measurement's error may take it beyond what the truth can be.
    if bounds and (outside := _outside(data, *bounds)[data.noise == 0]).any():
        raise ValueError(
            f"{counted(int(outside.sum()), 'value')} lie outside the bounds {bounds}: the values "
            f"run from {np.nanmin(data.observed):g} to {np.nanmax(data.observed):g}. Correct "
            "them, widen the bounds, or give their error with noise."
        )


def checked_bounds(given: Any) -> tuple[float | None, ...] | None:
    if given is None:
        return None
    try:
        low, high = (
            sign * np.inf if end is None else float(end)
            for end, sign in zip(given, (-1, 1), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(given, str) or not low < high:
        raise ValueError(
            "bounds must be (low, high) with low below high, and None for an open end, not "
            f"{given!r}."
        )
    return low if low > -np.inf else None, high if high < np.inf else None


def _outside(data: Data, low: float | None, high: float | None) -> np.ndarray:
    values = data.observed
    beyond = abs(values - np.clip(values, low, high)) if (low, high) != (None, None) else 0 * values
    return beyond > 1e-12 * np.nanmax(abs(values))
