"""Agreement with PyKrige and GSTools, which also proves the table of conventions in the docs."""

import numpy as np
import pytest
from reference import field

import jaxkrige as jk

gstools = pytest.importorskip("gstools")
pykrige = pytest.importorskip("pykrige")

POINTS, VALUES = field(0, 80)
POINTS = 1000 * POINTS
AXES = np.linspace(0, 1000, 9), np.linspace(0, 900, 7)


def ours(shape, trend):
    model = jk.Nugget(0.1) + jk.Anisotropic(shape, azimuth=30, ratio=0.5)
    result = jk.krige(POINTS, VALUES, jk.Grid(*AXES), model, trend=trend, tol=0)
    return result.mean, result.variance


@pytest.mark.parametrize(
    ("shape", "name", "length", "trend"),
    [
        (jk.Exponential(1, 300), "exponential", 300, "constant"),
        (jk.Exponential(1, 300), "exponential", 300, "linear"),
        (jk.Spherical(1, 300), "spherical", 300, "constant"),
        (jk.Gaussian(1, 300), "gaussian", 300 * 7 / 4 / 3**0.5, "constant"),
    ],
)
def test_pykrige(shape, name, length, trend):
    options = {"drift_terms": ["regional_linear"]} if trend == "linear" else {}
    kind = pykrige.UniversalKriging if options else pykrige.OrdinaryKriging
    parameters = {"psill": 1, "range": length, "nugget": 0.1}
    peer = kind(
        *POINTS.T, VALUES, name, parameters, anisotropy_angle=60, anisotropy_scaling=2, **options
    )
    np.testing.assert_allclose(ours(shape, trend), peer.execute("grid", *AXES), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("shape", "family", "length"),
    [
        (jk.Exponential(1, 300), gstools.Exponential, 100),
        (jk.Spherical(1, 300), gstools.Spherical, 300),
        (jk.Gaussian(1, 300), gstools.Gaussian, 300 * (np.pi / 12) ** 0.5),
    ],
)
def test_gstools(shape, family, length):
    model = family(dim=2, var=1, len_scale=length, nugget=0.1, angles=np.pi / 3, anis=0.5)
    peer = gstools.krige.Ordinary(model, POINTS.T, VALUES, exact=True)
    expected = [array.T for array in peer.structured(AXES)]
    np.testing.assert_allclose(ours(shape, "constant"), expected, atol=1e-8, rtol=0)
