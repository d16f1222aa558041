"""GeoTIFFs that open well: tiled, compressed, with names, statistics and overviews."""

import errno
import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from jaxkrige._extras import require
from jaxkrige._files.encoders import Layout, Stacks, cell_sides, north_up
from jaxkrige._input.crs import resolve_crs, system_text

_TILE, _LARGE = 256, 1024  # Cells along a side. A large raster gets overviews.
_COMPRESSED = {"compress": "deflate", "predictor": 3, "zlevel": 1, "num_threads": "all_cpus"}
_COMPRESSED["copy_src_overviews"] = True
_GDAL_CACHE_BYTES = 64 * 2**20  # The default is a share of all memory, and fills with the grid.


def write_geotiff(path: Path, layout: Layout, blocks: Stacks) -> None:
    rasterio = require("rasterio", "geo")
    (x, y), (width, height) = layout.grid.axes, cell_sides(layout.grid)
    west, north = x.min() - width / 2, y.max() + height / 2
    tile = min(_TILE, 16 * math.ceil(max(layout.grid.shape) / 16))
    dates = [""] if layout.times is None else layout.targets.time_labels()
    names = [f"{band} {date}".strip() for band in layout.bands for date in dates]
    numbers = np.arange(len(names)).reshape(len(layout.bands), -1)
    # Uncompressed tiles can be filled in place, by pieces that do not line up with them. A
    # compressed copy is made at the end.
    profile = {
        "driver": "GTiff",
        "width": len(x),
        "height": len(y),
        "count": len(names),
        "dtype": layout.dtype.name,
        "crs": system_text(resolve_crs(layout.crs, layout.geographic)),
        "transform": rasterio.Affine(width, 0, west, 0, -height, north),
        "nodata": np.nan,
        "tiled": True,
        "blockxsize": tile,
        "blockysize": tile,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    plain, statistics = path.with_name(f"plain-{path.name}"), _Statistics(len(names))
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES, GDAL_PAM_ENABLED=True):
        with rasterio.open(plain, "w", **profile) as out:
            out.descriptions = names
            for row, column, block, times in north_up(layout.grid, blocks):
                bands, (rows, columns) = numbers[:, times].ravel(), block.shape[-2:]
                block = block.reshape(-1, rows, columns)
                statistics.add(bands, block)
                out.write(
                    block, (bands + 1).tolist(), ((row, row + rows), (column, column + columns))
                )
            for band, tags in enumerate(statistics.tags(layout.grid.size), 1):
                out.update_tags(band, **tags)
            if max(out.shape) > _LARGE:
                halvings = math.ceil(math.log2(max(out.shape) / _TILE))
                out.build_overviews(
                    [2**k for k in range(1, halvings + 1)], rasterio.enums.Resampling.average
                )
        _require_whole(plain, profile["crs"])
        kept = {
            name: profile[name]
            for name in ("tiled", "blockxsize", "blockysize", "interleave", "bigtiff")
        }
        try:
            require("rasterio.shutil", "geo").copy(
                plain, path, driver="GTiff", **kept, **_COMPRESSED
            )
        except Exception as error:  # GDAL's errors share no public class.
            raise OSError(errno.ENOSPC, f"The GeoTIFF could not be written: {error}") from error
        _require_whole(path, profile["crs"])
    plain.unlink()
    Path(f"{plain}.aux.xml").unlink(missing_ok=True)  # It holds a system that GeoTIFF cannot.


def _require_whole(path: Path, crs: str | None) -> None:
    """GDAL only logs a failure to flush its cache on closing."""
    with require("rasterio", "geo").open(path) as written:
        size = path.stat().st_size
        if crs and not written.crs:
            raise OSError(errno.ENOSPC, "The GeoTIFF lost its system: is the disk full?")
        for band, ((row, column), _) in product(written.indexes, written.block_windows(1)):
            tags = (
                written.get_tag_item(f"BLOCK_{k}_{column}_{row}", "TIFF", band)
                for k in ("OFFSET", "SIZE")
            )
            if sum(int(tag or size + 1) for tag in tags) > size:
                raise OSError(errno.ENOSPC, "The GeoTIFF was cut short: is the disk full?")


class _Statistics:
    """Each band's statistics, gathered piece by piece. A GIS takes its colours from them."""

    def __init__(self, bands: int) -> None:
        self.parts: list[list[tuple]] = [[] for _ in range(bands)]

    def add(self, bands: np.ndarray, block: np.ndarray) -> None:
        for parts, band in zip((self.parts[k] for k in bands), block):
            if (values := band[np.isfinite(band)].astype(float, copy=False)).size:
                parts.append((values.size, values.mean(), values.var(), values.min(), values.max()))

    def tags(self, cells: int) -> Iterator[dict[str, float]]:
        for parts in self.parts:
            if not parts:
                yield {}
                continue
            counts, means, variances, lows, highs = np.transpose(parts)
            mean = np.average(means, weights=counts)
            spread = np.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))
            found = {"MINIMUM": lows.min(), "MAXIMUM": highs.max(), "MEAN": mean, "STDDEV": spread}
            found["VALID_PERCENT"] = 100 * counts.sum() / cells
            yield {f"STATISTICS_{name}": float(value) for name, value in found.items()}
