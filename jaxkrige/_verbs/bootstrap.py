"""The parametric bootstrap: simulate values from a fit, and fit each set as the data were."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxkrige._kriging.exact import stable_system
from jaxkrige._kriging.mixture import Replicate
from jaxkrige._numerics.arrays import cast
from jaxkrige._numerics.checks import require_whole
from jaxkrige._verbs.fit import fit_data, nothing_varies
from jaxkrige._verbs.fitted import Fit
from jaxkrige._verbs.inputs import Data
from jaxkrige._verbs.messages import progress_bar, require_memory
from jaxkrige._verbs.methods import Request


def check_bootstrap(count: Any, data: Data, model: Any, method: str | None) -> None:
    """Refuse what cannot work, before any time is spent on a fit."""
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


def replicates(
    data: Data, fit: Fit, request: Request, count: int, seed: int
) -> tuple[Replicate, ...]:
    """`count` refitted models, each with its values. A name in `request` is fitted afresh.

    The refits run in turn through the code that the first fit compiled. Under `vmap` each would
    wait for the slowest, and its batched factorisations can deadlock between threads.
    """
    if not count or nothing_varies(data):
        return ()
    if not isinstance(request.model, str):
        request = replace(request, model=fit.model, method=fit.method)
    with jax.enable_x64():
        system, _ = stable_system(*cast((fit.model, data.sample.padded()), float))
    root = np.asarray(system.cholesky)[: len(data), : len(data)]
    # No trend is added: neither a fit nor a kriging error depends on it.
    normals = np.random.default_rng(seed).standard_normal((count, *data.sample.values.shape))
    found, quiet = [], replace(request, progress=False)
    with progress_bar("Bootstrapping", count, request.progress) as advance:
        for values in root @ normals:
            simulated = replace(data, values=values.reshape(data.values.shape))
            found.append((fit_data(simulated, quiet, appraised=False).model, values))
            advance(1)
    return tuple(found)
