"""Arrays on disk: an outcome as .npy or Zarr, and the vectors that go with it."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._data.packed import unpacked
from panelgpu._data.storage import read_rows
from panelgpu._errors import PanelError, listing
from panelgpu._files.encoding import bare, open_text
from panelgpu._files.header import trim
from panelgpu._files.labels import as_groups, read_units
from panelgpu._files.numbers import MISSING
from panelgpu._files.source import Source, damage_reported, open_source, require

ARRAY_FORMATS = ("npy", "zarr")


def open_array(source: Source) -> Any:
    """A memory map or a Zarr array; no value is read yet."""
    if source.format not in ARRAY_FORMATS:
        raise PanelError(f"{source.path} is not a .npy file or a Zarr array.")
    array = _open_npy(source) if source.format == "npy" else _open_zarr(source.path)
    if array.dtype.kind not in "biuf":
        raise PanelError(f"{source.path} holds values of type {array.dtype}, not real numbers.")
    return array


def open_panel(source: Source) -> Any:
    """As ``open_array``, for an array with a row for each unit and a column for each period."""
    array = open_array(source)
    if array.ndim != 2 or 0 in array.shape:
        raise PanelError(
            f"{source.path} has shape {array.shape}; a panel has a row for each unit and a "
            "column for each period."
        )
    return array


def read_vector(path: Path, length: int) -> np.ndarray:
    """One number for each unit from .npy, Zarr or a one-column text file; missing is NaN."""
    source = open_source(path)
    if source.format == "text":
        return _read_lines(source, length)
    return _whole(open_array(source), path, (length,))


def read_traits(path: Path, length: int) -> np.ndarray:
    """A row of numbers for each unit, from .npy, Zarr or a one-column text file."""
    source = open_source(path)
    if source.format == "text":
        return _read_lines(source, length)
    array = open_array(source)
    return _whole(array, path, (length, *array.shape[1:2]) if array.ndim == 2 else (length,))


def read_groups(path: Path, shape: tuple[int, int], cells: bool = False) -> np.ndarray:
    """A label for each unit, or if ``cells`` perhaps for each cell. None or NaN is no label."""
    source = open_source(path)
    if source.format == "text":
        return _read_labels(source, shape[0])
    array = _open_npy(source) if source.format == "npy" else open_array(source)
    labels = _whole(array, path, shape if cells and array.shape == shape else shape[:1])
    if labels.dtype.kind in "US":
        labels = np.where(labels.astype(str) == "", np.array(None), labels.astype(str))
    return labels


def _whole(array: Any, path: Path, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape not in (shape, (*shape, 1), (1, *shape)):
        raise PanelError(
            f"{path} has shape {array.shape}, but it needs one value for each of the outcome's "
            f"{shape[0]:,} rows."
        )
    with damage_reported(path, "an array"):
        return np.asarray(read_rows(array, 0, array.shape[0])).reshape(shape)


def _read_labels(source: Source, length: int) -> np.ndarray:
    lines = _lines(source)
    while len(lines) > length and not lines[-1]:
        lines.pop()
    # A header cannot be told from a word, except that it is one line too many and occurs once.
    if len(lines) == length + 1 and lines.count(lines[0]) == 1 and _float(lines[0]) is None:
        del lines[0]
    if len(lines) != length:
        raise PanelError(
            f"{source.path} has {len(lines):,} labels, but the outcome has {length:,} rows."
        )
    groups = as_groups(read_units(pd.Series(lines, dtype=object)), ()).cat
    return np.array([*groups.categories.tolist(), None], dtype=object)[groups.codes]


def _open_npy(source: Source) -> np.ndarray:
    path = source.path
    with damage_reported(path, "a .npy file"):
        if source.content is not None:
            return np.load(source.handle())
        with path.open("rb") as stream:
            major, _ = np.lib.format.read_magic(stream)
            if major == 1:
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
            needed = stream.tell() + math.prod(shape) * dtype.itemsize
        if dtype.hasobject:
            raise PanelError(f"{path} holds Python objects. Save it as an array of numbers.")
        if (size := path.stat().st_size) < needed:
            raise PanelError(
                f"{path} is cut off: its shape {shape} needs {needed:,} bytes and it has "
                f"{size:,}. Copy or write it again."
            )
        return np.load(path, mmap_mode="r")


def _open_zarr(path: Path) -> Any:
    zarr = require("zarr", "zarr", "reading Zarr")
    with damage_reported(path, "Zarr"):
        array = zarr.open(str(path.absolute()), mode="r")
        if isinstance(array, zarr.Group):
            names = sorted(array.array_keys())
            if len(names) != 1:
                raise PanelError(
                    f"{path} is a Zarr group with the arrays {listing(names) or '(none)'}. "
                    f"Name one, as in {path / 'NAME'}."
                )
            array = array[names[0]]
    return unpacked(array)


def _read_lines(source: Source, length: int) -> np.ndarray:
    lines = _lines(source)
    known = {x: math.nan if x in MISSING or x.lower() == "never" else _float(x) for x in set(lines)}
    first = int(known[lines[0]] is None)
    # A blank line is a missing value, so only those past the last unit are padding.
    while len(lines) - first > length and not lines[-1]:
        lines.pop()
    values = [known[line] for line in lines[first:]]
    if None in values:
        line = first + values.index(None)
        raise PanelError(
            f"{source.path}, line {line + 1}: {lines[line][:60]!r} is not a number. "
            "The file needs one number a line."
        )
    if len(values) != length:
        hint = " If its first line is a header, remove it." * (len(values) == length + 1)
        raise PanelError(
            f"{source.path} has {len(values):,} values, but the outcome has {length:,} rows.{hint}"
        )
    return np.array(values, np.float64)


def _lines(source: Source) -> list[str]:
    """The lines of a one-column file, without blanks and quotes around them."""
    with open_text(source) as file:
        lines = bare(file.read()).removesuffix("\n").split("\n")
    cleaned = {line: trim(line).strip('"') for line in set(lines)}
    return list(map(cleaned.__getitem__, lines))


def _float(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
