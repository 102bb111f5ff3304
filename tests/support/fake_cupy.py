"""A stand-in for CuPy on top of NumPy, which behaves as CuPy does and keeps a ledger.

It refuses implicit conversion and host operands, copies strided operands of a product, casts the
whole of a mixed one, allocates on the current device whatever ``device=`` says, runs out of
memory, and lets its solvers fail silently. To count outside the tests:

    with fake_cupy.installed() as gpu:
        pg.staggered(Y, adoption, device="cuda").att("event")
    print(gpu.ledger.calls, len(gpu.ledger.uploads), gpu.ledger.waits, gpu.ledger.peak)
"""

import operator
import time
import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace
from unittest import mock

import array_api_compat.numpy as host
import numpy as np

_WAITING = {"nonzero", "unique_values", "clip"}


@dataclass
class Ledger:
    calls: int = 0
    waits: int = 0
    uploads: list = field(default_factory=list)  # bytes of each
    downloaded: int = 0
    copies: list = field(default_factory=list)  # cells of each operand that a product copied
    upcasts: list = field(default_factory=list)  # cells of each array that was widened
    used: set = field(default_factory=set)  # (function, keywords)
    devices: set = field(default_factory=set)
    peak: int = 0  # bytes on the fullest card
    refusals: int = 0  # out-of-memory errors
    seconds: float = 0.0  # in array calls and transfers; the rest of a run's time is the host's


class State:
    """The cards. `reset` says what can be set."""


def reset():
    State.ledger, State.current = Ledger(), (0,)
    State.held = Counter()  # bytes on each card; arrays from before a reset no longer count
    State.free_bytes = 8 * 2**30  # of an empty card
    State.limit = 0  # of the pool; 0 is none
    State.unusable = 0  # bytes that are reported free but cannot be had, as in a fragmented pool
    State.broken_solvers = False
    State.in_sequence = False  # whether a float32 product adds its terms one by one
    return State.ledger


reset()


@contextmanager
def installed():
    """Stand in for CuPy, and give the state."""
    with mock.patch("panelgpu._data.backend.load_cupy", lambda: cupy):
        reset()
        yield State


class OutOfMemoryError(MemoryError):
    pass


_BUFFERS = {}  # a weak reference to each buffer on a card, by its id


def _require(size, card):
    total = State.held[card] + size
    if total > min(State.free_bytes - State.unusable, State.limit or np.inf):
        State.ledger.refusals += 1
        raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
    State.ledger.peak = max(State.ledger.peak, total)


def _allocate(values, card):
    while isinstance(values.base, np.ndarray):
        values = values.base
    key, size, held = id(values), values.nbytes, State.held
    if key in _BUFFERS:
        return
    _require(size, card)
    held[card] += size

    def free(_):
        held[card] -= size
        del _BUFFERS[key]

    _BUFFERS[key] = weakref.ref(values, free)


@dataclass(frozen=True)
class Device:
    id: int

    @property
    def mem_info(self):
        return State.free_bytes - State.held[self.id], State.free_bytes

    def __enter__(self):
        if self.id > 1:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        State.current += (self.id,)
        return self

    def __exit__(self, *_):
        State.current = State.current[:-1]


def _timed(function):
    def timed(*args, **keywords):
        before, start = State.ledger.seconds, time.perf_counter()
        result = function(*args, **keywords)
        State.ledger.seconds = before + time.perf_counter() - start
        return result

    return timed


def _unwrap(x):
    if isinstance(x, Array):
        if x.device.id != State.current[-1]:
            raise ValueError("The array is not on the current device")
        return x._values
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(x)(map(_unwrap, x)) if type(x) in (list, tuple) else x


