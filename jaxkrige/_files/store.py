"""Models and fits as JSON. Loading builds the classes of one table, and runs nothing else."""

import math
from dataclasses import MISSING, Field, fields, replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import jax
import numpy as np

from jaxkrige._data import Options
from jaxkrige._files.atomic import PathLike, atomic
from jaxkrige._files.documents import format_json, parse_json
from jaxkrige._fitting.bayes.posterior import Posterior
from jaxkrige._fitting.table import METHODS
from jaxkrige._models import (
    Anisotropic,
    Average,
    Coregionalization,
    KnotTable,
    Model,
    MovingAverage,
    SpaceTime,
    Spectral,
    Sum,
    VaryingSlope,
    on_sphere,
    parametric,
    unstack,
    varying_slopes,
)
from jaxkrige._results import Fit, Scores
from jaxkrige._variography.empirical import EmpiricalVariogram

VERSION = 3  # A file is written in the earliest format that can hold it.
MOST_SAVED_BYTES = 2**26

# The names of these classes and of their fields are the file format.
CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        *(cls for cls in vars(parametric).values() if getattr(cls, "__module__", "") == "jaxkrige"),
        *(
            Anisotropic,
            Average,
            Coregionalization,
            KnotTable,
            MovingAverage,
            SpaceTime,
            Spectral,
            Sum,
            VaryingSlope,
        ),
        *(EmpiricalVariogram, Fit, Options, Posterior, Scores),
    )
    if cls not in (Model, parametric.Isotropic)
}
_FIT_FIELDS = [field.name for field in fields(Fit)]
_ADDED = _FIT_FIELDS[_FIT_FIELDS.index("calibrate") :]  # Since format 1.
_ADDED_IN_3 = _FIT_FIELDS[_FIT_FIELDS.index("_span") :]
_NOT_FINITE = ("inf", "-inf", "nan")
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


def save(fit_or_model: Fit | Model, path: PathLike) -> None:
    """Write a fit or a model as JSON, atomically. `load` gives back every number exactly."""
    if not isinstance(fit_or_model, Fit | Model):
        raise ValueError(
            f"save takes a fit or a model and then a path, not {type(fit_or_model).__name__}. "
            "For a result of krige, save result.fit."
        )
    try:
        content = encode(fit_or_model)
        document = {
            "format": "jaxkrige",
            "version": _version(fit_or_model, content),
            "content": content,
        }
        data = (format_json(document) + "\n").encode()
        _parse(data)  # Better to refuse now than when the original is gone.
    except ValueError as error:
        raise ValueError(f"Cannot save {path}: {error}") from error
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def load(path: PathLike) -> Any:
    """Read the fit or model that `save` wrote, checking it as if it were built anew."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return _parse(file.read(MOST_SAVED_BYTES + 1))
    except OSError as error:
        reason = f"{error.strerror}. Check the name and the folder."
        raise ValueError(f"Cannot load {path}: {reason}") from error
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from error


def _version(saved: Fit | Model, content: dict[str, Any]) -> int:
    """Each format added fields to a fit; the second also `SpaceTime`, the third `VaryingSlope`."""
    model = saved.model if isinstance(saved, Fit) else saved
    if content.keys() & _ADDED_IN_3 or varying_slopes(model):
        return 3
    return 2 if content.keys() & _ADDED or saved._timed else 1


def _parse(data: bytes) -> Fit | Model:
    if len(data) > MOST_SAVED_BYTES:
        raise ValueError(f"it holds more than the limit of {MOST_SAVED_BYTES >> 20} MiB.")
    document = parse_json(data.decode("utf-8-sig", "replace").encode())
    if not isinstance(document, dict) or document.get("format") != "jaxkrige":
        raise ValueError("it is not a saved model. Make one with jaxkrige.save or `jaxkrige fit`.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"it is in format {version}, and this release reads up to {VERSION}. Upgrade jaxkrige."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError("The format version is missing.")
        content = _decode(document.get("content"))
        if not isinstance(content, Fit | Model):
            raise ValueError("It holds neither a fit nor a model.")
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"it is damaged or invalid. {str(error)[:500]}") from error
    return content


def encode(value: Any) -> Any:
    """Turn a value into JSON's own types."""
    name = type(value).__name__
    if CLASSES.get(name) is type(value):
        kept = (f.name for f in fields(value) if not _is_implied(value, f))
        return {"type": name} | {name: encode(getattr(value, name)) for name in kept}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if not array.ndim:
            return encode(array.item())
        cells = np.where(np.isfinite(array), array.astype(object), array.astype(str))
        return {"type": _DTYPES[array.dtype.kind] + "[]", "values": cells.tolist()}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float64", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise ValueError(
        f"{name} is not one of jaxkrige's own classes, which alone can be saved, since loading "
        "runs no code. Keep its parameters yourself, or use pickle."
    )


def _is_implied(value: Any, field: Field) -> bool:
    """What format 1 lacks is written only if it was chosen."""
    optional = isinstance(value, Options) or field.name in (*_ADDED, "time_lags")
    own = getattr(value, field.name)
    return optional and type(own) is type(field.default) and own == field.default


