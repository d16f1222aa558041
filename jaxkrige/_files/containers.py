"""Outputs that can hold, or share, more than a map. Replacing one must lose nothing else."""

import json
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from jaxkrige._files.shapefiles import SHAPEFILE_PARTS
from jaxkrige._files.tables.columns import listed
from jaxkrige._input.crs import needs_moving, resolve_crs, system_name

_GEOPACKAGE_OWN = ("gpkg_", "rtree_", "sqlite_")
_ZARR_OWN = {"zarr.json", "x", "y", "z", "time", "spatial_ref"}
_WITH_A_PRJ = (".shp", ".asc", ".bil", ".bip", ".bsq", ".flt", ".sdat")


def companions(file: Path) -> list[str]:
    """The names of files that describe this one. A GIS would trust those of an earlier map."""
    suffix = file.suffix.lower()
    parts = {".shp": SHAPEFILE_PARTS, ".asc": (".prj",)}.get(suffix, ())
    names = [file.stem + case(part) for part in parts for case in (str.lower, str.upper)]
    is_raster = suffix in (".tif", ".tiff", ".asc", ".nc")
    return names + [file.name + end for end in (".aux.xml", ".ovr", ".msk") if is_raster]


def require_nothing_lost(file: Path, bands: Sequence[str], crs: Any, geographic: bool) -> None:
    """Refuse to write `file` if other data would go with the old one, or its system be lost."""
    suffix = file.suffix.lower()
    if suffix == ".gpkg":
        _check_geopackage(file)
    elif suffix == ".zarr" and file.is_dir():
        _check_zarr(file, bands)
    elif suffix in (".shp", ".asc"):
        _check_prj(file, resolve_crs(crs, geographic))
    if suffix == ".shp" and file.with_suffix(".dbf").exists() and not file.exists():
        raise ValueError(
            f"Writing {file} would replace the table {file.stem}.dbf. Choose another name."
        )


def _check_geopackage(file: Path) -> None:
    for journal in (Path(f"{file}{end}") for end in ("-wal", "-journal")):
        if journal.exists():  # SQLite would lay its pages over the new file.
            raise ValueError(
                f"{file.name} is open in another program, or was not closed: {journal.name} lies "
                "beside it. Close it there, or choose another name."
            )
    if not file.is_file():
        return
    tables, rasters = [], []
    with (
        suppress(sqlite3.DatabaseError),  # It is then no database, or no GeoPackage.
        closing(sqlite3.connect(f"{file.as_uri()}?immutable=1", uri=True)) as database,
    ):
        query = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
        tables = [name for (name,) in database.execute(query)]
        query = "SELECT table_name FROM gpkg_contents WHERE data_type != 'features'"
        rasters = [name for (name,) in database.execute(query)]
    others = {name for name in tables if name != file.stem and not name.startswith(_GEOPACKAGE_OWN)}
    if others := others.union(rasters):
        raise ValueError(
            f"Writing {file.name} would replace its layers {listed(sorted(others))}. Choose "
            "another name."
        )


def _check_zarr(store: Path, bands: Sequence[str]) -> None:
    try:
        is_ours = json.loads((store / ".zattrs").read_bytes())["source"] == "jaxkrige"
    except (OSError, ValueError, KeyError, TypeError):
        is_ours = False
    others = [
        entry.name
        for entry in store.iterdir()
        if not (entry.name.startswith(".") or entry.name in {*_ZARR_OWN, *bands})
        and not (is_ours and (entry / ".zarray").exists())
    ]
    if others:
        raise ValueError(
            f"Writing {store} would replace {listed(sorted(others))} in it. Choose another name."
        )


def _check_prj(file: Path, system: Any) -> None:
    """Files of one stem share a .prj, which holds ESRI's kind of WKT."""
    try:
        text = system and system.to_wkt("WKT1_ESRI")
    except RuntimeError:
        text = None
    if system is not None and not text:
        remedy = ".gpkg" if file.suffix.lower() == ".shp" else ".tif"
        raise ValueError(f"A .prj cannot describe {system_name(system)}. Write {remedy} instead.")
    prj = file.with_suffix(".prj")
    siblings = [file.with_suffix(end) for end in _WITH_A_PRJ if end != file.suffix.lower()]
    if not (prj.exists() and (sibling := next(filter(Path.exists, siblings), None))):
        return
    with suppress(ValueError):  # What cannot be read is not the same system.
        if text and not needs_moving(prj.read_text(), text):
            return
    raise ValueError(
        f"Writing {file} would replace {prj.name}, which gives {sibling.name} another coordinate "
        "system. Choose another name."
    )
