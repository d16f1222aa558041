"""JSON that is safe to parse and pleasant to read."""

import json
import re
from typing import Any

import numpy as np

MAX_DEPTH = 32
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def parse_json(data: bytes, **options: Any) -> Any:
    """`json.loads`, having first refused nesting that would exhaust the stack."""
    text = np.frombuffer(_STRINGS.sub(b"", data), np.uint8)
    brackets = text[np.isin(text, list(b"[]{}"))]
    if np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0) > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep, which is the limit.")
    try:
        return json.loads(data, **options)
    except ValueError as error:
        raise ValueError(f"it is not valid JSON ({error}). Export or copy it again.") from error


def format_json(node: Any, margin: str = "") -> str:
    """Indented, but with each innermost list on one line, so that a matrix looks like one."""
    inner = margin + "  "
    if isinstance(node, dict) and node:
        lines = (f"{inner}{json.dumps(key)}: {format_json(node[key], inner)}" for key in node)
        return "{\n" + ",\n".join(lines) + f"\n{margin}}}"
    if isinstance(node, list) and any(isinstance(item, list | dict) for item in node):
        lines = (inner + format_json(item, inner) for item in node)
        return "[\n" + ",\n".join(lines) + f"\n{margin}]"
    return json.dumps(node, allow_nan=False)