def _wrap(x):
    if isinstance(x, tuple):
        return tuple(map(_wrap, x))
    return Array(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


@_timed
def _run(function, *args, **keywords):
    State.ledger.calls += 1
    args = _unwrap(args)
    result = function(*args, **keywords)
    if getattr(result, "dtype", None) == np.float64:
        State.ledger.upcasts += [a.size for a in args if getattr(a, "dtype", None) == np.float32]
    return _wrap(result)


class Array:
    __array_ufunc__ = None

    def __init__(self, values, device=None):
        self._values, self.device = values, device or Device(State.current[-1])
        State.ledger.devices.add(self.device.id)
        _allocate(values, self.device.id)

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size", "flags"):
            return getattr(self._values, name)
        if name in ("T", "mT"):
            return Array(getattr(self._values, name), self.device)
        raise AttributeError(name)

    def __array_namespace__(self, api_version=None):
        return xp

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use .get()")

    @_timed
    def get(self):
        State.ledger.waits += 1
        State.ledger.downloaded += self._values.nbytes
        return self._values.copy()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def _key(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        State.ledger.waits += any(isinstance(p, Array) and p.dtype == bool for p in parts)
        return tuple(p if isinstance(p, np.ndarray) else _unwrap(p) for p in parts)

    @_timed
    def __getitem__(self, key):
        State.ledger.calls += 1
        return Array(np.asarray(self._values[self._key(key)]), self.device)

    @_timed
    def __setitem__(self, key, value):
        State.ledger.calls += 1
        _unwrap(self)[self._key(key)] = _unwrap(value)

    def __matmul__(self, other):
        stacked = max(self.ndim, other.ndim) > 2
        packed = 0
        for x in (self, other):
            if not (x.flags.c_contiguous or (x.flags.f_contiguous and not stacked)):
                State.ledger.copies.append(x.size)
                packed += x.size * x.dtype.itemsize
        narrow = State.in_sequence and self.dtype == other.dtype == np.float32
        result = _run(_product_in_sequence if narrow else operator.matmul, self, other)
        _require(packed, self.device.id)
        return result


def _product_in_sequence(a, b):
    """The least accurate order that a kernel may choose."""
    if a.ndim == 1:
        return _product_in_sequence(a[None], b)[..., 0, :]
    if b.ndim == 1:
        return _product_in_sequence(a, b[:, None])[..., 0]
    total = a[..., :0] @ b[..., :0, :]
    if a.shape[-1] < 256 or total.size < 2:  # too short to matter
        return a @ b
    step = max(1, 2**18 // total.size)
    for start in range(0, a.shape[-1], step):
        left, right = a[..., start : start + step], b[..., start : start + step, :]
        terms = np.einsum("...ik,...kj->k...ij", left, right, order="C")
        terms[0] += total
        total = terms.sum(axis=0)  # NumPy adds in sequence along a slow axis
    return total


def _add_operators():
    for name in "add sub mul truediv pow and or lt le gt ge eq ne neg invert".split():  # noqa: SIM905
        function = getattr(operator, f"__{name}__")
        setattr(Array, f"__{name}__", lambda *args, f=function: _run(f, *args))
        if in_place := getattr(operator, f"__i{name}__", None):
            setattr(Array, f"__r{name}__", lambda a, b, f=function: _run(f, b, a))
            setattr(Array, f"__i{name}__", lambda a, b, f=in_place: _run(f, a, b))


_add_operators()


class Namespace(ModuleType):
    def __init__(self, name, source, prefix=""):
        super().__init__(name)
        self._source, self._prefix = source, prefix

    def __getattr__(self, name):
        if name == "linalg":
            return Namespace("fake_cupy.linalg", host.linalg, "linalg.")
        found = getattr(self._source, name)
        if isinstance(found, type) or not callable(found):
            return found

        @_timed
        def call(*args, **keywords):
            State.ledger.used.add((self._prefix + name, tuple(sorted(keywords))))
            State.ledger.waits += name in _WAITING
            keywords.pop("device", None)
            if name == "asarray" and isinstance(args[0], np.ndarray):
                State.ledger.uploads.append(args[0].nbytes)
                args = (Array(args[0].copy()),)
            if self._prefix and State.broken_solvers:
                args = (Array(np.random.default_rng(0).random(args[0].shape)),)
            return _run(found, *args, **keywords)

        return call


xp = Namespace("fake_cupy", host)
cupy = SimpleNamespace(
    ones=lambda shape: Array(np.ones(shape)),
    cuda=SimpleNamespace(Device=lambda i=None: Device(State.current[-1] if i is None else i)),
    get_default_memory_pool=lambda: SimpleNamespace(
        free_bytes=lambda: 0,
        used_bytes=lambda: State.held[State.current[-1]],
        get_limit=lambda: State.limit,
    ),
)
