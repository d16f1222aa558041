"""The part of a map that a picture shows, kept as the whole map passes on its way to files."""

from bisect import bisect_left
from collections.abc import Iterator
from operator import itemgetter

from jaxkrige._cli import console
from jaxkrige._data import Targets
from jaxkrige._input.grid import Window
from jaxkrige._results import Predictive, Result
from jaxkrige._workflow.mapping import MapRequest

_PIXELS = 800  # Along a side of a picture; more cells could not be seen.


def visible(targets: Targets) -> Window:
    """The targets that a picture shows: of a grid, the middle time and the middle layer."""
    window = []
    for dim, length in zip(targets.dims, targets.shape):
        middle = length // 2
        if dim == "time" and length > 1:
            console.note(["The picture shows the middle time. Choose another with --target-times."])
        special = {
            "time": slice(middle, middle + 1),
            "z": slice(max(middle - 1, 0), middle + 1),  # The layer below shows their thickness.
        }
        window.append(special.get(dim, slice(None, None, -(-length // _PIXELS))))
    return tuple(window)


class Preview:
    """Keeps what is `visible` of a job's map, from the pieces that it hands on."""

    def __init__(self, job: MapRequest) -> None:
        self._job, self._window = job, visible(job.targets)
        self._targets = job.targets[self._window]
        self._kept = job.predictor.blank(self._targets.shape)

    def pieces(self) -> Iterator[tuple[Window, Predictive]]:
        shown = [range(length)[part] for part, length in zip(self._window, self._job.targets.shape)]
        for window, piece in self._job.pieces():
            into, taken = [], []
            for cells, span in zip(shown, window):
                into.append(slice(bisect_left(cells, span.start), bisect_left(cells, span.stop)))
                held = cells[into[-1]]
                taken.append(slice(held.start - span.start, held.stop - span.start, held.step))
            if all(part.start < part.stop for part in into):
                self._kept.put(tuple(into), piece.map(itemgetter(tuple(taken))))
            yield window, piece

    def result(self) -> Result:
        """Complete once the pieces have passed."""
        return self._job.result(self._kept, self._targets)
