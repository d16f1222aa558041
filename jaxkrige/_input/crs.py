"""Coordinate systems, which pyproj compares, names and converts. Needs the `geo` extra."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from jaxkrige._extras import require

WGS84 = "EPSG:4326"
_UNNAMED = ("unknown", "not specified", "not_specified", "undefined", "unnamed", "d_unknown")
# GDAL's names for a GeoPackage's srs_id of 0 or -1, which go on into the files made from it.
_NO_SYSTEM = re.compile(r"(gcs_)?undefined([ _](geographic|cartesian))?[ _]srs.*", re.IGNORECASE)


def resolve_crs(crs: Any, geographic: bool = False) -> Any:
    """A pyproj CRS from a code, WKT or PROJ text; WGS 84 for geographic data without one.

    A system that calls itself undefined is none.
    """
    if crs is None and not geographic:
        return None
    pyproj = require("pyproj", "geo")
    code = WGS84 if crs is None else int(crs) if str(crs).isdecimal() else crs
    try:
        system = pyproj.CRS.from_user_input(code)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"{crs!r:.80} is not a known coordinate system. Give a code such as EPSG:32631, or WKT."
        ) from error
    if _NO_SYSTEM.fullmatch(system.name):
        return resolve_crs(None, geographic)
    if not re.fullmatch(r"\w+:\w+", system.srs):
        system = _with_true_codes(system.srs)
    if geographic and not system.is_geographic:
        raise ValueError(
            f"The coordinates are taken as longitudes and latitudes, but {system_name(system)} is "
            "a projected system. Leave geographic or the system out, or make the fit in that "
            "system; on the command line, --to-crs projects the data."
        )
    return system


def system_text(crs: Any) -> str | None:
    """The code that a system itself states, or else its WKT. No code is guessed."""
    if (system := resolve_crs(crs)) is None:
        return None
    return _code(system) or system.to_wkt()


def system_name(crs: Any) -> str:
    """A system's name, for messages."""
    system = resolve_crs(crs)
    if code := _code(system):
        return f"{code} ({system.name})"
    plan = _in_plan(system)
    kind = plan.coordinate_operation.method_name if plan.is_projected else plan.type_name
    kind = "rotated-pole" if has_rotated_pole(plan) else kind
    name = f"an unnamed {kind} system" if _is_unnamed(plan) else plan.name
    return f"{name} (in {plan.axis_info[0].unit_name})"


def same_system(first: Any, second: Any) -> bool:
    """Whether two systems agree in plan, in any axis order.

    An unnamed datum fits any on its ellipsoid.
    """
    return _agree(resolve_crs(first), resolve_crs(second))


def same_projection(first: Any, second: Any) -> bool:
    """Whether they differ in their datum at most."""
    return _project_alike(_in_plan(resolve_crs(first)), _in_plan(resolve_crs(second)))


def needs_moving(source: Any, target: Any) -> bool:
    return not (source is None or target is None or source == target or same_system(source, target))


def one_label(own: Any, label: Any) -> Any:
    """The system of something that may state its own, and may be given a label."""
    if needs_moving(own, label):
        raise ValueError(
            f"The coordinates are in {system_name(own)}, but crs says {system_name(label)}. These "
            "are different coordinate systems, and crs only labels. Leave it out; to convert, give "
            "the Grid a crs, or on the command line use --to-crs."
        )
    return own if label is None else label


