"""Grids for ParaView, in VTK's binary "legacy" format, which other 3-D viewers read too."""

from pathlib import Path

import numpy as np

from jaxkrige._files.encoders import Layout, Stacks
from jaxkrige._input.cells import cell_edges
from jaxkrige._input.grid import Grid, even_step


def write_vtk(path: Path, layout: Layout, blocks: Stacks) -> None:
    """Each cell is a block, with an array for each band and time. Every axis ascends."""
    grid, kind = layout.grid, "double" if layout.dtype == np.float64 else "float"
    dates = [""] if layout.times is None else layout.targets.time_labels()
    names = ["_".join(f"{band} {date}".split()) for band in layout.bands for date in dates]
    stored = layout.dtype.newbyteorder(">")
    with path.open("wb") as file:
        file.write(b"# vtk DataFile Version 3.0\nMade by jaxkrige\nBINARY\n")
        file.write(_geometry([np.sort(axis) for axis in grid.axes]))
        file.write(f"CELL_DATA {grid.size}\nFIELD bands {len(names)}\n".encode())
        starts = []
        for name in names:
            file.write(f"{name} 1 {grid.size} {kind}\n".encode())
            starts.append(file.tell())
            file.seek(grid.size * stored.itemsize, 1)
            file.write(b"\n")
        # Rows have known places in the file, so pieces may arrive in any order.
        first = np.reshape(starts, (len(layout.bands), -1))
        for window, block in blocks:
            if layout.times is None:
                window, block = (slice(0, 1), *window), block[:, None]
            cells = [
                np.arange(len(axis))[:: 1 if axis[0] <= axis[-1] else -1][part]
                for axis, part in zip(grid.axes[::-1], window[1:])
            ]
            rows = np.ravel_multi_index(np.ix_(*cells[:-1], [cells[-1].min()]), grid.shape)
            offsets = first[:, window[0], None] + rows.ravel() * stored.itemsize
            values = block[..., np.argsort(cells[-1])].reshape(offsets.size, -1).astype(stored)
            for offset, row in zip(offsets.ravel().tolist(), values):
                file.seek(offset)
                file.write(row.tobytes())


def _geometry(axes: list[np.ndarray]) -> bytes:
    """An image if the axes are even, since only that can be drawn as a volume."""
    axes = [*axes, *[np.zeros(1)] * (3 - len(axes))]
    # A single layer has no thickness.
    edges = [cell_edges(Grid(axis), False)[0] if len(axis) > 1 else axis for axis in axes]
    counts = " ".join(str(len(along)) for along in edges)
    steps = [even_step(along) if len(along) > 1 else 1.0 for along in edges]
    if None not in steps:
        origin, spacing = (" ".join(map(str, row)) for row in ([e[0] for e in edges], steps))
        lines = f"DIMENSIONS {counts}\nORIGIN {origin}\nSPACING {spacing}\n"
        return f"DATASET STRUCTURED_POINTS\n{lines}".encode()
    return f"DATASET RECTILINEAR_GRID\nDIMENSIONS {counts}\n".encode() + b"".join(
        f"{name}_COORDINATES {len(along)} double\n".encode() + along.astype(">f8").tobytes() + b"\n"
        for name, along in zip("XYZ", edges)
    )
