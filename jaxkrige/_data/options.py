"""The verbs' options, as one value."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxkrige._data.neighbors import Neighbors
from jaxkrige._models import Model
from jaxkrige._numerics import to_host
from jaxkrige._records import Record

Names = str | Iterable[str]


class Options(Record):
    """Built once by a verb from its arguments, whose meanings `krige` and `fit` give.

    Attributes:
        model: A name, a model or a fit.
        own: The options that only one method of fitting has, as pairs of a name and a value.
    """

    model: Any = "auto"
    # How to read the data. None leaves the choice to a given fit, or else to the default.
    trend: str | float | None = None
    transform: str | float | None = None
    geographic: bool | None = None
    cokriging: bool = False
    # How to fit.
    method: str | None = None
    anisotropy: bool = False
    hold: tuple[str, ...] = ()
    free: tuple[str, ...] = ()
    starts: int | None = None
    own: tuple[Any, ...] = ()
    seed: int = 0
    # How to predict.
    calibrate: bool | None = None
    bounds: Any = None
    neighbors: Any = "auto"
    block: Any = None
    within: Any = None
    tol: float = 1e-6
    dtype: Any = "float64"
    bootstrap: int = 0
    progress: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.model, Model):  # It may hold JAX's arrays, in float32.
            vars(self)["model"] = to_host(self.model)

    @property
    def fitting(self) -> Options:
        """What a fit keeps, so that it can be repeated."""
        names = "method", "hold", "free", "starts", "own", "seed"
        kept = {name: getattr(self, name) for name in names}
        return Options(self.model, anisotropy=bool(self.anisotropy), **kept)

    @property
    def search(self) -> Neighbors | None:
        """The rule for each target's own neighbours, if there is one."""
        if isinstance(self.neighbors, Neighbors):
            return self.neighbors
        if isinstance(self.neighbors, int | np.integer):
            return Neighbors(self.neighbors)  # type: ignore[arg-type]
        if isinstance(self.neighbors, str) and self.neighbors in ("auto", "all"):
            return None
        raise ValueError(
            f"Unknown neighbors {self.neighbors!r}. Use 'auto', 'all', a whole number or a "
            "jaxkrige.Neighbors."
        )


def as_names(given: Names) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)