def reprojected(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Rows of x, y and any further columns, which are kept. NaN where `target` has no place."""
    if not needs_moving(source, target):
        return points
    return np.hstack([converter(source, target)(points), points[:, 2:]])


def converter(source: Any, target: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A function from rows of x and y in one system to those in another, or to NaN."""
    pyproj = require("pyproj", "geo")
    systems = (_in_plan(resolve_crs(crs), keep_shift=True) for crs in (source, target))
    try:
        move = pyproj.Transformer.from_crs(*systems, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"{system_name(source)} cannot be converted to {system_name(target)}: they are "
            "different coordinate systems with no known link. Bring the inputs into one first."
        ) from error

    def convert(points: np.ndarray) -> np.ndarray:
        plane = np.column_stack(move.transform(*points.T[:2]))
        return np.where(np.isfinite(plane), plane, np.nan)

    return convert


def in_degrees(crs: Any) -> bool:
    """Whether there is a system, and its axes are longitude and latitude, true or rotated."""
    return (system := resolve_crs(crs)) is not None and system.is_geographic


def has_rotated_pole(crs: Any) -> bool:
    """Whether the system's degrees are measured from another pole, as in a regional model."""
    return in_degrees(crs) and _in_plan(resolve_crs(crs)).is_derived


def true_degrees(crs: Any) -> Any:
    """The system of longitude and latitude that a projection is made from; None for a local one."""
    datum = getattr(_in_plan(resolve_crs(crs)).geodetic_crs, "datum", None)
    return datum and require("pyproj", "geo").crs.GeographicCRS(datum=datum)


def central_meridian(crs: Any) -> float:
    """The longitude at the middle of a projection, whose seam lies opposite."""
    for term in _in_plan(resolve_crs(crs)).coordinate_operation.params:
        if term.name.startswith("Longitude of"):
            return float(np.degrees(term.value * term.unit_conversion_factor))
    return 0.0


def _agree(first: Any, second: Any) -> bool:
    a, b = _in_plan(first), _in_plan(second)
    if a.equals(b, ignore_axis_order=True):
        return True
    if not _project_alike(a, b):
        return False
    if a.is_engineering:
        return True
    if _is_unnamed(a.datum) or _is_unnamed(b.datum):
        shapes = [
            (crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre) for crs in (a, b)
        ]
        return bool(np.allclose(shapes[0], shapes[1], rtol=1e-9))
    return a.geodetic_crs.equals(b.geodetic_crs, ignore_axis_order=True)


def _project_alike(first: Any, second: Any) -> bool:
    def described(plan: Any) -> tuple[Any, list[float]]:
        numbers = [plan.axis_info[0].unit_conversion_factor]
        if plan.coordinate_operation is None:
            return plan.is_geographic, numbers
        terms = sorted(plan.coordinate_operation.params, key=lambda term: term.name)
        numbers += [term.value * term.unit_conversion_factor for term in terms]
        return (plan.coordinate_operation.method_name, len(terms)), numbers

    (kind, numbers), (other, others) = described(first), described(second)
    return kind == other and bool(np.allclose(numbers, others, rtol=1e-8, atol=1e-9))


@lru_cache(maxsize=64)
def _with_true_codes(text: str) -> Any:
    """The system without any code that is private, or that names another.

    WKT that is edited often keeps its code, and GDAL trusts a code over the text around it.
    """
    pyproj = require("pyproj", "geo")

    def mend(node: dict[str, Any]) -> bool:
        inner = [node[key] for key in ("base_crs", "source_crs") if key in node]
        changed = sum(mend(part) for part in (*inner, *node.get("components", ()))) > 0
        if "id" not in node or node.get("type") == "VerticalCRS":
            return changed
        try:
            named = pyproj.CRS.from_authority(node["id"]["authority"], node["id"]["code"])
            is_true = _agree(pyproj.CRS.from_json_dict({"type": "GeographicCRS"} | node), named)
        except pyproj.exceptions.CRSError:
            is_true = False
        if not is_true:
            del node["id"]
        return changed or not is_true

    system = pyproj.CRS(text)
    described = system.to_json_dict()
    return pyproj.CRS.from_json_dict(described) if mend(described) else system


def _code(system: Any) -> str | None:
    stated = system.to_json_dict().get("id")
    return stated and f"{stated['authority']}:{stated['code']}"


def _in_plan(system: Any, keep_shift: bool = False) -> Any:
    if system.is_bound and not keep_shift:
        return _in_plan(system.source_crs)
    if system.is_compound and system.sub_crs_list:
        return _in_plan(system.sub_crs_list[0], keep_shift)
    return system.to_2d() if len(system.axis_info) > 2 else system


def _is_unnamed(thing: Any) -> bool:
    return thing.name.casefold().startswith(_UNNAMED)
