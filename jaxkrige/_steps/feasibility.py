"""Whether the options for predicting suit each other and the data."""

from typing import Any

import numpy as np

from jaxkrige._data import Data, Neighbors, Options, Targets, as_floats
from jaxkrige._kriging.support import Block
from jaxkrige._messages import counted, require_memory


def check_prediction(data: Data, options: Options, targets: Targets | None = None) -> None:
    """Refuse what cannot work, before any time is spent on a fit."""
    if not (isinstance(options.tol, int | float | np.floating) and 0 <= options.tol < 1):
        raise ValueError(f"tol must be from 0, for exact kriging, to below 1, not {options.tol!r}.")
    name = getattr(options.dtype, "__name__", str(options.dtype))
    if name not in ("float32", "float64", "float"):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {options.dtype!r}.")
    if data.cokriging:
        if options.search:
            raise ValueError("cokriging uses all the data at once. Leave neighbors out.")
        count = int((~np.isnan(data.values)).sum())
        require_memory(40 * count**2, f"Cokriging {count:,} values", "Use fewer of them.")
    if data.frame.clock:
        given = {"block": options.block is not None, "bootstrap": options.bootstrap}
        given["A Neighbors search"] = bool(
            options.search and options.search != Neighbors(options.search.count)
        )
        _refuse(given | {"cokriging": data.cokriging}, "times")
    if search := options.search:
        search._check(data.frame.dim, data.frame.geographic)
        if search.count < (terms := data.drift.shape[1] - data.frame.covariates.class_terms):
            raise ValueError(
                f"The trend has {terms} terms, so it cannot be estimated from "
                f"{counted(search.count, 'neighbour')}. Use more, or neighbors='auto'."
            )
    if options.neighbors != "auto":
        together = min(search.count, len(data)) if search else len(data)
        require_memory(
            5 * np.dtype(options.dtype).itemsize * together**2,
            f"Kriging from {'all ' * (together == len(data))}{together:,} sites at once",
            "Use neighbors='auto', or a number such as 32.",
        )
    block_sides(data, options)
    if targets is not None and targets.shapes is not None:
        given = {"block": options.block is not None, "bootstrap": options.bootstrap}
        _refuse(given | {"cokriging": data.cokriging}, "polygons")


def _refuse(options: dict[str, Any], kind: str) -> None:
    for name, used in options.items():
        if used:
            remedy = "Leave it out" + ": polygons as targets give their own means" * (
                name == "block"
            )
            raise ValueError(f"{name} does not go with {kind}. {remedy}.")


def block_sides(data: Data, options: Options) -> np.ndarray | None:
    if options.block is None:
        return None
    if data.frame.geographic:
        raise ValueError("block does not go with geographic. Project the coordinates first.")
    if data.frame.transform:
        raise ValueError(
            "block does not go with transform: a block's mean on the transformed scale does "
            "not give its mean in the original units. Average draws from simulate instead."
        )
    sides = as_floats(options.block, "block sides")
    if sides.ndim > 1 or not (sides >= 0).all():
        raise ValueError(f"block must hold side lengths of zero or more, not {options.block!r}.")
    Block.with_sides(sides, data.frame.dim)
    return np.broadcast_to(sides, data.frame.dim)
