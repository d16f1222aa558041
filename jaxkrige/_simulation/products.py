"""Fields over space and time: for each product, spatial draws that are mixed along time."""

from collections.abc import Callable
from itertools import product

import numpy as np

from jaxkrige._data import Data
from jaxkrige._kriging.spacetime.slopes import Loadings
from jaxkrige._models import TIME, Model, Sloped, as_products
from jaxkrige._simulation.fields import FACTORISED_UP_TO, Factor, Field


class Products(Field):
    """Exact wherever the spatial fields are.

    Args:
        spatial: Gives the field of a spatial model at the targets' places and at the stations.
        times: Of the targets. For a `stack`, every place is drawn at each; otherwise one a place.
        rows: The station and the time of each datum.
        sizes: How many places and stations there are.
    """

    def __init__(
        self,
        model: Model,
        spatial: Callable[[Model], Field],
        times: np.ndarray,
        stack: bool,
        rows: tuple[np.ndarray, np.ndarray],
        sizes: tuple[int, int],
    ) -> None:
        distinct, self.times, self.known = _numbered(times, rows[1])
        self.stack, self.stations, self.terms = stack, rows[0], []
        for term in as_products(model):
            root = (
                np.ones((1, len(distinct)))
                if term.time is None
                else Factor(term.time, distinct[:, None]).root
            )
            self.terms.append((term.space and spatial(term.space), root))
        fields = [field for field, _ in self.terms if field]
        self.notes = tuple(dict.fromkeys(note for field in fields for note in field.notes))
        self.jitter = sum(field.jitter for field in fields)
        self.blank = [np.zeros((1, size)) for size in sizes]

    def draw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        size = self.blank[0].size
        targets = np.zeros((count, len(self.times), size) if self.stack else (count, size))
        data, batch = np.zeros((count, len(self.known))), max(2**22 // (size + len(self.known)), 1)
        for number, (field, root) in product(range(count), self.terms):
            for part in np.split(root, range(batch, len(root), batch)):
                shared = random.standard_normal((len(part), 1))
                there, here = (
                    field.draw(random, len(part)) if field else (shared + a for a in self.blank)
                )
                wanted = part[:, self.times]
                targets[number] += wanted.T @ there if self.stack else (wanted * there).sum(axis=0)
                data[number] += np.einsum("rn,rn->n", part[:, self.known], here[:, self.stations])
        return targets.reshape(count, -1), data


class Sloping(Field):
    """A steady `field` plus the slopes of a `model`, whose points are `targets` and `sites`."""

    def __init__(self, field: Field, model: Sloped, targets: np.ndarray, sites: np.ndarray) -> None:
        self.field, self.notes, self.jitter = field, field.notes, field.jitter
        distinct, *numbers = _numbered(targets[:, TIME], sites[:, TIME])
        self.slopes = [Factor(time, distinct[:, None]) for time in model.times]
        self.parts = list(zip((targets, sites), numbers))

    def draw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        drawn = self.field.draw(random, count)
        for axis, slope in enumerate(self.slopes):
            course = slope.draw(random, count)
            for values, (points, numbers) in zip(drawn, self.parts):
                values += course[:, numbers] * points[:, axis]
        return drawn


def with_slopes(
    field: Field, model: Model, data: Data, points: np.ndarray, drift: np.ndarray
) -> Field:
    """A field at targets and at the data, with any slopes that vary in the `model`."""
    loadings = Loadings.of(model, data)
    if not isinstance(loadings.model, Sloped):
        return field
    sites = loadings.points(data.points, data.drift)
    return Sloping(field, loadings.model, loadings.points(points, drift), sites)


def _numbered(targets: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, and the number among them of each target's and of each site's."""
    distinct, numbers = np.unique(np.r_[targets, sites], return_inverse=True)
    if len(distinct) > FACTORISED_UP_TO:
        raise ValueError(
            f"simulate takes at most {FACTORISED_UP_TO:,} different times, but these data and "
            f"targets have {len(distinct):,}. Round the times, or give a shorter record."
        )
    return distinct, numbers[: len(targets)], numbers[len(targets) :]
