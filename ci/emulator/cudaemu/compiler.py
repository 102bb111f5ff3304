"""NVRTC, by way of g++. Sources and objects are kept for later runs."""

import ctypes as c
import hashlib
import itertools
import os
import re
import subprocess
from types import SimpleNamespace

from .build import BUILD, FLAGS, INCLUDES
from .link import NOTHING, store

KERNELS = BUILD / "kernels"
_MESSAGE = c.create_string_buffer(b"NVRTC_ERROR_COMPILATION")
_programs, _handles = {}, itertools.count(1)


def _create(out, source, *_):
    handle = next(_handles)
    _programs[handle] = SimpleNamespace(source=c.string_at(source).decode(), names={}, log=b"")
    store(out, handle, c.c_void_p)


def _compile(handle, n, options):
    program = _programs[handle]
    options = [o.decode() for o in (c.c_char_p * n).from_address(options)]
    source, program.image = program.source, b"//"
    if not source.strip():
        return 0
    defines = [o for o in options if o.startswith("-D")]
    key = hashlib.sha1(repr((source, defines, list(program.names))).encode()).hexdigest()[:16]
    target = KERNELS / f"{key}.so"
    program.image = os.fsencode(target)
    if target.exists():
        return 0
    (KERNELS / f"{key}.cu").write_text(source)
    (KERNELS / f"{key}.options").write_text("\n".join(options))
    entries = {name.value.decode(): expression for expression, name in program.names.items()}
    entries = entries or {n: n for n in re.findall(r"__global__\s+void\s+(\w+)\s*\(", source)}
    source = re.sub(r"extern\s+__shared__([^;]+)\[\];", r"alignas(16) static \1[49152];", source)
    waits = bool(re.search("__sync|__shfl", source))
    flush = "-ftz=true" in options and not re.search(r"typedef (thrust::complex<)?double", source)
    source += f'\nextern "C" {{ int emu_flags = {waits + 2 * flush}; char emu_key[] = "{key}";\n'
    for name, expression in entries.items():
        source += f"void emu_run_{name}(void** a) {{ emu_call({expression}, a); }}\n"
    partial = f"{target}.{os.getpid()}.{handle}"
    done = subprocess.run(
        ["g++", *FLAGS, *INCLUDES, *defines, "-include", "emu_prelude.h", "-shared", "-nostdlib",
         "-Wl,-Bsymbolic", "-xc++", "-", "-o", partial],
        input=(source + "}").encode(), capture_output=True,
    )  # fmt: skip
    program.log = done.stderr
    if done.returncode:
        return 6
    os.replace(partial, target)
    return 0


def _add_name(handle, expression):
    names = _programs[handle].names
    names[c.string_at(expression).decode()] = c.create_string_buffer(b"named%d" % len(names))


def _lowered(handle, expression, out):
    store(out, c.addressof(_programs[handle].names[c.string_at(expression).decode()]), c.c_void_p)


def _getters(name, field):
    def size(handle, out):
        store(out, len(getattr(_programs[handle], field)) + 1, c.c_size_t)

    def get(handle, out):
        text = getattr(_programs[handle], field)
        c.memmove(out, text, len(text) + 1)

    return {f"nvrtcGet{name}Size": size, f"nvrtcGet{name}": get}


CALLS = {
    "nvrtcVersion": lambda major, minor: store(major, 12) or store(minor, 9),
    "nvrtcGetErrorString": lambda _: c.addressof(_MESSAGE),
    "nvrtcCreateProgram": _create,
    "nvrtcDestroyProgram": NOTHING,
    "nvrtcCompileProgram": _compile,
    "nvrtcAddNameExpression": _add_name,
    "nvrtcGetLoweredName": _lowered,
    **_getters("CUBIN", "image"),
    **_getters("PTX", "image"),
    **_getters("ProgramLog", "log"),
}
