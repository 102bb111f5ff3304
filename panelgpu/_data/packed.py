"""Stored arrays whose numbers are not their values, as xarray and netCDF write them.

By the CF conventions a value is ``stored * scale_factor + add_offset``, and missing where the
stored number is ``_FillValue`` or ``missing_value``.
"""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import PanelError
from .array import Native
from .backend import Host, is_lazy, is_stored
from .gaps import is_zarr, read_stored, zarr_behind


@dataclass(frozen=True, eq=False)
class Unpacked:
    """A stored array that is decoded as it is read."""

    stored: Any
    missing: Host
    scale: float
    offset: float

    dtype = np.dtype("float64")
    shape = property(lambda self: self.stored.shape)
    ndim = property(lambda self: len(self.shape))
    chunks = property(lambda self: self.stored.chunks)

    def decode(self, numbers: Host) -> Host:
        values = numbers.astype(np.float64) * self.scale + self.offset
        return np.where(np.isin(numbers, self.missing), np.nan, values)

    def __getitem__(self, key: Any) -> Host:
        # Where the fill value means missing, so does an absent chunk.
        fills_missing = is_zarr(self.stored) and self.stored.fill_value in self.missing
        return self.decode(
            self.stored[key] if fills_missing else read_stored(self.stored, key)[...]
        )


def unpacked(x: Native) -> Native:
    """``x`` as it is, unless its attributes say how to decode it."""
    stored = zarr_behind(x) if is_lazy(x) else x
    # xarray's own arrays are decoded already, or were asked not to be.
    if not is_stored(stored) or not hasattr(stored, "attrs") or hasattr(stored, "coords"):
        return x
    if hasattr(stored, "nchunks_initialized") and not is_zarr(stored):
        _check_zarr_2(stored)
    attrs = dict(stored.attrs)
    codes = [attrs[name] for name in ("_FillValue", "missing_value") if name in attrs]
    if "_ARRAY_DIMENSIONS" in attrs and stored.fill_value is not None:
        codes.append(stored.fill_value)  # where xarray keeps it in Zarr's format 2
    missing = np.array([c for code in codes for c in _numbers(code) if c == c]).astype(stored.dtype)
    scale, offset = (
        float(np.ravel(attrs.get(name, default))[0])
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    if not missing.size and (scale, offset) == (1, 0):
        return x
    result = Unpacked(stored, missing, scale, offset)
    return x.map_blocks(result.decode, dtype=result.dtype) if is_lazy(x) else result


def _numbers(code: Any) -> Host:
    """The numbers in an attribute. In Zarr's format 3, xarray writes a float's bytes in base64."""
    if isinstance(code, str) and len(code) == 12 and code.endswith("="):
        return np.frombuffer(base64.b64decode(code), "<f8")
    return np.ravel(code) if np.ravel(code).dtype.kind in "iuf" else np.empty(0)


def _check_zarr_2(stored: Any) -> None:
    """zarr 2 does not tell which cells lie in absent chunks, so all chunks must be there."""
    absent = stored.nchunks - stored.nchunks_initialized
    if absent and not np.isnan(stored.fill_value or 0):
        raise PanelError(
            f"The Zarr array lacks {absent:,} of its {stored.nchunks:,} chunks, which would be "
            f"read as {stored.fill_value or 0}. Write it again, with write_empty_chunks=True if "
            "those cells really hold that, or upgrade to zarr 3."
        )
