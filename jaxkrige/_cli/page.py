"""The parts of an HTML page that loads nothing and runs nothing. Each escapes its text."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxkrige._cli.figures import DPI
from jaxkrige._files.atomic import atomic

_MOST_ROWS = 1000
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
h1 {{ margin-bottom: 0; line-height: 1.2 }}
h2 {{ margin-top: 2.2rem; border-bottom: 1px solid #d8dbdf; break-after: avoid }}
p {{ color: #4a4f55; margin: .4rem 0 1rem; break-after: avoid }}
img {{ display: block; max-width: 100%; max-height: 70rem; object-fit: contain; margin: 1rem auto }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0 }}
th {{ font-weight: 600 }}
th, thead + tbody td {{ overflow-wrap: normal }}
tbody th, td.number {{ white-space: pre }}
thead th {{ vertical-align: bottom; border-bottom: 1px solid #222 }}
thead + tbody td {{ border-bottom: 1px solid #eceef0 }}
.number {{ text-align: right }}
tr {{ break-inside: avoid }}
ul {{ background: #fff7e6; border-left: 4px solid #e69f00; padding: .7rem 1rem .7rem 2rem }}
@media print {{ html {{ font-size: 11px }} body {{ font-size: 1rem; margin: 0; padding: 0 }} }}
@page {{ margin: 15mm }}
</style>
<h1>{title}</h1>
{body}
</html>
"""


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    page = _PAGE.format(title=escape(title), body="\n".join(parts))
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def heading(words: str) -> str:
    return f"<h2>{escape(words)}</h2>"


def text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def remarks(notes: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return items and f"<ul>{items}</ul>"


def facts(rows: Mapping[str, Any]) -> str:
    """A table of names and their text. Those with none are left out."""
    lines = (f"<tr><th>{escape(k)}</th><td>{escape(rows[k])}</td></tr>" for k in rows if rows[k])
    return f"<table><tbody>{''.join(lines)}</tbody></table>"


def table(labels: pd.DataFrame, numbers: Mapping[str, Any]) -> str:
    """A row for each of the `labels`, as they are, and then columns of numbers written as text."""
    columns = [(name, "", cells.astype(object).map(verbatim)) for name, cells in labels.items()]
    columns += [(name, ' class="number"', cells) for name, cells in numbers.items()]
    head = "".join(f"<th{kind}>{escape(str(name))}</th>" for name, kind, _ in columns)
    cells = (
        [f"<td{kind}>{escape(cell)}</td>" for cell in list(column)[:_MOST_ROWS]]
        for _, kind, column in columns
    )
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells))
    rest = f"These are the first {_MOST_ROWS:,} of {len(labels):,} rows."
    whole = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return whole + text(rest) * (len(labels) > _MOST_ROWS)


def image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=DPI, bbox_inches="tight")
    data = picture.getvalue()
    width = int.from_bytes(data[16:20]) * 96 // DPI  # A PNG states it there.
    source = f"data:image/png;base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{escape(description)}" width="{width}" src="{source}">'


def rounded(number: float) -> str:
    """Four significant figures, with no exponent unless it is very large or small."""
    return "–" if np.isnan(number) else f"{float(f'{number:.4g}'):,.13g}"


def chance(probability: float) -> str:
    """A percentage that claims no certainty."""
    if probability < 0.001 or probability > 0.999:
        return "under 0.1%" if probability < 0.5 else "over 99.9%"
    return "–" if np.isnan(probability) else f"{probability:.1%}"


def verbatim(cell: Any) -> str:
    """One of the user's cells, in full."""
    if np.ndim(cell) == 0 and pd.isna(cell):
        return ""
    return f"{cell:.12g}" if isinstance(cell, float) else str(cell)
