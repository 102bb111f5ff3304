"""A stand-in for CuPy on top of NumPy, which behaves as CuPy does and keeps a ledger.

It refuses implicit conversion and host operands, copies strided operands of a product, casts the
whole of a mixed one, allocates on the current device whatever ``device=`` says, and lets its
solvers fail silently.
"""

import operator
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace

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


class State:
    ledger = Ledger()
    current = (0,)
    free_bytes = 8 * 2**30
    broken_solvers = False


def reset():
    State.ledger, State.current = Ledger(), (0,)
    State.free_bytes, State.broken_solvers = 8 * 2**30, False
    return State.ledger


@dataclass(frozen=True)
class Device:
    id: int

    @property
    def mem_info(self):
        return State.free_bytes, 8 * 2**30

    def __enter__(self):
        if self.id > 1:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        State.current += (self.id,)
        return self

    def __exit__(self, *_):
        State.current = State.current[:-1]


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

    def __getitem__(self, key):
        State.ledger.calls += 1
        return Array(np.asarray(self._values[self._key(key)]), self.device)

    def __setitem__(self, key, value):
        State.ledger.calls += 1
        self._values[self._key(key)] = _unwrap(value)

    def __matmul__(self, other):
        stacked = max(self.ndim, other.ndim) > 2
        for x in (self, other):
            if not (x.flags.c_contiguous or (x.flags.f_contiguous and not stacked)):
                State.ledger.copies.append(x.size)
        return _run(operator.matmul, self, other)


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
    get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
)
