"""The likelihood of a long record, as that of separate parts which are taken to be independent."""

import numpy as np

from jaxkrige._data import Sample, Schedule
from jaxkrige._fitting.likelihood import Blocks, detrended
from jaxkrige._fitting.vecchia import EXACT_UP_TO, global_trend, likelihood_blocks
from jaxkrige._models import PLACE, Model
from jaxkrige._numerics import pad_rows, padded_size

_RECORD_BLOCKS, _RECORD_ROWS = 48, 144
# Steps in a block, and the stride between them: wide and brief, through to narrow and long.
_SPANS = ((2, 1), (4, 1), (8, 1), (16, 1), (3, 1), (6, 1), (12, 5), (8, 45))


def record_blocks(model: Model, sample: Sample) -> Blocks:
    if len(sample.points) <= EXACT_UP_TO:
        return likelihood_blocks(sample)
    rows = _parts(sample._replace(points=sample.points[:, model._loadings :]))
    return Blocks(detrended(sample).take(rows))


def record_trend(model: Model, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """`global_trend`, from those parts."""
    return global_trend(model, sample, record_blocks(model, sample))


def _parts(sample: Sample) -> np.ndarray:
    """The rows of each part, with -1 for none: some steps, and in them the nearest to one site."""
    schedule, random = Schedule.of(sample.points), np.random.default_rng(0)
    places, free = sample.points[:, PLACE], np.ones(len(sample.points), bool)
    steps, blocks = schedule.steps.max() + 1, []
    # A term that few rows carry, such as a rare class, must be in some block.
    seeds = (
        list(np.abs(np.linalg.qr(sample.drift)[0]).argmax(axis=0)[1:]) if sample.drift.size else []
    )
    # Multiples of the golden ratio spread the rest evenly over the record.
    ordered = np.lexsort((random.random(len(free)), schedule.steps))
    for number in range(_RECORD_BLOCKS):
        if not len(left := ordered[free[ordered]]):
            break
        seed = seeds.pop() if seeds else left[int((0.5 + number * 0.618034) % 1 * len(left))]
        count, stride = _SPANS[number % len(_SPANS)]
        stride = max(min(stride, steps // count), 1)
        # The nearest steps that have free rows, at that stride from the seed's.
        offsets = schedule.steps[left] - schedule.steps[seed]
        remoteness = abs(offsets + 0.25) + steps * (offsets % stride > 0)
        ranked = np.sort(remoteness)
        reach = max(np.unique(ranked)[:count][-1], ranked[:_RECORD_ROWS][-1])
        near = left[remoteness <= reach]
        rows = near[
            np.argsort(((places[near] - places[seed]) ** 2).sum(axis=1), kind="stable")[
                :_RECORD_ROWS
            ]
        ]
        free[rows] = False
        blocks.append(pad_rows(rows, _RECORD_ROWS, -1))
    return pad_rows(np.array(blocks), padded_size(len(blocks), 8), -1)
