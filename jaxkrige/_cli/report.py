"""The report: the results as numbers, the map, the data, how it was made, and the checks."""

import hashlib
import shlex
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxkrige import plot
from jaxkrige._cli import console, figures, findings, page
from jaxkrige._cli.findings import Study
from jaxkrige._cli.modelling import held_out
from jaxkrige._cli.options import Look
from jaxkrige._data import Options
from jaxkrige._files.names import split_name
from jaxkrige._files.tables.points import Points
from jaxkrige._input.crs import system_name
from jaxkrige._input.shapes import inner_points, polygons_of
from jaxkrige._messages import counted
from jaxkrige._results import Fit, Validation
from jaxkrige.plot._drawing import draw_non_detects, draw_outline
from jaxkrige.plot._maps import draw_map
from jaxkrige.plot._style import COLOURS, chart

_ELSEWHERE = "trend", "transform", "errors", "bounds", "non-detects", "leave-one-out"
_MOST_LIMITS = 5  # Of detection, that are listed.
_MOST_NAMED = 30  # Polygons on the map.


def write_report(path: Path, study: Study, look: Look) -> Path:
    points, fit = study.source.points, study.result.fit
    validation = _validation(study)
    picture = figures.maps(
        study.result,
        points,
        replace(look, title=None),
        study.sites.outline,
        across=2,
        **study.bands,
    )
    _name_polygons(picture.axes[0], study)
    # The rest are told under the method and the cross-validation.
    details = {k.capitalize(): fact for k, fact in fit._details().items() if k not in _ELSEWHERE}
    parts = [
        *(findings.results(study) if study.totals is None else ()),
        *findings.totals(study),
        *(() if validation is None else findings.suspects(study, validation)),
        page.heading("Map and uncertainty"),
        page.text(
            "The expected value, with the measurements as dots, and the standard deviation of its "
            "error."
            + " Pale hatching marks what lies beyond the sites, and so is extrapolated."
            * bool(look.veil and study.beyond)
        ),
        page.image(picture, "The kriged map and its standard deviation"),
        page.heading("Data"),
        *_data(points),
        page.heading("Method"),
        page.facts(_method(study) | _provenance(study.source.files)),
        page.heading("Variogram"),
        page.text(
            "How unlike two measurements tend to be, by the distance between them. Dots are "
            "averages over pairs of sites, after any trend is removed; curves are the model. "
            "The band is how far such averages stray by chance: at long distances the survey holds "
            "few independent pairs, so little is known there."
        ),
        page.facts(details),
        *_variogram(fit),
        *(() if validation is None else _checks(validation)),
    ]
    opening = page.text(f"Kriged from {points.name} by jaxkrige. {points.notes[0]}")
    title = look.title or f"Map of {points.value_name}"
    page.write_page(path, title, [opening, page.remarks(console.said), *parts])
    return path


def _name_polygons(ax: Axes, study: Study) -> None:
    """Write on a few polygons what the tables call them."""
    if study.zones is not None:
        points, names = study.source.points, study.zones.index
        shapes = polygons_of(study.zones, "the zones", points.crs, points.geographic)
        for shape in filter(None, shapes):
            draw_outline(ax, shape, points.geographic)
    elif (shapes := study.targets.shapes) is not None and study.targets.times is None:
        names = findings.names_of(study).iloc[:, 0]
    else:
        return
    if len(shapes) > _MOST_NAMED:
        return
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "alpha": 0.8, "lw": 0}
    for place, name in zip(inner_points(shapes), names):
        label = ax.annotate(page.verbatim(name)[:20], place, parse_math=False, bbox=box)
        label.set(size="x-small", ha="center", va="center", in_layout=False)


def _validation(study: Study) -> Validation | None:
    source = study.source
    options = {name: study.options[name] for name in study.options if name in source.options}
    options |= {"neighbors": study.options["neighbors"]}
    options |= {} if source.points.times is None else {"folds": "station"}
    try:
        return held_out(source, study.result.fit, **options)
    except ValueError as error:
        console.note([f"The report has no cross-validation, and so no suspect values. {error}"])
        return None


def _method(study: Study) -> dict[str, Any]:
    points, details, options = study.source.points, study.result.fit._details(), study.options
    unstated = "Longitude and latitude, taken as WGS 84" if points.geographic else "Not stated"
    lengths = "degrees, and distances in km" if points.geographic else study.source.unit
    covariates = [*points.covariate_names, *(k for k in study.source.others if _is_file(k))]
    gridded = study.targets.gridded()
    block = np.ravel(() if options["block"] is None else options["block"])
    return {
        "Coordinate system": system_name(points.crs) if points.crs else unstated,
        "Units": f"Coordinates are in {lengths or 'a unit that the data do not state'}. Values are "
        f"in the unit of the column {points.value_name!r}.",
        "Targets": study.targets.in_words(),
        "Cell size": gridded and study.source.sides(gridded[0].where),
        "Blocks": " × ".join(f"{side:g}" for side in block),
        "Trend": details["trend"] + f": {', '.join(covariates)}" * bool(covariates),
        "Transform": details.get("transform", "none"),
        "Neighbours": _search(study),
        "Errors": details.get("errors", "as the variogram gives them, with no calibration"),
        "Bounds": details.get("bounds"),
    }


