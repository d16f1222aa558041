"""Non-detects beside half the limit, and planted typos beside false alarms. It measures no time.

Each case is added to `results/lab_data.jsonl`, so a run resumes where the last one stopped.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import jaxkrige as jk
from benchmarks.cases import surveys
from benchmarks.measure import DATA
from scripts.studies.ledger import Ledger

_SITES, _TARGETS, _FIELDS, _CLEAN, _TYPOS = 200, 600, 12, 100, 5
_AMOUNTS = [
    "alaska_moss_zinc",
    "australia_uranium",
    "europe_pm10",
    "galicia_lead",
    "kola_moss_nickel",
]
_SHAPES: dict[str, Callable] = {
    "Gaussian": lambda field: field,
    "lognormal": lambda field: np.exp(1.2 * field),
    "half zeros": lambda field: np.maximum(field, 0) ** 2,
}
_MISTAKES: dict[str, Callable] = {
    "10 times": lambda value, values: 10 * value,
    "100 times": lambda value, values: 100 * value,
    "40 ranges off": lambda value, values: values.mean() + 40 * np.ptp(values),
}


def run(quick: bool = False) -> list[dict]:
    ledger = Ledger(Path(__file__).parent / "results" / "lab_data.jsonl")
    real = list(surveys())[: 1 if quick else None] if (DATA / "field").exists() else []
    with warnings.catch_warnings(action="ignore"):
        rows = [*_non_detects(ledger, real, quick), *_suspects(ledger, real, quick)]
    return [{"tool": "jaxkrige"} | row for row in rows]


def _non_detects(ledger: Ledger, real: list, quick: bool) -> Iterator[dict]:
    sources = {"lognormal fields": [partial(_field, "lognormal", k) for k in range(_FIELDS)]}
    for name, *survey in real:
        if name in _AMOUNTS:
            sources[name] = [partial(_sampled, *survey, seed) for seed in range(2)]
    for name, cases in sources.items():
        for high in (True, False):
            for transform in (None, "log"):
                case = f"{name}; {'two limits' if high else 'one limit'}; transform={transform}"
                table = pd.DataFrame(
                    ledger.get(f"{case}; {k}", partial(_compared, source, k, high, transform))
                    for k, source in enumerate(cases[: 1 if quick else None])
                )
                ratios = {"over_half_the_limit": table.ours.sum() / table.half.sum()}
                ratios["worst"] = (table.ours / table.half).max()
                yield (
                    {"case": case} | ratios | table.drop(columns=["ours", "half"]).mean().to_dict()
                )


def _compared(source: Callable, seed: int, high: bool, transform: str | None) -> dict:
    """The squared errors of two maps against that of the values as they really were.

    With two limits, 30% of the sites have theirs at the values' 87th percentile, and the rest at
    the 20th. With one, it is at the 40th.
    """
    sites, values, targets, truth = source()
    coarse = np.random.default_rng([1, seed]).random(len(values)) < 0.3
    limits = np.quantile(values, np.where(coarse, 0.87, 0.2) if high else 0.4)
    below, krige = values < limits, partial(jk.krige, targets=targets, transform=transform)
    full, half = krige(sites, values), krige(sites, np.where(below, limits / 2, values))
    ours = krige(sites, np.where(below, limits, values), below_limit=below)

    def coverage(result: jk.Result) -> float:
        low, top = result.interval()
        return float(np.mean((low <= truth) & (truth <= top)))

    return {
        "ours": float(np.mean((ours.mean - full.mean) ** 2)),
        "half": float(np.mean((half.mean - full.mean) ** 2)),
        "over_variance_of_map": float(np.mean((ours.mean - full.mean) ** 2) / full.mean.var()),
        "non_detects": float(below.mean()),
        "coverage": coverage(ours),
        "coverage_uncensored": coverage(full),
    }


def _suspects(ledger: Ledger, real: list, quick: bool) -> Iterator[dict]:
    for shape in _SHAPES:
        table = pd.DataFrame(
            ledger.get(f"clean; {shape}; {k}", partial(_false_alarm, shape, k))
            for k in range(2 if quick else _CLEAN)
        )
        yield {"case": f"{len(table)} clean {shape} fields", "with_a_suspect": table.alarm.sum()}
    rows = [
        {"case": name} | ledger.get(f"typos; {name}", partial(_planted, *survey))
        for name, *survey in real
    ]
    yield from rows
    if rows:
        totals = pd.DataFrame(rows).drop(columns="case").sum().to_dict()
        yield {"case": f"all surveys, {_TYPOS * len(rows)} typos of each kind"} | totals


def _false_alarm(shape: str, seed: int) -> dict:
    return {"alarm": len(_named(*_field(shape, seed)[:2])) > 0}


def _planted(sites: np.ndarray, values: np.ndarray) -> dict:
    """How many typos of each kind are named, one at a time; and how many other values with them."""
    sites, values = _sampled(sites, values, 0)[:2]
    before = _named(sites, values)
    found = dict.fromkeys([*_MISTAKES, "others"], 0) | {"as_published": len(before)}
    for row in np.random.default_rng(0).choice(np.flatnonzero(values), _TYPOS, replace=False):
        for kind, mistake in _MISTAKES.items():
            mistyped = values.copy()
            mistyped[row] = mistake(values[row], values)
            named = _named(sites, mistyped)
            found[kind] += int(row in named)
            found["others"] += len(named - before - {row})
    return found


def _named(sites: np.ndarray, values: np.ndarray) -> set[int]:
    """Calibration has no say in the suspects, and would take most of the time."""
    return set(jk.cross_validate(sites, values, calibrate=False).suspects.index)


def _field(shape: str, seed: int) -> tuple[np.ndarray, ...]:
    """An exponential field on the unit square, with a range of 0.4 and a nugget of a tenth."""
    random = np.random.default_rng(seed)
    points = random.random((_SITES + _TARGETS, 2))
    covariance = 0.9 * np.exp(-3 * cdist(points, points) / 0.4) + 0.1 * np.eye(len(points))
    values = _SHAPES[shape](np.linalg.cholesky(covariance) @ random.normal(size=len(points)))
    return points[:_SITES], values[:_SITES], points[_SITES:], values[_SITES:]


def _sampled(sites: np.ndarray, values: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
    rows = np.random.default_rng(seed).permutation(len(values))
    train, test = np.split(rows, [min(_SITES, 2 * len(rows) // 3)])
    return sites[train], values[train], sites[test[:_TARGETS]], values[test[:_TARGETS]]
