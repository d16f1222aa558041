"""Kriging with no variogram to choose: fast, differentiable maps with honest uncertainty."""

import sys
from importlib import import_module
from typing import Any

# Names load on first use, so that the command line's help does not wait for JAX.
_EXPORTS = {
    "_input.grid": ("Grid",),
    "_records": ("Stored",),
    "_models.base": ("Model", "Sum"),
    "_models.isotropic": ("Isotropic",),
    "_models.parametric": (
        "BoundedLinear",
        "Exponential",
        "Gaussian",
        "HoleEffect",
        "Matern",
        "Nugget",
        "Power",
        "RationalQuadratic",
        "Spherical",
    ),
    "_models.spectral": ("Spectral",),
    "_models.moving_average": ("MovingAverage",),
    "_models.anisotropic": ("Anisotropic",),
    "_models.coregionalization": ("Coregionalization",),
    "_models.space_time": ("SpaceTime",),
    "_models.slopes": ("VaryingSlope",),
    "_models.validity": ("is_valid_variogram",),
    "_numerics.nnls": ("nnls",),
    "_kriging.core": ("condition", "plan_tiles", "predict"),
    "_kriging.errors": ("draw", "joint_covariance", "leave_one_out"),
    "_kriging.local.neighborhoods": ("plan_neighbors", "predict_local"),
    "_data.neighbors": ("Neighbors",),
    "_fitting.core_likelihood": ("log_likelihood", "maximize_likelihood", "plan_likelihood"),
    "_fitting.parameters": ("unconstrained",),
    "_variography.planned": ("plan_bins", "semivariance"),
    "_fitting.least_squares": ("fit_least_squares",),
    "_fitting.shapiro_botha": ("fit_spectral", "penalty_path", "spectral_nodes"),
    "_variography.empirical": ("EmpiricalVariogram",),
    "_variography.cloud": ("VariogramCloud",),
    "_verbs.variogram": ("empirical_variogram", "variogram_cloud"),
    "_verbs.fit": ("fit",),
    "_results.fitted": ("Fit",),
    "_results.rankings": ("Ranking", "VariogramDerivative"),
    "_verbs.ranking": ("rank_models", "variogram_derivative"),
    "_verbs.bayes_factor": ("bayes_factor",),
    "_fitting.bayes.posterior": ("Posterior",),
    "_verbs.krige": ("krige",),
    "_results.result": ("Result",),
    "_verbs.simulate": ("simulate",),
    "_verbs.totals": ("totals",),
    "_verbs.next_sites": ("next_sites", "rank_sites"),
    "_results.validation": ("Validation",),
    "_verbs.validate": ("cross_validate",),
    "_messages": ("KrigingWarning",),
    "_files.store": ("load", "save"),
    "_files.stream": ("krige_to_file",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)
sys.meta_path.append(import_module(f"{__name__}._migration").GoneModules())


def __getattr__(name: str) -> Any:
    if name in ("plot", "sklearn", "dask"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
