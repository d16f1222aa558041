"""The parametric bootstrap: simulate values from a fit, and fit each set as the data were."""

from dataclasses import replace

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.table import nothing_varies
from jaxkrige._kriging.averaging import Replicate
from jaxkrige._kriging.exact import stable_system
from jaxkrige._messages import progress_bar, require_memory
from jaxkrige._numerics import for_solver, own_settings, require_whole
from jaxkrige._results import Fit
from jaxkrige._steps.modelling import fit_again


def check_bootstrap(data: Data, options: Options) -> None:
    """Refuse what cannot work, before any time is spent on a fit."""
    count, model, method = options.bootstrap, options.model, options.method
    require_whole("bootstrap, the number of replicates,", count, 0)
    if not count:
        return
    if data.cokriging:
        raise ValueError("bootstrap does not go with cokriging. Leave it out.")
    if not isinstance(model, str):
        method = getattr(model, "method", None)
        if method is None:
            raise ValueError(
                "bootstrap allows for a variogram having been estimated, but a model is used as "
                "it stands. Pass a name or a fit."
            )
    if method == "bayes":
        raise ValueError(
            "A Bayesian fit's variance already allows for the variogram's uncertainty. "
            "Leave bootstrap out."
        )
    require_memory(
        32 * len(data) ** 2,
        f"Simulating at all {len(data):,} sites for the bootstrap",
        "Leave it out: with so many sites it adds next to nothing.",
    )


def replicates(data: Data, fit: Fit, options: Options) -> tuple[Replicate, ...]:
    """`options.bootstrap` refitted models, each with its values.

    The refits run in turn through the code that the first fit compiled. Under `vmap` each would
    wait for the slowest, and its batched factorisations can deadlock between threads.
    """
    if not (count := options.bootstrap) or nothing_varies(data):
        return ()
    with own_settings():
        system, _ = stable_system(
            *for_solver((data.frame.placed(fit.model), data.sample.padded()), float)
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
            found.append((data.frame.placed(fit_again(simulated, Options(fit)).model), values))
            advance(1)
    return tuple(found)
