"""Every pair of options occurs together in some case, and each case matches a dense reference."""

from itertools import combinations, product

import numpy as np
import pytest
from reference import dense_kriging, field, on_sphere
from scipy import special
from test_conformance import MODELS, anisotropic

import jaxkrige as jk
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.roughness import Roughness

FAMILIES = (
    *("exponential", "gaussian", "spherical", "matern", "rational-quadratic", "hole-effect"),
    *("bounded-linear", "power", "spectral-5", "spectral-infinite", "moving-average"),
)
OPTIONS = {
    "family": FAMILIES,
    "path": ("exact", "tiled", "nearest", "local"),
    "space": (1, 2, 3, "geographic"),
    "trend": ("constant", "linear", "covariate", 0.5),
    "anisotropy": (False, True),
    "noise": (False, True),
    "transform": (None, "log"),
    "block": (False, True),
}


def refusal(case):
    """The word that the error must contain, if the combination is not supported."""
    family, space, sphere = case["family"], case["space"], case["space"] == "geographic"
    reasons = {
        "block does not go": case["block"] and (sphere or case["transform"]),
        "isotropic": sphere and (case["anisotropy"] or family == "moving-average"),
        "transect": space == 1 and case["anisotropy"],
        "at most 1 dim": family == "bounded-linear" and space != 1,
        "no sill": family == "power" and case["trend"] == 0.5,
    }
    return "|".join(word for word, applies in reasons.items() if applies)


def pairs(case):
    return set(combinations(case.items(), 2))


def covering(cases, missing):
    """Greedily, so that few cases are needed."""
    order = np.random.default_rng(0).permutation(len(cases))[:2500]
    candidates, chosen = [(cases[i], pairs(cases[i])) for i in order], []
    while True:
        case, covered = max(candidates, key=lambda candidate: len(candidate[1] & missing))
        if not covered & missing:
            return chosen
        missing -= covered
        chosen.append(case)


EVERY = [dict(zip(OPTIONS, values)) for values in product(*OPTIONS.values())]
MISSING = set().union(*map(pairs, EVERY))
CASES = covering([case for case in EVERY if not refusal(case)], MISSING)
CASES += covering([case for case in EVERY if refusal(case)], MISSING)


def test_every_pair_is_covered():
    assert not MISSING


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_right_or_refused_by_name(case, take_path, tmp_path):
    random, sphere = np.random.default_rng(0), case["space"] == "geographic"
    dim = 2 if sphere else case["space"]
    make = MODELS[case["family"]][0]
    shape = (anisotropic(make) if case["anisotropy"] else make)(random, dim)
    jk.save(jk.Nugget(0.2) + shape._stretched(100 if sphere else 1), tmp_path / "model.json")
    model = jk.load(tmp_path / "model.json")

    (coords, latent), counts = field(1, 30, dim), ([600], [32, 28], [13, 12, 14])[dim - 1]
    grid = jk.Grid(*(np.linspace(0, 1, count) for count in counts))
    extra = (random.normal(size=30), random.normal(size=grid.size))
    uses_extra = case["trend"] == "covariate"
    trend, noise = "constant" if uses_extra else case["trend"], random.random(30) * case["noise"]
    block = np.array([0.1, 0.05, 0.2][:dim]) if case["block"] else None
    options = take_path(case["path"]) | {"trend": trend, "noise": noise, "block": block}
    if uses_extra:
        options |= {"covariates": extra[0], "target_covariates": extra[1]}

    def krige():
        values = np.exp(latent) if case["transform"] else latent
        return jk.krige(
            coords, values, grid, model, transform=case["transform"], geographic=sphere, **options
        )

    if refusal(case):
        with pytest.raises(ValueError, match=refusal(case)):
            krige()
        return
    result, checked = krige(), random.choice(grid.size, 6, replace=False)
    points, sites = (on_sphere(a) if sphere else a for a in (coords, grid.points()))
    # Tiles cannot hold fast waves.
    assert result.path == case["path"] or (
        result.path == "exact" and Roughness.of(model, None).frequency > 0
    )
    for cell in checked:
        near = np.argsort(np.linalg.norm(points - sites[cell], axis=1))[: options.get("neighbors")]
        covariates = (extra[0][near], extra[1][[cell]]) if uses_extra else None
        mean, variance = dense_kriging(
            model, points[near], latent[near], sites[[cell]], trend, covariates, noise[near], block
        )
        expected = mean + special.ndtri([0.5, 0.9]) * np.sqrt(variance)
        found = np.array([result.quantile(level).ravel()[cell] for level in (0.5, 0.9)])
        np.testing.assert_allclose(
            np.log(found) if case["transform"] else found, expected, atol=2e-5
        )


@pytest.fixture(autouse=True)
def the_references_block_rule(monkeypatch):
    monkeypatch.setattr(
        "jaxkrige._workflow.predictor.rule_for",
        lambda sides, *_: Block.with_sides(sides, len(sides)),
    )
