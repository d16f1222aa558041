import os
import tempfile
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


def pytest_configure(config):
    """Compiling is most of the tests' time, so do it lightly, and once for all the workers."""
    # An option that XLA no longer knows ends the process.
    older_emitters = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + older_emitters)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


DATA = Path(os.environ.get("JAXKRIGE_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture
def x64():
    """The core follows JAX's precision flag; the verbs must work without it."""
    with jax.enable_x64():
        yield


@pytest.fixture
def always_tile(monkeypatch):
    """Tile even the small grids of the tests, which exact kriging would do sooner."""
    monkeypatch.setattr("jaxkrige._kriging.tiles.costs.worth_tiling", lambda *plan: True)


@pytest.fixture
def take_path(monkeypatch, request):
    """Call it with a path's name for the options that send small data down that path."""

    def options(path):
        if path == "tiled":
            request.getfixturevalue("always_tile")
        if path == "local":
            monkeypatch.setattr("jaxkrige._kriging.choice.GLOBAL_UP_TO", 0)
        return {"exact": {"tol": 0}, "nearest": {"neighbors": 12}}.get(path, {})

    return options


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


@pytest.fixture
def among_wells(tmp_path, monkeypatch):
    """Work in a folder with the small problem of `edges`, as wells.csv and model.json."""
    from edges import COORDS, MODEL, VALUES

    from jaxkrige import save

    monkeypatch.chdir(tmp_path)
    pd.DataFrame(COORDS, columns=["x", "y"]).assign(head=VALUES).to_csv("wells.csv", index=False)
    save(MODEL, "model.json")


@pytest.fixture
def run(capsys):
    """A line of the command line, which must end with that status."""
    from jaxkrige._cli import main

    def command(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    return command
