"""The columns of --cokriging that the table in --at holds too."""

from typing import Any

import pandas as pd

from jaxkrige._cli import console
from jaxkrige._cli.options import Modelling, Table
from jaxkrige._cli.sources import Source
from jaxkrige._files.tables.columns import find
from jaxkrige._files.tables.points import Points, read_points
from jaxkrige._input.shapes import is_features


def data_and_targets(
    table: Table, modelling: Modelling, source: Source, targets: Any
) -> tuple[Any, Any, Any]:
    """The coordinates, values and targets, with the names by which `krige` matches such columns."""
    at, points = source.others.get("at"), source.points
    if at is None or not modelling.cokriging or points.times is not None:
        return *source.data, targets
    theirs = {str(name).casefold(): name for name in (at if is_features(at) else at.table)}
    names, held = [points.value_name], []
    for typed in modelling.cokriging:
        own = find(list(points.table), typed)
        match = theirs.get(own.casefold()) or theirs.get(typed.casefold())
        names.append(match or own)
        held += [match] if match else []
    values = pd.DataFrame(source.values, columns=names)
    if not (held and isinstance(at, Points)):
        return points.coords, values, targets
    flat: dict[str, Any] = {"z": "none"} | dict(zip("xyz", at.coord_names))
    read = read_points(at.table, secondary=held, missing=table.missing, need_value=False, **flat)
    console.note(note for note in read.notes[1:] if note not in at.notes)
    axes = [f"axis {number}" for number in range(targets.shape[1])]
    known = pd.DataFrame(targets, columns=axes).assign(**dict(zip(held, read.secondary)))
    return pd.DataFrame(points.coords, columns=axes), values, known
