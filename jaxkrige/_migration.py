"""What lets the pickles of release 0.1 load."""

from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

from jaxkrige._records import find_kind

# Release 0.1 named classes by their private modules. These are the ones that have since gone.
_GONE = "_verbs.fitted _verbs.results _verbs.scores _verbs.posterior _verbs.predictor _verbs.inputs"
_GONE += " _verbs.frame _verbs.bayes _kriging.trend _kriging.search _fitting.spectral _grid"
_DISSOLVED = ("Predictor", "Settings", "Data", "Frame")


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The state of any object from release 0.1, as this release holds it."""
    state = {name: value for name, value in state.items() if name not in ("_described", "_moments")}
    if "_latent_mean" in state:
        latent = state.pop("_latent_mean"), state.pop("_latent_variance")
        transform = find_kind("Transform").of(state.pop("_power"))
        state["_predictive"] = find_kind("Predictive")(*latent, transform)
    if old := state.pop("_predictor", None):
        options = find_kind("Options")(old.fit, neighbors=old.settings.neighbors)
        state |= {"calibrate": None, "bounds": None}
        state |= {"_training": _training_data(old.data), "_settled": options}
    return state


def _training_data(data: Any) -> tuple:
    """A regressor held its data only in their centred form."""
    frame, count = data.frame, data.frame.trend.covariates
    coords = find_kind("Space")(frame.origin, frame.geographic).coords(data.points)
    values = find_kind("Transform").of(frame.power).backward(data.values + frame.offset)
    covariates = None
    if count:
        covariates = (
            data.drift[:, -count:] * frame.trend.scale[-count:] + frame.trend.centre[-count:]
        )
    return coords, values, covariates, data.noise


class _Dissolved(SimpleNamespace):
    def __init__(self, data: Any = None, fit: Any = None, settings: Any = None, *_: Any) -> None:
        super().__init__(data=data, fit=fit, settings=settings)


class GoneModules:
    """An import hook that answers for modules that have gone, with the classes they once held."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        gone = name.startswith("jaxkrige.") and name.removeprefix("jaxkrige.") in _GONE.split()
        return ModuleSpec(name, self) if gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def member(name: str) -> Any:
            if not name[0].isupper():
                raise AttributeError(name)
            return _Dissolved if name in _DISSOLVED else find_kind(name)

        vars(module)["__getattr__"] = member
