"""The empirical variogram: a flat list of bins, whatever their layout."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxkrige._messages import with_notes
from jaxkrige._records import Record

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 20


class EmpiricalVariogram(Record):
    """Semivariances of `b` bins of pairs. Empty bins are left out.

    Attributes:
        lags: Mean distance of each bin's pairs, `(b,)`, in the units of the coordinates.
        gamma: Semivariance, `(b,)`. For `k` variables it is `(b, k, k)`, with cross-variograms
            off the diagonal and NaN where a bin has no pair of sites with both variables.
        counts: Pairs behind each entry of `gamma`, each counted once.
        vectors: Lag vectors `(b, d)` of length `lags` along each bin's direction, or along x if
            it has none. `model(vectors)` is what `gamma` estimates.
        edges: Limits of the distance classes, empty ones included; a pair on a limit belongs to
            the shorter class. For a map, two rows: the limits of the cells along x and along y.
        azimuths: Direction of each bin, `(b,)`, in degrees clockwise from north, or None.
        estimator: "matheron", "cressie-hawkins" or "genton".
        notes: What was dropped or sampled on the way.
        dips: Direction of each bin, `(b,)`, in degrees up from the horizontal, or None.
        cells: For a map, each bin's steps along x and y from the central cell, `(b, 2)`.
        variable_lags: For several variables, the mean distance behind each entry of `gamma`.
            It differs from `lags` where the variables were measured at different sites.
        time_lags: For records, the mean lag in time of each bin's class, `(b,)`, which also ends
            its vector. For dates it is in days.
    """

    lags: np.ndarray
    gamma: np.ndarray
    counts: np.ndarray
    vectors: np.ndarray
    edges: np.ndarray
    azimuths: np.ndarray | None = None
    estimator: str = "matheron"
    notes: tuple[str, ...] = ()
    dips: np.ndarray | None = None
    cells: np.ndarray | None = None
    variable_lags: np.ndarray | None = None
    time_lags: np.ndarray | None = None

    def to_image(self) -> np.ndarray:
        """A map's `gamma` with y down the rows and x along them, and NaN in empty cells.

        The bins cover half the plane, and γ(-h) = γ(h) gives the rest. Draw it with
        `pcolormesh(*variogram.edges, variogram.to_image())`.
        """
        if self.cells is None:
            raise ValueError("Only a map has an image: call empirical_variogram(..., map=True).")
        side = self.edges.shape[1] - 1
        image = np.full((side, side, *self.gamma.shape[1:]), np.nan)
        for x, y in (self.cells.T, -self.cells.T):
            image[side // 2 + y, side // 2 + x] = self.gamma
        return image

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each bin, or for each bin and pair of variables."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        layout = {"azimuth": self.azimuths, "dip": self.dips, "time_lag": self.time_lags}
        if self.cells is not None:
            centres = self.cells * (self.edges[:, 1] - self.edges[:, 0])
            layout = {"dx": centres[:, 0], "dy": centres[:, 1]}
        columns = {name: column for name, column in layout.items() if column is not None}
        if self.variable_lags is None:
            return columns | {"lag": self.lags, "gamma": self.gamma, "count": self.counts}
        first, second, row = np.nonzero(np.triu(self.counts).transpose(1, 2, 0))
        entries = {"lag": self.variable_lags, "gamma": self.gamma, "count": self.counts}
        return (
            {"first": first, "second": second}
            | {name: column[row] for name, column in columns.items()}
            | {name: entry[row, first, second] for name, entry in entries.items()}
        )

    def __repr__(self) -> str:
        columns = self._columns()
        formats = ["12d" if column.dtype.kind == "i" else "12.5g" for column in columns.values()]
        lines = [
            f"EmpiricalVariogram: {self.estimator}, {len(self.lags)} bins",
            " ".join(f"{name:>12}" for name in columns),
        ]
        for row in zip(*(column[:_ROWS_SHOWN] for column in columns.values())):
            lines.append(" ".join(map(format, row, formats)))
        if (hidden := len(columns["lag"]) - _ROWS_SHOWN) > 0:
            lines.append(f"... and {hidden} more rows in .to_dataframe()")
        return with_notes(lines, self.notes)
