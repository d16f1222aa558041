"""One self-contained HTML page: the data, the variogram, the map and the checks."""

import base64
import io
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxkrige import plot
from jaxkrige._cli import console, figures
from jaxkrige._files.atomic import atomic
from jaxkrige._files.tables.points import Points
from jaxkrige._results import Fit, Result, Validation
from jaxkrige.plot._maps import draw_map
from jaxkrige.plot._style import COLOURS, chart

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ margin-bottom: 0 }}
h2 {{ margin-top: 2.2rem; border-bottom: 1px solid #d8dbdf; break-after: avoid }}
p {{ color: #4a4f55; margin: .4rem 0 1rem }}
img {{ display: block; max-width: 100%; margin: 1rem auto }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ text-align: left; vertical-align: top; padding: .15rem 1.5rem .15rem 0 }}
th {{ font-weight: 600; white-space: nowrap }}
ul {{ background: #fff7e6; border-left: 4px solid #e69f00; padding: .7rem 1rem .7rem 2rem }}
</style>
<h1>{title}</h1>
{body}
</html>
"""


def write_report(
    path: Path,
    points: Points,
    result: Result,
    validation: Validation | None,
    bands: dict,
) -> Path:
    fit = result.fit
    notes = "".join(f"<li>{escape(note)}</li>" for note in console.said)
    parts = [
        _text(f"Kriged from {points.name} by jaxkrige. {points.notes[0]}"),
        f"<ul>{notes}</ul>" if notes else "",
        "<h2>Map and uncertainty</h2>",
        _text(
            "The expected value, with the measurements as dots, and the standard deviation of its "
            "error. Pale hatching marks what is far from the data, and so is extrapolated."
        ),
        _image(figures.maps(result, points, **bands), "The kriged map and its standard deviation"),
        "<h2>Data</h2>",
        *_data(points),
        "<h2>Variogram</h2>",
        _text(
            "How unlike two measurements tend to be, by the distance between them. Dots are "
            "averages over pairs of sites, after any trend is removed; curves are the model. "
            "The band is how far such averages stray by chance: at long distances the survey holds "
            "few independent pairs, so little is known there."
        ),
        _table({label.capitalize(): text for label, text in fit._details().items()}),
        *_variogram(fit),
        *(() if validation is None else _checks(validation)),
    ]
    page = _PAGE.format(title=escape(f"Map of {points.value_name}"), body="\n".join(parts))
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return path


def _data(points: Points) -> list[str]:
    assert points.values is not None
    whole = ~np.isnan(points.coords).any(axis=1) & ~np.isnan(points.values)
    coords, values, name = points.coords[whole], points.values[whole], str(points.value_name)
    rows = {
        "Measurements": f"{len(values):,}",
        "Values": f"{values.min():.6g} to {values.max():.6g}, median {np.median(values):.6g}",
        "Mean": f"{values.mean():.5g}, with a standard deviation of {values.std():.4g}",
        "Extent": "; ".join(
            f"{axis} from {column.min():.7g} to {column.max():.7g}"
            for axis, column in zip("xyz", coords.T)
        ),
    }
    figure, (left, right) = figures.canvas(10, 3.9, 1, 2)
    if coords.shape[1] == 1:
        chart(left, "x", name).scatter(coords[:, 0], values, 12, COLOURS[0])
    else:
        draw_map(left, coords, values, points.geographic, name)
    figures.name_axes(figure, points)
    bins = int(np.clip(2 * len(values) ** (1 / 3), 8, 60))
    chart(right, name, "Measurements").hist(values, bins, color=COLOURS[0], edgecolor="white")
    right.locator_params("y", integer=True, nbins=5)
    return [_table(rows), _image(figure, "The sites, and a histogram of the values")]


def _variogram(fit: Fit) -> list[str]:
    if fit.variogram is None and not 0 < fit.range < np.inf:
        return []
    directional = "longest" in fit._details().get("anisotropy", "")
    figure, axes = figures.canvas(10 if directional else 7, 4, 1, 1 + directional)
    plot.variogram(fit, ax=axes[0])
    if directional:
        plot.variogram_surface(fit, ax=axes[1]).set_title("The model in every direction")
    return [_image(figure, "The empirical and fitted variogram")]


def _checks(validation: Validation) -> list[str]:
    inside = validation._predictive.covers(validation.observed)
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
        "<h2>Cross-validation</h2>",
        _text(
            "Each measurement is predicted from all the other sites. The variogram is not "
            "refitted, so the scores are a little optimistic. A curve below the diagonal means "
            "that the intervals are too narrow. Calm and rough ground are the thirds of the "
            "sites whose neighbours differ the least and the most."
        ),
        _table(rows),
        _image(figures.checks(validation), "Predictions against observations, and calibration"),
    ]


def _text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _table(rows: dict[str, Any]) -> str:
    lines = (f"<tr><th>{escape(key)}</th><td>{escape(rows[key])}</td></tr>" for key in rows)
    return f"<table>{''.join(lines)}</table>"


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=figures.DPI, bbox_inches="tight")
    data, width = base64.b64encode(picture.getvalue()).decode(), 96 * figure.get_figwidth()
    return f'<img alt="{description}" width="{width:.0f}" src="data:image/png;base64,{data}">'
