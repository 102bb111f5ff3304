"""Compile the device on first use, in a folder that later runs share with their kernels."""

import fcntl
import hashlib
import os
import subprocess
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FLAGS = ["-std=c++17", "-O2", "-fPIC", "-w", "-fpermissive", "-fwrapv", "-fno-strict-aliasing"]
FLAGS += ["-fno-math-errno", "-fno-gnu-unique"]
if "fma" in Path("/proc/cpuinfo").read_text().split():  # fused multiply-add, as on a card
    FLAGS.append("-mfma")


def _folder():
    """It is named after all that its contents depend on, so it is never out of date."""
    sources = [ROOT / "device.cpp", ROOT / "cudaemu" / "compiler.py", *ROOT.glob("include/**/*")]
    texts = [path.read_text() for path in sorted(sources) if path.is_file()]
    key = hashlib.sha1(repr((texts, FLAGS, version("cupy-cuda12x"))).encode()).hexdigest()[:12]
    return Path(os.environ.get("CUDAEMU_CACHE", ROOT.parents[1] / "build" / "cudaemu")) / key


BUILD = _folder()
_HEADERS = Path(find_spec("cupy").origin).parent / "_core" / "include"
INCLUDES = [f"-I{path}" for path in (BUILD, ROOT / "include", _HEADERS)]


def library():
    """The path of the runtime and driver."""
    target, partial = BUILD / "libcudaemu.so", BUILD / "partial.so"
    (BUILD / "kernels").mkdir(parents=True, exist_ok=True)
    with open(BUILD / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            prelude = ROOT / "include" / "emu_prelude.h"
            _compile(*FLAGS, *INCLUDES, "-xc++-header", prelude, "-o", BUILD / "emu_prelude.h.gch")
            flags = ["-std=c++17", "-O2", "-fPIC", "-fcf-protection=none", "-shared"]
            _compile(*flags, ROOT / "device.cpp", "-o", partial, "-ldl")
            partial.replace(target)
    return target


def _compile(*arguments):
    subprocess.run(["g++", *arguments], check=True)
