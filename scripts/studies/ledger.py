"""Results that are written as they come, so that a long study can be stopped and resumed."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent / "results"


class Ledger:
    """One JSON line for each key. Several processes may add to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.parent.mkdir(exist_ok=True)
        self.known: dict[str, dict[str, Any]] = {}

    def get(self, key: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        if key not in self.known and self.path.exists():  # Another process may have found it.
            lines = self.path.read_text(encoding="utf-8").splitlines()
            self.known = {row.pop("key"): row for row in map(json.loads, lines)}
        if key not in self.known:
            self.known[key] = found = compute()
            with self.path.open("a", encoding="utf-8") as file:
                file.write(json.dumps({"key": key} | found, ensure_ascii=False) + "\n")
        return self.known[key]
