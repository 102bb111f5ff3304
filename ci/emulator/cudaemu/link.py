"""CuPy takes its CUDA functions from Cython's tables of pointers. Point those at ours."""

import ctypes as c
import sys
import traceback
from collections import Counter
from contextlib import contextmanager
from importlib import import_module

from .build import library

device = c.CDLL(str(library()), c.RTLD_GLOBAL)
device.emu_counts.restype = c.c_char_p
device.emu_held.restype = c.c_size_t
device.emu_set_capacity.argtypes = [c.c_size_t]
device.emu_on_card.argtypes = [c.c_void_p, c.c_size_t]

_name_of = c.PYFUNCTYPE(c.c_char_p, c.py_object)(("PyCapsule_GetName", c.pythonapi))
_point = c.PYFUNCTYPE(c.c_int, c.py_object, c.c_void_p)(("PyCapsule_SetPointer", c.pythonapi))
_alive = []
NOTHING = device.emu_nothing


def _argument_type(text):
    if any(word in text for word in ("*", "Handle", "Params", "Program", "Stream")):
        return c.c_void_p
    if "int64" in text or "long" in text or "size_t" in text:
        return c.c_int64
    return c.c_byte if "char" in text else c.c_double if text == "double" else c.c_int


def _callback(name, function, signature, failure):
    result, _, listed = signature.partition("(")
    types = [_argument_type(t.strip()) for t in listed[:-1].split(",") if t not in ("", "void")]

    def call(*args):
        try:
            if function is None:
                raise NotImplementedError(f"cudaemu lacks {name}: {signature}")
            return function(*args) or 0
        except Exception:
            traceback.print_exc(file=sys.__stderr__)
            return failure

    return c.CFUNCTYPE(c.c_void_p if "*" in result else c.c_int, *types * bool(function))(call)


def redirect(module, calls, failure):
    """Each function goes to the C++ library, or to ``calls``, or fails and says its name."""
    for name, capsule in import_module(module).__pyx_capi__.items():
        if name.startswith("make_"):
            continue
        target = calls.get(name) or getattr(device, name, None)
        if not isinstance(target, device._FuncPtr):
            target = _callback(name, target, _name_of(capsule).decode(), failure)
        _alive.append(target)
        _point(capsule, c.cast(target, c.c_void_p))


def count(name):
    device.emu_count(name.encode())


def counts():
    """Launches, copies, waits and library calls so far."""
    lines = (line.split("\t") for line in device.emu_counts().decode().splitlines())
    return Counter({name: int(n) for name, n in lines})


@contextmanager
def counting():
    """A Counter that, on leaving, holds what happened inside."""
    before, inside = counts(), Counter()
    try:
        yield inside
    finally:
        inside.update(counts() - before)


@contextmanager
def listening(listener):
    """Call ``listener(event, bytes)`` at each launch, copy, wait and library call of one thread."""
    kind = c.CFUNCTYPE(None, c.c_char_p, c.c_size_t)
    callback = kind(lambda event, size: listener(event.decode(), size))
    device.emu_listen(callback)
    try:
        yield
    finally:
        device.emu_listen(None)


def store(address, value, kind=c.c_int):
    kind.from_address(address).value = value
