"""The predictive distribution, against SciPy's own."""

import numpy as np
import pytest
from scipy import integrate, stats

from jaxkrige._data.transforms import Transform
from jaxkrige._results.predictive import Predictive


@pytest.mark.parametrize(
    ("power", "law"), [(None, stats.norm(0.3, 0.5)), (0.0, stats.lognorm(0.5, scale=np.exp(0.3)))]
)
def test_every_summary_is_that_of_one_distribution(power, law):
    found = Predictive(np.array([0.3]), np.array([0.25]), Transform.of(power))
    np.testing.assert_allclose(list(found.bands().values()), [[law.mean()], [law.std()]])
    assert found.quantile(0.9) == pytest.approx(law.ppf(0.9))
    assert found.exceedance(1.2) == pytest.approx(law.sf(1.2))
    below = integrate.quad(lambda x: law.cdf(x) ** 2, -10, 1.2)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, 1.2, 50)[0]
    assert found.crps(np.array([1.2])) == pytest.approx(below + above, rel=1e-3)
