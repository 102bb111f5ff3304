"""The one module that knows which array library and device are in use."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from importlib import import_module
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np
from scipy import special

from .._errors import PanelError
from .array import Array, Native
from .blas import thin_product

Host: TypeAlias = np.ndarray
Rows: TypeAlias = slice | np.ndarray


class Backend:
    """The library and device of an array, and the few things the standard leaves open."""

    def __init__(self, like: Array) -> None:
        self.xp = np if isinstance(like, np.ndarray) else compat.array_namespace(like)
        self.device = compat.device(like)
        self.is_numpy = compat.is_numpy_namespace(self.xp)
        self._is_torch = compat.is_torch_namespace(self.xp)
        self._is_cupy = compat.is_cupy_array(like)
        # dpnp's devices have memory of their own and launch kernels, even when they are CPUs.
        separate = self._is_cupy or hasattr(self.device, "sycl_queue")
        self.on_gpu = separate or getattr(self.device, "type", "cpu") != "cpu"
        # The others copy a strided operand at each product, so their slabs are packed once.
        self.multiplies_views = self.is_numpy or self._is_torch
        # The standard does not require that ``x[rows, a:b]`` works, but these go beyond it.
        self._indexes_by_array = self.multiplies_views or separate

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return Backend, (self.full((0,), 0.0, "float32"),)

    @cached_property
    def wide(self) -> str:
        """The widest float that the device has; sums are kept in it."""
        if self.is_numpy or self._is_cupy:
            return "float64"
        floats = self.xp.__array_namespace_info__().dtypes(device=self.device, kind="real floating")
        return "float64" if "float64" in floats else "float32"

    def current(self) -> AbstractContextManager[Any]:
        """Make the device the one that new arrays go to."""
        return self.device if self._is_cupy else nullcontext()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Compute here, in the floats that were asked for.

        Non-finite values are looked for, so NumPy keeps quiet.
        """
        with self.current(), self._without_autocast(), np.errstate(all="ignore"):
            yield

    def _without_autocast(self) -> AbstractContextManager[Any]:
        if not self._is_torch:
            return nullcontext()
        import torch

        try:
            return torch.autocast(self.device.type, enabled=False)
        except RuntimeError:  # this kind of device has none
            return nullcontext()

    def rounds_float32(self) -> bool:
        """Whether a setting for the whole process, such as TF32, cuts digits from products."""
        if not self._is_torch:
            return self._is_cupy and os.environ.get("CUPY_TF32", "0") not in ("", "0")
        import torch

        try:
            return torch.get_float32_matmul_precision() != "highest"
        except RuntimeError:  # the precision was set for one kind of device
            return True

    def free_bytes(self) -> int | None:
        """What can still be allocated on a GPU, if it tells.

        That counts what the library's pool holds unused, and stops at the pool's limit.
        """
        if self._is_cupy:
            import cupy

            with self.device:
                pool = cupy.get_default_memory_pool()
                free = self.device.mem_info[0] + pool.free_bytes()
                limit, used = pool.get_limit() or np.inf, pool.used_bytes()
        elif self._is_torch and self.device.type == "cuda":
            import torch

            free, size = torch.cuda.mem_get_info(self.device)
            used = torch.cuda.memory_allocated(self.device)
            free += torch.cuda.memory_reserved(self.device) - used
            fraction = getattr(torch.cuda, "get_per_process_memory_fraction", lambda _: 1.0)
            limit = size * fraction(self.device)
        else:
            return None
        return max(0, int(min(free, limit - used)))

    def empty_pool(self) -> None:
        """Give CuPy's unused blocks back to the card. PyTorch does so before it runs out."""
        if self._is_cupy:
            import cupy

            with self.device:
                cupy.get_default_memory_pool().free_all_blocks()

    def full(self, shape: tuple[int, ...], value: float, dtype: str) -> Array:
        if self.is_numpy:
            return np.full(shape, value, dtype)
        where = {"dtype": getattr(self.xp, dtype), "device": self.device}
        with self.current():  # a GPU clears memory without a kernel
            return self.xp.full(shape, value, **where) if value else self.xp.zeros(shape, **where)

    def cast(self, x: Array, dtype: str) -> Array:
        if isinstance(x, int | float):  # as NumPy before 2.3 returns from count_nonzero
            return self.full((), x, dtype)
        wanted = getattr(self.xp, dtype)
        return x if x.dtype == wanted else self.xp.astype(x, wanted)

    def put(self, x: Host, dtype: str | None = None) -> Array:
        """Move a host array here. It is cast first, so that no wider copy crosses."""
        if self.is_numpy:
            return np.asarray(x, dtype=dtype)
        x = np.asarray(x)
        dtype = self.wide if np.dtype(dtype or x.dtype) == np.float64 else dtype
        # PyTorch wants to be able to write to what it wraps.
        x = np.require(x, dtype, ["C", "W"] if self._is_torch else ["C"])
        with self.current():
            return self.xp.asarray(x, device=self.device)

    def adopt(self, x: Native, dtype: str) -> Array:
        """Bring an array from anywhere here, laid out for matrix products."""
        if self.is_numpy:
            x = np.asarray(to_host(x), dtype=dtype)
            usable = x.itemsize in x.strides and min(x.strides) > 0 and x.flags.aligned
            return x if usable else np.array(x, order="C")
        if not self.holds(x):
            return self.put(to_host(x), dtype)
        flags = getattr(x, "flags", None)
        pack = flags is not None and not (flags.c_contiguous or flags.f_contiguous)
        return self.xp.astype(x, getattr(self.xp, dtype), copy=pack)

    def holds(self, x: Array) -> bool:
        if type(x) is np.ndarray:
            return self.is_numpy
        return compat.array_namespace(x) is self.xp and compat.device(x) == self.device

    def cut(self, x: Native, rows: Rows, start: int, stop: int) -> Array:
        """``x[rows, start:stop]``, which touches no other cell."""
        if isinstance(rows, slice) or is_stored(x):
            return x[rows, start:stop]
        if self.is_numpy:
            part = x[:, start:stop]
            return _records(part)[rows][:, None].view(x.dtype) if _has_records(part) else part[rows]
        with self.current():
            if self._indexes_by_array:
                return x[self.put(rows), start:stop]
            return self.xp.take(x[:, start:stop], self.put(rows), axis=0)

    def paste(self, x: Native, rows: Rows, values: Native) -> None:
        """Write ``values`` into the last columns of some rows of ``x``."""
        columns = slice(x.shape[1] - values.shape[1], x.shape[1])
        if isinstance(rows, slice):
            x[rows, columns] = values
        elif self.is_numpy and _has_records(values):
            _records(x[:, columns])[rows] = _records(values)
        elif self._indexes_by_array:
            x[self.put(rows), columns] = values
        else:
            for position, row in enumerate(rows.tolist()):
                x[row, columns] = values[position, :]

    def project(self, vectors: Native, values: Native) -> Array:
        """``vectors @ values.T``, for a few vectors."""
        return thin_product(vectors, values) if self.is_numpy else vectors @ values.T

    def sum_squares(self, x: Array, axis: int) -> Array:
        """Sum of squares over the last axis or the one before."""
        if self.is_numpy:  # needs no temporary the size of x
            return np.einsum("...ij,...ij->...j", x, x) if axis == -2 else np.vecdot(x, x)
        return self.xp.sum(x * x, axis=axis)

    def normal_tail(self, z: Array) -> Array:
        """``2 Phi(-z)``, for z of 0 or more."""
        if self._is_cupy or self._is_torch:
            library = import_module("cupyx.scipy.special" if self._is_cupy else "torch.special")
            return library.erfc(z * 0.5**0.5)
        return self.put(2 * special.ndtr(-to_host(z)))  # the array API has no such function


