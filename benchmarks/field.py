"""The default's whole distribution on untidy surveys, beside Gaussian errors and four peers."""

from functools import partial

import pandas as pd

from benchmarks.cases import Case, field_cases, large_cases, ship_tracks
from benchmarks.measure import DATA
from benchmarks.scoring import geometric_mean, jaxkrige, score


def run(quick: bool = False) -> list[dict]:
    """Random folds, held-out quarters, then three large surveys with and without calibration."""
    if not (DATA / "field_scores.csv").exists():
        return [{"case": "field", "tool": "jaxkrige", "note": "missing: no JAXKRIGE_DATA"}]
    recorded, rows = pd.read_csv(DATA / "field_scores.csv").set_index(["case", "method"]), []
    for corners in (False, True):
        cases = list(field_cases(corners))[: 1 if quick else None]
        block = [_row(case, recorded.loc[case.name]) for case in cases]
        rows += [*block, _summary(pd.DataFrame(block), "corners" if corners else "sets")]
    for case in () if quick else (*large_cases(), ship_tracks()):
        for tool, calibrate in (("jaxkrige", None), ("calibrate=False", False)):
            found = score(case, partial(jaxkrige, calibrate=calibrate))
            rows.append({"case": case.name, "tool": tool, **found})
    return rows


def _row(case: Case, recorded: pd.DataFrame) -> dict:
    ours, gaussian = score(case, jaxkrige), score(case, partial(jaxkrige, calibrate=False))
    ratios = {f"{name}_over_gaussian": ours[name] / gaussian[name] for name in ("crps", "interval")}
    ratios["crps_over_record"] = ours["crps"] / recorded.crps["release"]  # To catch any drift.
    ratios["crps_over_peer"] = ours["crps"] / recorded.drop("release").crps.min()
    return {"case": case.name, "tool": "jaxkrige", **ours, **ratios}


def _summary(table: pd.DataFrame, kind: str) -> dict:
    found = {name: geometric_mean(table[name]) for name in table if "_over_" in name}
    found |= table[["coverage", "calm", "rough", "negative"]].astype(float).mean().to_dict()
    note = f"worst CRPS over calibrate=False: {table.crps_over_gaussian.max():.3f}"
    return {"case": f"all {len(table)} {kind}", "tool": "jaxkrige", **found, "note": note}
