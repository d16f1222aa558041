"""The `next-sites` command."""

from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._cli import console
from jaxkrige._cli.mapping import read_with_targets
from jaxkrige._cli.options import Modelling, Table, Where
from jaxkrige._cli.outputs import write_each
from jaxkrige._cli.previews import visible
from jaxkrige._cli.sources import Source
from jaxkrige._cli.suspects import as_text, identified, records_of
from jaxkrige._files.tables.points import own_columns
from jaxkrige._files.writing import PICTURE_FORMATS, POINT_FORMATS, check_outputs, write_points
from jaxkrige._input.grid import Grid
from jaxkrige._input.shapes import is_features
from jaxkrige._workflow.siting import Siting, checked_choice

_RANKED_UNASKED, _SHOWN = 1000, 5  # Sites. More take longer to rank than the next take to choose.
_FORMATS = dict.fromkeys(("variance", "doubt", "gain", "loss"), "{:.6g}")


def next_sites(
    table: Table,
    modelling: Modelling,
    where: Where,
    settings: dict[str, Any],
    choice: tuple[int, float | None],
    title: str | None,
    outputs: list[Path],
    ranking: Path | None,
    as_json: bool,
) -> None:
    count, limit = choice[0], checked_choice(*choice)
    source, targets = read_with_targets(table, modelling, where)
    if is_features(targets.where):
        raise ValueError("To choose sites inside polygons, give them to --mask in place of --at.")
    tables, coords = [ranking] if ranking else [], source.points.coords
    formats = (*POINT_FORMATS, *PICTURE_FORMATS)
    check_outputs(tables, source.files, coords, formats=POINT_FORMATS, **source.place)
    check_outputs([*outputs, *tables], source.files, coords, formats=formats, **source.place)
    if not (where.at or where.mask or where.within or where.like):
        console.note(
            [
                "The sites are chosen in the whole rectangle around the data. Bound it with "
                "--mask or --within hull."
            ]
        )
    options = source.options | targets.options | settings
    siting = Siting.of(*source.data, targets.wanted, source.model, **options)
    found, axes = siting.next_sites(count, limit), list("xyz"[: coords.shape[1]])
    own = None if targets.own is None else targets.own.iloc[found.index]
    found = found.reset_index(drop=True)
    found.insert(0, "order", found.index + 1)

    def write(path: Path) -> None:
        write_points(path, found[axes], found.drop(columns=axes), own=own, **source.place)

    def draw(figures: Any) -> Any:
        job, whole = siting.job, siting.whole
        window = visible(job.targets) if isinstance(targets.wanted, Grid) else (slice(None),)
        result = job.result(whole.map(itemgetter(window)), job.targets[window])
        return figures.next_sites(result, found, limit, source.points, targets.outline, title)

    files = write_each(outputs, write, draw)
    aim, now = "The mean variance", found.variance[0] + found.gain[0]
    if limit is not None:
        aim = f"The doubt, or share of the map that is expected on the wrong side of {limit:g},"
        now = found.doubt[0] + found.gain[0]
    text = f"{aim} is now {now:.6g}. After each new site:\n{as_text(found, _FORMATS)}"
    facts = {"now": now, "sites": records_of(found)}
    if ranking or len(coords) <= _RANKED_UNASKED:
        ranked = siting.ranked_sites()
        files += [_write_ranking(path, ranked, axes, source) for path in tables]
        named = identified(source, ranked.drop(columns=axes))
        text += "\nThe present sites that would be missed least, each left out alone:\n"
        text += as_text(named.head(_SHOWN), _FORMATS)
        facts["ranking"] = records_of(named)
    console.answer(as_json, text, facts, files)


def _write_ranking(path: Path, ranked: pd.DataFrame, axes: list[str], source: Source) -> Path:
    own = own_columns(source.files[0], source.points).iloc[ranked.index]
    columns = {"rank": np.arange(len(ranked)) + 1} | dict(ranked.drop(columns=axes))
    write_points(path, ranked[axes], columns, own=own, **source.place)
    return path
