"""Variogram models: frozen pytrees that map lag vectors to semivariances."""

from jaxkrige._models.anisotropic import (
    Anisotropic,
    FreeMetric,
    Transformed,
    metric_of,
    on_sphere,
    plain_terms,
    stretch_of,
    with_angles,
)
from jaxkrige._models.average import (
    Average,
    count_draws,
    gamma_of_each,
    mean_model,
    one_draw,
    take_draws,
    thinned,
    unstack,
)
from jaxkrige._models.base import (
    PLACE,
    TIME,
    Components,
    Model,
    Sum,
    components,
    long_lags,
    squared_length,
)
from jaxkrige._models.coregionalization import Coregionalization, with_sills
from jaxkrige._models.describe import Shape, describe, evaluate, half_sphere, in_words
from jaxkrige._models.isotropic import Isotropic, is_built_in, is_compact
from jaxkrige._models.moving_average import KnotTable, MovingAverage, Piecewise
from jaxkrige._models.parametric import (
    Exponential,
    Gaussian,
    Nugget,
    Power,
    RationalQuadratic,
    with_reach,
    without_nugget,
)
from jaxkrige._models.slopes import Sloped, VaryingSlope, require_covariates, steady, varying_slopes
from jaxkrige._models.space_time import (
    SpaceTime,
    as_products,
    at_one_place,
    at_one_time,
    direct_models,
    require_time_if,
)
from jaxkrige._models.spectral import Spectral, pruned
from jaxkrige._models.validity import require_slopes, require_valid
