import json
import math
import pickle
from dataclasses import fields, is_dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._files import store
from jaxkrige._models.average import Average
from jaxkrige._models.coregionalization import Coregionalization
from jaxkrige._models.moving_average import KnotTable
from jaxkrige._results.scores import Scores

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"


def examples():
    """The files in FIXTURES hold exactly these. Add to them, but never change one."""
    third = 1 / 3
    families = jk.Nugget(0.1 + 0.2) + jk.Exponential(third, 1e-7) + jk.Gaussian(1e300, 5)
    families += jk.Spherical(2, 3) + jk.Matern(1, 2, 1.5) + jk.RationalQuadratic(1, 2)
    families += jk.HoleEffect(1, 2) + jk.BoundedLinear(1, 2) + jk.Power(third, 1.5)
    each = [jk.Nugget(s) + jk.Anisotropic(jk.Exponential(2, 9 * s), 30, 0.5) for s in (third, 1)]
    draws = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    lags = np.array([1, 2.5])
    bins = jk.EmpiricalVariogram(
        lags, np.array([third, np.nan]), np.array([30, 45]), lags[:, None] * [1, 0], np.arange(3.0)
    )
    checks = ("nuts", 2, 1.01, 400.0, 0, -12.5, 0.1, np.array([85, third, 2]))
    posterior = jk.Posterior(draws, np.array([[1.0], [2.0]]), ("1",), *checks)
    extras = (math.inf, Scores(1.5, 1.0, third, 0.95), bins, posterior, ("Dropped 1 row, γ < 0.",))
    return {
        "families": families,
        "spectral": jk.Spectral([third, 0], [1, 2]) + jk.Spectral([1], [third], dim=3),
        "moving-average": jk.MovingAverage([[1, -third], [0, 2]], [3, 4], [[0, 1], [1, 2]]),
        "coregionalization": Coregionalization(
            [jk.Nugget(1), jk.Spherical(1, 9)], [np.eye(2), [[2, -third], [-third, 1]]]
        ),
        "knot-table": KnotTable([2, 0, 2], 3),
        "anisotropic": jk.Anisotropic(jk.Spherical(1, 2), 30, 0.5, 10, -20, third),
        "fit": jk.Fit(jk.Exponential(1, 50), True, "reml", 2.5, 0, None, True, 2, 85),
        "bayesian-fit": jk.Fit(
            Average(draws), False, "bayes", "linear", 1, 0.0, False, 2, 9, *extras
        ),
    }


