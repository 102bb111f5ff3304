"""Open a path, and unpack it if it is compressed."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from panelgpu._errors import PanelError, listing, warn
from panelgpu._files.formats import HEAD, file_format, folder_format, refuse_zipped
from panelgpu._files.limit import Limit
from panelgpu._files.request import FileWarning

_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# The World Bank and Our World in Data zip a table together with its description.
_DESCRIPTION = re.compile(r"metadata|readme", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """A file, with its content in memory if it was compressed or came through a pipe."""

    path: Path
    format: str
    limit: Limit
    content: bytes | None = None

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def read(self, size: int = -1) -> bytes:
        with self.open() as file:
            return file.read(size)

    def handle(self) -> Path | io.BytesIO:
        return self.path if self.content is None else io.BytesIO(self.content)


def open_source(path: Path) -> Source:
    """Find the format, as ``formats`` names them. ``-`` is standard input."""
    if str(path) == "-":
        return _unpack(path, sys.stdin.buffer.read())
    if path.is_dir():
        found = folder_format(path)
        parts = path.rglob("*") if found == "parquet" else ()
        return Source(path, found, Limit(path, sum(part.stat().st_size for part in parts)))
    with path.open("rb") as stream:
        if not path.is_file():
            return _unpack(path, stream.read())
        found = file_format(path, stream.read(HEAD))
    if found in (*_STREAMS, "zip"):
        return _unpack(path, path.read_bytes())
    return Source(path, found, Limit(path, path.stat().st_size))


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


def _unpack(path: Path, content: bytes, limit: Limit | None = None) -> Source:
    """Unpack layer by layer. The ``limit`` is that of the outermost."""
    found, limit = file_format(path, content[:HEAD]), limit or Limit(path, len(content))
    if found in _STREAMS:
        with damage_reported(path, found):
            return _unpack(path, limit.read(lambda: _STREAMS[found](io.BytesIO(content))), limit)
    if found != "zip":
        return Source(path, found, limit, content)
    with damage_reported(path, "a zip file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            limit.check(sum(member.file_size for member in archive.infolist()))
            return Source(path, "xlsx", limit, content)
        member = archive.getinfo(_table_among(path, archive.namelist()))
        limit.check(member.file_size)
        with archive.open(member) as stream:
            return _unpack(path, stream.read(member.file_size), limit)


def _table_among(path: Path, names: list[str]) -> str:
    refuse_zipped(path, names)
    files = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
    if len(files) == 1:
        return files[0]
    tables = [name for name in files if not _DESCRIPTION.search(name.rpartition("/")[2])]
    if len(tables) != 1:
        raise PanelError(
            f"{path} is an archive of several files ({listing(files)}), and not an xlsx "
            "workbook. Unpack it, or save the table as xlsx or CSV."
        )
    warn(f"of the files in {path}, {tables[0]} was read.", FileWarning)
    return tables[0]
