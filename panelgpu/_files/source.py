"""Open a path, unpack it, and tell its format from its first bytes."""

import bz2
import gzip
import importlib
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from panelgpu._errors import PanelError, listing

_HEAD = 16
_FORMATS = {b"PAR1": "parquet", b"<stata_dta>": "stata", b"\x93NUMPY": "npy", b"PK\x03\x04": "zip"}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow (Feather) file",
    b"$FL2": "an SPSS file",
    b"RDX": "an R data file",
    b"X\n\x00\x00": "an R data file",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"version https://": "a Git LFS pointer",
}
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


@dataclass(frozen=True)
class Source:
    """A file, with its content in memory if it was compressed or came through a pipe."""

    path: Path
    format: str
    content: bytes | None = None

    def read(self) -> bytes:
        return self.path.read_bytes() if self.content is None else self.content

    def handle(self) -> Path | io.BytesIO:
        return self.path if self.content is None else io.BytesIO(self.content)


def open_source(path: Path) -> Source:
    """Find the format: text, parquet, stata, xlsx, npy or zarr. ``-`` is standard input."""
    if str(path) == "-":
        return _identify(path, sys.stdin.buffer.read())
    if path.is_dir():
        return Source(path, _folder_format(path))
    with path.open("rb") as stream:
        if not path.is_file():
            return _identify(path, stream.read())
        head = stream.read(_HEAD)
    found = _format(path, head)
    if found in ("zip", "gzip", "bzip2", "xz"):
        return _identify(path, path.read_bytes())
    return Source(path, found)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PanelError(
            f"{purpose} needs {module.partition('.')[0]}, which the extra '{extra}' brings: "
            f'run pip install ".[{extra}]" in a clone of panelgpu.'
        ) from error


@contextmanager
def damage_reported(path: Path, kind: str) -> Iterator[None]:
    """Name the file when a format's library fails on it, as it may with any exception."""
    try:
        yield
    except (PanelError, MemoryError, PermissionError):
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0][:120] or type(error).__name__
        raise PanelError(
            f"{path} cannot be read as {kind}: it is cut off or damaged ({detail})."
        ) from error


def _folder_format(path: Path) -> str:
    if any((path / mark).exists() for mark in _ZARR_MARKS):
        return "zarr"
    if path.suffix.lower() == ".parquet":
        return "parquet"
    raise PanelError(f"{path} is a folder, and not a Zarr array. Name a file in it.")


def _format(path: Path, head: bytes) -> str:
    if not head:
        raise PanelError(f"{path} is empty.")
    for magic, what in _REFUSED.items():
        if head.startswith(magic):
            raise PanelError(f"{path} is {what}. Give CSV, Parquet, Stata, xlsx, .npy or Zarr.")
    if head.startswith(b"\x1f\x8b"):
        return "gzip"
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return "bzip2"
    if head.startswith(b"\xfd7zXZ"):
        return "xz"
    # Before version 13, Stata began with a version number, a byte order and a one.
    if 102 <= head[0] <= 115 and head[1:3] in (b"\x01\x01", b"\x02\x01"):
        return "stata"
    return next((name for magic, name in _FORMATS.items() if head.startswith(magic)), "text")


def _identify(path: Path, content: bytes) -> Source:
    found = _format(path, content[:_HEAD])
    try:
        if found == "gzip":
            return _identify(path, gzip.decompress(content))
        if found == "bzip2":
            return _identify(path, bz2.decompress(content))
        if found == "xz":
            return _identify(path, lzma.decompress(content))
        if found == "zip":
            return _open_zip(path, content)
    except PanelError:
        raise
    except (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise PanelError(f"{path} is cut off or damaged: it does not unpack ({error}).") from error
    return Source(path, found, content)


def _open_zip(path: Path, content: bytes) -> Source:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return Source(path, "xlsx", content)
        files = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
        if len(files) != 1:
            raise PanelError(
                f"{path} is an archive of several files ({listing(files)}), and not an xlsx "
                "workbook. Unpack it, or save the table as xlsx or CSV."
            )
        return _identify(path, archive.read(files[0]))
