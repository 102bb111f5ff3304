"""Where to compute: the ``device=`` keyword."""

import re
import threading

import array_api_compat as compat

from .._errors import DeviceError, PanelError, listing
from .backend import HOST, Backend

# A CPU core fits this many cells in about the time that a GPU's launches and waits alone take.
_FEWEST_GPU_CELLS = 2**22
# And two cores analyse this many in the 8 seconds for which CuPy compiles kernels on first use.
_FEWEST_FIRST_CELLS = 2**30
_used = threading.Event()  # set once a fit of this process has run on CuPy
_INSTALL = (
    "Install the extra for your driver's CUDA version, cuda12 (cupy-cuda12x) or cuda13 "
    '(cupy-cuda13x), or pass device="auto" to use the CPU when there is no GPU.'
)


def cuda_backend(index: int | None = None) -> Backend:
    """The backend of a GPU that has just been seen to work."""
    try:
        import cupy
    except ImportError as error:
        raise DeviceError(
            f'device="cuda" needs CuPy, which cannot be imported. {_INSTALL}'
        ) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        if index is not None and 0 < count <= index:
            names = listing([f"cuda:{card}" for card in range(count)])
            raise DeviceError(f"There is no GPU {index}. CuPy sees {count}: {names}.")
        with cupy.cuda.Device(index):
            # CuPy loads its compiler and cuBLAS on first use, so use both.
            probe = cupy.ones((2, 2))
            (probe @ (probe + probe)).get()
            return Backend(probe)
    except DeviceError:
        raise
    except Exception as error:
        cause = str(error).strip().split("\n")[0]
        raise DeviceError(
            f"CuPy is installed but cannot use the GPU ({cause}). Install an NVIDIA driver and "
            f"check that nvidia-smi lists the card. {_INSTALL}"
        ) from error


def choose_backend(home: Backend, device: str | None, cells: int) -> Backend:
    """Where to compute on a panel of ``cells`` that lives on ``home``."""
    backend = _choose(home, device, cells)
    if compat.is_cupy_namespace(backend.xp):
        _used.set()
    return backend


def _choose(home: Backend, device: str | None, cells: int) -> Backend:
    if device is None:
        return home
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", str(device))
    if match is None:
        raise PanelError(f'device must be None, "auto", "cpu", "cuda" or "cuda:1", not {device!r}.')
    if match[0] == "cpu":
        return HOST if home.on_gpu else home
    index = None if match[1] is None else int(match[1])
    if home.on_gpu:
        current = getattr(home.device, "id", getattr(home.device, "index", None))
        if index not in (None, current):
            raise DeviceError(f"Y is on GPU {current}, not {index}. Move it, or pass device=None.")
        return home
    if device == "auto" and cells < (_FEWEST_GPU_CELLS if _used.is_set() else _FEWEST_FIRST_CELLS):
        return home
    try:
        return cuda_backend(index)
    except DeviceError:
        if device == "auto":
            return home
        raise
