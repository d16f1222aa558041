"""The parametric bootstrap: simulate values from a fit, and fit each set as the data were.

A saved fit that holds no options is refitted from its own model.
"""

from dataclasses import replace

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.table import nothing_varies
from jaxkrige._kriging.averaging import Replicate
from jaxkrige._kriging.exact import stable_system
from jaxkrige._messages import progress_bar
from jaxkrige._numerics import for_solver, own_settings
from jaxkrige._results import Fit
from jaxkrige._workflow.modelling import fit_again


def replicates(data: Data, fit: Fit, options: Options) -> tuple[Replicate, ...]:
    """`options.bootstrap` refitted models, each with its values.

    The refits run in turn through the code that the first fit compiled. Under `vmap` each would
    wait for the slowest, and its batched factorisations can deadlock between threads.
    """
    if not (count := options.bootstrap) or nothing_varies(data):
        return ()
    with own_settings():
        system, _ = stable_system(
            *for_solver((data.placed(fit.model), data.sample.padded()), float)
        )
    root = np.asarray(system.cholesky)[: len(data), : len(data)]
    # No trend is added: neither a fit nor a kriging error depends on it.
    normals = np.random.default_rng(options.seed).standard_normal(
        (count, *data.sample.values.shape)
    )
    found = []
    with progress_bar("Bootstrapping", count, options.progress) as advance:
        for values in root @ normals:
            simulated = replace(data, values=values.reshape(data.values.shape))
            found.append((data.placed(fit_again(simulated, Options(fit)).model), values))
            advance(1)
    return tuple(found)