def _has_records(x: Host) -> bool:
    return x.shape[1] > 0 and x.strides[1] == x.itemsize


def _records(x: Host) -> Host:
    """Each row as one opaque item, which NumPy gathers and scatters nearly twice as fast."""
    return x.view(f"V{x.shape[1] * x.itemsize}")[:, 0]


HOST = Backend(np.empty(0))


def to_host(x: Any) -> Host:
    """A NumPy array with the values of ``x``, wherever it lives."""
    if isinstance(x, np.ndarray) or not compat.is_array_api_obj(x):
        return np.asarray(unmasked(x))
    if compat.is_dask_array(x):
        return to_host(x.compute())
    if compat.is_torch_array(x):
        x = x.detach().cpu()
        lacking = re.search("bfloat|float8", str(x.dtype))  # in NumPy
        return (x.float() if lacking else x).numpy()
    if hasattr(x, "asnumpy"):
        return x.asnumpy()
    if hasattr(x, "get"):
        return x.get()
    xp = compat.array_namespace(x)
    if compat.is_array_api_strict_namespace(xp):
        return np.from_dlpack(x.to_device(xp.Device("CPU_DEVICE"))).copy()
    return np.asarray(x)


def unmasked(x: Any) -> Any:
    """``x``, with NaN in any masked cells."""
    if not isinstance(x, np.ma.MaskedArray):
        return x
    return np.where(x.mask, np.nan, x.data) if x.mask.any() else x.data


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a device ran out. Each library, and each solver under it, says so in its own way."""
    signs = "OutOfMemoryError|USMAllocationError|out of memory|_ALLOC_FAILED|OUT_OF_DEVICE_MEMORY"
    return not isinstance(error, PanelError) and re.search(signs, repr(error)) is not None


def is_lazy(x: Any) -> bool:
    return compat.is_dask_array(x)


def is_stored(x: Any) -> bool:
    """Whether ``x`` is read piece by piece, as a Zarr or HDF5 array is."""
    sliceable = all(hasattr(x, name) for name in ("chunks", "shape", "dtype", "__getitem__"))
    return sliceable and not compat.is_array_api_obj(x)


def as_array(x: Any, name: str) -> Array:
    """``x`` as a real array of its own library; lists and data frames become NumPy's."""
    if isinstance(x, np.ma.MaskedArray):
        x = unmasked(x)
    elif isinstance(x, np.matrix):
        x = np.asarray(x)
    elif compat.is_torch_array(x):
        x = x.detach()
    elif compat.is_jax_array(x) or compat.is_pydata_sparse_array(x) or hasattr(x, "tocsr"):
        raise PanelError(
            f"{name} is a {type(x).__name__}. Pass a dense NumPy, CuPy or Torch array."
        )
    elif not (compat.is_array_api_obj(x) or is_stored(x)):
        try:
            x = np.asarray(x)
            x = x.astype(float) if x.dtype == object else x
        except (TypeError, ValueError) as error:
            raise PanelError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not re.search(r"\b(u?int|u?long|b?float|bool)", _dtype_name(x)):
        raise PanelError(f"{name} holds {x.dtype} values. Convert it to real numbers.")
    return x


def float_name(x: Array) -> str:
    """The float that results take: narrow floats give float32, all else float64."""
    return "float32" if _dtype_name(x).endswith(("float32", "float16")) else "float64"


def _dtype_name(x: Array) -> str:
    return x.dtype.type.__name__ if isinstance(x.dtype, np.dtype) else str(x.dtype)


def backend_of(x: Array) -> Backend:
    return HOST if isinstance(x, np.ndarray) or is_stored(x) or is_lazy(x) else Backend(x)
