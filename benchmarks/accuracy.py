"""The default fit's held-out scores on real data, over those of the best peer on each case."""

from __future__ import annotations

import pandas as pd

from benchmarks.cases import Case, other_cases, recorded_cases
from benchmarks.measure import DATA
from benchmarks.peers import STANDARD
from benchmarks.scoring import geometric_mean, jaxkrige, score


def run(quick: bool = False) -> list[dict]:
    """Two blocks of rows, each ending in a summary: geometric means of ratios, mean coverage.

    The first is against recorded scores of five peers. The second is on other data, against
    scikit-learn and PyKrige run here.
    """
    if not (DATA / "peer_scores.csv").exists():
        return [{"case": "accuracy", "tool": "jaxkrige", "note": "missing: no JAXKRIGE_DATA"}]
    some = slice(1 if quick else None)
    return recorded_block(list(recorded_cases())[some]) + live_block(list(other_cases())[some])


def recorded_block(cases: list[Case]) -> list[dict]:
    peers = pd.read_csv(DATA / "peer_scores.csv").set_index(["case", "peer"])
    rows = [_row(case, peers.loc[case.name]) for case in cases]
    return [*rows, _summary(rows, "best of five recorded peers")]


def live_block(cases: list[Case]) -> list[dict]:
    tools = {
        name: STANDARD[name] for name in ("sklearn-matern", "pykrige-default", "pykrige-spherical")
    }
    try:
        peers = [pd.DataFrame({n: score(c, tool) for n, tool in tools.items()}).T for c in cases]
    except ModuleNotFoundError as error:
        note = f"missing: {error.name} is not installed"
        return [{"case": "other data", "tool": "jaxkrige", "note": note}]
    rows = [_row(case, scores) for case, scores in zip(cases, peers)]
    return [*rows, _summary(rows, "best of scikit-learn and two PyKrige models")]


def _row(case: Case, peers: pd.DataFrame) -> dict:
    found = score(case, jaxkrige)
    ours = {name: found[name] for name in ("rmse", "crps", "coverage")}
    ratios = {f"{name}_ratio": ours[name] / float(peers[name].min()) for name in ("rmse", "crps")}
    note = f"best peer in RMSE: {peers.rmse.idxmin()}"
    return {"case": case.name, "tool": "jaxkrige", **ours, **ratios, "note": note}


def _summary(rows: list[dict], against: str) -> dict:
    table = pd.DataFrame(rows).set_index("case")
    means = {n: geometric_mean(table[n]) for n in ("rmse_ratio", "crps_ratio")}
    worst = f"worst RMSE ratio {table.rmse_ratio.max():.3f}, on {table.rmse_ratio.idxmax()}"
    label = {"case": f"all {len(rows)} cases", "tool": "jaxkrige"}
    return {
        **label,
        **means,
        "coverage": float(table.coverage.mean()),
        "note": f"{against}; {worst}",
    }
