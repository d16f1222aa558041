"""The bytes of a table, from a file that may be compressed."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

from jaxkrige._files.tables.columns import listed

MAX_BYTES = 2**29
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_STREAMS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
ZIP_MARK = b"PK\x03\x04"


def unpacked(path: Path, member: str | None = None) -> bytes:
    """A workbook stays as it is. `member` names one of several files in a zip archive."""
    try:
        with path.open("rb") as file:
            data = _limited(file)
    except OSError as error:
        raise ValueError(f"{error.strerror}. Check the name and the folder.") from error
    try:
        if data.startswith(ZIP_MARK):
            return _from_zip(data, member)
        for mark, opened in _STREAMS.items():
            if data.startswith(mark):
                return _limited(opened(io.BytesIO(data)))
    except _DAMAGE as error:
        raise ValueError("the archive is damaged or cut short. Copy it again.") from error
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError("the archive has a password or an unusual method. Unpack it.") from error
    return data


def members_of(archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without folders and the hidden files that macOS adds."""
    names = (entry.filename for entry in archive.infolist() if not entry.is_dir())
    return [name for name in names if not PurePosixPath(name).name.startswith(".")]


def _from_zip(data: bytes, member: str | None) -> bytes:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile:
        if b"[Content_Types].xml" in data or b"docProps/" in data or b"xl/" in data[:4096]:
            return data  # Its reader says what is wrong with a workbook.
        raise
    names = members_of(archive)
    if "[Content_Types].xml" in names or any(name.startswith("xl/") for name in names):
        return data
    if "mimetype" in names:
        raise ValueError("it is an OpenDocument file. Save it as .xlsx or CSV.")
    tables = [n for n in names if not PurePosixPath(n).name.lower().startswith(("readme", "licen"))]
    chosen = [name for name in tables if member in (None, name, PurePosixPath(name).name)]
    if len(chosen) != 1:
        raise ValueError(
            f"it holds {listed(names) or 'nothing'}. Name one table after a colon, as in "
            "data.zip:wells.csv, or unpack it."
        )
    with archive.open(chosen[0]) as file:
        return _limited(file)


def _limited(file: Any) -> bytes:
    data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"it holds more than the limit of {MAX_BYTES >> 20} MiB. Keep fewer columns."
        )
    return data
