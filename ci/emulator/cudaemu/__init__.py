"""Run the real CuPy without a GPU. Import this before CuPy; see docs/project/development.md."""

import os
import sys

from cuda import pathfinder

from . import compiler, libraries, prebuilt
from .link import counting, counts, device, listening, redirect

__all__ = ["counting", "counts", "held", "listening", "set_capacity"]


def held():
    """The bytes that are allocated on the current card."""
    return device.emu_held()


def set_capacity(size):
    """Give each card this many bytes."""
    device.emu_set_capacity(int(size))


if "cupy" in sys.modules:
    raise ImportError("Import cudaemu before CuPy.")
# These "cubins" must never meet a real card, so they stay out of CuPy's own cache.
os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
pathfinder.load_nvidia_dynamic_lib = lambda name: None  # none of NVIDIA's libraries is called
redirect("cuda.bindings.cyruntime", {}, failure=801)
redirect("cuda.bindings.cydriver", {}, failure=801)
redirect("cuda.bindings.cynvrtc", compiler.CALLS, failure=11)
for _name in ("cycublas", "cycusolver", "cycusolverDn"):
    redirect(f"nvmath.bindings.{_name}", libraries.CALLS, failure=7)
prebuilt.replace()
