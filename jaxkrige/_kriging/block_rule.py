"""The coarsest rule that gives a block's standard deviation, found by trying it on the data."""

from functools import cache
from typing import Any

import numpy as np

from jaxkrige._data import Sample, as_floats, outward
from jaxkrige._kriging.support import Block
from jaxkrige._models import Coregionalization, Model, Sum, evaluate, metric_of, without_nugget

_NODE_COUNTS = (32, 96, 288, 864, 2592, 7776, 23328)
_NODES_A_SITE = 4  # Of those inside a block. With fewer, the rule's own error would show.
_AGREEMENT = 0.006  # Of the standard deviation, between a rule and the next two.
_TRIALS, _TRIAL_SITES = 6, 128


def rule_for(sides: np.ndarray, model: Model, sample: Sample) -> Block:
    """gstat's four nodes an axis where they suffice, and otherwise as many as it takes."""
    if isinstance(model, Coregionalization):
        model = Sum(model.structures)
    plain, dim = Block.with_sides(sides, len(sides)), len(sides)
    if not sides.any() or not np.any(model.sill > model._nugget):
        return plain
    lengths = sides * np.linalg.norm(metric_of(model, dim), axis=0)
    trials = _Trials(sides, model, sample)

    @cache
    def rule(level: int) -> tuple[Block, np.ndarray]:
        block = Block.refined(sides, _counts(lengths, _NODE_COUNTS[level - 1])) if level else plain
        return block, trials.deviations(block)

    for level in range(len(_NODE_COUNTS) - 1):
        if (_NODE_COUNTS[level - 1] if level else 4**dim) >= _NODES_A_SITE * trials.crowd or (
            trials.crowd < _TRIAL_SITES // 2
        ):
            block, own = rule(level)
            finer = (rule(level + step)[1] for step in (1, 2))
            if all((abs(own - std) <= _AGREEMENT * std + trials.rounding).all() for std in finer):
                return block
    return rule(len(_NODE_COUNTS) - 1)[0]


def crowd_in(sides: np.ndarray, points: np.ndarray) -> int:
    """The most sites in any of a few such blocks."""
    return max(
        int((abs(points - c) <= sides / 2).all(axis=1).sum()) for c in _centres(sides, points)
    )


def _centres(sides: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Some have a site near their centre, where the rule matters most, and some have none."""
    chosen = outward(points)[np.linspace(0, len(points) - 1, _TRIALS + 1)[:-1].astype(int)]
    return points[chosen] + np.linspace(0.05, 0.8, _TRIALS)[:, None] * sides


def _counts(lengths: np.ndarray, total: int) -> np.ndarray:
    """Nodes about as far apart along each axis, and at least three along any that has a length."""
    steps = lengths.max() / np.geomspace(3, total, 300)
    counts = np.where(lengths > 0, np.ceil(lengths / steps[:, None]).clip(3), 1).astype(int)
    return counts[(counts.prod(axis=1) >= total).argmax()].clip(max=2048)


class _Trials:
    """Ordinary kriging of a few blocks among the sites, each from its nearest."""

    def __init__(self, sides: np.ndarray, model: Model, sample: Sample) -> None:
        self.smooth, points = without_nugget(model), sample.points
        centres, self.crowd = _centres(sides, points), crowd_in(sides, points)
        self.systems = []
        for centre in centres:
            rows = np.argsort(((points - centre) ** 2).sum(axis=1))[:_TRIAL_SITES]
            near = points[rows] - centre
            gamma = evaluate(self.smooth, near[:, None] - near)
            self.level = max(gamma.max(), evaluate(self.smooth, sides[None])[0]) or 1.0
            own = model._nugget + sample.noise[rows] + 1e-9 * self.level
            matrix = np.pad(np.diag(own) - gamma, (0, 1), constant_values=self.level)
            matrix[-1, -1] = 0
            self.systems.append((near, matrix, self.level))
        self.rounding = 1e-5 * np.sqrt(self.level)

    def deviations(self, block: Block) -> np.ndarray:
        def mean_gamma(points: np.ndarray, rule: Block) -> np.ndarray:
            return evaluate(self.smooth, points[:, None] - rule.offsets) @ rule.weights

        if block.lags is None:
            within = mean_gamma(block.offsets, block) @ block.weights
        else:
            within = mean_gamma(0 * block.offsets[:1], block.lags)[0]
        variances = []
        for near, matrix, level in self.systems:
            right = np.append(-mean_gamma(near, block), level)
            variances.append(-within - right @ np.linalg.solve(matrix, right))
        return np.sqrt(np.maximum(variances, 0))


def block_sides(block: Any, dim: int) -> np.ndarray | None:
    """The option `block`, checked, as a length for each axis."""
    if block is None:
        return None
    sides = as_floats(block, "block sides")
    if sides.ndim > 1 or not (sides >= 0).all():
        raise ValueError(f"block must hold side lengths of zero or more, not {block!r}.")
    Block.with_sides(sides, dim)
    return np.broadcast_to(sides, dim)
