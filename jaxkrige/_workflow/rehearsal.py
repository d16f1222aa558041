"""Compiling the default's map on a spare core, while its variogram is still being fitted."""

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.mixture import SCALES
from jaxkrige._kriging.choice import GLOBAL_UP_TO
from jaxkrige._kriging.tiles.tiled import Tiled
from jaxkrige._models import Anisotropic, Model, Nugget, Spectral, with_reach
from jaxkrige._numerics import in_background, uses_host


def rehearse(data: Data, options: Options, targets: int) -> None:
    """Start on the covariances of the automatic fit's usual result. A miss costs nothing."""
    automatic = isinstance(options.model, str) and options.model == "auto" and not options.method
    plain = not (data.clock or data.cokriging or options.search) and options.block is None
    if not (automatic and plain and uses_host() and len(data) <= GLOBAL_UP_TO):
        return
    model: Model = Spectral(np.ones(SCALES), np.ones(SCALES))
    if (dim := data.flattened.dim) > 1 and not data.flattened.geographic:
        model = Anisotropic(model, 0, 1, ratio2=1 if dim == 3 else None)
    model = with_reach(data.placed(Nugget(1) + model), 1.0)
    in_background(Tiled.rehearse, model, data.points, targets)
