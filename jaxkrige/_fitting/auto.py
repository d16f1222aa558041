"""The automatic fit."""

from __future__ import annotations

from jaxkrige._fitting.likelihood import fit_blocks
from jaxkrige._fitting.parameters import HELD_UNLESS_FREED, Optimum
from jaxkrige._fitting.starts import Scales, starting_models
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._kriging.system import Sample
from jaxkrige._numerics.arrays import to_host


def fit_auto(sample: Sample, *, isotropic: bool = False) -> Optimum:
    """For a NumPy sample. The objective is the negative restricted log likelihood."""
    start = starting_models(["exponential"], Scales.of(sample), anisotropy=not isotropic)[0]
    blocks = likelihood_blocks(sample)
    found = to_host(fit_blocks(start, blocks, HELD_UNLESS_FREED, True, 1e-6))
    return found._replace(objective=found.objective * blocks.count)