def assert_identical(first, second):
    assert type(first) is type(second)
    if is_dataclass(first):
        for field in fields(first):
            assert_identical(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_identical(*pair)
    else:
        np.testing.assert_array_equal(first, second, strict=True)


@pytest.mark.parametrize("name", examples())
def test_round_trip_is_exact_and_strict_json(name, tmp_path):
    jk.save(examples()[name], tmp_path / "m.json")
    assert_identical(jk.load(tmp_path / "m.json"), examples()[name])
    assert json.loads((tmp_path / "m.json").read_text(), parse_constant=pytest.fail)["version"] == 1


@pytest.mark.parametrize("name", examples())
def test_format_1_still_opens(name):
    assert_identical(jk.load(FIXTURES / f"{name}.json"), examples()[name])


def test_every_model_that_users_meet_can_be_saved_and_has_a_fixture():
    def family(cls):
        return {cls}.union(*map(family, cls.__subclasses__()))

    for name in jk.__all__:
        getattr(jk, name)
    own = [cls for cls in family(jk.Model) if cls.__module__.startswith("jaxkrige")]
    # These exist only while a fit or a map runs.
    passing = "FreeMetric", "Searched", "RadialTable", "WideNugget", "Scaled", "Sloped"
    own = [cls for cls in own if cls.__name__ not in passing]
    bases = {base for cls in own for base in cls.__mro__[1:]}
    met = {cls.__name__ for cls in own if cls not in bases}
    assert met <= store.CLASSES.keys()
    recorded = "".join(path.read_text() for path in FIXTURES.parent.glob("format-*/*.json"))
    assert [name for name in store.CLASSES if f'"type": "{name}"' not in recorded] == []


def test_jax_leaves_are_saved_as_numbers(tmp_path):
    jk.save(jax.tree.map(jnp.asarray, jk.MovingAverage([0.5, 2], 3)), tmp_path / "m.json")
    assert_identical(jk.load(tmp_path / "m.json"), jk.MovingAverage([0.5, 2], 3))


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Exponential(jk.Exponential):
        pass

    path = tmp_path / "m.json"
    path.write_text("earlier")
    for unfit, message in [
        (Exponential(1, 2), "own classes"),
        (jk.Nugget(1)._replace(sill=-1.0), "zero or more"),
        ("m.json", "a fit or a model and then a path"),
    ]:
        with pytest.raises(ValueError, match=message):
            jk.save(unfit, path)
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("fit", '"version": 1', '"version": 4', "format 4.*Upgrade"),
        ("fit", '"jaxkrige"', '"other"', "not a saved model"),
        ("fit", '"Exponential"', '"os.system"', "'os.system' is unknown"),
        ("fit", '"range": 50.0', '"range": -50.0', "range must be positive"),
        ("fit", '"range"', '"rnage"', "unknown or missing"),
        ("fit", '"Exponential"', '"BoundedLinear"', "at most 1 dimension"),
        ("fit", '"geographic": true', '"geographic": "no"', "geographic cannot be 'no'"),
        ("fit", '"transform": null', '"transform": -3', "out of range"),
        ("bayesian-fit", "[3.0, 9.0]", "[3.0, -9.0]", "range must be positive"),
        ("bayesian-fit", "[3.0, 9.0]", "[3.0]", "one row a draw"),
        ("bayesian-fit", "[30, 45]", "[30]", "do not agree"),
        ("moving-average", "[0.0, 2.0]", "[0.0, null]", "not float64"),
    ],
)
def test_edited_files_are_checked(name, old, new, message, tmp_path):
    (tmp_path / "m.json").write_text((FIXTURES / f"{name}.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        jk.load(tmp_path / "m.json")


def test_limits_and_other_kinds_of_file(tmp_path):
    path = tmp_path / "m.json"
    with pytest.raises(ValueError, match="No such file"):
        jk.load(path)
    for data, message in [(b"[" * 10**6, "nested more"), (pickle.dumps(print), "not valid JSON")]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            jk.load(path)
    with path.open("wb") as file:
        file.truncate(store.MOST_SAVED_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 64 MiB"):
        jk.load(path)


def slots(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def test_damaged_files_are_refused_or_still_make_sense(tmp_path):
    random, path, refused = np.random.default_rng(0), tmp_path / "m.json", 0
    originals = [file.read_bytes() for file in sorted(FIXTURES.glob("*.json"))]
    junk = [None, True, -1, 10**400, math.nan, "", "nan", [], [[1], 2], {}, {"type": []}]
    for trial in range(1000):
        data = bytearray(originals[trial % len(originals)])
        place, cut = random.integers(len(data) - 2), trial % 5 == 0
        if cut:
            del data[place:]
        elif trial % 5 == 1:
            data[place] = random.integers(256)
        else:
            document = json.loads(data)
            found = list(slots(document))
            (node, key), (other, source) = (found[k] for k in random.integers(len(found), size=2))
            graft = json.loads(json.dumps(other[source]))
            node[key] = graft if trial % 5 == 2 else junk[random.integers(len(junk))]
            data = json.dumps(document).encode()
        path.write_bytes(data)
        try:
            loaded = jk.load(path)
        except ValueError as error:
            assert str(error).startswith(f"Cannot load {path}: it ") and len(str(error)) < 800
            refused += 1
        else:
            model = loaded.model if isinstance(loaded, jk.Fit) else loaded
            assert not cut and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))
    assert refused > 800
