"""Run benchmarks, print a Markdown table for each, and write the same rows as JSON."""

from __future__ import annotations

import argparse
import json
import os
import platform
from importlib import import_module, metadata
from pathlib import Path

HERE = Path(__file__).parent
NAMES = [path.stem for path in sorted(HERE.glob("*.py")) if "\ndef run(" in path.read_text()]
_TITLES = {
    "first_s": "first call (s)",
    "warm_s": "warm (s)",
    "peak_mib": "peak (MiB)",
    "first_ratio": "× our first call",
    "warm_ratio": "× our warm call",
}


def with_ratios(rows: list[dict]) -> list[dict]:
    """Each peer's best time over ours on the same case."""
    ours = {row["case"]: row for row in reversed(rows) if row.get("tool") == "jaxkrige"}
    for row in rows:
        own = ours.get(row["case"], row)
        for call in ("first", "warm"):
            if own is not row and row.get("warm_s") and own.get(f"{call}_s"):
                row[f"{call}_ratio"] = row["warm_s"] / own[f"{call}_s"]
    return rows


def markdown(rows: list[dict]) -> str:
    used = [key for row in rows for key, value in row.items() if value not in (None, "")]
    keys = sorted(dict.fromkeys(used), key=lambda key: key == "note")
    lines = [[_TITLES.get(key, key) for key in keys], ["---"] * len(keys)]
    lines += [[_cell(row.get(key)) for key in keys] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.{4 if value > 1e-3 else 2}g}"
    return "" if value is None else str(value)


def _machine(device: str) -> dict:
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    wanted = ("jax", "numpy", "scipy", "pykrige", "gstools", "gpboost", "scikit-learn")
    wanted += ("krigekit", "boitata")
    versions = {name: installed.get(name, "missing") for name in wanted}
    about = {"python": platform.python_version(), "cpu": platform.machine(), "device": device}
    return about | {"cores": os.cpu_count()} | versions


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the harness")
    parser.add_argument("--device", default="cpu", help="a JAX platform, such as cpu or cuda")
    parser.add_argument("--out", type=Path, default=HERE / "results", help="folder for the files")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is called {unknown.pop()}; choose from {', '.join(NAMES)}")
    os.environ["JAX_PLATFORMS"] = arguments.device
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or NAMES:
        rows = with_ratios(import_module(f"benchmarks.{name}").run(quick=arguments.quick))
        record = {"machine": _machine(arguments.device), "quick": arguments.quick, "rows": rows}
        (arguments.out / f"{name}.json").write_text(json.dumps(record, indent=1, default=float))
        (arguments.out / f"{name}.md").write_text(markdown(rows) + "\n")
        print(f"## {name}\n\n{markdown(rows)}\n", flush=True)


if __name__ == "__main__":
    main()
