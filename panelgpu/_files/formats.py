"""Tell a file's format from its first bytes, and name those that are not read."""

import re
from pathlib import Path

from panelgpu._errors import PanelError

HEAD = 512
_READ = {
    rb"\x1f\x8b": "gzip",
    rb"BZh.1AY&SY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"PK\x03\x04": "zip",
    rb"PAR1": "parquet",
    rb"ARROW1|FEA1|\xff{4}...\x00": "arrow",
    # Before version 13, Stata began with a version number, a byte order and a one.
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "stata",
    rb"RD[XAB][23]\n|X\n\x00\x00|B\n[\x02\x03]\x00|A\n[23]\n\d{6}\n": "r",
    rb"\$FL[23]": "sav",
    rb".{40,50}SPSS PORT FILE": "por",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x93NUMPY": "npy",
}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"\x1f\x9d": "compressed with Unix compress",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\x00 ]": "a tar archive",
    rb"\x89HDF": "an HDF5 or NetCDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"Obj\x01": "an Avro file",
    rb"\x0b\x0e\x0a[\x0c\xc1\xcd]": "an R file in the qs format",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"SQLite format": "an SQLite database",
    rb".{8}DUCK.\x00": "a DuckDB database",
    rb".{4}Standard (Jet|ACE) DB": "an Access database",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"version https://": "a Git LFS pointer",
}
# A CSV file's title could begin like these, so they count only once it has failed as one.
_SUSPECTED = {
    rb'\s*(\{\s*"|\[\s*[\[{])': "JSON",
    rb"(?i)\s*<(!doctype html|html|table)": "a web page",
    rb"\s*<\?xml": "XML",
    rb"\{\\rtf": "an RTF document",
    rb'CHARSET="': "a PC-Axis file",
    rb"ORC.{0,9}[\x00-\x08]": "an ORC file",
    rb"\x03.[\x01-\x0c][\x01-\x1f]": "a dBase file",
}
# Formats that are zip archives, by a member that each has.
_ZIPPED = {
    r"xl/workbook\.bin": "a binary .xlsb workbook",
    r"content\.xml": "an OpenDocument file",
    r"word/document\.xml": "a Word document",
    r"Index/Document\.iwa": "an Apple Numbers file",
}
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def file_format(path: Path, head: bytes) -> str:
    if not head:
        raise PanelError(f"{path} is empty.")
    if what := _match(_REFUSED, head):
        raise _not_read(path, what)
    return _match(_READ, head) or "text"


def folder_format(path: Path) -> str:
    if any((path / mark).exists() for mark in _ZARR_MARKS):
        return "zarr"
    if (path / "_delta_log").exists():
        # Its Parquet files include rows that were since deleted.
        raise _not_read(path, "a Delta Lake table")
    if path.suffix.lower() == ".parquet" or _holds_only_parquet(path):
        return "parquet"
    raise PanelError(
        f"{path} is a folder, and neither a Zarr array nor all Parquet files. Name a file in it."
    )


def refuse_suspected(path: Path, head: bytes) -> None:
    """Name the format of a file that could not be read as delimited text."""
    if what := _match(_SUSPECTED, head.removeprefix(b"\xef\xbb\xbf")):
        raise _not_read(path, what) from None


def refuse_zipped(path: Path, members: list[str]) -> None:
    for pattern, what in _ZIPPED.items():
        if any(re.fullmatch(pattern, name) for name in members):
            raise _not_read(path, what)


def _match(signatures: dict[bytes, str], head: bytes) -> str | None:
    return next((name for start, name in signatures.items() if re.match(start, head, re.S)), None)


def _not_read(path: Path, what: str) -> PanelError:
    return PanelError(
        f"{path} is {what}, which panelgpu does not read. Give CSV, xlsx, Parquet, Arrow, Stata, "
        "R, SPSS, SAS, .npy or Zarr."
    )


def data_files(folder: Path) -> list[Path]:
    """As in Arrow, names such as _SUCCESS and .part-0.crc are no part of the data."""
    return [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file()
        and not any(x[0] in "._" and "=" not in x for x in path.relative_to(folder).parts)
    ]


def _holds_only_parquet(folder: Path) -> bool:
    for path in (paths := data_files(folder)):
        with path.open("rb") as stream:
            if stream.read(4) != b"PAR1":
                return False
    return bool(paths)
