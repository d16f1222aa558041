"""Global kriging on grids."""

from __future__ import annotations

from typing import Any

from jaxkrige._kriging.exact import Exact


class Tiled(Exact):
    def __init__(self, *args: Any, tol: float) -> None:
        super().__init__(*args)
        self.tol = tol
