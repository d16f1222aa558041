"""The one door for every verb: its arguments are checked here, before any time is spent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxkrige._data import Data, Neighbors, Options, RawInput, Targets, as_targets, with_secondary
from jaxkrige._kriging.block_rule import block_sides
from jaxkrige._messages import counted, require_memory, suggestion
from jaxkrige._numerics import require_whole
from jaxkrige._records import Record
from jaxkrige._workflow.compatibility import MATRICES, TRANSFORMED_POLYGONS, require_compatible
from jaxkrige._workflow.layouts import layout_of
from jaxkrige._workflow.preparation import prepare_data

_AT_DATA = "covariates", "noise", "times", "below_limit"
_AT_TARGETS = "target_covariates", "target_times"
_ONLY_FOR_FIT = "hold", "free", "starts", "own"


class Request(Record):
    """A verb's `raw` input, its checked `data` and `options`, and its `targets` if it has any."""

    raw: RawInput
    data: Data
    options: Options
    targets: Any = None

    @classmethod
    def of(
        cls,
        coords: Any,
        values: Any,
        model: Any,
        *,
        folds: Any = None,
        purposes: tuple[str, ...] = (),
        **arguments: Any,
    ) -> Request:
        """Check a verb's arguments, by their public names.

        Args:
            purposes: Features of the verb itself, as the table of clashes names them.
        """
        has_targets, targets = "targets" in arguments, arguments.pop("targets", None)
        arrays = [arguments.pop(name, None) for name in _AT_DATA]
        covariates, times = (arguments.pop(name, None) for name in _AT_TARGETS)
        options = Options(model, **arguments)
        geographic = options.geographic or getattr(model, "geographic", None)
        raw = RawInput.of(
            coords, values, *arrays, folds=folds, targets=targets, geographic=geographic
        )
        data = prepare_data(raw, options, gaps=MATRICES not in purposes)
        where = (
            as_targets(targets, data, covariates, options.within, times) if has_targets else None
        )
        if where is not None:
            data = with_secondary(data, raw.values, targets, where)
        return cls(raw, data, options, where).checked(*purposes)

    def checked(self, *purposes: str) -> Request:
        """The same request, unless its options cannot work together or on these data."""
        _check_each_option(self.data, self.options)
        features = (*purposes, *self._features())
        require_compatible(features)
        _check_sizes(self.data, self.options)
        if "polygons" not in features:
            return self
        # A polygon's variance is a small difference, which float32 would lose.
        return replace(self, options=replace(self.options, dtype="float64"))

    @property
    def is_bayesian(self) -> bool:
        return "bayes" in (self.options.method, getattr(self.options.model, "method", None))

    def _features(self) -> Iterator[str]:
        data, options, search = self.data, self.options, self.options.search
        polygons = isinstance(self.targets, Targets) and self.targets.shapes is not None
        choice = layout_of(data).choice(options)
        named = isinstance(options.model, str)
        used = {
            "block": options.block is not None,
            "within": options.within is not None,
            "neighbors": search,
            "a Neighbors search": search and search != Neighbors(search.count),
            "local kriging": choice.searches or choice.is_large,
            "bootstrap": options.bootstrap,
            "geographic": data.geographic,
            "transform": data.transform,
            "times": data.clock,
            "below_limit": data.non_detects,
            "cokriging": data.cokriging,
            "several columns": data.values.ndim > 1,
            "a Bayesian fit": self.is_bayesian,
            "a given model": not named and getattr(options.model, "method", None) is None,
            "polygons": polygons,
            TRANSFORMED_POLYGONS: polygons and data.transform,
        }
        return (name for name, present in used.items() if present)


def options_of_krige(given: dict[str, Any]) -> dict[str, Any]:
    """Check the names of keywords that a function takes on `krige`'s behalf."""
    known = [field.name for field in fields(Options) if field.name not in _ONLY_FOR_FIT]
    known += [*_AT_DATA, *_AT_TARGETS]
    for name in given.keys() - known:
        if name in ("return_weights", "return_covariance"):
            raise ValueError(f"{name} needs the whole result in memory. Use jaxkrige.krige.")
        raise ValueError(
            f"There is no option {name!r}.{suggestion(name, known)} "
            "The options are those of jaxkrige.krige."
        )
    return given


def _check_each_option(data: Data, options: Options) -> None:
    if not (isinstance(options.tol, int | float | np.floating) and 0 <= options.tol < 1):
        raise ValueError(f"tol must be from 0, for exact kriging, to below 1, not {options.tol!r}.")
    name = getattr(options.dtype, "__name__", str(options.dtype))
    if name not in ("float32", "float64", "float"):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {options.dtype!r}.")
    require_whole("bootstrap, the number of replicates,", options.bootstrap, 0)


def _check_sizes(data: Data, options: Options) -> None:
    block_sides(options.block, data.dim)
    if search := options.search:
        search._check(data.dim, data.geographic)
        if search.count < (terms := data.drift.shape[1] - data.covariates.class_terms):
            raise ValueError(
                f"The trend has {terms} terms, so it cannot be estimated from "
                f"{counted(search.count, 'neighbour')}. Use more, or neighbors='auto'."
            )
    if data.cokriging:
        count = int((~np.isnan(data.values)).sum())
        require_memory(40 * count**2, f"Cokriging {count:,} values", "Use fewer of them.")
    if options.neighbors != "auto":
        together = min(search.count, len(data)) if search else len(data)
        require_memory(
            5 * np.dtype(options.dtype).itemsize * together**2,
            f"Kriging from {'all ' * (together == len(data))}{together:,} sites at once",
            "Use neighbors='auto', or a number such as 32.",
        )
    if options.bootstrap:
        require_memory(
            32 * len(data) ** 2,
            f"Simulating at all {len(data):,} sites for the bootstrap",
            "Leave it out: with so many sites it adds next to nothing.",
        )
