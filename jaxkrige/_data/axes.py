"""The names of the coordinates, by which targets are matched to the data."""

from typing import Any

import numpy as np

from jaxkrige._input.alignment import column_names, take_columns
from jaxkrige._input.headers import axis_of, role
from jaxkrige._messages import warn
from jaxkrige._records import Record


class AxisNames(Record):
    """The data's column `names` in the order x, y, z, and the `order` that put them so, if any."""

    names: tuple[str, ...] | None = None
    order: tuple[int, ...] | None = None

    @classmethod
    def of(cls, coords: Any) -> "AxisNames":
        names = column_names(coords)
        if names is None or (order := _xyz_order(names)) is None:
            return cls(names)
        return cls(tuple(names[k] for k in order), order)

    def remarks(self, geographic: bool | None) -> tuple[str, ...]:
        found = []
        if self.order:
            found.append(
                f"The coordinates were put in the order {', '.join(self.names or ())}. Targets "
                "with no column names are taken to be in the order that the data came in."
            )
        if geographic is None and [role(name) for name in self.names or ()] == ["lon", "lat"]:
            found.append(
                "The coordinates are named as longitude and latitude, but are treated as planar. "
                "Pass geographic=True, or geographic=False if that is meant."
            )
        return tuple(found)

    def arranged(self, points: Any) -> Any:
        """The points with their columns in the order of `names`."""
        names = column_names(points)
        if names is None:
            wanted = self.order and np.shape(points)[1:] == (len(self.order),)
            return np.asanyarray(points)[:, self.order] if wanted else points
        if self.names and set(self.names) <= set(names):
            return take_columns(points, [names.index(name) for name in self.names])
        if order := _xyz_order(names):
            if self.names is None:
                warn([f"The targets' columns, {', '.join(names)}, were put in the order x, y."])
            return take_columns(points, order)
        if self.names and any(n in names and n != own for n, own in zip(self.names, names)):
            raise ValueError(
                f"The targets have the columns {', '.join(names)}, but the data have "
                f"{', '.join(self.names)}. Give both the same names."
            )
        return points


def _xyz_order(names: tuple[str, ...]) -> tuple[int, ...] | None:
    """The columns' order as x, y, z; None if they are in it or do not say.

    A depth may have any name.
    """
    axes = [axis_of(name) or "z" for name in names]
    if sorted(axes) != list("xyz"[: len(axes)]) or axes == sorted(axes):
        return None
    return tuple(np.argsort(axes).tolist())