def _is_file(key: Any) -> bool:
    """Whether a key of a source's `others` names a raster of covariates."""
    return isinstance(key, str) and bool(Path(key).suffix)


def _search(study: Study) -> str:
    if (rule := Options(neighbors=study.options["neighbors"]).search) is None:
        whole = study.result.path in ("exact", "tiled")
        return "all the sites" if whole else "chosen automatically near each target"
    return (
        f"the nearest {counted(rule.count, 'site')}"
        + f", in {rule.sectors} sectors" * (rule.sectors > 1)
        + f", within {rule.radius:g}" * (rule.radius < np.inf)
        + f"; at least {rule.minimum}" * (rule.minimum > 1)
    )


def _provenance(inputs: tuple[Path, ...]) -> dict[str, str]:
    """What it takes to make the same map again, and to know the same measurements."""
    digest = ""
    if (data := split_name(inputs[0])[0]).is_file():
        with data.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "Program": f"jaxkrige {version('jaxkrige')}",
        "Command": shlex.join(["jaxkrige", *console.arguments]),
        "Made": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "SHA-256 of the data": digest,
    }


def _data(points: Points) -> list[str]:
    assert points.values is not None
    whole = ~np.isnan(points.coords).any(axis=1) & ~np.isnan(points.values)
    below = whole & (False if points.below_limit is None else points.below_limit)
    found, name = whole & ~below, str(points.value_name)
    coords, values, limits = points.coords[found], points.values[found], points.values[below]
    rows = {
        "Measurements": f"{whole.sum():,}",
        "Extent": "; ".join(
            f"{axis} from {column.min():.7g} to {column.max():.7g}"
            for axis, column in zip("xyz", points.coords[whole].T)
        ),
        "Not detected": _non_detects(limits, whole.sum()),
    }
    if not len(values):
        return [page.facts(rows)]
    kind = "Detected values" if len(limits) else "Values"
    rows[kind] = f"{values.min():.6g} to {values.max():.6g}, median {np.median(values):.6g}"
    rows["Their mean"] = f"{values.mean():.5g}, with a standard deviation of {values.std():.4g}"
    figure, (left, right) = figures.canvas(10, 3.9, 1, 2)
    if coords.shape[1] == 1:
        chart(left, "x", name).scatter(coords[:, 0], values, 12, COLOURS[0])
        draw_non_detects(left, points.coords[below, 0], limits, 12)
    else:
        style: dict[str, Any] = {"median": np.median(values), "below": below[below]}
        draw_map(left, coords, values, points.geographic, name, points.coords[below], **style)
    figures.name_axes(figure, points)
    bins = int(np.clip(2 * len(values) ** (1 / 3), 8, 60))
    chart(right, name, kind).hist(values, bins, color=COLOURS[0], edgecolor="white")
    right.locator_params("y", integer=True, nbins=5)
    return [page.facts(rows), page.image(figure, "The sites, and a histogram of the values")]


def _non_detects(limits: np.ndarray, total: int) -> str | None:
    if not len(limits):
        return None
    levels, counts = np.unique(limits, return_counts=True)
    each = ", ".join(f"{count:,} below {level:g}" for level, count in zip(levels, counts))
    if len(levels) > _MOST_LIMITS:
        each = f"limits from {levels[0]:g} to {levels[-1]:g}"
    return (
        f"{len(limits):,}, or {len(limits) / total:.0%}: {each}. Each is kriged as an unknown "
        "value below its own limit."
    )


def _variogram(fit: Fit) -> list[str]:
    if fit.variogram is None and not 0 < fit.range < np.inf:
        return []
    directional = "longest" in fit._details().get("anisotropy", "")
    figure, axes = figures.canvas(10 if directional else 7, 4, 1, 1 + directional)
    plot.variogram(fit, ax=axes[0])
    if directional:
        plot.variogram_surface(fit, ax=axes[1]).set_title("The model in every direction")
    return [page.image(figure, "The empirical and fitted variogram")]


def _checks(validation: Validation) -> list[str]:
    inside = validation._inside()
    spread = np.sqrt(np.nanmean(validation.standardized**2))
    rows = {
        "Root mean square error": f"{validation.rmse:.4g}",
        "Mean absolute error": f"{validation.mae:.4g}",
        "Ranked probability score": f"{validation.crps:.4g}",
        "Inside the 95% interval": f"{validation.coverage:.1%}",
        **{
            f"The same on {name} ground": f"{inside[rows].mean():.1%}"
            for name, rows in validation._grounds().items()
        },
        "Standardised error": f"{spread:.2f} as a root mean square; 1 is ideal",
    }
    return [
        page.heading("Cross-validation"),
        page.text(
            "Each measurement is predicted from all the other sites. The variogram is not "
            "refitted, so the scores are a little optimistic. A curve below the diagonal means "
            "that the intervals are too narrow. Calm and rough ground are the thirds of the "
            "sites whose neighbours differ the least and the most."
            + " A non-detect counts as any value below its limit."
            * (validation._below_limit is not None)
        ),
        page.facts(rows),
        page.image(figures.checks(validation), "Predictions against observations, and calibration"),
    ]