def _decode(node: Any, stacked: bool = False) -> Any:
    """Rebuild a value.

    In a field called `draws`, models are `stacked`: they have a leading axis.
    """
    if isinstance(node, list):
        return tuple(_decode(item, stacked) for item in node)
    if not isinstance(node, dict):
        return node
    kind = str(node.get("type"))
    if kind == "float64" and node.get("value") in _NOT_FINITE:
        return float(node["value"])
    if kind.endswith("[]") and kind[:-2] in _DTYPES.values():
        return _array(node.get("values"), kind[:-2])
    if kind not in CLASSES:
        raise ValueError(f"The type {kind[:40]!r} is unknown. The types are {', '.join(CLASSES)}.")
    given = {k: _decode(child, stacked or k == "draws") for k, child in node.items() if k != "type"}
    return _build(CLASSES[kind], given, stacked)


def _array(values: Any, dtype: str) -> np.ndarray:
    cells = np.array(values, dtype=object)
    allowed = {"float64": (float, int), "int64": (int,), "bool": (bool,)}[dtype]
    if not cells.ndim or any(type(c) not in allowed and c not in _NOT_FINITE for c in cells.flat):
        raise ValueError(f"An array is ragged, or holds something that is not {dtype}.")
    return cells.astype(dtype)


def _build(cls: Any, given: dict[str, Any], stacked: bool) -> Any:
    defaults = {f.name: f.default for f in fields(cls)}
    needed = {name for name, default in defaults.items() if default is MISSING}
    if odd := (given.keys() - defaults.keys()) | (needed - given.keys()):
        raise ValueError(
            f"{cls.__name__} has the fields {', '.join(defaults)}; {min(odd)[:40]!r} is unknown "
            "or missing."
        )
    hints = _hints(cls)
    for name, value in given.items():
        if not _conforms(value, hints[name]):
            raise ValueError(f"{cls.__name__}'s {name} cannot be {value!r:.60}.")
    if stacked and issubclass(cls, Model):
        return object.__new__(cls)._set(**(defaults | given))
    built = cls(**given)
    if "draws" in given:
        _check_draws(built.draws)
    if cls in _CHECKS and not _CHECKS[cls](built):
        raise ValueError(f"The fields of its {cls.__name__} are out of range or do not agree.")
    return built


@cache
def _hints(cls: Any) -> dict[str, Any]:
    """Public classes give the package as their module, so their fields' types are found here."""
    declared = SimpleNamespace(__annotations__={field.name: field.type for field in fields(cls)})
    return get_type_hints(declared, CLASSES | {"np": np, "Any": Any, "Model": Model})


def _conforms(value: Any, hint: Any) -> bool:
    if isinstance(hint, UnionType):
        return any(_conforms(value, option) for option in get_args(hint))
    if get_origin(hint) is tuple:
        return isinstance(value, tuple) and all(_conforms(v, get_args(hint)[0]) for v in value)
    if hint in (int, float):
        return type(value) in (int, hint)
    return hint is Any or isinstance(value, hint)


def _check_draws(draws: Model) -> None:
    def rebuilt(model: Model) -> Model:
        return replace(model._map(rebuilt))

    def layout(model: Model) -> tuple:
        return jax.tree.structure(model), [np.shape(leaf) for leaf in jax.tree.leaves(model)]

    counts = {len(leaf) if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(draws)}
    if len(counts) != 1 or 0 in counts:
        raise ValueError("Every parameter of the draws must be an array with one row a draw.")
    if any(layout(rebuilt(draw)) != layout(draw) for draw in unstack(draws)):
        raise ValueError("A parameter of the draws has the wrong shape.")


def _sound_fit(fit: Fit) -> bool:
    if fit.dim not in ((2,) if fit.geographic else (1, 2, 3)):
        return False
    for model in (fit.model, *([Average(fit.posterior.draws)] if fit.posterior else [])):
        placed = on_sphere(model, np.eye(3)) if fit.geographic else model
        placed._check_dimension((3 if fit.geographic else fit.dim) + fit._timed)
    named = isinstance(fit.trend, str)
    return (
        (fit.method is None or fit.method in METHODS)
        and (fit.trend in ("constant", "linear", "quadratic") if named else np.isfinite(fit.trend))
        and (fit.bounds is None or (len(fit.bounds) == 2 and fit._limits[0] < fit._limits[1]))
        and -1 <= (fit.transform or 0) <= 2  # That of a pilot fit may be negative.
        and (fit._options is None or isinstance(fit._options.model, str | Model))
        and min(fit.covariates, fit.sites, fit.mean_noise) >= 0
    )


def _sound_variogram(found: EmpiricalVariogram) -> bool:
    columns = (
        found.gamma,
        found.counts,
        found.vectors,
        found.azimuths,
        found.dips,
        found.cells,
        found.time_lags,
    )
    return found.vectors.ndim == 2 and all(
        column is None or column.shape[:1] == found.lags.shape for column in columns
    )


# Models check themselves. These classes are otherwise built only by the verbs.
_CHECKS: dict[type, Any] = {Fit: _sound_fit, EmpiricalVariogram: _sound_variogram}
