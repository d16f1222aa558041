import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("JAXKRIGE_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture
def x64():
    """The core follows JAX's precision flag; the verbs must work without it."""
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data_path():
    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not available: point JAXKRIGE_DATA at the public data")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def table(data_path):
    return lambda name: pd.read_csv(data_path(name))
