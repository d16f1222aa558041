"""A user's formula that JAX cannot follow is refused in the user's terms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from edges import COORDS, VALUES
from scipy import special

import jaxkrige as jk


def written(formula):
    class Mine(jk.Isotropic):
        max_dim = 2

        def curve(self, u):
            return formula(u)

    return jk.Nugget(0.05) + Mine(1, 30)


def assigned(u):
    gamma = 1.5 * u - 0.5 * u**3
    gamma[u > 1] = 1
    return gamma


def circular(u, xp=jnp):
    return 1 - 2 / np.pi * (xp.arccos(u) - u * xp.sqrt(1 - u**2))


@pytest.mark.parametrize(
    "formula, cause",
    [
        (lambda u: 1 - np.exp(-3 * u), "calls NumPy"),
        (lambda u: special.erf(u), "calls NumPy, SciPy"),
        (lambda u: 1 - math.exp(-3 * u), "calls NumPy, SciPy or math"),
        (lambda u: 1.5 * u - 0.5 * u**3 if u < 1 else 1, "uses Python's if"),
        (lambda u: min(u, 1), "uses Python's if, min"),
        (assigned, "picks or assigns"),
    ],
)
def test_what_cannot_be_compiled(formula, cause):
    with pytest.raises(ValueError, match=f"Mine.curve {cause}.*jnp"):
        jk.krige(COORDS, VALUES, [[1, 2]], written(formula))


def test_other_errors_stay_the_users_own():
    with pytest.raises(TypeError, match="unsupported operand"):
        jk.fit(COORDS, VALUES, written(lambda u: u + None))


@pytest.mark.parametrize(
    "formula",
    [lambda u: jnp.where(u < 1, circular(u), 1), lambda u: circular(jnp.minimum(u, 1))],
)
def test_a_slope_that_is_lost_stops_only_a_fit(formula):
    model = written(formula)
    for method in "reml", "wls":
        with pytest.raises(ValueError, match=r"no finite derivative at u = 1\.1.*range.*arccos"):
            jk.fit(COORDS, VALUES, model, method=method)
    assert jk.krige(COORDS, VALUES, COORDS[:1], model).mean[0] == pytest.approx(VALUES[0])


def test_the_remedy_reaches_the_greatest_likelihood():
    model = written(lambda u: jnp.where(u < 1, circular(jnp.where(u < 1, u, 0.5)), 1))
    nugget, found = jk.fit(COORDS, VALUES, model, method="ml", hold="nugget").model.models
    distances = np.linalg.norm(COORDS[:, None] - COORDS, axis=-1)

    def deviance(sill, reach):
        matrix = sill * (1 - circular(np.minimum(distances / reach, 1), np))
        inverse = np.linalg.inv(matrix + nugget.sill * np.eye(32))
        left = VALUES - inverse.sum(axis=0) @ VALUES / inverse.sum()
        return left @ inverse @ left - np.linalg.slogdet(inverse)[1]

    for change in [1.01, 1], [0.99, 1], [1, 1.01], [1, 0.99]:
        best = np.array([found.sill, found.range])
        assert deviance(*best) < deviance(*best * change)
